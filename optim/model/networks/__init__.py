"""The forms in which the networks join what the ledger injects: `nodal` with cones or as `printed`, and `zonal`."""
