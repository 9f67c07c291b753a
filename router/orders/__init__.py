"""An operator's orders to a cache: pin, unpin, prefetch, purge, and the question what is cached."""
