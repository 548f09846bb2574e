"""The search for a good plan, which needs no master problem. `local` has the loop, and `moves` what it tries."""
