"""What all daemons share: their life cycle, flags, logs and monitoring."""
