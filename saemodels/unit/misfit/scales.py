"""The units in which a departure from the model is about as large in one area as in another."""

from dataclasses import dataclass

import numpy as np

from saemodels.tools.arrays import Bools, Floats
from saemodels.transforms import BaseTransform

# An area whose rate is predicted near 0 is where the model's tail is least to be trusted.
_TOWARDS_TYPICAL = 0.15
_STEP = 1e-4


@dataclass(frozen=True)
class Scales:
    """By column: the indicators' bounds, and a ``typical`` value of each."""

    lower: Floats
    upper: Floats
    additive: Bools
    in_units: Bools
    transform: BaseTransform
    typical: Floats | float = 0.0

    @property
    def rates(self) -> Bools:
        return self.additive & np.isfinite(self.upper - self.lower)

    def __call__(self, values: Floats) -> Floats:
        """The root of p (1 - p) for a rate, the transform's for an amount, or the value itself."""
        with np.errstate(all="ignore"):
            near = values + _TOWARDS_TYPICAL * (self.typical - values)
            found = np.where(self.lower >= 0, near, 1.0)
            found = np.where(self.rates, np.sqrt((near - self.lower) * (self.upper - near)), found)
            amounts = self.in_units & ~self.rates
            if amounts.any():
                scaled = self.transform.forward(np.clip(near[..., amounts], *self.transform.bounds))
                step = _STEP * np.maximum(np.abs(scaled), 1e-4)
                ends = [self.transform.inverse(scaled + sign * step) for sign in (-1, 1)]
                found[..., amounts] = (ends[1] - ends[0]) / (2 * step)
        return np.where(np.isfinite(found), found, 0)
