"""The law of all areas' true values, given the data. Arrays only.

Each value's own law is read off its intervals, and the bootstrap's errors tie the values together.
docs/methods/ranks.md gives the reasons.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from saemodels.tools.arrays import Bools, Floats, Ints

#: With the usual levels, intervals at these normal scores trace a law from its median to its tails.
TRACING_SCORES = (1e-6, 0.6, 3.2, 4.0, 6.0)
TRACING_ALPHAS = tuple(float(2 * special.ndtr(-score)) for score in TRACING_SCORES)

_FARTHEST = 40.0
_LARGEST_SCORE = 4.0
_PAIRS_AT_ONCE = 2**20


def normal_score(alpha: float) -> float:
    """The z of a two-sided interval."""
    return float(-special.ndtri(alpha / 2))


@dataclass(frozen=True)
class RowLaws:
    """Each row's quantiles at increasing normal scores, as (scores, rows), and linear between.

    ``bounds`` is (2, rows). A row whose error is unknown is NaN.
    """

    scores: Floats
    values: Floats
    bounds: Floats

    @classmethod
    def normal(cls, centre: Floats, error: Floats, bounds: Floats) -> "RowLaws":
        scores = np.array([-_FARTHEST, 0, _FARTHEST])
        return cls(scores, centre + scores[:, None] * error, bounds)

    @classmethod
    def through(
        cls, intervals: Mapping[float, Floats], estimate: Floats, error: Floats, bounds: Floats
    ) -> "RowLaws":
        """The laws that have these intervals, by alpha. The first prevails where they conflict.

        A row that lacks that one is normal around its estimate.
        """
        alphas = sorted(intervals, reverse=True)
        scores = np.array([0, *map(normal_score, alphas), _FARTHEST])
        ends = np.full((len(scores), 2, len(estimate)), np.nan)
        ends[1:-1] = [intervals[alpha] for alpha in alphas]
        ends[~np.isfinite(ends)] = np.nan
        own = 1 + alphas.index(next(iter(intervals)))
        if own > 1 and scores[1] < 0.01:
            ends[0] = ends[1].mean(axis=0)
        elif len(alphas) > 2:
            # A skewed law's intervals have midpoints that drift with the square of the score.
            near, far = ends[1].mean(axis=0), ends[3].mean(axis=0)
            ends[0] = near - (far - near) * scores[1] ** 2 / (scores[3] ** 2 - scores[1] ** 2)
        ends[0] = np.clip(np.where(np.isnan(ends[0]), estimate, ends[0]), *ends[own])
        outward = np.array([[-1.0], [1.0]])
        reach = (ends - ends[0]) * outward
        for at in range(own - 1, 0, -1):
            known = np.clip(reach[at], 0, reach[at + 1])
            reach[at] = np.where(
                np.isnan(known), reach[at + 1] * scores[at] / scores[at + 1], known
            )
        for at in range(own + 1, len(scores)):
            known = np.maximum(reach[at], reach[at - 1])
            reach[at] = np.where(
                np.isnan(known), reach[at - 1] * scores[at] / scores[at - 1], known
            )
        ends = np.where(
            np.isnan(ends[own]).any(axis=0),
            estimate + scores[:, None, None] * outward * error,
            np.where(reach == (ends - ends[0]) * outward, ends, ends[0] + reach * outward),
        )
        both = np.concatenate([-scores[:0:-1], scores])
        return cls(both, np.concatenate([ends[:0:-1, 0], ends[:, 1]]), bounds)

    def __getitem__(self, rows: Ints) -> "RowLaws":
        return RowLaws(self.scores, self.values[:, rows], self.bounds[:, rows])

    @property
    def stated(self) -> Bools:
        """The rows whose law is known."""
        return np.asarray(np.isfinite(self.values).all(axis=0))

    def at(self, scores: Floats | float) -> Floats:
        """The quantiles at normal scores that broadcast to (..., rows)."""
        knots, rows = self.scores, np.arange(self.values.shape[1])
        left = np.clip(np.searchsorted(knots, scores) - 1, 0, len(knots) - 2)
        slopes = np.diff(self.values, axis=0) / np.diff(knots)[:, None]
        values = self.values[left, rows] + slopes[left, rows] * (scores - knots[left])
        return np.clip(values, *self.bounds)

    def above(self, cut: Floats) -> Floats:
        """The probability that each row exceeds its cut."""
        knots, rows = self.scores, np.arange(len(cut))
        reached = (self.values <= cut).sum(axis=0)
        left = np.clip(reached - 1, 0, len(knots) - 2)
        low, high = self.values[left, rows], self.values[left + 1, rows]
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = special.ndtr(-knots[left] - np.diff(knots)[left] * (cut - low) / (high - low))
        chance[(reached == 0) | (cut < self.bounds[0])] = 1
        chance[(reached == len(knots)) | (cut >= self.bounds[1])] = 0
        return np.where(self.stated & ~np.isnan(cut), chance, np.nan)


def standardize(errors: Floats) -> Floats:
    """Errors of (replicates, rows) with a root mean square of 1, or all 0 where there are none."""
    errors = np.where(np.isfinite(errors), errors, 0).astype(float)
    size = np.sqrt(np.mean(errors**2, axis=0))
    return np.divide(errors, size, out=np.zeros_like(errors), where=size > 0)


def correlated_scores(errors: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """Standard normal draws with the correlations of the errors, as (draws, rows).

    Rows that never erred are independent.
    """
    # One wild replicate must not set every correlation.
    tamed = np.clip(standardize(errors), -_LARGEST_SCORE, _LARGEST_SCORE)
    tamed = standardize(tamed - tamed.mean(axis=0)) / np.sqrt(len(errors))
    scores = rng.standard_normal((draws, len(errors))) @ tamed
    still = ~tamed.any(axis=0)
    scores[:, still] = rng.standard_normal((draws, still.sum()))
    return scores


def largest_errors(errors: Floats) -> Floats:
    """Each replicate's largest error, in units of the other replicates', sorted.

    The real error had no part in its own MSPE either.
    """
    squares, reps = (standardize(errors) ** 2).max(axis=1), len(errors)
    return np.sort(np.sqrt(squares * (reps - 1) / np.maximum(reps - squares, 1)))


def sidak_score(alpha: float, rows: int) -> float:
    """The z at which the intervals of independent rows all hold with chance 1 - alpha."""
    return normal_score(-np.expm1(np.log1p(-alpha) / max(rows, 1)))


def rank_quantiles(draws: Floats, alpha: float) -> tuple[Ints, Ints]:
    """Equal-tailed limits for each column's rank. Tied values may take any of their places."""
    count = draws.shape[1]
    order = np.argsort(draws, axis=1)
    ordered, places = np.take_along_axis(draws, order, 1), np.arange(1, count + 1, dtype=np.int32)
    rises, edge = ordered[:, 1:] > ordered[:, :-1], np.ones((len(draws), 1), dtype=bool)
    first = np.maximum.accumulate(np.where(np.hstack([edge, rises]), places, 0), axis=1)
    last = np.where(np.hstack([rises, edge]), places, count)
    last = np.minimum.accumulate(last[:, ::-1], axis=1)[:, ::-1]
    tail, limits = max(int((len(draws) + 1) * alpha / 2) - 1, 0), []
    for in_order, at in ((first, tail), (last, len(draws) - 1 - tail)):
        ranks = np.empty(draws.shape, dtype=np.int32)
        np.put_along_axis(ranks, order, in_order, 1)
        limits.append(np.partition(ranks, at, axis=0)[at].astype(np.intp))
    return limits[0], limits[1]


def ranks_between(lower: Floats, upper: Floats) -> tuple[Ints, Ints]:
    """The ranks that are possible if all of these intervals hold."""
    below = np.searchsorted(np.sort(upper), lower, side="left")
    return 1 + below, np.searchsorted(np.sort(lower), upper, side="right")


def ranks_by_pairs(estimate: Floats, lower: Floats, upper: Floats) -> tuple[Ints, Ints]:
    """The ranks left open by comparing independent estimates two at a time."""
    count = len(estimate)
    down, up = (estimate - lower) ** 2, (upper - estimate) ** 2
    beaten, beating = np.zeros((2, count), dtype=np.intp)
    step = max(1, _PAIRS_AT_ONCE // count)
    for rows in (slice(start, start + step) for start in range(0, count, step)):
        clear = estimate[rows, None] - estimate > np.sqrt(down[rows, None] + up)
        beaten[rows] = clear.sum(axis=1)
        beating += clear.sum(axis=0)
    return 1 + beaten, count - beating
