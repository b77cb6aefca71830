"""Transforms with a parameter that the fit can estimate."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from saemodels.numerics.newton import maximize
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.options import choose
from saemodels.transforms.fixed import Arcsine, BaseTransform, Identity, Log, Logit
from saemodels.transforms.ordered_quantile import OrderedQuantile

# Stands in for a power of 0: the formulas then give the logarithm to the last digit.
_NEARLY_ZERO = 1e-30
_CEILING = 10
_GRID = 9
_STEP = 1e-3


class Family(BaseTransform):
    """A transform with one parameter, which is None until estimated.

    In a block of replicates the parameter is an array that broadcasts against the values.
    """

    parameter: Any
    shift: Any

    def _support(self) -> tuple[Floats | float, Floats | float]:
        return -np.inf, np.inf

    def at(self, parameter: float | Floats) -> Self:
        """A copy with this parameter."""
        fitted = copy.copy(self)
        fitted.parameter = parameter
        return fitted

    def _candidates(self, y: Floats) -> Callable[[Floats], Floats]:
        """The parameter of each row of values, for positions from 0 to 1 in the search range."""
        raise NotImplementedError

    def _scaled(self, y: Floats, free_level: bool) -> Callable[[Floats], Floats]:
        """The transformed rows over the geometric mean of the derivative, for given parameters."""

        def scaled(parameter: Floats) -> Floats:
            at = self.at(parameter[:, None])
            return at.forward(y) / np.exp(np.log(at.derivative(y)).mean(axis=1, keepdims=True))

        return scaled


def _finite(name: str, value: Any) -> float:
    if isinstance(value, str) or np.ndim(value) or not np.isfinite(value):
        raise ValueError(f"{name}={value!r} must be a finite number.")
    return float(value)


class _Power(Family):
    _label: str
    _search: tuple[float, float]

    def __init__(self, power: float | None = None, *, shift: float = 0.0) -> None:
        self.parameter = None if power is None else _finite("power", power)
        self.shift = _finite("shift", shift)

    @property
    def power(self) -> float | None:
        """The power, or None if it is still to be estimated."""
        return self.parameter

    @property
    def bounds(self) -> tuple[float, float]:  # type: ignore[override]
        return 0.0 - self.shift, np.inf

    @property
    def name(self) -> str:  # type: ignore[override]
        parts = [] if self.parameter is None else [f"{self.parameter:.4g}"]
        parts += [f"shift {self.shift:g}"] if self.shift else []
        return f"{self._label}({', '.join(parts)})" if parts else self._label

    @property
    def _remedy(self) -> str:  # type: ignore[override]
        return (
            "Add a shift that makes every value positive: "
            f"transform=saemodels.{type(self).__name__}(shift=...)."
        )

    @property
    def _power(self) -> Any:
        return np.where(self.parameter == 0, _NEARLY_ZERO, self.parameter)

    def outside(self, y: Floats) -> Bools:
        return y + self.shift <= 0

    def _candidates(self, y: Floats) -> Callable[[Floats], Floats]:
        return lambda position: self._search[0] + position * (self._search[1] - self._search[0])


@saveable("transform.box-cox", figures="parameter shift ceiling")
class BoxCox(_Power):
    """The transform ``((y + shift) ** power - 1) / power``, a logarithm at power 0.

    Parameters
    ----------
    power : float, optional
        By default it is estimated between -1 and 2, and again in every bootstrap replicate.
    shift : float, default 0
        Added first, so that every value is positive.

    Notes
    -----
    Under a positive power, a normal value with no inverse becomes ``-shift``. Under a negative
    one the mean is infinite, so ``y + shift`` is capped at about 10 times the survey's largest.
    """

    _label, _search = "Box-Cox", (-1.0, 2.0)
    ceiling = np.inf

    def forward(self, y: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.expm1(self._power * np.log(y + self.shift)) / self._power

    def inverse(self, t: Floats) -> Floats:
        power = self._power
        with np.errstate(divide="ignore", over="ignore"):
            y = np.exp(np.log1p(np.maximum(power * t, -1)) / power)
        if np.any(power < 0):
            y = np.minimum(y, np.where(power < 0, self.ceiling, np.inf))
        return y - self.shift

    def derivative(self, y: Floats) -> Floats:
        return (y + self.shift) ** (self.parameter - 1)

    def _support(self) -> tuple[Floats | float, Floats | float]:
        power, top = self._power, self.forward(np.asarray(self.ceiling - self.shift))
        return np.where(power > 0, -1 / power, -np.inf), np.where(power < 0, top, np.inf)

    def _scaled(self, y: Floats, free_level: bool) -> Callable[[Floats], Floats]:
        logs = np.log(y + self.shift)
        centre = logs.mean(axis=1, keepdims=True)
        if free_level:
            # An intercept absorbs the units, and this keeps the digits at any scale.
            logs, centre = logs - centre, 0 * centre

        def scaled(parameter: Floats) -> Floats:
            power = self.at(parameter[:, None])._power
            return np.expm1(power * logs) / (power * np.exp((power - 1) * centre))

        return scaled


@saveable("transform.dual", figures="parameter shift")
class DualPower(_Power):
    """The transform ``((y + shift) ** power - (y + shift) ** -power) / (2 * power)``.

    Unlike Box-Cox, it has an inverse for every number.

    Parameters
    ----------
    power : float, optional
        By default it is estimated between 0 and 2, and again in every bootstrap replicate.
    shift : float, default 0
        Added first, so that every value is positive.
    """

    _label, _search = "dual power", (0.0, 2.0)

    def forward(self, y: Floats) -> Floats:
        return np.sinh(self._power * np.log(y + self.shift)) / self._power

    def inverse(self, t: Floats) -> Floats:
        return np.exp(np.arcsinh(self._power * t) / self._power) - self.shift

    def derivative(self, y: Floats) -> Floats:
        return np.cosh(self.parameter * np.log(y + self.shift)) / (y + self.shift)


@saveable("transform.log-shift", figures="parameter")
class LogShift(Family, Log):
    """The transform ``log(y + shift)``, with the shift estimated.

    The shift is estimated again in every bootstrap replicate. For a given one, use `Log`.
    """

    def __init__(self) -> None:
        self.parameter = None

    @property
    def shift(self) -> Any:  # type: ignore[override]
        """The shift, or None if it is still to be estimated."""
        return self.parameter

    @property
    def bounds(self) -> tuple[float, float]:  # type: ignore[override]
        return (-np.inf if self.parameter is None else -self.parameter), np.inf

    @property
    def name(self) -> str:  # type: ignore[override]
        return "log-shift" if self.parameter is None else f"log-shift({self.parameter:.6g})"

    def outside(self, y: Floats) -> Bools:
        return np.zeros(y.shape, dtype=bool)

    def _candidates(self, y: Floats) -> Callable[[Floats], Floats]:
        # The smallest value is moved to between 0.001 and 1,000 times the mean's distance from it.
        least = y.min(axis=1)
        distance = y.mean(axis=1) - least
        return lambda position: distance * 1000.0 ** (2 * position - 1) - least


_SHORTHANDS: dict[str, Callable[[], BaseTransform]] = {
    "none": Identity,
    "log": Log,
    "logit": Logit,
    "arcsine": Arcsine,
    "log-shift": LogShift,
    "box-cox": BoxCox,
    "dual": DualPower,
    "ordered-quantile": OrderedQuantile,
}


def read_transform(option: str | BaseTransform | None, names: Sequence[str]) -> BaseTransform:
    """The transform that an option gives: None, an object, or one of these names."""
    if isinstance(option, BaseTransform):
        return option
    if callable(option):
        raise TypeError(
            "transform needs its inverse too: pass saemodels.Transform(forward, inverse)."
        )
    return _SHORTHANDS[
        choose("transform", "none" if option is None else option, ["none", *names])
    ]()


def for_records(option: BaseTransform, y: Floats, what: str, labels: pd.Index) -> BaseTransform:
    """A copy of a transform that is checked against a survey's values."""
    transform = copy.copy(option)
    if getattr(transform, "args", None):
        raise ValueError("A unit-level transform is the same in all areas, so it takes no args.")
    transform.check_domain(y, what, labels)
    if isinstance(transform, BoxCox):
        # One digit, rounded up, so that a saved file does not give the largest response away.
        ceiling = _CEILING * float(y.max() + transform.shift)
        digit = 10.0 ** np.floor(np.log10(ceiling))
        transform.ceiling = float(np.ceil(ceiling / digit) * digit)
    if not isinstance(transform, Family | Identity | OrderedQuantile):
        low, high = transform.forward(np.array([y.min(), y.max()]))
        if low > high:
            raise ValueError("The transform must be increasing. Change the sign of its values.")
    return transform


def is_free(transform: BaseTransform) -> bool:
    """Whether the fit estimates the transform's parameter."""
    if isinstance(transform, OrderedQuantile):
        return transform.values is None
    return isinstance(transform, Family) and transform.parameter is None


def support(transform: BaseTransform) -> tuple[Floats | float, Floats | float]:
    """The range on the model's scale outside which `inverse` is constant."""
    return transform._support()


def at_end_of_search(transform: BaseTransform) -> bool:
    """Whether an estimated power stopped at a limit, other than the logarithm."""
    if not isinstance(transform, _Power):
        return False
    return any(end and abs(transform.parameter - end) < 1e-3 for end in transform._search)


def _peak(grid: Floats, heights: Floats) -> float:
    """The top of the parabola through the highest of some evenly spaced points."""
    top = int(heights.argmax())
    if not (0 < top < len(grid) - 1 and np.isfinite(near := heights[top - 1 : top + 2]).all()):
        return float(grid[top])
    rise, fall = near[1] - near[0], near[1] - near[2]
    return float(grid[top] + (grid[1] - grid[0]) * (rise - fall) / (rise + fall) / 2)


def best_parameters(
    family: Family, y: Floats, likelihood: Callable[[Floats], Floats], free_level: bool
) -> Floats:
    """For each row of values, the parameter of the highest scaled likelihood.

    A grid finds the first row's peak, and Newton's steps lead from there to each row's own.
    """

    def height(position: Floats, rows: Ints) -> Floats:
        return likelihood(
            family._scaled(y[rows], free_level)(family._candidates(y[rows])(position))
        )

    # A step of 1 is then a long one.
    def evaluate(points: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
        scaled, candidates = family._scaled(y[rows], free_level), family._candidates(y[rows])
        below, value, above = (
            likelihood(scaled(candidates((points[:, 0] + step) / _GRID)))
            for step in (-_STEP, 0, _STEP)
        )
        bend = (2 * value - above - below) / _STEP**2
        return value, (above - below)[:, None] / (2 * _STEP), bend[:, None, None]

    grid = np.linspace(0, 1, _GRID)
    start = np.full((len(y), 1), _GRID * _peak(grid, height(grid, np.zeros(_GRID, dtype=int))))
    found = maximize(evaluate, start, 1e-4, bounds=(np.zeros(1), np.full(1, float(_GRID))))
    return family._candidates(y)(found.place[:, 0] / _GRID)
