"""Weighted sums over runs of rows, for many replicates at once.

Arrays of shape (replicates, rows) are kept in Fortran order. A sum over a short run then adds
whole lines of memory, which is several times faster than `np.add.reduceat`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from saemodels.tools.arrays import Floats, Ints

_MOST_PAIRS = 2**22
_PIECE_VALUES = 2**15


def pick(values: Floats, which: Ints) -> Floats:
    """Some replicates of an array. One of length 1 is shared by all of them."""
    if len(values) == 1:
        return values
    return values.T.take(which, axis=1).T if values.ndim == 2 else values[which]


def dot(first: Floats, second: Floats) -> Floats:
    """Inner products along the last axis."""
    return np.einsum("...m,...m->...", first, second)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Each replicate's matrix times its vector."""
    return (matrices @ np.ascontiguousarray(vectors)[..., None])[..., 0]


def _cross(weights: Floats, values: Floats) -> Floats:
    """``weights @ values.T``, in pieces that stay in the cache: up to four times faster."""
    size = max(256, _PIECE_VALUES // len(weights))
    pieces = (slice(start, start + size) for start in range(0, values.shape[1], size))
    return np.sum([values[:, own] @ weights.T[own] for own in pieces], axis=0).T


class RowGroups:
    """Consecutive runs of rows, of ``counts`` each."""

    def __init__(self, counts: Ints) -> None:
        self.counts, self.edges = counts, np.concatenate([[0], np.cumsum(counts)])
        rows = self.edges[-1]
        self._adder = sparse.csr_array((np.ones(rows), np.arange(rows), self.edges))

    def sum(self, values: Floats) -> Floats:
        return (self._adder @ values.T).T

    def spread(self, values: Floats) -> Floats:
        return values.T.repeat(self.counts, axis=0).T


@dataclass(frozen=True)
class GroupTable:
    """Covariates (p, rows) that all replicates share. Weights are (replicates, rows)."""

    values: Floats
    groups: RowGroups

    def take(self, which: Ints) -> "GroupTable":
        return self

    @cached_property
    def _upper(self) -> tuple[Ints, ...]:
        return np.triu_indices(len(self.values))

    @cached_property
    def _pairs(self) -> Floats:
        return np.multiply(self.values[self._upper[0]], self.values[self._upper[1]], order="F")

    def _by_pairs(self, replicates: int) -> bool:
        return replicates > 1 and self.values.size * len(self.values) < 2 * _MOST_PAIRS

    @cached_property
    def _adder(self) -> sparse.csr_array:
        width, rows = self.values.shape
        starts = self.groups.edges[:-1] + rows * np.arange(width)[:, None]
        columns = np.tile(np.arange(rows), width)
        return sparse.csr_array((self.values.ravel(), columns, np.append(starts, width * rows)))

    def products(self, weights: Floats) -> Floats:
        """The sum of w x x', (replicates, p, p)."""
        if not self._by_pairs(len(weights)):
            return np.array([(self.values * one) @ self.values.T for one in weights])
        (first, second), width = self._upper, len(self.values)
        products = np.empty((len(weights), width, width))
        products[:, first, second] = products[:, second, first] = _cross(weights, self._pairs)
        return products

    def totals(self, weights: Floats) -> Floats:
        """The sum of w x in each group, (replicates, p, groups)."""
        totals = np.ascontiguousarray((self._adder @ weights.T).T)
        return totals.reshape(len(weights), len(self.values), -1)

    def cross(self, weights: Floats) -> Floats:
        """The sum of w x, (replicates, p)."""
        return _cross(weights, self.values)

    def times(self, coefficients: Floats) -> Floats:
        """Each row's x'b, (replicates, rows)."""
        return (self.values.T @ coefficients.T).T

    def quadratic(self, matrices: Floats, offsets: Floats) -> Floats:
        """Each row's (x + o)' M (x + o), for its group's offset o, (replicates, rows)."""
        if self._by_pairs(len(matrices)):
            first, second = self._upper
            own = (self._pairs.T @ (matrices[:, first, second] * (2 - (first == second))).T).T
        else:
            own = np.array([dot((one @ self.values).T, self.values.T) for one in matrices])
        turned = matrices @ offsets
        own += (self._adder.T @ (2 * turned).reshape(len(turned), -1).T).T
        own += self.groups.spread(np.einsum("rpg,rpg->rg", turned, offsets))
        return own


@dataclass(frozen=True)
class GroupTables:
    """As `GroupTable`, for covariates (replicates, p, rows) that differ by replicate."""

    values: Floats
    groups: RowGroups

    def take(self, which: Ints) -> "GroupTables":
        return GroupTables(self.values[which], self.groups)

    def _weighted(self, weights: Floats) -> Floats:
        return self.values * np.ascontiguousarray(weights)[:, None]

    def products(self, weights: Floats) -> Floats:
        return self._weighted(weights) @ self.values.swapaxes(1, 2)

    def totals(self, weights: Floats) -> Floats:
        return np.add.reduceat(self._weighted(weights), self.groups.edges[:-1], axis=2)

    def cross(self, weights: Floats) -> Floats:
        return apply(self.values, weights)

    def times(self, coefficients: Floats) -> Floats:
        return np.asfortranarray(apply(self.values.swapaxes(1, 2), coefficients))
