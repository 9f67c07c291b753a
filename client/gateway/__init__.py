"""HTTP in front of a router."""
