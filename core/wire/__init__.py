"""NDN packets, the names that ndnweave gives them, and the manifest."""
