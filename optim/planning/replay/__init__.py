"""Plans in the exact simulator: on representative days or the whole profile, and what they violate there."""
