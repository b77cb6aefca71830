"""Minimise the deviances of many replicates at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saemodels.tools.arrays import Bools, Floats, Ints

_MOST_STEPS = 150
_SHORTEST = 1e-4
_CONVERGED = 1e-3
_MOST_VALLEYS = 3


@dataclass(frozen=True)
class DevianceStep:
    """Deviances, their gradients, and the steps proposed from there."""

    value: Floats
    gradient: Floats
    step: Floats

    @property
    def gain(self) -> Floats:
        """Twice the squared distance from the minimum, in standard errors."""
        return -(self.gradient * self.step).sum(axis=1)


@dataclass(frozen=True)
class Minimum:
    """Where each replicate's search ended."""

    at: Floats
    value: Floats
    converged: Bools


def descend(
    evaluate: Callable[[Floats, Ints], DevianceStep], start: Floats, tolerance: float, nobs: int
) -> Minimum:
    """Take the proposed steps, shortened where they go uphill, until each gain is small enough.

    ``evaluate`` takes arguments and the numbers of their replicates.
    """
    at, length = start.copy(), np.ones(len(start))
    point = evaluate(at, np.arange(len(at)))
    value, step, gain = point.value, point.step, point.gain
    rounding = 1e-13 * (np.abs(value) + nobs)
    for _ in range(_MOST_STEPS):
        active = np.flatnonzero((gain > tolerance) & (length > _SHORTEST))
        if not len(active):
            break
        trial = at[active] + length[active, None] * step[active]
        point = evaluate(trial, active)
        # Where rounding hides the change, the gradient still shows progress.
        slack = np.where(point.gain < gain[active], rounding[active], -rounding[active])
        better = point.value <= value[active] + slack
        length[active] = np.where(better, np.minimum(2 * length[active], 1), length[active] / 3)
        moved = active[better]
        at[moved], value[moved] = trial[better], point.value[better]
        step[moved], gain[moved] = point.step[better], point.gain[better]
    return Minimum(at, value, gain < _CONVERGED)


def valleys(heights: Floats) -> tuple[Ints, Ints]:
    """The lowest local minima of each grid (replicates, a, b): replicates and flat positions."""
    padded = np.pad(heights, ((0, 0), (1, 1), (1, 1)), constant_values=np.inf)
    beside = (padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:])
    lows = np.where(heights <= np.min(beside, axis=0), heights, np.inf).reshape(len(heights), -1)
    order = lows.argsort(axis=1, kind="stable")[:, :_MOST_VALLEYS]
    wanted = np.isfinite(np.take_along_axis(lows, order, axis=1))
    wanted[:, 0] = True
    return np.nonzero(wanted)[0], order[wanted]


def lowest(found: Minimum, replicates: Ints) -> Minimum:
    """The best of several searches for each replicate."""
    order = np.lexsort((found.value, replicates))
    best = order[np.diff(replicates[order], prepend=-1) > 0]
    return Minimum(found.at[best], found.value[best], found.converged[best])
