"""The covariance of the direct estimates, and its inverse.

Cells lie on a grid of (blocks, slots). Their true values have the covariance
I x G + Z S Z', where G is that of one block, and Z gives each block the shared effect of its group:
a larger area, or a place on a map. S is a stack of n matrices of size s, so it is diagonal if s is
1 and dense if n is 1. Matrices have a leading replicate axis, and vectors are
(replicates, blocks, slots, columns).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from saemodels.tools.arrays import Bools, Floats, Ints

# Up to this size, sweeping many matrices together beats a call of LAPACK for each.
_MOST_SWEPT = 24
_CACHED_VALUES = 2**15


def invert(matrices: Floats) -> tuple[Floats, Floats]:
    """Inverses and log determinants. The second is not finite without positive definiteness."""
    size = matrices.shape[-1]
    flat = matrices.reshape(int(np.prod(matrices.shape[:-2])), size, size)
    inverses, logs = np.empty(flat.shape), np.empty(len(flat))
    if size <= _MOST_SWEPT:
        chunk = _CACHED_VALUES // max(size, 1) ** 2
        for start in range(0, len(flat), chunk):
            part = slice(start, start + chunk)
            inverses[part], logs[part] = _sweep(flat[part])
    else:
        for at, matrix in enumerate(flat):
            root, failed = lapack.dpotrf(matrix, lower=1)
            lower = np.full(root.shape, np.nan) if failed else lapack.dpotri(root, lower=1)[0]
            inverses[at] = lower + np.tril(lower, -1).T
            logs[at] = np.nan if failed else 2 * np.log(np.diag(root)).sum()
    return inverses.reshape(matrices.shape), logs.reshape(matrices.shape[:-2])


def _sweep(matrices: Floats) -> tuple[Floats, Floats]:
    swept, logs = matrices.transpose(1, 2, 0).copy(), np.zeros(len(matrices))
    with np.errstate(all="ignore"):
        for at in range(len(swept)):
            pivot, row = swept[at, at].copy(), swept[at] / swept[at, at]
            swept -= swept[at][:, None] * row
            swept[at] = swept[:, at] = row
            swept[at, at] = -1 / pivot
            logs += np.log(pivot)
    return -swept.transpose(2, 0, 1), logs


def times(matrices: Floats, vectors: Floats) -> Floats:
    """A stacked product, which matmul is slow at for matrices of one entry."""
    return matrices * vectors if matrices.shape[-1] == 1 else matrices @ vectors


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def flat(vectors: Floats) -> Floats:
    """Vectors on the grid, as (replicates, cells, columns)."""
    count, blocks, slots, columns = vectors.shape
    return vectors.reshape(count, blocks * slots, columns)


@dataclass(frozen=True)
class BlockGrid:
    """What is known of the cells. ``errors`` is 0 in the rows and columns of unobserved ones."""

    observed: Bools
    errors: Floats
    exog: Floats
    group: Ints | None = None
    groups: int = 0

    @cached_property
    def pairs(self) -> Bools:
        return self.observed[:, :, None] & self.observed[:, None, :]

    @cached_property
    def membership(self) -> sparse.csr_array:
        """Of shape (groups, blocks)."""
        blocks = len(self.observed)
        entries = np.ones(blocks), (self.group, np.arange(blocks))
        return sparse.csr_array(entries, shape=(self.groups, blocks))

    @cached_property
    def _weights(self) -> Floats:
        """Only for conditioning: they put responses of any units on one scale."""
        variances = diagonal(self.errors)
        typical = variances.sum(axis=0) / np.maximum(self.observed.sum(axis=0), 1)
        return self.observed / np.sqrt(np.where(self.observed, variances + typical, 1))

    @cached_property
    def to_params(self) -> Floats:
        """The matrix that takes coefficients of `basis` to those of ``exog``."""
        weighted = (self.exog * self._weights[..., None])[self.observed]
        return np.linalg.inv(np.linalg.qr(weighted, mode="r")) if weighted.size else np.eye(0)

    @cached_property
    def basis(self) -> Floats:
        """Well-conditioned columns that span ``exog``."""
        return self.exog @ self.to_params

    def rough_fit(self, endog: Floats) -> tuple[Floats, Floats]:
        """Least squares' coefficients of `basis`, and residuals, which are 0 where unobserved."""
        params = np.tensordot(endog * self._weights**2, self.basis, 2)
        return params, (endog - np.tensordot(params, self.basis, (1, 2))) * self.observed


@dataclass(frozen=True)
class SharedEffects:
    """S, as ``variance`` times a ``pattern``, with the pattern's inverse and log determinant.

    ``slopes`` are the derivatives of S, by the position of the parameter.
    """

    variance: Floats
    pattern: Floats
    inverse: Floats
    log_determinant: Floats | float
    slopes: dict[int, Floats]


class BlockInverse:
    """W = own - A C A', where A = own Z, and C is the shared effects' covariance given the data.

    ``own`` inverts each block by itself, with zeros for its unobserved cells.
    """

    def __init__(self, grid: BlockGrid, blocks: Floats, shared: SharedEffects | None) -> None:
        self.grid, self.blocks = grid, blocks
        self.shared = None if shared is None else shared.variance * shared.pattern
        self.shared_slopes = {} if shared is None else shared.slopes
        identity = np.eye(blocks.shape[-1])
        self.own, logs = invert(np.where(grid.pairs, blocks[:, None] + grid.errors, identity))
        self.own *= grid.pairs
        self.log_determinant = logs.sum(axis=1)
        if shared is not None:
            self.loadings = self.own.sum(axis=-1, keepdims=True)
            self.precision = self.gather(self.loadings)
            # From the inverse of S, since S itself grows without bound as rho_space nears 1.
            seen = shared.variance * self.precision * np.eye(shared.pattern.shape[-1])
            inverse, logs = invert(shared.inverse + seen)
            self.posterior = shared.variance * inverse
            self.log_determinant += logs.sum(axis=1) + shared.log_determinant

    def gather(self, vectors: Floats) -> Floats:
        """Z' times vectors, as (replicates, n, s, columns)."""
        assert self.shared is not None
        sums = vectors.sum(axis=2).swapaxes(0, 1)
        totals = self.grid.membership @ sums.reshape(len(sums), -1)
        return np.moveaxis(totals.reshape(*self.shared.shape[1:3], *sums.shape[1:]), 2, 0)

    def spread(self, by_group: Floats) -> Floats:
        """Z times vectors, with one slot that stands for all."""
        shape = len(by_group), self.grid.groups, 1, by_group.shape[-1]
        return by_group.reshape(shape)[:, self.grid.group]

    def solve(self, vectors: Floats) -> Floats:
        """W times vectors."""
        solved = times(self.own, vectors)
        if self.shared is not None:
            solved -= self.loadings * self.spread(times(self.posterior, self.gather(solved)))
        return solved

    def apply(self, vectors: Floats, blocks: Floats, shared: Floats | None) -> Floats:
        """A covariance of the true values, or a derivative of it, times vectors."""
        product = times(blocks[:, None], vectors)
        if shared is not None:
            product = product + self.spread(times(shared, self.gather(vectors)))
        return product

    def effects(self, vectors: Floats) -> Floats:
        """The covariance of the true values times vectors."""
        return self.apply(vectors, self.blocks, self.shared)

    def by_block(self, between: Floats) -> Floats:
        """Each block's entry on the diagonal of a matrix between groups."""
        return self.spread(diagonal(between)[..., None])

    @property
    def diagonal_blocks(self) -> Floats:
        """Those of W."""
        if self.shared is None:
            return self.own
        return self.own - self.by_block(self.posterior) * self.loadings * transposed(self.loadings)

    @property
    def unshrunk(self) -> Floats:
        """E = I - C H, with H the diagonal Z' own Z, so that W Z = A E."""
        return np.eye(self.posterior.shape[-1]) - self.posterior * transposed(self.precision)

    @property
    def prior_variance(self) -> Floats:
        """Of each cell's true value."""
        own = diagonal(self.blocks)[:, None]
        return own if self.shared is None else own + self.by_block(self.shared)[..., 0]

    @property
    def variance(self) -> Floats:
        """g1: of each cell's true value given the data, were the parameters known."""
        blocks = self.blocks[:, None]
        gains = times(blocks, self.own)
        variance = np.maximum(diagonal(blocks) - (gains * blocks).sum(axis=-1), 0)
        if self.shared is not None:
            variance += (1 - gains.sum(axis=-1)) ** 2 * self.by_block(self.posterior)[..., 0]
        return variance


class BlockRegression:
    """Generalised least squares on the grid's basis. ``solved`` is W X."""

    def __init__(self, inverse: BlockInverse) -> None:
        self.inverse, self.basis = inverse, inverse.grid.basis[None]
        self.solved = inverse.solve(self.basis)
        self.cov, self.log_precision = invert(transposed(flat(self.basis)) @ flat(self.solved))

    def project(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The coefficients of vectors, and W times their residuals."""
        params = self.cov @ (transposed(flat(self.solved)) @ flat(vectors))
        fitted = (flat(self.solved) @ params).reshape(-1, *vectors.shape[1:])
        return params, self.inverse.solve(vectors) - fitted

    @cached_property
    def unexplained(self) -> Floats:
        """The part of the basis whose coefficients' error stays in the predictions."""
        return self.basis - self.inverse.effects(self.solved)

    def spread_of(self, vectors: Floats) -> Floats:
        """For each cell, the variance of its row of vectors times the coefficients."""
        return ((flat(vectors) @ self.cov) * flat(vectors)).sum(axis=-1).reshape(vectors.shape[:3])
