"""Alkire and Foster's counting method: who is poor, and the measures that follow."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.indicators import Distribution, Indicator, Indicators, Known
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.tools.options import check_positive

# Scores are sums of fractions, and one that equals the cut-off must count as poor.
_ROUNDING = 1e-9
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

    def term(self, measure: "Measure", pattern: Floats, columns: Mapping[str, Floats]) -> Floats:
        """A measure's value for units with these predicted deprivations, and known ones."""
        table, names = patterns(self.predicted), list(self.weights)
        number, known = pattern.astype(np.intp), names[self.predicted :]
        score = (table @ list(self.weights.values())[: self.predicted])[number]
        score = score + sum(self.weights[name] * columns[name] for name in known)
        value: Floats | float = score if measure.of is None else 1.0
        if measure.of in self.weights:
            predicted = measure.of not in known
            value = table[number, names.index(measure.of)] if predicted else columns[measure.of]
        return value * ((score >= self.cutoff - _ROUNDING) | (not measure.censored))


class Measure(Indicator):
    """The mean ``of`` a deprivation, the score (None) or 1 (""). ``censored`` counts the poor's."""

    exact = additive = True

    def __init__(
        self, name: str, counting: Counting, of: str | None, censored: bool = True
    ) -> None:
        self.names, self.counting, self.of, self.censored = (name,), counting, of, censored
        self.bounds = (0.0, 1.0)

    def _by_unit(self, units: Any) -> list[Floats]:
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
    intensity.bounds = (min(counting.cutoff, 1 - _ROUNDING), 1.0)
    rates = [Measure(name, counting, name, censored=False) for name in counting.weights]
    rates += [Measure(f"censored_{name}", counting, name) for name in counting.weights]
    names = [*MEASURES, *(member.names[0] for member in rates)]
    if taken := [name for name in counting.weights if names.count(name) > 1]:
        raise ValueError(f"{few(taken)} is the name of an indicator. Rename that column.")
    return {member.names[0]: member for member in (incidence, intensity, index, *rates)}
