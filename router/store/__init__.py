"""Where a router keeps packets and rows. `base.py` has the interface."""
