"""The adaptive fence: the smallest candidate whose deviance is within c of the full model's."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats, Ints

_THRESHOLDS = 101


@dataclass(frozen=True)
class Fence:
    """The chosen c, and for each c of a grid how often the resamples agree on one candidate."""

    threshold: float
    thresholds: Floats
    frequency: Floats
    note: str | None


def _agreement(gaps: Floats, sizes: Ints, thresholds: Floats) -> tuple[Floats, Ints]:
    """At each threshold, the share of resamples that make the commonest choice, and that choice."""
    levels = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    leaders = np.array([level[gaps[level].argmin(axis=0)] for level in levels])
    leading = np.take_along_axis(gaps, leaders, axis=0)
    # Where no candidate is within the fence, it widens to take the closest.
    inside = leading <= np.maximum(thresholds[:, None, None], leading.min(axis=0))
    choices = np.take_along_axis(leaders, inside.argmax(axis=1), axis=0)
    counts = [np.bincount(row) for row in choices]
    most, commonest = np.array([(c.max(), c.argmax()) for c in counts]).T
    return most / gaps.shape[1], commonest


def adaptive_fence(
    observed: Floats,
    resampled: Floats,
    sizes: Ints,
    full_size: int,
    areas: int,
    units: int | None = None,
) -> Fence:
    """Choose c from the candidates' deviances above the full model's.

    Agreement is complete at both ends of the grid whatever the truth, so the peaks between them
    can never point to the smallest or the largest candidate. Each of those has its own check.

    In a survey of ``units``, terms that vary within areas explain far more deviance than others,
    and the resamples agree fully on those alone. So the grid is even in log(1 + c), and a peak
    counts only if a likelihood ratio test at level 1 / units accepts its candidate.
    """
    smallest = sizes.min()
    widest = max(observed[sizes == smallest].min(), 0)
    thresholds = np.linspace(0, widest, _THRESHOLDS)
    if units is not None:
        thresholds = np.geomspace(1, 1 + widest, _THRESHOLDS) - 1
    modest = np.log(areas)
    frequency, choices = _agreement(resampled, sizes, np.append(thresholds, modest))
    frequency, at_modest = frequency[:-1], frequency[-1]

    def fence(threshold: float, note: str | None = None) -> Fence:
        return Fence(float(max(threshold, observed.min())), thresholds, frequency, note)

    if widest <= special.chdtri(max(full_size - smallest, 1), 1 / areas):
        return fence(widest, "The smallest candidate fits about as well as the full model.")
    starts = np.flatnonzero(np.diff(frequency, prepend=-1))
    heights = frequency[starts]
    peaks = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]))
    middles = thresholds[(starts[peaks] + starts[peaks + 1] - 1) // 2]
    if units is not None and len(peaks):
        chosen = _agreement(observed[:, None], sizes, middles)[1]
        df = np.maximum(full_size - sizes[chosen], 1)
        accepted = observed[chosen] <= special.chdtri(df, 1 / units)
        peaks, middles = peaks[accepted], middles[accepted]
    if sizes[choices[-1]] == sizes.max() and at_modest >= heights[peaks].max(initial=0):
        return fence(modest)
    if not len(peaks):
        return fence(modest, "The resamples show no peak, so the fence stands at log(areas).")
    return fence(middles[heights[peaks].argmax()])
