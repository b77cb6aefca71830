"""Design effects: each area's own, pooled over groups of areas, and a compromise of the two."""

from dataclasses import dataclass, replace

import numpy as np

from saemodels.survey.variance import Domains, Support, ratio
from saemodels.tools.arrays import Bools, Floats, Ints

#: From these degrees of freedom on, an area's own design effect needs no help.
AMPLE_DF = 50
#: True design effects are taken to differ by at least this relative variance.
_LEAST_SCATTER = 0.05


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


def pooled_design_effect(spread: Spread, support: Support, group: Ints, evidence: Floats) -> Floats:
    """Each area's own effect of unequal weights, times the rest as pooled within its group.

    The rest is the effect of clusters, strata and the finite population. It is carried to an area
    through the correlation within clusters that it implies, and the area's own cluster size. A
    group in which nothing varies borrows from all, and failing that the rest is 1. ``evidence``
    is the degrees of freedom that each area's variance really rests on.
    """
    variance, of_row, weight = spread.unbiased(support)
    terms = [variance / support.concentration, of_row * support.cluster_size, of_row]
    sums = np.array([np.bincount(group, weight * term) for term in terms])
    whole = sums.sum(axis=1) if sums[0].any() else np.ones(3)
    sums = np.where(sums[0] > 0, sums, whole[:, None])
    rest, size = (sums[:2] / sums[2])[:, group]
    correlation = np.clip((rest - 1) / np.maximum(size - 1, 1e-9), 0, 1)
    resized = (1 + correlation * (support.cluster_size - 1)) / (1 + correlation * (size - 1))
    pooled = support.n * support.concentration * rest * resized
    evidence = np.where(of_row > 0, evidence, 0)
    df = np.bincount(group, evidence)[group]
    least = _credible(plain_design_effect(support), np.where(df > 0, df, evidence.sum()))
    return np.maximum(pooled, least)


def plain_design_effect(support: Support) -> Floats:
    """What unequal weights and the finite population give, with no clusters and no strata."""
    return support.n * support.concentration * support.finite


def _credible(expected: Floats, df: Floats) -> Floats:
    """The least effect that so few degrees of freedom can show, since clusters agree by chance.

    It is what an estimate of 0 comes to beside two degrees of freedom at the expected value.
    """
    return expected * 2 / (2 + df)


def moderated_design_effect(
    spread: Spread, support: Support, group: Ints, own: Floats, evidence: Floats
) -> Floats:
    """Each area's own effect, drawn towards the pooled one as far as chance explains the gap.

    ``own`` is NaN where an area has none. The areas' ratios u to the pooled effect have variance
    s + (1 + s) 2 / df, where s is the scatter of the true ratios. With s from their moments, the
    best linear predictor counts the pooled effect as 2 (1 + s) / s degrees of freedom.
    """
    # Each area keeps its own finite population correction, which is known.
    finite = np.where(support.finite > 0, support.finite, 1)
    with_replacement = Spread(spread.variance / finite, spread.mean_square)
    infinite = replace(support, finite=np.ones(len(finite)))
    pooled = finite * pooled_design_effect(with_replacement, infinite, group, evidence)
    variance, of_row, df = spread.unbiased(support)
    relative = ratio(variance * support.n, of_row * pooled)
    seen = np.isfinite(relative) & (df > 0)
    scatter = _LEAST_SCATTER
    if (spare := seen.sum() - len(np.unique(group[seen]))) > 0:
        noise = 2 / df[seen]
        excess = ((relative[seen] - 1) ** 2 * seen.sum() / spare - noise) / (1 + noise)
        scatter = max(scatter, np.average(excess, weights=(noise + 0.25) ** -2))
    trust = df / (df + 2 * (1 + scatter) / scatter)
    moderated = pooled * (1 + trust * (relative - 1))
    moderated = np.where((df >= AMPLE_DF) | (len(group) == 1), own, moderated)
    least = np.minimum(pooled, _credible(plain_design_effect(support), evidence))
    return np.where(np.isnan(own + moderated), pooled, np.maximum(moderated, least))


def inflated(effect: Floats, support: Support, evidence: Floats) -> Bools:
    """Where an effect claims far more precision than independent rows have, on little evidence."""
    plain = plain_design_effect(support)
    return effect < np.minimum(plain / 4, _credible(plain, evidence))


def pooled_variance(spread: Spread, support: Support) -> Floats:
    """Each area's variance if all areas had the same variance between rows. NaN if none shows."""
    _, of_row, weight = spread.unbiased(support)
    effect = pooled_design_effect(spread, support, np.zeros(len(weight), dtype=np.intp), weight)
    return ratio(weight @ of_row, weight.sum()) * effect / support.n
