"""Links to neighbouring routers."""
