"""The normal distribution function from a table, at a third of the exact one's cost."""

import functools

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats

_REACH, _STEPS = 8, 1024


@functools.cache
def _chords() -> tuple[Floats, Floats]:
    knots = np.arange(-_REACH * _STEPS, _REACH * _STEPS + 2) / _STEPS
    heights = special.ndtr(knots)
    heights[0], heights[-2:] = 0, 1
    slopes = np.diff(heights) * _STEPS
    return slopes, heights[:-1] - slopes * knots[:-1]


def rough_ndtr(z: Floats) -> Floats:
    """Within 3e-8 of `scipy.special.ndtr`, and continuous."""
    slopes, intercepts = _chords()
    found = np.clip(z, -_REACH, _REACH)
    with np.errstate(invalid="ignore"):
        chord = (found * _STEPS + _REACH * _STEPS).astype(np.intp)
    found *= slopes.take(chord, mode="clip")
    found += intercepts.take(chord, mode="clip")
    return found
