"""Design effects: each area's own, and pooled over groups of areas."""

from dataclasses import dataclass

import numpy as np

from saemodels.base.arrays import Floats, Ints
from saemodels.survey.variance import Domains, Support, ratio


@dataclass(frozen=True)
class Spread:
    """By area: an estimate's design variance, and the mean square of its rows' influence."""

    variance: Floats
    mean_square: Floats

    @classmethod
    def of(cls, domains: Domains, scores: Floats, variance: Floats) -> "Spread":
        return cls(variance, domains.sum(scores**2 / domains.share))

    def design_effect(self, n: Ints) -> Floats:
        """Against a simple random sample of the same size, drawn with replacement."""
        return ratio(self.variance * (n - 1), self.mean_square)

    def unbiased(self, support: Support) -> tuple[Floats, Floats, Floats]:
        """The variances of the estimate and of one row, and the weight that they deserve."""
        variance = self.variance * support.inflation
        usable = np.isfinite(variance + self.mean_square)
        parts = (variance, self.mean_square + variance, support.df)
        variance, of_row, weight = (np.where(usable, part, 0) for part in parts)
        return variance, of_row, weight


def pooled_design_effect(spread: Spread, support: Support, group: Ints) -> Floats:
    """Each area's own effect of unequal weights, times the rest as pooled within its group.

    The rest is the effect of clusters, strata and the finite population. It is carried to an area
    through the correlation within clusters that it implies, and the area's own cluster size. A
    group in which nothing varies borrows from all, and failing that the rest is 1.
    """
    variance, of_row, weight = spread.unbiased(support)
    terms = [variance / support.concentration, of_row * support.cluster_size, of_row]
    sums = np.array([np.bincount(group, weight * term) for term in terms])
    whole = sums.sum(axis=1) if sums[0].any() else np.ones(3)
    sums = np.where(sums[0] > 0, sums, whole[:, None])
    rest, size = (sums[:2] / sums[2])[:, group]
    correlation = np.clip((rest - 1) / np.maximum(size - 1, 1e-9), 0, 1)
    resized = (1 + correlation * (support.cluster_size - 1)) / (1 + correlation * (size - 1))
    return support.n * support.concentration * rest * resized


def pooled_variance(spread: Spread, support: Support) -> Floats:
    """Each area's variance if all areas had the same variance between rows. NaN if none shows."""
    _, of_row, weight = spread.unbiased(support)
    effect = pooled_design_effect(spread, support, np.zeros(len(weight), dtype=np.intp))
    return ratio(weight @ of_row, weight.sum()) * effect / support.n
