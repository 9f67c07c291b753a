"""The planner: a pure library that solves the paper's problem P."""
