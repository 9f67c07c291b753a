"""Drawings of plans, and the paper's figures."""
