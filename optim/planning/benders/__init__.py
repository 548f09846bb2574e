"""The lower bound: generalized Benders decomposition, improved or classical, and the whole programme at once."""
