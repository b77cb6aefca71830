"""Indicators: what is estimated from the values of an area's units."""

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from saemodels.base.arrays import Floats
from saemodels.base.code import CarriesCode
from saemodels.base.options import check_positive, choose
from saemodels.unit.distribution import Distribution

_ANY = (-np.inf, np.inf)
_RATE = (0.0, 1.0)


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
        ``function(values, weights)`` gives one number from the two arrays of one area.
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
        # Copies, because a function may sort its arguments in place.
        found = [self.function(row.copy(), data.weights.copy()) for row in data.values]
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
}
