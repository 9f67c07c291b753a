"""An HTTP server or an S3 bucket as an origin. Nothing of it is read until it is asked for."""
