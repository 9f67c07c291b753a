"""Where a router keeps coded symbols."""
