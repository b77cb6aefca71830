"""Cholesky factors of sparse matrices whose entries lie near the diagonal.

A map's matrices can be ordered so that they do: the band is about as wide as the root of the
number of areas.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from saemodels.tools.arrays import Floats

_LEAST_BLOCK = 48
# From this many right sides, matrix products beat LAPACK's column by column solution.
_MANY_COLUMNS = 24


def lower_band(matrix: sparse.csr_array, width: int) -> Floats:
    """A symmetric matrix in LAPACK's storage, where row k is the k-th diagonal below the main."""
    entries = sparse.tril(matrix, format="coo")
    band = np.zeros((width + 1, matrix.shape[0]), order="F")
    band[entries.row - entries.col, entries.col] = entries.data
    return band


class BandedCholesky:
    """The factor of a positive definite matrix, which overwrites its `lower_band`."""

    def __init__(self, band: Floats) -> None:
        self.band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("The spatial precision matrix is singular.")

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.band[0]).sum())

    @cached_property
    def _blocks(self) -> list[tuple[slice, Floats, Floats]]:
        """The factor as block bidiagonal: rows, the diagonal block's inverse, the block below."""
        depth, size = self.band.shape
        step, blocks = max(depth, _LEAST_BLOCK), []
        for start in range(0, size, step):
            count = min(step, size - start)
            # Reading padded columns with a shorter stride shifts each down to its diagonal.
            padded = np.zeros((count, 2 * step + 1))
            padded[:, :depth] = self.band[:, start : start + count].T
            panel = padded.ravel()[: 2 * step * count].reshape(count, -1).T[: size - start]
            inverse = lapack.dtrtri(panel[:count], lower=1)[0]
            blocks.append((slice(start, start + count), inverse, panel[count:]))
        return blocks

    def solve(self, right: Floats) -> Floats:
        """The matrix's inverse times a vector or a matrix."""
        if not right.size:
            return right
        if right.ndim == 1 or right.shape[1] < _MANY_COLUMNS:
            return lapack.dpbtrs(self.band, right, lower=1)[0]
        solution = np.array(right, order="C")
        for rows, inverse, below in self._blocks:
            solution[rows] = inverse @ solution[rows]
            solution[rows.stop : rows.stop + len(below)] -= below @ solution[rows]
        for rows, inverse, below in reversed(self._blocks):
            later = solution[rows.stop : rows.stop + len(below)]
            solution[rows] = inverse.T @ (solution[rows] - below.T @ later)
        return solution

    def inverse_diagonal(self) -> Floats:
        """The diagonal of the matrix's inverse, by Takahashi's recursion on the blocks."""
        diagonal, later = np.empty(self.band.shape[1]), np.zeros((0, 0))
        for rows, inverse, below in reversed(self._blocks):
            carried = below @ inverse
            later = inverse.T @ inverse + carried.T @ later @ carried
            diagonal[rows] = np.diag(later)
        return diagonal
