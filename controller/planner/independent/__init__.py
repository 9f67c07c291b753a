"""The `independent` objective, where distances alone give the cost, for all contents at once."""
