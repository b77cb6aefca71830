"""From the model's value of an area to that of its finite population.

A population's value is the model's plus a departure of variance F, which is large where it has few
units. The direct estimate's variance D about the model's value includes F, so no fit changes. Given
that estimate's error e, the departure has mean f e and variance F (1 - f), with f = F / D. That
holds for any predictor of the model's value, and so for every variant.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from saemodels.area.kernels.blup import spread_out
from saemodels.area.kernels.records import AreaPrediction
from saemodels.tools.arrays import Bools, Floats


@dataclass(frozen=True)
class FiniteStage:
    """For all areas: the sampling ``fraction`` f, and the ``variance`` F (1 - f) that is left."""

    fraction: Floats
    variance: Floats
    in_sample: Bools

    @classmethod
    def of(cls, finite_var: Floats, sampling_var: Floats, in_sample: Bools) -> "FiniteStage":
        fraction = finite_var / spread_out(sampling_var, in_sample, np.inf)
        return cls(fraction, finite_var * (1 - fraction), in_sample)

    def mean(self, mean: Floats, endog: Floats) -> Floats:
        return mean + self.fraction * (spread_out(endog, self.in_sample, 0) - mean)

    def squared_error(self, squared_error: Floats) -> Floats:
        return (1 - self.fraction) ** 2 * squared_error + self.variance

    def prediction(self, prediction: AreaPrediction, endog: Floats) -> AreaPrediction:
        return AreaPrediction(
            mean=self.mean(prediction.mean, endog),
            variance=self.squared_error(prediction.variance),
            shrinkage=(1 - self.fraction) * prediction.shrinkage,
        )

    def interval(self, low: Floats, high: Floats, endog: Floats, z: float) -> tuple[Floats, Floats]:
        centre = self.mean((low + high) / 2, endog)
        reach = z * np.sqrt(self.squared_error(((high - low) / (2 * z)) ** 2))
        return centre - reach, centre + reach

    def draw(self, truth: Floats, endog: Floats, noise: Floats) -> Floats:
        """The populations' values in replicates, from standard normal ``noise``."""
        return self.mean(truth, endog) + np.sqrt(self.variance) * noise


def size_of_missed(sizes: Floats, missed: int) -> float:
    """The harmonic mean size of the areas that a survey missed, from those that it has.

    An area is missed with chance exp(-rate * size), so each sampled one stands for as many missed
    ones as its odds of being missed. The rate makes those add up to their number.
    """
    relative = sizes / sizes.min()

    def odds(log_rate: float) -> Floats:
        return 1 / np.expm1(np.minimum(np.exp(log_rate) * relative, 500))

    log_rate = optimize.brentq(lambda t: odds(t).sum() - max(missed, 1), -40, 5, xtol=1e-6)
    return float(1 / np.average(1 / sizes, weights=odds(log_rate)))
