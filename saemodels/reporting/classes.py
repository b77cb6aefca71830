"""The classes of a map."""

import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from saemodels.tools.arrays import Floats
from saemodels.tools.options import check_count, choose, require

#: How many classes, or the values between them.
Classes: TypeAlias = int | Sequence[float]

SCHEMES = ("quantiles", "natural-breaks", "equal-interval")
_MOST_CLASSES = 9
# Fisher and Jenks's search is quadratic, so it gets evenly spaced order statistics.
_MOST_SEARCHED = 300


def class_breaks(values: Floats, classes: Classes, scheme: str) -> Floats:
    """The values between classes. A class includes its lower limit."""
    scheme = choose("scheme", scheme, SCHEMES)
    if np.ndim(classes):
        return _given(classes)
    number = check_count("classes", classes, 2)
    if number > _MOST_CLASSES:
        raise ValueError(f"classes={number} are too many to tell apart: use up to {_MOST_CLASSES}.")
    values = np.sort(values[np.isfinite(values)])
    distinct = np.unique(values)
    cuts: np.ndarray
    if len(distinct) <= number:
        cuts = (distinct[1:] + distinct[:-1]) / 2
    elif scheme == "quantiles":
        cuts = np.quantile(values, np.arange(1, number) / number)
    else:
        cuts = _classified(values, number, scheme)
    # With many ties at the least value, such as zeros, those make a class of their own.
    if len(cuts) and cuts[0] <= distinct[0]:
        cuts = np.maximum(cuts, distinct[:2].mean())
    return _rounded(np.unique(cuts), values)


def _classified(values: Floats, number: int, scheme: str) -> Floats:
    mapclassify = require("mapclassify", "maps")
    if scheme == "equal-interval":
        return mapclassify.EqualInterval(values, number).bins[:-1]
    chosen = values[np.linspace(0, len(values) - 1, min(len(values), _MOST_SEARCHED)).astype(int)]
    centre, spread = chosen.mean(), chosen.std()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba not installed")
        found = mapclassify.FisherJenks(
            (chosen - centre) / spread, min(number, len(np.unique(chosen)))
        )
    tops = chosen[np.cumsum(found.counts)[:-1] - 1]
    return (tops + values[np.searchsorted(values, tops, "right")]) / 2


def _given(classes: Classes) -> Floats:
    cuts = np.asarray(classes, dtype=float)
    if cuts.ndim != 1 or not 0 < len(cuts) < _MOST_CLASSES or not np.isfinite(cuts).all():
        raise ValueError(
            f"classes must be a number of classes, or 1 to {_MOST_CLASSES - 1} finite values "
            "between them, such as [0.1, 0.2, 0.3]."
        )
    if (np.diff(cuts) <= 0).any():
        raise ValueError(f"classes={cuts.tolist()} must increase.")
    return cuts


def _rounded(cuts: Floats, values: Floats) -> Floats:
    """The roundest number near each cut that moves few areas to another class."""
    if not len(cuts):
        return cuts
    gaps = np.diff([values[0], *cuts, values[-1]])
    rooms = np.minimum(gaps[:-1], np.where(gaps[1:] > 0, gaps[1:], np.inf)) / 4
    movable = len(values) / (len(cuts) + 1) / 5
    rounded = []
    for cut, room in zip(cuts.tolist(), rooms.tolist(), strict=True):
        first = -int(np.ceil(np.log10(max(room, 1e-300)))) - 1
        near = (round(cut, digits) for digits in range(first, first + 6))
        good = (
            value
            for value in near
            if abs(value - cut) <= room
            and abs(np.searchsorted(values, value) - np.searchsorted(values, cut)) <= movable
        )
        rounded.append(next(good, cut) + 0.0)
    return np.array(rounded)


def break_digits(breaks: Floats, most: int) -> int:
    """The fewest decimals that write every break exactly, or else tell them apart."""
    for digits in range(19):
        written = np.round(breaks, digits)
        exact = np.allclose(written, breaks, rtol=1e-9, atol=0)
        if exact or (digits >= most + 2 and len(set(written)) == len(breaks)):
            break
    return digits
