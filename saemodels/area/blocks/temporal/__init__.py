"""Areas that are surveyed at several dates."""
