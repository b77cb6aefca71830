"""One-to-one changes of scale between the user's data and a model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saemodels.numerics.quadrature import gauss_rule
from saemodels.storage.records import saveable
from saemodels.storage.user_code import CarriesCode
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import few


def _normal_mean(function: Callable[[Floats], Floats], mean: Floats, variance: Floats) -> Floats:
    sd = np.sqrt(variance)
    terms = (w * function(mean + z * sd) for z, w in zip(*gauss_rule(31, normal=True), strict=True))
    return sum(terms, np.zeros(1))


class BaseTransform:
    """A transform, with the defaults that follow from `forward` and `inverse`.

    ``bounds`` is the range of values on the user's scale. ``inverse`` accepts any real number,
    and truncates to that range.
    """

    name: str
    bounds: tuple[float, float] = (-np.inf, np.inf)
    _remedy = "Correct those values, or choose another transform."

    def forward(self, y: Floats) -> Floats:
        """From the user's scale to the model's."""
        raise NotImplementedError

    def inverse(self, t: Floats) -> Floats:
        """From the model's scale to the user's."""
        raise NotImplementedError

    def derivative(self, y: Floats) -> Floats:
        """The derivative of `forward`."""
        room = np.minimum(y - self.bounds[0], self.bounds[1] - y)
        typical = np.nanmedian(np.abs(y)) or 1.0
        step = 1e-5 * np.minimum(np.where(y == 0, typical, np.abs(y)), room)
        return (self.forward(y + step) - self.forward(y - step)) / (2 * step)

    def inverse_derivative(self, t: Floats) -> Floats:
        """The derivative of `inverse`."""
        step = 1e-5 * np.maximum(np.abs(t), 1e-2 * (np.nanmax(np.abs(t)) or 1.0))
        return (self.inverse(t + step) - self.inverse(t - step)) / (2 * step)

    def inverse_mean(self, mean: Floats, variance: Floats) -> Floats:
        """The mean on the user's scale of a normal variable on the model's."""
        return _normal_mean(self.inverse, mean, variance)

    def inverse_squared_error(self, estimate: Floats, mean: Floats, variance: Floats) -> Floats:
        """The mean squared distance, on the user's scale, of an estimate from that variable."""
        return _normal_mean(lambda t: (self.inverse(t) - estimate) ** 2, mean, variance)

    def outside(self, y: Floats) -> Bools:
        """Which values the transform cannot take. NaN is not among them."""
        with np.errstate(all="ignore"):
            invalid = ~np.isfinite(self.forward(y)) | (y < self.bounds[0]) | (y > self.bounds[1])
        return invalid & ~np.isnan(y)

    def check_domain(self, y: Floats, what: str, labels: pd.Index) -> None:
        """Refuse values outside the domain."""
        invalid = self.outside(y)
        if invalid.any():
            raise ValueError(
                f"{what} is outside the domain of the {self.name} transform at "
                f"{few(labels[invalid])}, with values {few(y[invalid])}. {self._remedy}"
            )

    def _support(self) -> tuple[Floats | float, Floats | float]:
        with np.errstate(all="ignore"):
            low, high = self.forward(np.array(self.bounds))
        known = np.isfinite(self.bounds) & ~np.isnan([low, high])
        return (low if known[0] else -np.inf), (high if known[1] else np.inf)

    def __repr__(self) -> str:
        return self.name


@saveable("transform.none")
class Identity(BaseTransform):
    """No transform."""

    name = "none"

    def forward(self, y: Floats) -> Floats:
        return y

    def inverse(self, t: Floats) -> Floats:
        return t

    def derivative(self, y: Floats) -> Floats:
        return np.ones_like(y)

    def inverse_derivative(self, t: Floats) -> Floats:
        return np.ones_like(t)

    def inverse_mean(self, mean: Floats, variance: Floats) -> Floats:
        return mean


@saveable("transform.log", figures="name bounds shift")
class Log(BaseTransform):
    """The transform ``log(y + shift)``.

    Parameters
    ----------
    shift : float, default 0
        Added first, so that zero or negative values have a logarithm.
    """

    _remedy = "Add a shift that makes every value positive: transform=saemodels.Log(shift=...)."

    def __init__(self, *, shift: float = 0.0) -> None:
        if not np.isfinite(shift):
            raise ValueError(f"shift={shift!r} must be a finite number.")
        self.shift = float(shift)
        self.bounds = (0.0 - self.shift, np.inf)
        self.name = f"log(y + {shift:g})" if shift else "log"

    def forward(self, y: Floats) -> Floats:
        return np.log(y + self.shift)

    def inverse(self, t: Floats) -> Floats:
        return np.exp(t) - self.shift

    def derivative(self, y: Floats) -> Floats:
        return 1 / (y + self.shift)

    def inverse_derivative(self, t: Floats) -> Floats:
        return np.exp(t)

    def inverse_mean(self, mean: Floats, variance: Floats) -> Floats:
        return self.inverse(mean + variance / 2)


@saveable("transform.logit")
class Logit(BaseTransform):
    """The log odds of a rate."""

    name = "logit"
    bounds = (0.0, 1.0)
    _remedy = (
        "Rates must lie strictly between 0 and 1: divide percentages by 100, "
        'and use transform="arcsine" for rates of exactly 0 or 1.'
    )

    def forward(self, y: Floats) -> Floats:
        return special.logit(y)

    def inverse(self, t: Floats) -> Floats:
        return special.expit(t)

    def derivative(self, y: Floats) -> Floats:
        return 1 / (y * (1 - y))

    def inverse_derivative(self, t: Floats) -> Floats:
        return special.expit(t) * special.expit(-t)


@saveable("transform.arcsine")
class Arcsine(BaseTransform):
    """The arcsine of the square root of a rate, which lies in [0, pi/2]."""

    name = "arcsine"
    bounds = (0.0, 1.0)
    _remedy = "Rates must lie in [0, 1]: divide percentages by 100."

    def forward(self, y: Floats) -> Floats:
        return np.arcsin(np.sqrt(y))

    def inverse(self, t: Floats) -> Floats:
        return np.sin(np.clip(t, 0, np.pi / 2)) ** 2

    def derivative(self, y: Floats) -> Floats:
        return 0.5 / np.sqrt(y * (1 - y))

    def inverse_derivative(self, t: Floats) -> Floats:
        return np.sin(2 * t)

    def inverse_mean(self, mean: Floats, variance: Floats) -> Floats:
        mean, variance = np.broadcast_arrays(mean, variance)
        untruncated = (1 - np.cos(2 * mean) * np.exp(-2 * variance)) / 2
        below, above = _below_zero(mean, variance), _below_zero(np.pi / 2 - mean, variance)
        return np.where(
            variance > 0, np.clip(untruncated - below + above, 0, 1), self.inverse(mean)
        )


def _below_zero(mean: Floats, variance: Floats) -> Floats:
    """E[sin(T)^2; T < 0] for a normal T, through the complex normal distribution function."""
    part = np.zeros(mean.shape)
    near = (variance > 0) & (mean < 7 * np.sqrt(variance))
    centre, sd = mean[near], np.sqrt(variance[near])
    cosine = np.exp(2j * centre - 2 * sd**2) * special.ndtr(-centre / sd - 2j * sd)
    part[near] = (special.ndtr(-centre / sd) - cosine.real) / 2
    return part


@saveable("transform.custom", figures="name bounds functions args arg_values")
class Transform(BaseTransform, CarriesCode):
    """Your own one-to-one transform.

    Parameters
    ----------
    forward, inverse : callable
        From your scale to the model's, and back. Each works element by element on arrays.
    derivative : callable, optional
        The derivative of ``forward``. By default it is taken numerically.
    bounds : pair of float, optional
        The admissible range on your scale. Estimates and intervals are truncated to it.
    args : str or sequence of str, optional
        For a transform that differs by area in `FayHerriot`: columns of the area data, which
        each function gets as further arguments.
    name : str, optional
        What summaries call it.

    Examples
    --------
    Efron and Morris's transform of a rate from ``n`` trials:

    >>> transform = Transform(
    ...     lambda y, n: np.sqrt(n) * np.arcsin(2 * y - 1),
    ...     lambda t, n: (np.sin(t / np.sqrt(n)) + 1) / 2,
    ...     bounds=(0, 1),
    ...     args="n",
    ... )
    """

    def __init__(
        self,
        forward: Callable[..., Any],
        inverse: Callable[..., Any],
        *,
        derivative: Callable[..., Any] | None = None,
        bounds: tuple[float, float] = (-np.inf, np.inf),
        args: str | Sequence[str] = (),
        name: str = "custom",
    ) -> None:
        if not (callable(forward) and callable(inverse)):
            raise TypeError("Transform takes two functions: the transform and its inverse.")
        if not bounds[0] < bounds[1]:
            raise ValueError(f"bounds={bounds!r} must be a lower and a higher number.")
        self.functions = {"forward": forward, "inverse": inverse, "derivative": derivative}
        self.bounds = (float(bounds[0]), float(bounds[1]))
        self.args = [args] if isinstance(args, str) else list(args)
        self.arg_values: list[Floats] = []
        self.name = name

    def with_args(self, values: list[Floats]) -> "Transform":
        """A copy that passes these arrays, one value for each area, as its ``args``."""
        bound = object.__new__(type(self))
        vars(bound).update(vars(self), arg_values=values)
        return bound

    def _call(self, role: str, values: Floats) -> Floats:
        function: Any = self.functions[role]
        return np.asarray(function(values, *self.arg_values), dtype=float)

    def forward(self, y: Floats) -> Floats:
        return self._call("forward", y)

    def inverse(self, t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            ends = [self.forward(np.full(np.shape(t)[-1:], bound)) for bound in self.bounds]
        if not np.isnan(ends).any() and np.all(ends[0] != ends[1]):
            t = np.clip(t, np.minimum(*ends), np.maximum(*ends))
        return np.clip(self._call("inverse", t), *self.bounds)

    def derivative(self, y: Floats) -> Floats:
        if self.functions["derivative"] is None:
            return super().derivative(y)
        return self._call("derivative", y)

    def check_domain(self, y: Floats, what: str, labels: pd.Index) -> None:
        super().check_domain(y, what, labels)
        with np.errstate(all="ignore"):
            error = np.abs(self.inverse(self.forward(y)) - y)
        wrong = ~(error <= 1e-6 * np.nanmax(np.abs(y))) & ~np.isnan(y)
        if wrong.any():
            raise ValueError(
                f"The transform's inverse does not undo it at {few(labels[wrong])}. "
                "Check both functions, and that the transform is one-to-one on these values."
            )
