"""Several controllers: what they tell each other, and how they share out the caches."""
