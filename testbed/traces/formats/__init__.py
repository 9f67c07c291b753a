"""The trace formats. Each reader turns a file's blocks into batches of requests."""
