"""Serving and healing without the origin."""
