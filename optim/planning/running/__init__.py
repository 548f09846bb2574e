"""A run around the planner: its time limit, its progress and its checkpoint."""
