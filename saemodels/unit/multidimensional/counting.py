"""Alkire and Foster's counting method: who is poor, and the measures that follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.indicators import Indicator
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.tools.options import check_positive

# Scores are sums of fractions, and one that equals the cut-off must count as poor.
_ROUNDING = 1e-9
_INCIDENCE, _INDEX, _FIRST_RATE = 0, 1, 2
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


class Measure(Indicator):
    """An indicator that is the mean of one ``row`` of `Counting.terms`, or a ratio of two."""

    def __init__(self, name: str, row: int, least: float = 0.0) -> None:
        self.names, self.row, self.bounds, self.additive = (name,), row, (least, 1.0), True


def measures(names: Sequence[str], cutoff: float) -> dict[str, Indicator]:
    """All indicators of these deprivations, by name."""
    incidence, index = Measure("incidence", _INCIDENCE), Measure("index", _INDEX)
    intensity = Measure("intensity", _INDEX, min(cutoff, 1 - _ROUNDING))
    intensity.ratio_of, intensity.additive = (index, incidence), False
    rates = [*names, *(f"censored_{name}" for name in names)]
    if taken := [name for name in names if [*MEASURES, *rates].count(name) > 1]:
        raise ValueError(f"{few(taken)} is the name of an indicator. Rename that column.")
    others = [Measure(name, row) for row, name in enumerate(rates, _FIRST_RATE)]
    return {member.names[0]: member for member in (incidence, intensity, index, *others)}


def patterns(count: int) -> Floats:
    """All combinations of so many deprivations, (2 ** count, count). The first changes fastest."""
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(float)


@dataclass(frozen=True)
class Counting:
    """The deprivations' weights, with the predicted ones first, and the cut-off.

    The terms of a unit are: poor; its score if poor; each deprivation; and each if poor.
    """

    weights: Floats
    cutoff: float

    def terms(self, deprived: Floats) -> Floats:
        """From (deprivations, units) of 0 and 1 to (terms, units)."""
        score = self.weights @ deprived
        poor = score >= self.cutoff - _ROUNDING
        return np.vstack([poor, score * poor, deprived, deprived * poor])

    def expected_sums(self, joint: Floats, known: Floats, weights: Floats) -> Floats:
        """The weighted sums of the expected terms.

        ``joint`` is (`patterns`, units) of probabilities, and ``known`` is (the rest, units).
        """
        count = len(self.weights) - len(known)
        table = patterns(count)
        score = (table @ self.weights[:count])[:, None] + self.weights[count:] @ known
        poor = joint * (score >= self.cutoff - _ROUNDING)
        by_pattern, by_unit = poor @ weights, poor.sum(axis=0) * weights
        censored = np.concatenate([by_pattern @ table, known @ by_unit])
        rates = joint @ weights @ table, known @ weights
        return np.concatenate([[by_pattern.sum(), self.weights @ censored], *rates, censored])


def select(means: Floats, members: Sequence[Any]) -> Floats:
    """The indicators, from the means of the terms. With nobody poor there is no intensity."""
    if others := [member.names[0] for member in members if not isinstance(member, Measure)]:
        raise ValueError(
            f"{few(others)} is no measure of multidimensional poverty. Choose from "
            f"{few(MEASURES)}, a deprivation's name, and that name after 'censored_'."
        )
    incidence = means[_INCIDENCE] or np.nan
    return np.array([means[m.row] / (incidence if m.ratio_of else 1) for m in members])


def linearised(terms: Floats, weights: Floats, members: Sequence[Any]) -> Floats:
    """The influence of each unit on the indicators, (units, names)."""
    means = terms @ weights / weights.sum()
    # A single poor unit would claim an error of 0.
    scores = terms[_INDEX, (terms[_INCIDENCE] > 0) & (weights > 0)]
    incidence = means[_INCIDENCE] if len(scores) > 1 else np.nan
    ratio = (terms[_INDEX] - means[_INDEX] / incidence * terms[_INCIDENCE]) / incidence
    return np.column_stack([ratio if m.ratio_of else terms[m.row] for m in members])
