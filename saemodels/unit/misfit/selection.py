"""What unsampled areas risk beyond the model's error, because they are not like the sampled ones.

Surveys favour large areas. Where an indicator goes with size in a way that the covariates miss, the
areas that are left out are all wrong in one direction.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from saemodels.tools.arrays import Bools, Floats

_LEAST_AREAS = 5
# Among areas of nearly one size, chance alone would give a steep trend.
_LEAST_LOG_DEVIATION = 0.2


@dataclass(frozen=True)
class Selection:
    """Each area's standard deviation that all unsampled ones share, and the one that is its own.

    ``pvalue`` is that of the trend with size.
    """

    shared: Floats
    own: Floats
    pvalue: float

    @classmethod
    def of(cls, departures: Floats, samples: Floats, sizes: Floats) -> Self | None:
        """From the areas' departures with their effects left in, and their numbers of units."""
        used: Bools = np.isfinite(departures) & (samples > 0) & (sizes > 0)
        unsampled = (samples == 0) & (sizes > 0)
        if used.sum() < _LEAST_AREAS or not unsampled.any():
            return None
        weights = samples[used] / (samples[used] + np.median(samples[used]) / 2)
        weights /= weights.mean()
        logs = np.log(np.where(sizes > 0, sizes, 1))
        away = logs - np.average(logs[used], weights=weights)
        x, y = away[used], departures[used] - np.average(departures[used], weights=weights)
        spread = max(weights @ x**2, len(x) * _LEAST_LOG_DEVIATION**2)
        slope = weights @ (x * y) / spread
        scatter = weights @ (y - slope * x) ** 2 / (len(x) - 2)
        if not scatter > 0:
            return None
        pvalue = 2 * special.stdtr(len(x) - 2, -abs(slope) * np.sqrt(spread / scatter))
        shared = np.sqrt(slope**2 + scatter / spread) * away
        # The variance between areas is estimated too: this widens as Student's t would.
        return cls(unsampled * shared, unsampled * np.sqrt(2 * scatter / len(x)), float(pvalue))

    def draw(self, scores: Floats) -> Floats:
        """Every area's error, from normal ``scores``: a shared one, and then one for each."""
        return self.shared * scores[:, :1] + self.own * scores[:, 1:]
