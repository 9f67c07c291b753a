"""What the controller observes: routers, servers, contents and the rows in caches."""
