"""The fault simulator: a whole network in memory, with real folders, under seeded accidents."""
