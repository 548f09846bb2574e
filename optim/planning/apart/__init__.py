"""A bound for a network that is too large for the master: the cheapest tree, by its routes and ratings alone."""
