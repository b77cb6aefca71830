"""Gauss's rules, as points and weights."""

from functools import cache

import numpy as np

from saemodels.tools.arrays import Floats


@cache
def gauss_rule(nodes: int, *, normal: bool) -> tuple[Floats, Floats]:
    """For a mean over the standard normal distribution, or else over the range from -1 to 1."""
    rule = np.polynomial.hermite_e.hermegauss if normal else np.polynomial.legendre.leggauss
    points, weights = rule(nodes)
    return points, weights / weights.sum()
