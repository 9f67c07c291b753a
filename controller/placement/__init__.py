"""Which rows each cache should hold: demand, and rounds of planning."""
