"""What the tests build networks from."""
