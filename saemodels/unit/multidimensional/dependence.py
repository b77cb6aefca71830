"""Tests that deprivations are independent, given the covariates and the area effects."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few
from saemodels.unit.logit.results import LogitResults

_LEVEL = 0.01


def _within(values: Floats, weights: Floats, area: Ints) -> Floats:
    """Columns less their weighted means by area."""
    sums = np.column_stack([np.bincount(area, weights * x) for x in values.T])
    return values - (sums / np.bincount(area, weights)[:, None])[area]


def _unit_test(results: LogitResults, other: Floats) -> tuple[float, float] | None:
    """The score test of one more covariate, within groups; None if it is a covariate already."""
    model, chance = results.model, results.fittedvalues.to_numpy()
    variance, resid = np.maximum(chance * (1 - chance), 1e-300), model.endog - chance
    columns = np.column_stack([np.linalg.qr(model.exog)[0], other])
    groups = model.area_codes if model.clusters is None else model.clusters.codes
    precision = variance * model.weights
    centred, root = _within(columns, precision, groups), np.sqrt(precision)
    slopes = np.linalg.lstsq(centred[:, :-1] * root[:, None], centred[:, -1] * root, 1e-9)[0]
    rest = centred[:, -1] - centred[:, :-1] @ slopes
    if rest @ rest < 1e-8:
        return None
    weights = model.weights
    score, squares = weights * resid @ rest, (weights @ resid**2) * (weights @ rest**2)
    return score / np.sqrt(squares), score / np.sqrt(variance @ (weights * rest) ** 2)


def _area_test(first: pd.Series, second: pd.Series) -> tuple[float, float] | None:
    usable = (first.notna() & second.notna()).to_numpy()
    one, other = first.to_numpy()[usable], second.to_numpy()[usable]
    if not (one.any() and other.any()):
        return None
    correlation = one @ other / np.sqrt(one @ one * (other @ other))
    return correlation, correlation * np.sqrt(len(one))


def independence_table(
    components: Mapping[str, LogitResults], values: Mapping[str, Floats]
) -> pd.DataFrame:
    """Each predicted deprivation against the earlier ones and the known ones.

    ``values`` has the survey's column of every deprivation.
    """
    known, tests = [name for name in values if name not in components], {}
    effects = {name: results.effects_standardized for name, results in components.items()}
    for position, (name, results) in enumerate(components.items()):
        for other in [*list(components)[:position], *known]:
            tests["unit", name, other] = _unit_test(results, values[other])
    for other, name in combinations(components, 2):
        tests["area", name, other] = _area_test(effects[name], effects[other])
    rows = [(*key, *found) for key, found in tests.items() if found is not None]
    keys, numbers = ["level", "deprivation", "other"], ["correlation", "z"]
    table = pd.DataFrame(rows, columns=keys + numbers).set_index(keys).astype(float)
    table["pvalue"] = 2 * special.ndtr(-table["z"].abs())
    table["flag"] = table["pvalue"] * len(table) < _LEVEL
    return table


def cautions(table: pd.DataFrame) -> list[str]:
    """What to tell of the flagged pairs."""
    remedies = {
        "unit": (
            "within units, so incidence and intensity are biased by more than their MSPE says. "
            "Add the census's deprivations to the formula, and pass chained=True"
        ),
        "area": "in their area effects, so the MSPE may be too small. Add covariates of the areas",
    }
    notes = []
    for level, remedy in remedies.items():
        pairs = [f"{a} and {b}" for at, a, b in table.index[table["flag"]] if at == level]
        if pairs:
            notes.append(f"{few(pairs)} are not independent {remedy}. See results.independence().")
    return notes
