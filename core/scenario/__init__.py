"""Scenarios: a network, its contents and the demand for them."""
