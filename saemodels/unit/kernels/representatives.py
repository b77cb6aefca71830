"""A small, evenly spread population that stands for a domain's units under any fit."""

import dataclasses
import functools

import numpy as np
from scipy import special

from saemodels.tools.arrays import Bools, Floats
from saemodels.unit.kernels.cells import Cells

LEAST_POINTS = 256
_POINTS_PER_AREA, _MOST_POINTS = 16, 2**16
# The multiples of these irrational numbers are evenly spread between 0 and 1.
GOLDEN = 0.618034
_STEPS = (GOLDEN, 0.414214)


def representatives(units: Cells, fixed: Bools) -> Cells:
    """Units at even steps of the cumulative weight, with equal weights.

    In the ``fixed`` part's columns, each takes the mean of the units with its regression value. A
    quantile then follows the coefficients as the domain's does, and not as one unit's.
    """
    assert units.centre is not None
    areas, total = 1 + int(np.count_nonzero(np.diff(units.area))), units.weight.sum()
    count = min(max(LEAST_POINTS, _POINTS_PER_AREA * areas), _MOST_POINTS)
    if len(units) <= count:
        count = -(-count // len(units)) * len(units)
    linked = [] if units.cluster is None else [np.maximum(units.cluster, -1)]
    order = np.lexsort((units.centre, *linked, units.area))
    steps = (np.arange(count) + 0.5) * total / count
    chosen = order[np.searchsorted(np.cumsum(units.weight[order]), steps)]
    points, shares = units.take(chosen), units.weight / total
    deviations = units.centre - shares @ units.centre
    slopes = (shares * deviations) @ units.exog / max(shares @ deviations**2, 1e-300)
    slopes *= np.ptp(units.centre) > 1e-9 * np.abs(units.centre).max()
    exog = shares @ units.exog + np.outer(deviations[chosen] - deviations[chosen].mean(), slopes)
    exog, weight = np.where(fixed, exog, points.exog), np.full(count, total / count)
    return dataclasses.replace(points, exog=exog, weight=weight)


@functools.lru_cache(256)
def even_errors(count: int) -> tuple[Floats, Floats]:
    """Levels of errors and normal scores of effects, unrelated to each other and to the order."""
    ranks = (np.argsort(np.argsort(np.arange(1, count + 1) * step % 1)) for step in _STEPS)
    levels, others = ((rank + 0.5) / count for rank in ranks)
    scores = special.ndtri(others)
    return levels, scores / scores.std()
