"""Compiles a content's plan into symbols, GEVs and flow entries."""
