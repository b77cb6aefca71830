"""Unit errors by table look-up, at a fraction of the cost of drawing normal variables."""

import functools
import math

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats

_SIZE = 2**16


def standardised(values: Floats) -> Floats:
    """Centred, with variance 1."""
    centred = values - values.mean()
    return centred / np.sqrt(np.mean(centred**2))


@functools.cache
def normal_table() -> Floats:
    """The means of 65,536 equally likely slices of the standard normal distribution."""
    edges = special.ndtri(np.arange(_SIZE + 1) / _SIZE)
    return standardised(-np.diff(np.exp(-0.5 * edges**2)))


def residual_table(residuals: Floats) -> Floats:
    """The same number of quantiles of some residuals, standardised."""
    ranks = (np.arange(_SIZE) + 0.5) * len(residuals) / _SIZE
    return standardised(np.sort(residuals)[ranks.astype(int)])


def draw(table: Floats, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Independent entries of a table, each from 16 random bits."""
    count = math.prod(shape)
    bits = rng.bit_generator.random_raw(-(-count // 4)).view(np.uint16)
    return table.take(bits[:count], mode="clip").reshape(shape)
