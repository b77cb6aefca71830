"""Blunting what stands out in real records: extreme values and exact weights."""

import numpy as np

from saemodels.tools.arrays import Floats, Ints

_LEAST_IN_TAIL = 5
_MOST_CLASSES = 4
_LEAST_IN_CLASS = 30
_AREAS_IN_CLASS = 5


def group_means(
    values: Floats, groups: Ints, weights: Floats | None = None, size: int = 0
) -> Floats:
    """Each group's mean, or 0 for a group with no weight."""
    weights = np.ones(len(values)) if weights is None else weights
    totals = np.bincount(groups, weights, size)
    return np.bincount(groups, weights * values, size) / np.where(totals > 0, totals, 1)


def top_coded(values: Floats, weights: Floats, areas: Ints, share: float) -> Floats:
    """The largest values replaced by one that several records, of several areas, then share.

    That is their weighted mean, which keeps the total. Where ties leave too few above the
    threshold, it is the threshold.
    """
    order = np.argsort(-values, kind="stable")
    elsewhere = int(np.argmax(areas[order] != areas[order[0]]))
    size = max(_LEAST_IN_TAIL, int(np.ceil(share * len(values))), elsewhere + 1)
    threshold = values[order[min(size, len(values) - 1)]]
    tail = values > threshold
    if tail.sum() < _LEAST_IN_TAIL or np.ptp(areas[tail]) == 0:
        return np.minimum(values, threshold)
    if np.ptp(values[tail]) == 0:
        return values
    return np.where(tail, np.average(values[tail], weights=weights[tail]), values)


def weight_classes(weights: Floats, regions: Ints, areas: Ints) -> Ints:
    """Number a few classes of like weights in each region, each of which mixes several areas."""
    classes = np.zeros(len(weights), dtype=np.intp)
    for region in np.unique(regions):
        inside = np.flatnonzero(regions == region)
        for number in range(_MOST_CLASSES, 1, -1):
            cuts = np.quantile(weights[inside], np.arange(1, number) / number)
            found = np.searchsorted(cuts, weights[inside])
            if all(_is_mixed(areas[inside[found == one]]) for one in np.unique(found)):
                classes[inside] = found
                break
    return np.unique(regions * _MOST_CLASSES + classes, return_inverse=True)[1]


def _is_mixed(areas: Ints) -> bool:
    sizes = np.unique(areas, return_counts=True)[1]
    enough = len(areas) >= _LEAST_IN_CLASS and len(sizes) >= _AREAS_IN_CLASS
    return bool(enough and 2 * sizes.max() <= len(areas))
