"""The area-specific jackknife of Lohr and Rao."""

from collections.abc import Callable

import numpy as np

from saemodels.area.counts.kernels.laws import ConditionalRate
from saemodels.area.counts.kernels.likelihood import BLOCK_VALUES, CountLikelihood
from saemodels.tools.arrays import Floats


def jackknife(
    likelihood: CountLikelihood,
    counts: Floats,
    peak: Floats,
    held: bool,
    predict: Callable[[Floats, Floats], ConditionalRate],
) -> tuple[Floats, Floats]:
    """The MSPE without its correction for bias, and that correction.

    ``predict(params, dispersion)`` takes rows of parameters, and keeps each area's own data.
    """

    def at(points: Floats) -> ConditionalRate:
        return predict(likelihood.params(points), likelihood.dispersion(points))

    full, areas = at(peak[None]), np.arange(len(counts))
    spread, bias = np.zeros((2, full.mean.shape[1]))
    block = max(BLOCK_VALUES // len(spread), 1)
    for first in range(0, len(areas), block):
        used = areas[first : first + block, None] != areas
        start = np.tile(peak, (len(used), 1))
        without = at(likelihood.climb(counts, start, held=held, used=used).place)
        spread += ((without.mean - full.mean) ** 2).sum(axis=0)
        bias += (without.variance - full.variance).sum(axis=0)
    factor = 1 - 1 / len(areas)
    return full.variance[0] + factor * spread, -factor * bias
