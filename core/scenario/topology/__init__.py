"""Routers and links from a topology file, TopoHub or a generator."""
