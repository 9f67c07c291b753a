"""Putting configuration in force at the routers."""
