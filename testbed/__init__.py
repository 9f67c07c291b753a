"""A whole network as processes on loopback."""
