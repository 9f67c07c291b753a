"""On-path caching, defined once for routers and for the simulator."""
