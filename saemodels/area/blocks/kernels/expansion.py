"""The information on the variance parameters, and the second-order MSPE of any combination."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from saemodels.area.blocks.kernels.forms import CovarianceForm
from saemodels.area.blocks.kernels.inverse import (
    BlockGrid,
    BlockInverse,
    BlockRegression,
    flat,
    times,
    transposed,
)
from saemodels.area.kernels.blup import corrected
from saemodels.tools.arrays import Bools, Floats

_SINGULAR = 1e-10
_DENSE_VALUES = 2**21


@dataclass(frozen=True)
class CombinationMspe:
    """``bias`` is what the bias of the estimated variances adds to g1."""

    g1: Floats
    g2: Floats
    g3: Floats
    bias: Floats

    @property
    def mspe(self) -> Floats:
        return corrected(self.g1, self.g3 - self.bias) + self.g2 + self.g3


def inverse_root(information: Floats) -> tuple[Floats, Bools]:
    """R with R R' a generalised inverse, and which parameters the information cannot tell apart."""
    spread = np.sqrt(np.maximum(np.diag(information), 0))
    spread = np.where(spread > 0, spread, np.inf)
    values, vectors = np.linalg.eigh(information / np.outer(spread, spread))
    kept = values > _SINGULAR
    root = vectors[:, kept] / np.sqrt(values[kept]) / spread[:, None]
    return root, (vectors[:, ~kept] ** 2).sum(axis=1) > 1e-6


def block_diagonal(blocks: Floats) -> sparse.csr_array:
    count = np.arange(len(blocks) + 1)
    return sparse.csr_array(sparse.bsr_array((np.ascontiguousarray(blocks), count[:-1], count)))


def _dots(left: sparse.csr_array, right: sparse.csr_array) -> Floats:
    return np.asarray(left.multiply(right).sum(axis=1)).ravel()


def _forms(left: sparse.csr_array, between: Floats, right: sparse.csr_array) -> Floats:
    """Each row of ``left``, times a matrix between groups, times that row of ``right``."""
    if between.shape[-1] == 1:
        return left.multiply(right) @ between.ravel()
    chunk, matrix = max(1, _DENSE_VALUES // between.shape[-1]), np.ascontiguousarray(between[0, 0])
    parts = (slice(start, start + chunk) for start in range(0, left.shape[0], chunk))
    return np.concatenate([_dots(right[rows], left[rows] @ matrix) for rows in parts])


class BlockExpansion:
    """The model at one set of variance parameters, of which those that are ``free`` are estimates.

    The symbols are those of docs/methods/blocks.md.
    """

    def __init__(
        self, grid: BlockGrid, form: CovarianceForm, values: Floats, free: Bools, restricted: bool
    ) -> None:
        point, self.restricted = values[None], restricted
        self.inverse = form.inverse(grid, point)
        self.regression = BlockRegression(self.inverse)
        self._slopes = form.derivatives(point)[0, free]
        self._shared_slopes = [
            self.inverse.shared_slopes.get(at) for at in np.flatnonzero(free).tolist()
        ]

    @cached_property
    def information(self) -> Floats:
        """J: half the traces of W G_a W G_b."""
        inverse, count = self.inverse, len(self._slopes)
        traces = np.zeros((count, count))
        for a, slope in enumerate(self._slopes):
            twice = times(times(inverse.own[0], slope), inverse.own[0]).sum(axis=0)
            traces[a] = np.tensordot(self._slopes, twice, 2)
        if inverse.shared is None:
            return traces / 2
        posterior, unshrunk = inverse.posterior, inverse.unshrunk
        pushed = [times(slope, inverse.loadings) for slope in self._slopes]
        sums = [inverse.gather(inverse.loadings * one) for one in pushed]
        carried = [None if s is None else times(unshrunk, s) for s in self._shared_slopes]
        for a, b in np.ndindex(count, count):
            through = pushed[a] * times(inverse.own, pushed[b]) * inverse.by_block(posterior)
            traces[a, b] += (sums[a] * posterior**2 * transposed(sums[b])).sum() - 2 * through.sum()
            if (right := carried[b]) is not None:
                mixed = (sums[a] * right * unshrunk).sum()
                traces[a, b] += mixed
                traces[b, a] += mixed
                if (left := carried[a]) is not None:
                    weights = inverse.precision * transposed(inverse.precision)
                    traces[a, b] += (weights * left * transposed(right)).sum()
        return traces / 2

    @cached_property
    def _moved(self) -> list[Floats]:
        """G_a W X."""
        pairs = zip(self._slopes, self._shared_slopes, strict=True)
        return [self.inverse.apply(self.regression.solved, g[None], s) for g, s in pairs]

    @cached_property
    def _absorbed(self) -> list[Floats]:
        """K_a = Q X'W G_a W X."""
        carried = self.regression.cov[0] @ flat(self.regression.solved)[0].T
        return [carried @ flat(moved)[0] for moved in self._moved]

    def absorbed_shares(self) -> Floats:
        """For each free parameter, the share of its information that the coefficients take."""
        return 1 - np.diag(self._restricted_information) / np.diag(self.information)

    def slot_test(self, weights: Floats) -> tuple[float, int]:
        """The score test of a further coefficient for each slot, and its degrees of freedom."""
        grid = self.inverse.grid
        dummies = (grid.observed[..., None] * np.eye(weights.shape[1]))[None]
        information = self.regression.project(dummies)[1][0].sum(axis=0)
        precision = np.diag(self.inverse.own[0].sum(axis=0))
        scale = np.sqrt(np.where(precision > 0, precision, np.inf))
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        scores = (weights.sum(axis=0) / scale) @ vectors[:, values > 1e-8]
        return float(scores**2 @ (1 / values[values > 1e-8])), len(scores)

    def sampling_variance(self, combinations: sparse.csr_array) -> Floats:
        """Of combinations of the direct estimates."""
        errors = block_diagonal(self.inverse.grid.errors)
        return np.maximum(_dots(combinations @ errors, combinations), 0)

    def standard_errors(self) -> Floats:
        """Of the free parameters, from the information of the method. NaN if not determined."""
        information = self._restricted_information if self.restricted else self.information
        root, confounded = inverse_root(information)
        return np.where(confounded, np.nan, np.sqrt((root**2).sum(axis=1)))

    @cached_property
    def _restricted_information(self) -> Floats:
        information = self.information.copy()
        for a, moved in enumerate(self._moved):
            solved = flat(self.inverse.solve(moved))[0] @ self.regression.cov[0]
            for b, other in enumerate(self._moved):
                information[a, b] -= (solved * flat(other)[0]).sum()
                information[a, b] += (self._absorbed[a] * self._absorbed[b].T).sum() / 2
        return information

    def mspe(self, combinations: sparse.csr_array) -> CombinationMspe:
        """For each row of weights on the grid's cells."""
        root, terms = inverse_root(self.information)[0], _Terms(self.inverse, combinations)
        loadings = combinations @ flat(self.regression.unexplained)[0]
        g2 = ((loadings @ self.regression.cov[0]) * loadings).sum(axis=1)
        g3 = np.zeros(len(g2))
        bias: Floats = np.zeros(len(g2))
        for direction in root.T:
            g3 += terms.variability(*self._along(direction))
        if not self.restricted and root.size:
            traces = np.array([np.trace(absorbed) for absorbed in self._absorbed])
            bias = terms.slope(*self._along(-root @ (root.T @ traces) / 2))
        return CombinationMspe(np.maximum(terms.leading(), 0), g2, np.maximum(g3, 0), bias)

    def _along(self, direction: Floats) -> tuple[Floats, Floats]:
        """The derivatives of G and of S in a direction."""
        shared = np.zeros(() if self.inverse.shared is None else self.inverse.shared.shape)
        for weight, slope in zip(direction, self._shared_slopes, strict=True):
            if slope is not None:
                shared += weight * slope
        return np.tensordot(direction, self._slopes, 1), shared


class _Terms:
    """Quadratic forms in c = c0 - A C z, the weights that a combination leaves to the regression.

    c0 is as sparse as the combinations' blocks, and z = Z'c0 as their groups.
    """

    def __init__(self, inverse: BlockInverse, combinations: sparse.csr_array) -> None:
        self.inverse, self.own = inverse, block_diagonal(inverse.own[0])
        self.with_effects = combinations @ self._repeated(inverse.blocks[0])
        self.local = combinations - self.with_effects @ self.own
        if inverse.shared is not None:
            self.totals = self._gather(self.local, np.ones(inverse.loadings.shape))

    def _repeated(self, block: Floats) -> sparse.csr_array:
        return block_diagonal(np.broadcast_to(block, self.inverse.own.shape[1:]))

    def _gather(self, rows: sparse.csr_array, vector: Floats) -> sparse.csr_array:
        """The products of rows with a vector, within each group."""
        grid = self.inverse.grid
        assert grid.group is not None
        entries = vector.ravel(), grid.group.repeat(vector.shape[2]), np.arange(vector.size + 1)
        return rows @ sparse.csr_array(entries, shape=(vector.size, grid.groups))

    def leading(self) -> Floats:
        """c'G l."""
        own = _dots(self.local, self.with_effects)
        if self.inverse.shared is None:
            return own
        return own + _forms(self.totals, self.inverse.posterior, self.totals)

    def slope(self, block: Floats, shared: Floats) -> Floats:
        """c'G_a c."""
        inverse, moved = self.inverse, self.local @ self._repeated(block)
        own = _dots(moved, self.local)
        if inverse.shared is None:
            return own
        posterior, unshrunk = inverse.posterior, inverse.unshrunk
        sums = inverse.gather(inverse.loadings * times(block, inverse.loadings))
        outer = times(posterior, sums * posterior)
        outer += times(times(unshrunk, shared), transposed(unshrunk))
        crossed = _forms(self._gather(moved, inverse.loadings), posterior, self.totals)
        return own - 2 * crossed + _forms(self.totals, outer, self.totals)

    def variability(self, block: Floats, shared: Floats) -> Floats:
        """c'G_a W G_a c, where G_a c = moved - pushed C z + Z carried z."""
        inverse, moved = self.inverse, self.local @ self._repeated(block)
        own = _dots(moved @ self.own, moved)
        if inverse.shared is None:
            return own
        posterior, totals = inverse.posterior, self.totals
        pushed = times(block, inverse.loadings)
        solved = times(inverse.own, pushed)
        sums = inverse.gather(inverse.loadings * pushed)
        carried = times(shared, transposed(inverse.unshrunk))
        loaded = inverse.precision * carried - sums * posterior
        shrunk = times(posterior, loaded)
        outer = times(posterior, inverse.gather(pushed * solved) * posterior - sums * carried)
        outer += times(transposed(carried - shrunk), loaded)
        seen = self._gather(moved, inverse.loadings)
        return (
            own
            - 2 * _forms(self._gather(moved, solved), posterior, totals)
            + 2 * _forms(seen, carried - shrunk, totals)
            - _forms(seen, posterior, seen)
            + _forms(totals, outer, totals)
        )
