"""Private. One builder of variables, rows and cones, and one link to each solver: `highs`, `conic` and `scip`."""
