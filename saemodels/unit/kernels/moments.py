"""Exact expectations, on the user's scale, of units that are normal on the model's."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from saemodels.indicators import line_values
from saemodels.numerics.normal import rough_ndtr
from saemodels.numerics.quadrature import gauss_rule
from saemodels.tools.arrays import Floats
from saemodels.tools.lazy import lazy
from saemodels.transforms import BaseTransform, Identity, Log, support

#: Gauss-Legendre nodes for the real fit and for replicates, and the deviations that they span.
FINE_NODES, ROUGH_NODES = 32, 11
#: The components of a mixture are narrow, so the real fit needs fewer for each.
COMPONENT_NODES = 17
_REACH = {FINE_NODES: 7.5, COMPONENT_NODES: 5.6, ROUGH_NODES: 4.2}
# Under a logarithm, the gap of a narrower law is a difference of nearly equal chances.
_LEAST_ROUGH_SD = 0.02


def _density(z: Floats) -> Floats:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


class NormalUnits:
    """The `Moments` of normal units: closed forms with no transform or a log, else quadrature."""

    def __init__(
        self,
        centre: Floats,
        variance: Floats,
        transform: BaseTransform,
        columns: Mapping[str, Floats],
        nodes: int = FINE_NODES,
    ) -> None:
        self.centre, self.variance, self.sd = centre, variance, np.sqrt(variance)
        self.transform, self.columns, self.nodes = transform, columns, nodes
        self._below: dict[Any, tuple[Floats, Floats]] = {}

    @lazy
    def _ndtr(self) -> Callable[[Floats], Floats]:
        narrow = isinstance(self.transform, Log) and (self.sd < _LEAST_ROUGH_SD).any()
        return ndtr if narrow or self.nodes != ROUGH_NODES else rough_ndtr

    @lazy
    def _lognormal_mean(self) -> Floats:
        return np.exp(self.centre + self.variance / 2)

    def mean(self) -> Floats:
        if isinstance(self.transform, Identity):
            return self.centre
        if isinstance(self.transform, Log):
            return self._lognormal_mean - self.transform.shift
        return self._integral(lambda y: y, np.inf)

    def _standardised(self, line: Any) -> tuple[Floats, Floats]:
        """The line in standard deviations from each centre, and the chance of being below it."""
        if line not in self._below:
            z: Floats = np.atleast_1d(line_values(line, self.columns)).astype(float)
            shift = getattr(self.transform, "shift", None)
            low, high = self.transform.bounds if shift is None else (-shift, np.inf)
            with np.errstate(all="ignore"):
                edge = np.where(z > high, np.inf, self.transform.forward(z))
            distance = (np.where(z <= low, -np.inf, edge) - self.centre) / self.sd
            self._below[line] = distance, self._ndtr(distance)
        return self._below[line]

    def shortfall(self, line: Any, power: int) -> Floats:
        distance, chance = self._standardised(line)
        z, sd = line_values(line, self.columns), self.sd
        if power == 0:
            return chance
        moment: Floats
        if isinstance(self.transform, Identity):
            first = distance * chance + _density(distance)
            moment = sd * first if power == 1 else self.variance * (distance * first + chance)
        elif isinstance(self.transform, Log):
            shifted, mean = z + self.transform.shift, self._lognormal_mean
            partial = mean * self._ndtr(distance - sd)
            moment = shifted * chance - partial
            if power == 2:
                second = mean**2 * np.exp(self.variance) * self._ndtr(distance - 2 * sd)
                moment = shifted * (moment - partial) + second
        else:
            moment = self._integral(lambda y: np.maximum(z - y, 0) ** power, distance)
        return np.maximum(moment, 0) / z**power

    def _integral(self, function: Callable[[Floats], Floats], stop: Any) -> Floats:
        """The mean of a function that is smooth up to ``stop`` deviations, and then constant."""
        low, high = ((end - self.centre) / self.sd for end in support(self.transform))
        reach = _REACH[self.nodes]
        low = np.clip(low, -reach, reach)
        high = np.clip(np.minimum(high, stop), low, reach)

        def at(z: Floats) -> Floats:
            return function(self.transform.inverse(self.centre + self.sd * z))

        middle, half = (low + high) / 2, (high - low) / 2
        inside = np.zeros(self.centre.shape)
        for node, weight in zip(*gauss_rule(self.nodes, normal=False), strict=True):
            z = middle + half * node
            inside += weight * _density(z) * at(z)
        return 2 * half * inside + self._ndtr(low) * at(low) + self._ndtr(-high) * at(high)
