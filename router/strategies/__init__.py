"""Forwarding strategies: where an Interest goes. `base.py` has the interface."""
