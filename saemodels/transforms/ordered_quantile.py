"""The transform to normal scores (Peterson and Cavanaugh 2020)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from saemodels.storage.records import Saveable, own_attributes, saveable
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.transforms.fixed import BaseTransform

_GRID = np.linspace(-4, 4, 129)
_CHUNK = 2**15
_MOST_BUCKETS = 2**19
_LEAST_IN_KNOT = 5


def _scores(totals: Floats) -> Floats:
    """The normal scores of sorted values with these weights. Both tails keep their digits."""
    below = totals.cumsum(axis=-1) - totals / 2
    above = totals[..., ::-1].cumsum(axis=-1)[..., ::-1] - totals / 2
    return np.copysign(special.ndtri(np.minimum(below, above) / (below + above)), below - above)


def _tail_slopes(values: Floats, scores: Floats) -> Floats:
    """The slopes (..., 2) of the two tails, in log y if all values are positive.

    Each is a chord over the outer sixth of the sorted values that leaves out the most extreme.
    """
    count = values.shape[-1]
    outer = min(max(2, count // 100), (count - 2) // 4)
    inner = max(count // 6, outer + min(5, (count + 1) // 3))
    ends = [outer, inner, -1 - inner, -1 - outer]
    y, t = values[..., ends], scores[..., ends]
    y = np.log(y, out=y, where=values[..., :1] > 0)
    return (y[..., 1::2] - y[..., ::2]) / (t[..., 1::2] - t[..., ::2])


def _extended(end: Any, rise: Floats, logged: Any, floor: Any) -> Floats:
    """The value at ``rise`` from an end, in its logarithm or in itself."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(logged, end * np.exp(rise), np.maximum(end + rise, floor))


def _forward(
    y: Floats, values: Floats, scores: Floats, slopes: Floats, logged: bool, floor: float
) -> Floats:
    inside = np.clip(y, values[0], values[-1])
    with np.errstate(divide="ignore"):
        rise = np.log(np.maximum(y, 0) / inside) if logged else y - inside
    t = np.interp(y, values, scores) + rise / np.where(rise < 0, slopes[0], slopes[1])
    return np.where(y < floor, -np.inf, t)


@dataclass(frozen=True)
class _Segments:
    """Finds scores among knots by a table of equal buckets, since a bisection is ten times slower.

    A bucket holds the number of knots below it, or -1 if it has several of its own.
    """

    scores: Floats
    values: Floats

    @cached_property
    def _scale(self) -> float:
        span = self.scores[-1] - self.scores[0]
        return min(16 * len(self.scores), _MOST_BUCKETS) / span if span else 1.0

    def _bucket(self, t: Floats) -> Ints:
        with np.errstate(invalid="ignore"):
            return ((t - self.scores[0]) * self._scale).astype(np.intp)

    @cached_property
    def _table(self) -> Ints:
        counts = np.bincount(self._bucket(self.scores))
        return np.where(counts > 1, -1, counts.cumsum() - counts).astype(np.int32)

    @cached_property
    def _slopes(self) -> Floats:
        """The slope below each knot, and a last one for the top knot itself."""
        return np.concatenate([[0], np.diff(self.values) / np.diff(self.scores), [0]])

    def __call__(self, t: Floats) -> Floats:
        """The values at scores within the knots' range."""
        above = self._table.take(self._bucket(t), mode="clip").astype(np.intp)
        crowded = np.flatnonzero(above < 0)
        above[crowded] = np.searchsorted(self.scores, t[crowded]).clip(max=len(self.scores) - 1)
        # From the first knot at or after the bucket's start, on whichever side of it t lies.
        y, distance = self.values.take(above), t - self.scores.take(above)
        above += distance > 0
        distance *= self._slopes.take(above)
        y += distance
        return y


@saveable("transform.ordered-quantile", figures="values scores counts tail_slopes logged bounds")
class OrderedQuantile(BaseTransform, Saveable):
    """The transform to normal scores: the normal quantile of a value's mid-rank in the survey.

    It is linear between the survey's distinct values. Beyond them the logarithm of y is linear in
    the score if all values are positive, and y itself otherwise. It gives no negative value unless
    the survey has one.

    Attributes
    ----------
    values, scores : ndarray or None
        The knots, or None until the transform is estimated.
    """

    name = "ordered quantile"

    def __init__(self) -> None:
        self.values: Floats | None = None
        self.scores: Floats | None = None
        self.counts: Ints | None = None
        self.tail_slopes, self.logged = np.full(2, np.nan), False

    @property
    def _knots(self) -> tuple[Floats, Floats]:
        if self.values is None or self.scores is None:
            raise ValueError(
                "The ordered-quantile transform is estimated from a survey. Fit the model first."
            )
        return self.values, self.scores

    def estimated(self, values: Floats, weights: Floats | None = None) -> "OrderedQuantile":
        """The transform of these values. With weights, a rank is a share of the weight."""
        fitted = OrderedQuantile()
        values = np.asarray(values, dtype=float)
        distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        if len(distinct) < 2 or not np.isfinite(distinct).all():
            raise ValueError(
                "The ordered-quantile transform needs finite values, of which at least two differ."
            )
        if weights is not None and not (weights > 0).all():
            raise ValueError("The ordered-quantile transform needs weights above 0.")
        fitted.values, fitted.counts = distinct, counts
        fitted.scores = _scores(np.bincount(codes, weights).astype(float))
        fitted.tail_slopes = _tail_slopes(distinct, fitted.scores)
        fitted.logged = bool(distinct[0] > 0)
        fitted.bounds = (0.0 if distinct[0] >= 0 else -np.inf, np.inf)
        return fitted

    def estimated_rows(
        self, values: Floats, weights: Floats | None = None
    ) -> tuple[Floats, "OrderedQuantiles"]:
        """The exact scores of each row of values, and the rows' transforms on a grid of scores."""
        order, scores = values.argsort(axis=1), np.empty(values.shape)
        ordered = np.sort(values, axis=1)
        ranked = _scores(np.ones(values.shape[1]) if weights is None else weights[order])
        ranked = np.broadcast_to(ranked, values.shape)
        slopes, table = _tail_slopes(ordered, ranked), np.empty((len(values), len(_GRID)))
        ends = ranked[:, [0, -1]]
        for row, tied in enumerate((ordered[:, 1:] == ordered[:, :-1]).any(axis=1)):
            y, t = ordered[row], ranked[row]
            if tied:
                own = self.estimated(y, None if weights is None else weights[order[row]])
                (y, t), slopes[row] = own._knots, own.tail_slopes
                ends[row] = t[[0, -1]]
            scores[row][order[row]] = t.repeat(np.asarray(own.counts)) if tied else t
            table[row] = np.interp(_GRID, t, y)
        beyond = _GRID - np.clip(_GRID, ends[:, :1], ends[:, 1:])
        rise = beyond * np.where(beyond < 0, slopes[:, :1], slopes[:, 1:])
        logged, floors = ordered[:, 0] > 0, np.where(ordered[:, 0] >= 0, 0, -np.inf)
        whole = _extended(table, rise, logged[:, None], floors[:, None])
        return scores, OrderedQuantiles(whole, slopes, logged, floors)

    def coarsened(self) -> "OrderedQuantile":
        """Nearly the same transform, on knots that are each the mean of at least five records."""
        (values, scores), counts = self._knots, np.asarray(self.counts)
        totals, starts = np.concatenate([[0], counts.cumsum()]), [0]
        while True:
            start = int(np.searchsorted(totals, totals[starts[-1]] + _LEAST_IN_KNOT))
            if start >= len(counts) or totals[-1] - totals[start] < _LEAST_IN_KNOT:
                break
            starts.append(start)
        coarse = OrderedQuantile()
        coarse.counts = sizes = np.add.reduceat(counts, starts)
        coarse.values = np.add.reduceat(counts * values, starts) / sizes
        coarse.scores = np.add.reduceat(counts * scores, starts) / sizes
        # A slope is a chord between two records, so it keeps only three digits.
        coarse.tail_slopes = np.array([float(f"{slope:.3g}") for slope in self.tail_slopes])
        coarse.logged, coarse.bounds = self.logged, self.bounds
        return coarse

    def _saved_state(self, remove_data: bool) -> dict[str, Any]:
        fine = self.counts is not None and self.counts.min() < _LEAST_IN_KNOT
        return own_attributes(self.coarsened() if remove_data and fine else self)

    def _support(self) -> tuple[Floats | float, Floats | float]:
        return -np.inf, np.inf

    @cached_property
    def _segments(self) -> _Segments:
        return _Segments(*self._knots[::-1])

    def forward(self, y: Floats) -> Floats:
        return _forward(y, *self._knots, self.tail_slopes, self.logged, self.bounds[0])

    def inverse(self, t: Floats) -> Floats:
        scores, flat = self._knots[1], np.asarray(t, dtype=float).ravel()
        y = np.empty(len(flat))
        for start in range(0, len(flat), _CHUNK):
            given = flat[start : start + _CHUNK]
            inside = np.clip(given, scores[0], scores[-1])
            found, outside = self._segments(inside), np.flatnonzero(inside != given)
            beyond = given[outside] - inside[outside]
            rise = beyond * self.tail_slopes[(beyond > 0).astype(np.intp)]
            found[outside] = _extended(found[outside], rise, self.logged, self.bounds[0])
            y[start : start + _CHUNK] = found
        return y.reshape(np.shape(t))

    def outside(self, y: Floats) -> Bools:
        return np.isinf(y) if self.values is None else super().outside(y)


class OrderedQuantiles(BaseTransform):
    """Replicates' transforms, for arrays whose last axis is the replicates.

    A row of ``table`` holds one replicate's inverse at equal steps of the score.
    """

    name = OrderedQuantile.name

    def __init__(self, table: Floats, tail_slopes: Floats, logged: Bools, floors: Floats) -> None:
        self.table, self.tail_slopes, self.logged, self.floors = table, tail_slopes, logged, floors
        self.bounds = (float(floors.min(initial=0)), np.inf)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: slice | Ints) -> "OrderedQuantiles":
        return OrderedQuantiles(
            self.table[rows], self.tail_slopes[rows], self.logged[rows], self.floors[rows]
        )

    @property
    def _parts(self) -> tuple[Floats, Floats, Bools, Floats]:
        return self.table, self.tail_slopes, self.logged, self.floors

    @classmethod
    def joined(cls, blocks: list["OrderedQuantiles"]) -> "OrderedQuantiles":
        """The replicates of several blocks, in their order."""
        return cls(*map(np.concatenate, zip(*(block._parts for block in blocks), strict=True)))

    @classmethod
    def of(cls, transforms: list[OrderedQuantile]) -> "OrderedQuantiles":
        """Several surveys' own transforms, side by side."""
        parts = [(x.inverse(_GRID), x.tail_slopes, x.logged, x.bounds[0]) for x in transforms]
        return cls(*map(np.array, zip(*parts, strict=True)))

    def _support(self) -> tuple[Floats | float, Floats | float]:
        return -np.inf, np.inf

    def _for_each(self, values: Floats) -> Floats:
        return np.broadcast_to(values, np.broadcast_shapes(np.shape(values), (len(self),)))

    def forward(self, y: Floats) -> Floats:
        y = self._for_each(y)
        columns = y.reshape(-1, len(self)).T
        scores = [
            _forward(column, table, _GRID, *tails)
            for column, table, *tails in zip(columns, *self._parts, strict=True)
        ]
        return np.stack(scores, axis=-1).reshape(y.shape)

    @cached_property
    def _lines(self) -> tuple[Floats, Floats]:
        """Each replicate's values, and their rises to the next, end to end."""
        return self.table.ravel(), np.diff(self.table, append=self.table[:, -1:]).ravel()

    def inverse(self, t: Floats) -> Floats:
        t, count = self._for_each(t), len(self)
        flat, (values, rises) = t.ravel(), self._lines
        y, size = np.empty(len(flat)), count * max(1, _CHUNK // count)
        offsets = np.tile(np.arange(count) * len(_GRID), min(size, len(flat)) // count)
        for start in range(0, len(flat), size):
            given = flat[start : start + size]
            place = np.clip(given, _GRID[0], _GRID[-1], dtype=float)
            outside = np.flatnonzero(place != given)
            beyond, own = given[outside] - place[outside], outside % count
            place -= _GRID[0]
            place *= 1 / (_GRID[1] - _GRID[0])
            whole = np.floor(place)
            place -= whole
            with np.errstate(invalid="ignore"):
                index = whole.astype(np.intp)
            index += offsets[: len(given)]
            place *= rises.take(index, mode="clip")
            found = np.add(place, values.take(index, mode="clip"), out=y[start : start + size])
            rise = beyond * self.tail_slopes[own, (beyond > 0).astype(np.intp)]
            found[outside] = _extended(found[outside], rise, self.logged[own], self.floors[own])
        return y.reshape(t.shape)
