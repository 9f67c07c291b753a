"""Faces: the connections over which NDN packets travel."""
