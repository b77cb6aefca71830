"""Alkire and Foster's counting method: who is poor, and the measures that follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saemodels.indicators import Distribution, Indicator, Indicators, Known, Line
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few
from saemodels.tools.options import check_positive
from saemodels.unit.multidimensional.scores import ROUNDING, AmongPoor, among_poor

MEASURES = ("incidence", "intensity", "index")


def _shares(items: Any, what: str) -> dict[Any, float]:
    """Weights that add up to 1, from a mapping of weights or a list of names."""
    if isinstance(items, Mapping):
        weights = {k: check_positive(f"{what}[{k!r}]", v) for k, v in items.items()}
    elif isinstance(items, str):
        weights = {items: 1.0}
    elif np.iterable(items):
        names = list(items)
        _check_once(names)
        weights = dict.fromkeys(names, 1.0)
    else:
        raise TypeError(f"{what} must be a list of columns or a mapping, not {items!r}.")
    if not weights:
        raise ValueError(f"{what} is empty. Name at least one column.")
    return {name: weight / sum(weights.values()) for name, weight in weights.items()}


def _check_once(names: list[Any]) -> None:
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ValueError(f"deprivations repeats {few(repeated)}. Name each once.")


def read_weights(deprivations: Any, dimension_weights: Any) -> dict[str, float]:
    """Each deprivation's weight in the score."""
    deprivations, dimension_weights = (
        x.to_dict() if isinstance(x, pd.Series) else x for x in (deprivations, dimension_weights)
    )
    if not (isinstance(deprivations, Mapping) and any(map(np.iterable, deprivations.values()))):
        if dimension_weights is not None:
            raise ValueError("dimension_weights needs deprivations={dimension: [columns], ...}.")
        return _shares(deprivations, "deprivations")
    given = list(deprivations) if dimension_weights is None else dimension_weights
    shares = _shares(given, "dimension_weights")
    if shares.keys() != deprivations.keys():
        raise ValueError(
            f"dimension_weights has {few(shares)}, and the dimensions are {few(deprivations)}. "
            "Give each dimension one weight."
        )
    pairs = [
        (name, shares[dimension] * share)
        for dimension, members in deprivations.items()
        for name, share in _shares(members, f"deprivations[{dimension!r}]").items()
    ]
    _check_once([name for name, _ in pairs])
    return dict(pairs)


def check_cutoff(cutoff: Any) -> float:
    """Check the share of the weights from which a unit is poor."""
    if check_positive("cutoff", cutoff) > 1:
        raise ValueError(f"cutoff={cutoff!r} is a share of the weights: 1/3 or 0.33, not 33.")
    return float(cutoff)


def patterns(count: int) -> Floats:
    """All combinations of so many deprivations, (2 ** count, count). The first changes fastest."""
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(float)


@dataclass(frozen=True)
class Counting:
    """The deprivations' weights by name, of which the first are ``predicted``, and the cut-off."""

    weights: dict[str, float]
    predicted: int
    cutoff: float

    @cached_property
    def _scores_of_bytes(self) -> list[Floats]:
        weights = list(self.weights.values())[: self.predicted]
        groups = (weights[first : first + 8] for first in range(0, len(weights), 8))
        return [patterns(len(group)) @ group for group in groups]

    def _known_score(self, columns: Mapping[str, Floats]) -> Floats | float:
        known = list(self.weights)[self.predicted :]
        return sum(self.weights[name] * columns[name] for name in known)

    def term(self, measure: "Measure", pattern: Floats, columns: Mapping[str, Floats]) -> Floats:
        """A measure's value for units with these predicted deprivations, and known ones."""
        number, names = pattern.astype(np.int64), list(self.weights)[: self.predicted]
        score = self._known_score(columns)
        for byte, table in enumerate(self._scores_of_bytes):
            score = score + table[number >> 8 * byte & 255 if self.predicted > 8 else number]
        value: Floats | float = score if measure.of is None else 1.0
        if measure.of in names:
            value = (number >> names.index(measure.of) & 1).astype(float)
        elif measure.of in self.weights:
            value = columns[measure.of]
        return np.multiply(value, (score >= self.cutoff - ROUNDING) | (not measure.censored))

    def expected(self, measure: "Measure", units: "Independent") -> Floats:
        """The mean of `term`, for predicted deprivations that are independent."""
        names, weights = list(self.weights), list(self.weights.values())[: self.predicted]
        chances, known = list(units.chances), self._known_score(units.columns)
        if measure.of in names[: self.predicted]:
            own = chances[position := names.index(measure.of)]
            if not measure.censored:
                return own
            chances[position] = np.ones(own.shape)
            return own * among_poor(weights, chances, known, self.cutoff).chance
        if not measure.censored:
            return units.columns[str(measure.of)] * np.ones(chances[0].shape)
        if not units.found:
            units.found.append(among_poor(weights, chances, known, self.cutoff))
        poor = units.found[0]
        if measure.of is None:
            return poor.score
        return poor.chance * units.columns[measure.of] if measure.of else poor.chance


@dataclass(frozen=True)
class Independent:
    """The `Marginals` of cells whose deprivations are independent, each as (cells, fits)."""

    chances: Sequence[Floats]
    columns: dict[str, Floats]
    #: What several measures share, once the first has asked for it.
    found: list[AmongPoor] = field(default_factory=list)

    def mean(self) -> Floats:
        raise NotImplementedError

    def shortfall(self, line: Line, power: int) -> Floats:
        raise NotImplementedError

    def take(self, cells: Ints) -> "Independent":
        columns = {name: values[cells] for name, values in self.columns.items()}
        return Independent([chance[cells] for chance in self.chances], columns)

    def draw(self, cell: Ints, offset: Floats, rng: np.random.Generator) -> Floats:
        found = np.zeros((len(cell), self.chances[0].shape[1]))
        for position, chance in enumerate(self.chances):
            found += 2.0**position * (rng.random(found.shape) < chance[cell])
        return found


class Measure(Indicator):
    """The mean ``of`` a deprivation, the score (None) or 1 (""). ``censored`` counts the poor's."""

    exact = additive = True

    def __init__(
        self, name: str, counting: Counting, of: str | None, censored: bool = True
    ) -> None:
        self.names, self.counting, self.of, self.censored = (name,), counting, of, censored
        self.bounds = (0.0, 1.0)

    def _by_unit(self, units: Any) -> list[Floats]:
        if isinstance(units, Independent):
            return [self.counting.expected(self, units)]
        return [units.expect(lambda pattern: self.counting.term(self, pattern, units.columns))]

    def _values(self, data: Distribution) -> list[Floats]:
        alone = Indicators((self,))
        terms = np.array(alone.terms.by_unit(Known(data.values, data.columns))) @ data.shares
        return list(alone.from_terms(terms.T).T)


def measures(counting: Counting) -> dict[str, Indicator]:
    """All indicators of these deprivations, by name."""
    incidence, index = Measure("incidence", counting, ""), Measure("index", counting, None)
    intensity = Measure("intensity", counting, None)
    intensity.ratio_of, intensity.additive = (index, incidence), False
    intensity.bounds = (min(counting.cutoff, 1 - ROUNDING), 1.0)
    rates = [Measure(name, counting, name, censored=False) for name in counting.weights]
    rates += [Measure(f"censored_{name}", counting, name) for name in counting.weights]
    names = [*MEASURES, *(member.names[0] for member in rates)]
    if taken := [name for name in counting.weights if names.count(name) > 1]:
        raise ValueError(f"{few(taken)} is the name of an indicator. Rename that column.")
    return {member.names[0]: member for member in (incidence, intensity, index, *rates)}
