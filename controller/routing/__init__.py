"""Routes to servers, caches and applications."""
