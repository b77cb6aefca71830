"""A request's indicators together: reading them, and evaluating them on weighted values."""

import itertools
import math
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from saemodels.indicators.definitions import (
    SHORTHANDS,
    IncomeBands,
    Indicator,
    Moments,
    Quantile,
    QuantileRatio,
    ShareOfMedian,
    line_values,
)
from saemodels.indicators.distribution import Distribution, SmoothedDistribution
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import few
from saemodels.tools.options import choose

Columns = Mapping[str, Floats]
One: TypeAlias = str | Indicator | Callable[..., float]
#: What ``indicators=`` takes.
Asked: TypeAlias = One | Iterable[One] | Mapping[str, One]


@dataclass(frozen=True)
class Known:
    """The `Moments` of units whose values are known."""

    values: Floats
    columns: Columns

    def mean(self) -> Floats:
        return self.values

    def expect(self, function: Callable[[Floats], Floats]) -> Floats:
        return function(self.values)

    def shortfall(self, line: Any, power: int) -> Floats:
        line = line_values(line, self.columns)
        if power == 0:
            return (self.values < line).astype(float)
        short = self.values / line
        np.maximum(np.subtract(1, short, out=short), 0, out=short)
        return short if power == 1 else short**power


@dataclass(frozen=True)
class Indicators:
    """Indicators side by side. Their lines are numbers, or names of columns."""

    members: tuple[Indicator, ...]

    @cached_property
    def names(self) -> list[Any]:
        return [name for member in self.members for name in member.names]

    def each(self, attribute: str) -> Any:
        """An attribute of the indicators, as an array with one entry for each name."""
        return np.array([getattr(m, attribute) for m in self.members for _ in m.names])

    @cached_property
    def exact(self) -> Bools:
        return self.each("exact").astype(bool)

    def part(self, exact: bool) -> "Indicators":
        return Indicators(tuple(m for m in self.members if m.exact == exact))

    def where(self, chosen: Bools) -> "Indicators":
        """Those whose names are chosen."""
        firsts = np.cumsum([0, *(len(member.names) for member in self.members)])
        return Indicators(
            tuple(m for m, at in zip(self.members, firsts, strict=False) if chosen[at])
        )

    @cached_property
    def smooth(self) -> Bools:
        """Which are simulated, and known to follow the distribution smoothly."""
        own = [not hasattr(m, "function") for m in self.members for _ in m.names]
        return np.array(own, dtype=bool) & ~self.exact

    @property
    def has_functions(self) -> bool:
        """Whether any is a function of the user's, which must be called area by area."""
        return any(hasattr(member, "function") for member in self.members)

    @cached_property
    def _ratios(self) -> Bools:
        return np.array([m.ratio_of is not None for m in self.members for _ in m.names], bool)

    @cached_property
    def terms(self) -> "Indicators":
        """With each ratio's numerator in its place, and the denominators at the end."""
        above = [m.ratio_of[0] if m.ratio_of else m for m in self.members]
        return Indicators((*above, *(m.ratio_of[1] for m in self.members if m.ratio_of)))

    def from_terms(self, means: Floats) -> Floats:
        """The indicators, from (..., `terms`)."""
        found, below = np.split(means, [len(self.names)], axis=-1)
        found = found.copy()
        found[..., self._ratios] /= np.where(below > 0, below, np.nan)
        return found

    def defined(self, values: Floats) -> Floats:
        """A simulated population's indicators, with an undefined ratio at its lower bound."""
        return np.where(self._ratios & np.isnan(values), self.each("bounds")[:, 0], values)

    @property
    def columns(self) -> list[str]:
        """The columns that hold lines."""
        lines = (line for member in self.members for line in member.lines)
        return list(dict.fromkeys(line for line in lines if isinstance(line, str)))

    def with_median(self, median: Callable[[], float]) -> "Indicators":
        """Replace each share of the median by its number."""
        return Indicators(
            tuple(
                member._with_lines(
                    [
                        z.share * median() if isinstance(z, ShareOfMedian) else z
                        for z in member.lines
                    ]
                )
                for member in self.members
            )
        )

    def check_lines(self, columns: Columns, what: str) -> None:
        """Refuse poverty lines that are not positive, and band limits that are out of order."""
        for member in self.members:
            lines = [line_values(line, columns) for line in member.lines]
            if isinstance(member, IncomeBands):
                if not all(np.all(low <= high) for low, high in itertools.pairwise(lines)):
                    raise ValueError(
                        f"The limits of IncomeBands, {few(member.lines)}, must increase in every "
                        f"row of {what}. Give the lowest first."
                    )
            elif getattr(member, "power", 0) and not np.all(lines[0] > 0):
                raise ValueError(
                    f"{member.names[0]} divides by the poverty line, so poverty_line="
                    f"{member.lines[0]!r} must be above 0 in every row of {what}."
                )

    def evaluate(
        self, values: Floats, weights: Floats | None = None, columns: Columns | None = None
    ) -> Floats:
        """The indicators of one area: (..., units) to (..., names)."""
        data = Distribution(values.reshape(-1, values.shape[-1]), weights, columns)
        return self._of(data).reshape(*values.shape[:-1], -1)

    def smoothed(self, values: Floats, weights: Floats, width: float) -> Floats:
        """The same for (rows, units), with quantiles averaged over the levels within ``width``."""
        if not width:
            return self.evaluate(values, weights)
        return self._of(SmoothedDistribution(values, weights, width))

    def _of(self, data: Distribution) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.array([column for m in self.members for column in m._values(data)]).T

    def by_unit(self, units: Moments) -> list[Floats]:
        """What each exact indicator is the weighted mean of."""
        return [column for m in self.members if m.exact for column in m._by_unit(units)]

    def by_area(
        self,
        values: Floats,
        codes: Ints,
        count: int,
        weights: Floats | None = None,
        columns: Columns | None = None,
    ) -> Floats:
        """The indicators of ``count`` areas: (..., units) to (..., areas, names).

        ``codes`` numbers each unit's area, in any order. An area with no weight gets NaN.
        """
        weights = np.ones(len(codes)) if weights is None else weights
        rows = values.reshape(math.prod(values.shape[:-1]), len(codes))
        found = np.full((len(rows), count, len(self.names)), np.nan)
        totals = np.bincount(codes, weights, count)
        if self.exact.any():
            adding = sparse.csc_array(
                (weights, codes, np.arange(len(codes) + 1)), (count, len(codes))
            )
            exact = self.part(exact=True)
            sums = [adding @ x.T for x in exact.terms.by_unit(Known(rows, columns or {}))]
            means = np.array(sums).T / np.where(totals > 0, totals, np.nan)[:, None]
            found[..., self.exact] = exact.from_terms(means)
        others = self.part(exact=False)
        for areas, units in _areas(codes, weights) if others.members else ():
            found[:, areas[:, None], ~self.exact] = others.evaluate(
                rows[:, units], weights[units[0]]
            )
        return found.reshape(*values.shape[:-1], count, -1)

    def influence(
        self,
        values: Floats,
        codes: Ints,
        weights: Floats | None = None,
        columns: Columns | None = None,
    ) -> Floats:
        """Linearised values, (units, names), with a weighted mean of 0 in each area.

        To first order an area's estimate errs by their weighted mean. They are NaN for a
        function of the user's.
        """
        weights = np.ones(len(codes)) if weights is None else weights
        found = np.zeros((len(self.names), len(codes)))
        if self.exact.any():
            found[self.exact] = self.by_unit(Known(values, columns or {}))
        others = self.part(exact=False).members
        with np.errstate(divide="ignore", invalid="ignore"):
            for _, units in _areas(codes, weights) if others else ():
                data = Distribution(values[units], weights[units[0]])
                for position, member in zip(np.flatnonzero(~self.exact), others, strict=True):
                    found[position, units] = member._influence(data)
            totals = np.bincount(codes, weights)
            for row in found:
                row -= (np.bincount(codes, weights * row) / np.where(totals > 0, totals, 1))[codes]
        return found.T


def _areas(codes: Ints, weights: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Areas' codes and their (areas, units) of positive weight. Like areas come together."""
    order = np.argsort(codes, kind="stable")
    order = order[weights[order] > 0]
    areas, starts, counts = np.unique(codes[order], return_index=True, return_counts=True)
    if len(weights) and weights.min() == weights.max():
        sets = [np.flatnonzero(counts == count) for count in np.unique(counts)]
    else:
        sets = list(np.arange(len(areas))[:, None])
    for own in sets:
        yield areas[own], order[starts[own, None] + np.arange(counts[own[0]])]


def read_indicators(
    indicators: Any, poverty_line: Any = None, shorthands: Mapping[str, Indicator] = SHORTHANDS
) -> Indicators:
    """The indicators that an option lists: names, objects, functions, or a mapping by name."""
    if isinstance(indicators, Mapping):
        members = [_named(_read_one(item, shorthands), name) for name, item in indicators.items()]
    elif isinstance(indicators, str | Indicator) or not np.iterable(indicators):
        members = [_read_one(indicators, shorthands)]
    else:
        members = [_read_one(item, shorthands) for item in indicators]
    for position, member in enumerate(members):
        if any(line is None for line in member.lines):
            if poverty_line is None or isinstance(member, IncomeBands):
                raise ValueError(
                    f"{member.names[0]} needs a line. Pass poverty_line= as a number, a column's "
                    "name, or saemodels.ShareOfMedian(0.6)."
                )
            members[position] = member = member._with_lines([poverty_line])
        for line in member.lines:
            number = isinstance(line, numbers.Real) and np.isfinite(float(line))
            if isinstance(line, bool) or not (number or isinstance(line, str | ShareOfMedian)):
                raise ValueError(
                    f"The line of {member.names[0]} must be a finite number, a column's name or "
                    f"a ShareOfMedian, not {line!r}."
                )
    read = Indicators(tuple(members))
    repeated = [name for name in dict.fromkeys(read.names) if read.names.count(name) > 1]
    if repeated or not members:
        raise ValueError(
            f"indicators repeats {few(repeated)}. Give each its own name=."
            if repeated
            else "indicators is empty. Name at least one, such as 'mean'."
        )
    return read


def _read_one(item: Any, shorthands: Mapping[str, Indicator]) -> Indicator:
    if isinstance(item, Indicator):
        return item
    if callable(item) and not isinstance(item, type):
        return Indicator(item)
    level = re.fullmatch(r"quantile[_-](\d+(\.\d+)?)", str(item).strip().lower())
    if level and "median" in shorthands:
        return Quantile(float(level[1]) / 100)
    levels = re.fullmatch(r"p(\d\d?)[_/-]?p(\d\d?)", str(item).strip().lower())
    if levels and "median" in shorthands and int(levels[1]) > int(levels[2]) > 0:
        return QuantileRatio(int(levels[1]), int(levels[2]))
    return shorthands[choose("indicators", item, shorthands)]


def _named(member: Indicator, name: Any) -> Indicator:
    if len(member.names) != 1:
        raise ValueError(f"{member!r} has several columns. Name them with names=, in a list.")
    named = member._with_lines(member.lines)
    named.names = (name,)
    return named
