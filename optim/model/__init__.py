"""Private. The optimal multi-energy flow (OMEF), written once: components, a form of the networks, and a horizon.

docs/formulation.md has the whole of it. `operation` lists the components, and `networks` holds the forms.
"""
