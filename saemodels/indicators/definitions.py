"""Indicators: what is estimated from the values of an area's units."""

import copy
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from saemodels.indicators.distribution import Distribution
from saemodels.storage.user_code import CarriesCode
from saemodels.tools.arrays import Floats
from saemodels.tools.options import check_positive, choose

_ANY = (-np.inf, np.inf)
_RATE = (0.0, 1.0)
_SIGNATURE = "An indicator is a function(values, weights) of one area's arrays, giving one number."
# Second arguments that would take the weights for something else.
_OPTIONS, _LINES = (
    ("axis", "dtype", "out", "ddof"),
    ("threshold", "line", "poverty_line", "pov_line"),
)


class ShareOfMedian:
    """A poverty line or band limit at a share of the survey's weighted median.

    The line is computed once, and then held fixed: MSPE and intervals are for that line.

    Parameters
    ----------
    share : float, default 0.6
    """

    def __init__(self, share: float = 0.6) -> None:
        self.share = check_positive("share", share)
        if self.share > 10:
            raise ValueError(f"share={share!r} is a multiple of the median: 0.6 means 60%.")

    def __repr__(self) -> str:
        return f"ShareOfMedian({self.share:g})"


Line: TypeAlias = float | str | ShareOfMedian


class Moments(Protocol):
    """Units, known or random, of which additive indicators take expectations one by one."""

    def mean(self) -> Floats:
        """The value."""

    def shortfall(self, line: Any, power: int) -> Floats:
        """(1 - value / line) ** power below the line, and 0 from the line on."""


class Indicator(CarriesCode):
    """Your own indicator.

    Parameters
    ----------
    function : callable
        ``function(values, weights)`` gives one number from the two arrays of one area. A function
        of the values alone, such as `numpy.median`, serves where all weights are equal.
    name : str, optional
        The column's name. The default is the function's.
    bounds : pair of float, optional
        The admissible range, to which intervals are truncated.
    additive : bool, default False
        The indicator is a weighted mean over units, so that areas can be benchmarked.

    Examples
    --------
    >>> rich = Indicator(lambda y, w: np.average(y > 50_000, weights=w), name="rich")
    """

    #: The numbers or columns that values are compared with.
    lines: tuple[Any, ...] = ()
    #: Whether `_by_unit` is defined, so that no simulation is needed.
    exact = False
    #: Whether the indicator is in the units of the response, and has its range.
    in_units = False
    additive = False
    #: An additive numerator and denominator, which a model's own ``predict_area`` is asked for
    #: instead. Where a simulated population's ratio is undefined, it counts as the lower bound.
    ratio_of: "tuple[Indicator, Indicator] | None" = None
    bounds = _ANY
    names: tuple[Any, ...]

    def __init__(
        self,
        function: Callable[[Floats, Floats], float],
        *,
        name: str | None = None,
        bounds: tuple[float, float] = _ANY,
        additive: bool = False,
    ) -> None:
        if not callable(function):
            raise TypeError("Indicator takes a function of an area's values and weights.")
        if not bounds[0] < bounds[1]:
            raise ValueError(f"bounds={bounds!r} must be a lower and a higher number.")
        name = getattr(function, "__name__", "custom") if name is None else name
        self.function, self.bounds, self.additive = function, bounds, additive
        self.names = ("custom" if name == "<lambda>" else name,)

    def _values(self, data: Distribution) -> list[Floats]:
        """One array of (replicates,) for each name."""
        weighted = _with_weights(self.function, self.names[0], data.even)
        try:
            # Copies, because a function may sort its arguments in place.
            found = [weighted(row.copy(), data.weights.copy()) for row in data.values]
        except (TypeError, ValueError, IndexError) as error:
            error.add_note(f"This came from the indicator {self.names[0]!r}. {_SIGNATURE}")
            raise
        if np.ndim(found) != 1:
            raise ValueError(f"The indicator {self.names[0]!r} must return one number.")
        return [np.array(found, dtype=float)]

    def _by_unit(self, units: Moments) -> list[Floats]:
        """What an exact indicator is the weighted mean of, for each name."""
        raise NotImplementedError

    def _influence(self, data: Distribution) -> Floats:
        """Values whose weighted mean errs as the indicator does, to first order."""
        return np.full(data.values.shape, np.nan)

    def _with_lines(self, lines: Sequence[Any]) -> "Indicator":
        bound = copy.copy(self)
        bound.lines = tuple(lines)
        return bound

    def __copy__(self) -> "Indicator":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.names))})"


def _with_weights(
    function: Callable[..., float], name: str, even: bool
) -> Callable[[Floats, Floats], float]:
    """A user's function as one of values and weights."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        return function
    positional = [p for p in parameters.values() if p.kind <= p.VAR_POSITIONAL]
    second = positional[1].name if len(positional) > 1 else None
    if second in _LINES:
        raise ValueError(
            f"The indicator {name!r} would get the weights as its {second!r}. {_SIGNATURE} "
            "Write the line into it, as in lambda y, w: np.average(y < 300, weights=w)."
        )
    if (second and second not in _OPTIONS) or any(p.kind is p.VAR_POSITIONAL for p in positional):
        return function
    if "weights" in parameters:
        return lambda values, weights: function(values, weights=weights)
    if not even:
        raise ValueError(
            f"The indicator {name!r} takes no weights, and these units' weights differ. "
            f'{_SIGNATURE} Those with names, such as "median", use the weights.'
        )
    return lambda values, weights: function(values)


def line_values(line: Any, columns: Mapping[str, Floats]) -> Any:
    """A line as one number, or one for each unit."""
    return columns[line] if isinstance(line, str) else line


class _Mean(Indicator):
    names, exact, additive, in_units = ("mean",), True, True, True

    def __init__(self) -> None:
        pass

    def _values(self, data: Distribution) -> list[Floats]:
        return [data.mean]

    def _by_unit(self, units: Moments) -> list[Floats]:
        return [units.mean()]


class _Poverty(Indicator):
    """The Foster-Greer-Thorbecke family. The line is None until the request gives it."""

    exact, additive, bounds = True, True, _RATE

    def __init__(self, name: str, power: int) -> None:
        self.names, self.power, self.lines = (name,), power, (None,)

    def _values(self, data: Distribution) -> list[Floats]:
        line = line_values(self.lines[0], data.columns)
        if self.power == 0:
            return [data.share_below(line)]
        short = np.minimum(data.values, line)
        short -= line
        if self.power == 2:
            short *= short
        return [np.abs(short.dot(data.shares / line**self.power))]

    def _by_unit(self, units: Moments) -> list[Floats]:
        return [units.shortfall(self.lines[0], self.power)]


class IncomeBands(Indicator):
    """The shares of units in bands of the response, which add up to 1.

    A band includes its lower limit and excludes its upper one.

    Parameters
    ----------
    limits : sequence of float, str or ShareOfMedian
        The increasing limits between the bands. A string names a column.
    names : sequence of str, optional
        One more than there are limits. The default is "band_1", "band_2" and so on.

    Examples
    --------
    >>> bands = IncomeBands([5_000, "line"], names=["extreme poor", "poor", "not poor"])
    """

    exact, additive, bounds = True, True, _RATE

    def __init__(self, limits: Sequence[Line], *, names: Sequence[str] | None = None) -> None:
        self.lines = (limits,) if isinstance(limits, str) or not np.iterable(limits) else (*limits,)
        count = len(self.lines) + 1
        self.names = tuple(f"band_{i + 1}" for i in range(count)) if names is None else tuple(names)
        if count < 2 or len(self.names) != count:
            raise ValueError(
                f"IncomeBands has {count - 1} limits and {len(self.names)} names. "
                "It needs at least one limit, and one more name than limits."
            )

    def _bands(self, below: list[Floats]) -> list[Floats]:
        edges: list[Any] = [0.0, *below, 1.0]
        return [high - low for low, high in itertools.pairwise(edges)]

    def _values(self, data: Distribution) -> list[Floats]:
        return self._bands([data.share_below(line_values(z, data.columns)) for z in self.lines])

    def _by_unit(self, units: Moments) -> list[Floats]:
        return self._bands([units.shortfall(line, 0) for line in self.lines])


class Quantile(Indicator):
    """A quantile of the response.

    Parameters
    ----------
    p : float
        The level, between 0 and 1.
    method : {"averaged", "linear"}, default "averaged"
        "averaged" is the first value whose cumulative share of the weights reaches ``p``, or the
        midpoint with the next value where the share equals ``p``. "linear" interpolates, as
        `numpy.quantile` does by default.
    name : str, optional
        The default is "quantile_10" for ``p=0.1``.
    """

    in_units = True

    def __init__(self, p: float, *, method: str = "averaged", name: str | None = None) -> None:
        if not 0 < p < 1:
            raise ValueError(f"p={p!r} must lie between 0 and 1; 0.1 is the first decile.")
        self.p, self.method = float(p), choose("method", method, ("averaged", "linear"))
        self.names = (f"quantile_{100 * p:g}" if name is None else name,)

    def _values(self, data: Distribution) -> list[Floats]:
        return [data.linear_quantile(self.p) if self.method == "linear" else data.quantile(self.p)]

    def _influence(self, data: Distribution) -> Floats:
        (at,) = self._values(data)
        return (self.p - (data.values <= at[:, None])) / data.density(at)[:, None]


class _Gini(Indicator):
    names, bounds = ("gini",), _RATE

    def __init__(self) -> None:
        pass

    def _values(self, data: Distribution) -> list[Floats]:
        return [data.gini()]

    def _influence(self, data: Distribution) -> Floats:
        return (data.mean_distance() - data.gini()[:, None] * data.values) / data.mean[:, None]


class _QuintileShare(Indicator):
    names = ("quintile_share",)

    def __init__(self) -> None:
        pass

    def _values(self, data: Distribution) -> list[Floats]:
        return [data.tail_mean(0.8, upper=True) / data.tail_mean(0.2, upper=False)]

    def _influence(self, data: Distribution) -> Floats:
        top = np.maximum(data.values, data.quantile(0.8)[:, None])
        bottom = np.minimum(data.values, data.quantile(0.2)[:, None])
        ratio = self._values(data)[0][:, None]
        return (top - ratio * bottom) / (0.2 * data.tail_mean(0.2, upper=False)[:, None])


class Entropy(Indicator):
    """Theil's index or the mean log deviation, among the positive values."""

    bounds = (0.0, np.inf)

    def __init__(self, name: str) -> None:
        self.names, self.theil = (name,), name == "theil"

    def _values(self, data: Distribution) -> list[Floats]:
        ratios, logs, share = data.relative
        return [(ratios * logs if self.theil else -logs) @ data.shares / share]

    def _influence(self, data: Distribution) -> Floats:
        ratios, logs, share = data.relative
        value = self._values(data)[0][:, None]
        influence = ratios * (logs - value - 1) + 1 if self.theil else ratios - logs - 1 - value
        return np.where(data.values > 0, influence, 0) / share[:, None]


class Atkinson(Entropy):
    """Atkinson's index of inequality, among the positive values.

    It is the share of all income that a society would give up to have the rest shared equally.

    Parameters
    ----------
    epsilon : float, default 1
        The aversion to inequality. The higher it is, the more the lowest incomes matter.
    name : str, optional
        The default is "atkinson_0.5" for ``epsilon=0.5``.
    """

    bounds = _RATE

    def __init__(self, epsilon: float = 1.0, *, name: str | None = None) -> None:
        self.epsilon = check_positive("epsilon", epsilon)
        self.names = (f"atkinson_{self.epsilon:g}" if name is None else name,)

    def _utilities(self, data: Distribution) -> tuple[Floats, Floats]:
        """Box-Cox values of the relative incomes, and their mean."""
        _, logs, share = data.relative
        power = 1 - self.epsilon
        utilities = np.expm1(power * logs) / power if power else logs
        return utilities, utilities @ data.shares / share

    def _values(self, data: Distribution) -> list[Floats]:
        power, mean = 1 - self.epsilon, self._utilities(data)[1]
        return [-np.expm1(np.log1p(power * mean) / power if power else mean)]

    def _influence(self, data: Distribution) -> Floats:
        (ratios, _, share), (utilities, mean) = data.relative, self._utilities(data)
        of_utility = (utilities - mean[:, None]) / (1 + (1 - self.epsilon) * mean[:, None])
        influence = (1 - self._values(data)[0][:, None]) * (ratios - 1 - of_utility)
        return np.where(data.values > 0, influence, 0) / share[:, None]


class QuantileRatio(Indicator):
    """A higher quantile over a lower one."""

    def __init__(self, upper: int, lower: int) -> None:
        self.names = (f"p{upper}_p{lower}",)
        self.upper, self.lower = Quantile(upper / 100), Quantile(lower / 100)

    def _values(self, data: Distribution) -> list[Floats]:
        lower = data.quantile(self.lower.p)
        return [data.quantile(self.upper.p) / np.where(lower > 0, lower, np.nan)]

    def _influence(self, data: Distribution) -> Floats:
        ratio, lower = self._values(data)[0][:, None], data.quantile(self.lower.p)[:, None]
        return (self.upper._influence(data) - ratio * self.lower._influence(data)) / lower


SHORTHANDS: Mapping[str, Indicator] = {
    "mean": _Mean(),
    "headcount": _Poverty("headcount", 0),
    "poverty_gap": _Poverty("poverty_gap", 1),
    "poverty_severity": _Poverty("poverty_severity", 2),
    "gini": _Gini(),
    "quintile_share": _QuintileShare(),
    "median": Quantile(0.5, name="median"),
    "theil": Entropy("theil"),
    "mean_log_deviation": Entropy("mean_log_deviation"),
    "atkinson": Atkinson(name="atkinson"),
    "p90_p10": QuantileRatio(90, 10),
}
