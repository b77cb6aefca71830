"""How the survey's within-area proportions vary around the true ones.

Arrays are (replicates, sampled areas, categories). A score and its information are with respect to
the log proportions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from saemodels.spree.kernels.raking import row_sums, to_shares
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints


@dataclass(frozen=True)
class TableStream:
    """Random tables, drawn in the sorted order of their labels, so that shuffling changes none."""

    rng: np.random.Generator
    rows: Ints
    columns: Ints

    def _restore(self, values: Floats) -> Floats:
        return values.take(np.argsort(self.rows), -2).take(np.argsort(self.columns), -1)

    def normal(self, reps: int) -> Floats:
        return self._restore(self.rng.standard_normal((reps, len(self.rows), len(self.columns))))

    def shares(self, sizes: Floats, chances: Floats) -> Floats:
        """Multinomial proportions, with the variance of ``sizes`` draws even if not whole."""
        whole = np.clip(np.floor(sizes + 1e-6), 1, 2.0**53)
        counts = self.rng.multinomial(
            whole.astype(np.int64).take(self.rows, -1),
            np.minimum(chances.take(self.rows, -2).take(self.columns, -1), 1),
        )
        drawn = self._restore(counts.astype(float)) / whole[..., None]
        if (whole >= sizes - 1e-6).all():
            return drawn
        return chances + np.sqrt(whole / np.maximum(sizes, whole))[..., None] * (drawn - chances)


def multinomial_spread(shares: Floats, scale: Floats | float = 1.0) -> Floats:
    """``scale`` times diag(p) - pp'."""
    scaled = shares * np.asarray(scale)[..., None]
    spread = np.einsum("...j,...k->...jk", -scaled, shares)
    np.einsum("...jj->...j", spread)[...] += scaled
    return spread


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its vector."""
    return np.einsum("...jk,...k->...j", matrices, vectors)


@saveable("SPREEDesignEffects", figures="sizes effects")
@dataclass(frozen=True)
class DesignEffects:
    """Counts whose variances are ``effects`` times their means, taken as shares of their area."""

    sizes: Floats
    effects: Floats

    @cached_property
    def _effective(self) -> Floats:
        return self.sizes[:, None] / self.effects

    @property
    def visible(self) -> Floats:
        """The share of a departure's variance that adds to the variance of the proportions."""
        return np.maximum(1 - self.effects.mean(axis=1) / self.sizes, 0)

    def loss(self, shares: Floats, fitted: Floats) -> Floats:
        """Minus the quasi-likelihood, by area."""
        return -row_sums(shares * self._effective * np.log(to_shares(fitted * self._effective)))

    def linearise(self, shares: Floats, fitted: Floats) -> tuple[Floats, Floats]:
        counts, expected = shares * self._effective, fitted * self._effective
        total = row_sums(expected)
        tilted = expected / total[..., None]
        return counts - row_sums(counts)[..., None] * tilted, multinomial_spread(tilted, total)

    def covariance(self, shares: Floats) -> Floats:
        project = np.eye(shares.shape[-1]) - shares[..., None]
        return (project * (shares / self._effective)[..., None, :]) @ project.swapaxes(-1, -2)

    def variance(self, shares: Floats) -> Floats:
        """The diagonal of `covariance`."""
        alone = shares / self._effective
        return np.maximum(alone * (1 - 2 * shares) + shares**2 * row_sums(alone)[..., None], 0)

    def draw(self, truth: Floats, stream: TableStream) -> Floats:
        if (self.effects == self.effects[:, :1]).all():
            return stream.shares(self._effective[:, 0], truth)
        # The tilt by sizes + effects cancels the bias of taking shares.
        expected = to_shares(truth * (self.sizes[:, None] + self.effects)) * self._effective
        return to_shares(stream.shares(row_sums(expected), to_shares(expected)) * self.effects)


@saveable("SPREECovariances", figures="sizes matrices")
@dataclass(frozen=True)
class Covariances:
    """Given covariance matrices of the proportions, whose rows sum to 0."""

    sizes: Floats
    matrices: Floats

    def _power(self, power: float) -> Floats:
        values, vectors = np.linalg.eigh(self.matrices)
        return (vectors[..., 1:] * values[:, None, 1:] ** power) @ vectors[..., 1:].swapaxes(1, 2)

    @cached_property
    def _precision(self) -> Floats:
        return self._power(-1)

    @cached_property
    def _root(self) -> Floats:
        return self._power(0.5)

    @property
    def visible(self) -> Floats:
        return np.ones(len(self.sizes))

    def loss(self, shares: Floats, fitted: Floats) -> Floats:
        return row_sums((shares - fitted) * times(self._precision, shares - fitted)) / 2

    def linearise(self, shares: Floats, fitted: Floats) -> tuple[Floats, Floats]:
        slope = multinomial_spread(fitted)
        weighted = slope @ self._precision
        return times(weighted, shares - fitted), weighted @ slope

    def covariance(self, shares: Floats) -> Floats:
        return np.broadcast_to(self.matrices, (*shares.shape, shares.shape[-1]))

    def variance(self, shares: Floats) -> Floats:
        return np.einsum("...jj->...j", self.covariance(shares))

    def draw(self, truth: Floats, stream: TableStream) -> Floats:
        # Left unclipped: both fits accept a proportion below 0, and clipping would bias them.
        return truth + times(self._root, stream.normal(len(truth)))


Sampling = DesignEffects | Covariances
