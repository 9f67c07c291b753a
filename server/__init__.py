"""The origin server, which emits coded chunks."""
