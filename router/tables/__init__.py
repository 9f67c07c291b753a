"""The forwarder's tables. They hold no policy."""
