"""Rising factorials of fractional order, in a form that stays exact as the dispersion vanishes."""

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats

#: A function's values, and its first and second derivatives.
Curve = tuple[Floats, Floats, Floats]

# Below this step, three terms of Stirling's series are good to 1e-13.
_STIRLING = 1 / 30
_SERIES = 1e-3
_SHIFTS = 6


def log_remainder(w: Floats) -> Curve:
    """log(1 + w), then (w - log(1 + w)) / w² and the derivative of that, for w of 0 or more."""
    log, safe = np.log1p(w), np.maximum(w, _SERIES)
    remainder = (safe - log) / safe**2
    slope = (1 / (1 + safe) - 2 * remainder) / safe
    if (small := w < _SERIES).any():
        v = w[small]
        remainder[small] = 1 / 2 - v * (1 / 3 - v * (1 / 4 - v * (1 / 5 - v / 6)))
        slope[small] = -1 / 3 + v * (1 / 2 - v * (3 / 5 - v * 2 / 3))
    return log, remainder, slope


def log_rising(order: Floats, step: Floats) -> Curve:
    """The sum of log(1 + j step) over j < order, with its derivatives in the step."""
    order, step = np.broadcast_arrays(order, step)
    values, slopes, bends = np.zeros((3, *order.shape))
    short, some = step < _STIRLING, order > 0
    for where, formula in ((short & some, _by_stirling), (~short & some, _by_gamma)):
        if where.any():
            values[where], slopes[where], bends[where] = formula(order[where], step[where])
    return values, slopes, bends


def _stirling_tail(u: Floats) -> Curve:
    square = u * u
    return (
        u * (1 / 12 - square * (1 / 360 - square / 1260)),
        1 / 12 - square * (1 / 120 - square / 252),
        u * (square / 63 - 1 / 60),
    )


def _by_stirling(y: Floats, u: Floats) -> Curve:
    w = y * u
    log, remainder, slope = log_remainder(w)
    shrink = 1 / (1 + w)
    square, share = shrink * shrink, y * shrink
    far, near = _stirling_tail(u * shrink), _stirling_tail(u)
    tail_bend = (far[2] * square - 2 * far[1] * share) * square - near[2]
    return (
        (y - 0.5) * log - y * w * remainder + far[0] - near[0],
        y * y * remainder - share / 2 + far[1] * square - near[1],
        y * y * y * slope + share * share / 2 + tail_bend,
    )


def _trigamma(x: Floats) -> Floats:
    """To eight digits, which is ample for a curvature, and many times faster than SciPy's."""
    r = 1 / (x + _SHIFTS)
    square = r * r
    total = r + square * (1 / 2 + r * (1 / 6 - square * (1 / 30 - square * (1 / 42 - square / 30))))
    for shift in range(_SHIFTS):
        total += 1 / (x + shift) ** 2
    return total


def _by_gamma(y: Floats, u: Floats) -> Curve:
    x = 1 / u
    first = x * (special.digamma(x + y) - special.digamma(x))
    second = x * x * (_trigamma(x + y) - _trigamma(x))
    return (
        special.gammaln(x + y) - special.gammaln(x) + y * np.log(u),
        x * (y - first),
        x * x * (2 * first + second - y),
    )
