"""A power network as its operator sees it: switches, outages, and the switching that restores supply."""
