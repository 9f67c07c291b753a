"""An operator's commands for caches."""
