"""NFD's management protocol, and the controller's agent."""
