"""Measures a network under a workload, and reports on it."""
