"""How a client sends Interests: the timer, loss detection and congestion control."""
