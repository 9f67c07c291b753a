"""The scenarios that go by name."""
