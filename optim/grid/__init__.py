"""A power network as its operator sees it: switches, outages, and the switching that restores supply."""

# They stand here so that a saved plan can be read without importing a solver.
OUTAGE_COLUMNS = ["table", "id", "unserved_kw", "switching", "verdict", "time", "broken_limit", "regulation"]
