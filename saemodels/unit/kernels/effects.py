"""Normal random effects, of areas and of clusters within them."""

import dataclasses
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.kernels.batched import Batched
from saemodels.unit.kernels.cells import Cells

#: A block of replicates' true effects: the areas', the sampled clusters', and then a law's own.
Drawn: TypeAlias = tuple[Floats, ...]


def mirrored(fits: int, copies: int, count: int, rng: np.random.Generator) -> Floats:
    """Standard normal (fits, copies, count), in adjacent pairs of opposite signs."""
    scores = rng.standard_normal((fits, -(-copies // 2), 1, count)) * np.array([[1.0], [-1.0]])
    return scores.reshape(fits, -1, count)[:, :copies]


def padded(values: Floats, fill: Floats | float) -> Floats:
    """With one more column, which stands for all that the survey did not see."""
    return np.column_stack([values, np.broadcast_to(fill, len(values))])


def _nothing() -> Floats:
    return np.zeros((1, 1))


@dataclass(frozen=True)
class Effects(Batched):
    """Arrays are (fits, areas or sampled clusters), and their last column serves all others.

    An area's effect has a ``mean`` and a ``variance``. Given that it is at its mean, a cluster's
    has ``cluster_mean``, and the share ``cluster_gamma`` of its variance is known.
    """

    mean: Floats
    variance: Floats
    sigma2_v: Floats = field(default_factory=_nothing)
    cluster_mean: Floats = field(default_factory=_nothing)
    cluster_gamma: Floats = field(default_factory=_nothing)

    @classmethod
    def given_survey(cls, mean: Floats, variance: Floats, sigma2_u: Floats) -> "Effects":
        return cls(padded(mean, 0), padded(variance, sigma2_u))

    def with_clusters(self, sigma2_v: Floats, mean: Floats, gamma: Floats) -> "Effects":
        parts = np.reshape(sigma2_v, (-1, 1)), padded(mean, 0), padded(gamma, 0)
        return Effects(self.mean, self.variance, *parts)

    def known(self, drawn: Drawn) -> "Effects":
        """The same levels, with true effects."""
        effects = Effects(drawn[0], _nothing())
        if len(drawn) == 1:
            return effects
        return effects.with_clusters(self.sigma2_v, drawn[1], np.ones((1, drawn[1].shape[1])))

    def unconditional(self) -> "Effects":
        return Effects(self.mean[:, -1:], self.variance[:, -1:], self.sigma2_v)

    def without_areas(self) -> "Effects":
        """With each area's effect fixed at its mean."""
        return dataclasses.replace(self, variance=_nothing())

    def of_areas(self, area: Ints) -> tuple[Floats, Floats]:
        """Means and variances, (fits, rows)."""
        return self.mean.take(area, 1, mode="clip"), self.variance.take(area, 1, mode="clip")

    def _of_clusters(self, cluster: Ints) -> tuple[Floats, Floats]:
        """The means, and the shares of the variance that are unknown."""
        place = np.where((cluster < 0) | (cluster >= self.cluster_mean.shape[1]), -1, cluster)
        return self.cluster_mean[:, place], 1 - self.cluster_gamma[:, place]

    def moments(self, cells: Cells) -> tuple[Floats, Floats]:
        """The mean and the variance of the sum of each cell's effects, (cells, fits)."""
        # One fit is asked for a census's rows, which come in any order.
        runs, run = cells.runs() if len(self.mean) > 1 else (cells, slice(None))
        mean, variance = self.of_areas(runs.area)
        if runs.cluster is not None:
            own, unknown = self._of_clusters(runs.cluster)
            mean, variance = mean + own, unknown * (unknown * variance + self.sigma2_v)
        return mean.T[run], variance.T[run]

    def draw(self, runs: Cells, copies: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The effects that each of `Cells.runs` shares, (fits, copies, runs).

        Also the variance of those that differ within it, (fits, runs): it may span many clusters.
        """
        areas, area = np.unique(runs.area, return_inverse=True)
        mean, variance = (values[:, None] for values in self.of_areas(areas))
        error = np.zeros((1, 1, len(areas)))
        if variance.any():
            error = np.sqrt(variance) * mirrored(len(mean), copies, len(areas), rng)
        if runs.cluster is None:
            return (mean + error)[..., area], _nothing()
        own, unknown = (values[:, None] for values in self._of_clusters(runs.cluster))
        variance, shared = (
            unknown * self.sigma2_v[:, None],
            1 if runs.shared is None else runs.shared,
        )
        effects = mean[..., area] + own + unknown * error[..., area]
        if variance.any():
            effects = effects + np.sqrt(variance * shared) * mirrored(
                len(mean), copies, len(runs), rng
            )
        return effects, (variance * (1 - shared))[:, 0]

    def realized(self, cells: Cells, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """As `moments`, given one draw of what the cells share."""
        runs, run = cells.runs()
        effects, variance = self.draw(runs, 1, rng)
        return effects[:, 0].T[run], variance.T[run if variance.shape[1] > 1 else slice(None)]
