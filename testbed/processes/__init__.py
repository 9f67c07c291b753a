"""Starts, fails and stops the processes of a network."""
