"""Fetches and decodes a content."""
