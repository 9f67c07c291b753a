"""Plans that heed the links' bandwidths: traffic engineering, together with placement."""
