"""Plans for a power network that has switches, parallel branches, tap changers on offer, or an N-1 rule."""
