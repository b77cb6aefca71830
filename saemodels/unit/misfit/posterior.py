"""One indicator's misfit: a bias that all areas share, and a part of each area's own."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats, Ints

_GRID = np.linspace(0.0125, 1, 40)
_REACH = 3.0
_GOLDEN = 0.618034


@dataclass(frozen=True)
class Caution:
    """The constants of the stage.

    Misfit is allowed for where tests reject the model at ``level``. The prior's density is the
    areas' standard deviation to a ``power``. No area counts as more than ``clip`` standard
    deviations from the others.
    """

    level: float
    power: float
    clip: float


def caution_for(correcting: bool, additive: bool, rate: bool) -> Caution:
    """A correction is asked for, so it looks harder for misfit.

    The area effects carry most of a mean's error, less of a rate's and next to none of a Gini's.
    The less they carry, the more it costs to find too small a misfit.
    """
    if not correcting:
        return Caution(0.05, 0, 3)
    if additive and not rate:
        return Caution(0.2, -0.8, 2.5)
    return Caution(0.2, -0.2 if rate else 0.2, 4)


@dataclass(frozen=True)
class MisfitPosterior:
    """For each ``variance`` of the areas' own parts, its ``chances`` and the bias given it.

    ``found`` and ``precision`` are each area's departure and the inverse of its noise, or 0.
    """

    variance: Floats
    chances: Floats
    bias: Floats
    bias_variance: Floats
    found: Floats
    precision: Floats
    #: The bias before any shrinking, and its standard error.
    raw_bias: tuple[float, float]

    @classmethod
    def of(cls, found: Floats, used: Ints, count: int, caution: Caution) -> "MisfitPosterior":
        """From the departures of the areas ``used``, in the real survey and then in replicates."""
        real, null = found[0], found[1:]
        noise = (null**2).mean(axis=0)
        centre = np.average(real, weights=1 / noise)
        reach = caution.clip * np.sqrt(noise * max(((real - centre) ** 2 / noise).mean(), 1))
        bounded = np.clip(real, centre - reach, centre + reach)
        variance = (_REACH * _GRID) ** 2 * ((bounded - centre) ** 2).mean()
        weights = 1 / (noise + variance[:, None])
        total = weights.sum(axis=1)
        shares = weights / total[:, None]
        left = (weights * (bounded - (shares @ bounded)[:, None]) ** 2).sum(axis=1)
        restricted = (np.log(weights).sum(axis=1) - np.log(total) - left) / 2
        chances = special.softmax(restricted + caution.power * np.log(_GRID))
        # The fit ties the areas' departures together, so their mean's noise is the replicates'.
        bias = shares @ real
        error = ((shares @ null.T) ** 2).mean(axis=1) + variance * (shares**2).sum(axis=1)
        prior = np.maximum(bias**2 - error, 0) + variance
        kept = prior / np.maximum(prior + error, 1e-300)
        by_area = np.zeros((2, count))
        by_area[:, used] = bounded, 1 / noise
        raw = float(chances @ bias), float(np.sqrt(chances @ error))
        return cls(variance, chances, kept * bias, kept * error, by_area[0], by_area[1], raw)

    def _own_weights(self, points: Ints | slice) -> Floats:
        ratio = self.variance[points, None] * self.precision
        return ratio / (1 + ratio)

    @property
    def mean(self) -> Floats:
        bias = self.bias[:, None]
        return self.chances @ (bias + self._own_weights(slice(None)) * (self.found - bias))

    def draw(self, replicates: Ints, scores: Floats) -> Floats:
        """Every area's misfit, from normal ``scores``: a shared one, and then one for each."""
        levels = (replicates + 0.5) * _GOLDEN % 1
        points = np.searchsorted(np.cumsum(self.chances[:-1]), levels)
        bias = self.bias[points, None] + np.sqrt(self.bias_variance[points, None]) * scores[:, :1]
        own = self._own_weights(points)
        spread = np.sqrt((1 - own) * self.variance[points, None])
        return bias + own * (self.found - bias) + spread * scores[:, 1:]
