"""Spatially correlated area effects."""
