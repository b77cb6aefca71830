"""The arithmetic of a release, on arrays."""
