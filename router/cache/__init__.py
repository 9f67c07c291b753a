"""The coded cache, in memory or on disk. On disk, only the cache's own thread runs this code."""
