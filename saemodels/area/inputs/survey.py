"""From a survey's records and a table of areas, to the one table that an area-level model takes."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.columns import as_frame, empty_rows, has_column, per_row
from saemodels.intake.compound import leading_labels
from saemodels.intake.formulas import names as formulas
from saemodels.intake.kinds import Frame
from saemodels.intake.rows import RowRules, read_formula
from saemodels.prediction.estimates import AreaEstimates
from saemodels.survey.estimation import direct, read_request
from saemodels.survey.tables import locate_areas
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few

#: The keywords that go to `saemodels.survey.direct`.
DESIGN_OPTIONS = tuple(inspect.signature(direct).parameters)[2:]
# An area with one cluster is often a stratum with one, and it borrows its variance anyway.
_DEFAULTS: dict[str, Any] = {"deff": "pooled", "lonely": "center"}
_RESPONSE = "direct"
_LEAST_SKEWNESS = 0.5


@dataclass(frozen=True)
class AreaSurvey:
    """Direct estimates beside the covariates of all areas.

    ``formula`` and ``area`` are a model's arguments for ``frame``. ``rows`` is the position of
    each of its rows among ``estimates``, or -1. A ``rate`` lies in [0, 1], and a ``binary`` one is
    a mean of 0s and 1s. A ``skewed`` estimate is positive, with a long upper tail. An ``additive``
    indicator is a mean over units.
    """

    frame: pd.DataFrame
    formula: str
    area: list[str] | None
    labels: pd.Index
    response: str
    estimates: AreaEstimates
    rows: Ints
    rate: bool
    binary: bool
    skewed: bool
    additive: bool
    notes: list[str]

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self.estimates.summary_frame()

    def column(self, name: str) -> Floats:
        """A numeric column of the direct estimates, by row of `frame`. NaN where unsampled."""
        return np.append(self._table[name].to_numpy(float), np.nan)[self.rows]


def read_survey(
    formula: str, survey: Frame, areas: Frame, namespace: Mapping[str, object], **design: Any
) -> AreaSurvey:
    """Estimate the formula's response in each area, with the keywords of `direct`."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    _check_design(design)
    terms = formulas.parse(formula)
    if len(terms.lhs_termlist) != 1 or len(terms.lhs_termlist[0].factors) != 1:
        raise ValueError(f"The formula {formula!r} needs one response, as in 'y ~ x'.")
    response = terms.lhs_termlist[0].factors[0].code
    records, frame = as_frame(survey, "survey"), as_frame(areas, "areas")
    values = _read_response(response, records, namespace)
    estimates = direct(
        records, values, **_DEFAULTS | {k: v for k, v in design.items() if v is not None}
    )
    if "indicator" not in estimates.settings:
        names = estimates.summary_frame().index.get_level_values(-1).unique()
        raise ValueError(
            f"A model takes one figure for each area, and {response} gives a list: {few(names)}. "
            "Name one indicator, without brackets, or one category, as in "
            "\"I(sector == 'farming') ~ ...\"."
        )
    found = estimates.estimate
    frame, area, labels, places, notes = locate_areas(
        leading_labels(found.index, estimates.area_levels), frame
    )
    rows = np.full(len(frame), -1)
    rows[places[places >= 0]] = np.flatnonzero(places >= 0)
    # A column of the user's may have any name, and the formula may read it.
    name = _RESPONSE
    while name in frame.columns:
        name += "_"
    added = {name: found.to_numpy(), "sum_weights": estimates.summary_frame()["sum_weights"]}
    if "sum_weights" in frame.columns:
        del added["sum_weights"]
    frame = frame.assign(**{key: np.append(v, np.nan)[rows] for key, v in added.items()})
    right = _right_side(formula, response)
    return AreaSurvey(
        frame,
        f"{name} ~{right}",
        area,
        labels,
        response,
        estimates,
        rows,
        notes=estimates.notes + notes,
        **_kind(values, found.to_numpy(), design),
    )


def _check_design(design: Mapping[str, Any]) -> None:
    if design.get("area") is None:
        raise TypeError("from_survey needs area=, the survey's column of area labels.")
    if design.get("total"):
        raise ValueError(
            "Area-level models take means and rates. Leave out total=, and ask for "
            "get_prediction(total=True, size=...)."
        )


def _right_side(formula: str, response: str) -> str:
    """What follows the tilde, which is not one of those that the response may hold."""
    return formula.split("~", response.count("~") + 1)[-1]


def _read_response(code: str, records: pd.DataFrame, namespace: Mapping[str, object]) -> pd.Series:
    name, as_levels = formulas.whole_column(code)
    if name is not None and not as_levels and has_column(records, name):
        return per_row(name, records, "the response", "the survey")
    values = np.full(len(records), np.nan)
    rules = RowRules({}, (), "raise", response_optional=True)
    values[~empty_rows(records)] = read_formula(f"{code} ~ 1", records, namespace, rules).endog
    return pd.Series(values, records.index, name=code)


def _kind(values: pd.Series, estimates: Floats, design: Mapping[str, Any]) -> dict[str, bool]:
    indicators, line, denominator = map(design.get, ("indicators", "poverty_line", "denominator"))
    asked = read_request(indicators, line, False, denominator)[0]
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    estimates, name = estimates[~np.isnan(estimates)], asked.names[0]
    additive = bool(asked.exact.all())
    plain = name == "mean" and denominator is None
    negative = bool((numbers < 0).any())
    rate = additive and bool(((estimates >= 0) & (estimates <= 1)).all())
    if name == "mean":
        rate = rate and not negative and not (plain and (numbers > 1).any())
    binary = rate and (name == "headcount" or (plain and not (numbers * (1 - numbers) > 0).any()))
    skewed = not rate and bool((estimates > 0).all())
    if skewed and name == "mean":
        skewed = not negative and _skewness(numbers[~np.isnan(numbers)]) > _LEAST_SKEWNESS
    return {"rate": rate, "binary": binary, "skewed": skewed, "additive": additive}


def _skewness(values: Floats) -> float:
    centred = values - values.mean()
    squares = centred * centred
    return float(squares @ centred / len(values) / (squares.mean() ** 1.5 or 1.0))
