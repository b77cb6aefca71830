"""Orthonormal bases of tall matrices."""

import numpy as np

from saemodels.tools.arrays import Floats

_LEAST_ROWS, _MOST_CONDITION = 2000, 1e6


def orthonormal(matrix: Floats) -> tuple[Floats, Floats]:
    """A QR decomposition, up to the signs of the columns.

    Cholesky factors of the products are several times faster than reflections. They leave the
    basis orthonormal to the products' condition times rounding, which a second pass mends.
    """
    if len(matrix) >= _LEAST_ROWS and matrix.shape[1]:
        with np.errstate(all="ignore"):
            products = matrix.T @ matrix
            norms = np.sqrt(products.diagonal())
            products /= np.outer(norms, norms)
        if np.isfinite(products).all() and np.linalg.cond(products) < _MOST_CONDITION:
            first = np.linalg.cholesky(products).T
            basis = matrix @ (np.linalg.inv(first) / norms[:, None])
            second = np.linalg.cholesky(basis.T @ basis).T
            return basis @ np.linalg.inv(second), second @ first * norms
    basis, triangle = np.linalg.qr(matrix)
    return basis, triangle
