"""Whole folders: listing them, and copying them."""
