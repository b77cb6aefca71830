"""Factors h(A) that multiply a likelihood, to keep its maximum above 0."""

from collections.abc import Callable

import numpy as np

from saemodels.tools.arrays import Floats

_STEP = 1e-4


class Adjustment:
    """Any factor, given by its logarithm."""

    #: Whether the factor adds a bias of order 1 / areas to the estimate.
    biases = True

    def __init__(self, log: Callable[[Floats], Floats]) -> None:
        self.log = log

    def slope(self, sigma2_u: Floats) -> Floats:
        """The derivative of log h, by a central difference in log A, which is exact for powers."""
        rise = self.log(sigma2_u * np.exp(_STEP)) - self.log(sigma2_u * np.exp(-_STEP))
        return rise / (2 * _STEP * sigma2_u)


class YoshimoriLahiri(Adjustment):
    """arctan(sum of A / (A + D)) to the power 1 / areas."""

    biases = False

    def __init__(self, sampling_var: Floats) -> None:
        super().__init__(self._log)
        self.sampling_var = sampling_var

    def _log(self, sigma2_u: Floats) -> Floats:
        total = sigma2_u * (1 / (sigma2_u[:, None] + self.sampling_var)).sum(axis=1)
        return np.log(np.arctan(total)) / len(self.sampling_var)

    def slope(self, sigma2_u: Floats) -> Floats:
        weights = 1 / (sigma2_u[:, None] + self.sampling_var)
        total = sigma2_u * weights.sum(axis=1)
        rise = weights**2 @ self.sampling_var
        return rise / ((1 + total**2) * np.arctan(total) * len(self.sampling_var))
