"""One reader for each format of topology. Each gives a `Graph`."""
