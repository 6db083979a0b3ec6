"""Short programs that the docs point to, and the tests run."""
