"""Roots, Newton's method and quadrature, on arrays."""
