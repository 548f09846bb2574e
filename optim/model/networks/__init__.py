"""The networks, which join what the components inject into the ledger.

A *form* is one way to model them: `nodal` node by node, `zonal` with one balance for each zone, or `linear` as a few
rows around a replay. The nodal form takes a *law* for each carrier's branches: the cones of `power` and `pipes`, or the
paper's in `printed`. `gas`, `heat` and `heat_bounds` work out the pipes' coefficients.
"""
