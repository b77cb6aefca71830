"""A fit that outlying areas cannot pull far."""
