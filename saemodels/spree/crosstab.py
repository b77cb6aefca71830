"""Tables from long data, and a survey's design effects from its records."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.base.arrays import Floats, Ints
from saemodels.base.columns import (
    as_frame,
    column,
    describe,
    empty_rows,
    has_column,
    numeric,
    per_row,
)
from saemodels.base.formula import parse
from saemodels.base.labels import sorted_labels
from saemodels.base.messages import few
from saemodels.survey import direct

_WRAPPED = re.compile(r"C\((.+)\)|Q\(['\"](.+)['\"]\)")


@dataclass(frozen=True)
class Layout:
    """The columns that a formula names."""

    count: str | None
    area: str
    category: str


def read_layout(formula: str) -> Layout:
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as 'count ~ area + category', not {type(formula).__name__}."
        )
    description = parse(formula)
    left, right = (
        list(dict.fromkeys(_column_name(factor.code) for term in side for factor in term.factors))
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    if len(left) > 1 or len(right) != 2:
        raise ValueError(
            f"The formula {formula!r} must name columns as in 'count ~ area + category', "
            "or '~ area + category' to count rows."
        )
    return Layout(left[0] if left else None, *right)


def _column_name(code: str) -> str:
    while wrapped := _WRAPPED.fullmatch(code):
        code = wrapped[1] or wrapped[2]
    return code


class Records:
    """Long data, read as one count, area and category for each row."""

    def __init__(self, data: Any, layout: Layout, what: str) -> None:
        self.frame, self.what = as_frame(data, what), what
        self.kept = ~empty_rows(self.frame)
        self.area, self.areas = self.labels(layout.area, "area")
        self.category, self.categories = self.labels(layout.category, "category")
        declared = column(self.frame, layout.category, what)
        if isinstance(declared.dtype, pd.CategoricalDtype):
            first_rows = np.unique(self.category, return_index=True)[1]
            order = np.argsort(declared.cat.codes.to_numpy()[self.kept][first_rows])
            self.category, self.categories = (
                np.argsort(order)[self.category],
                self.categories[order],
            )
        ones = np.ones(len(self.area))
        self.counts = ones if layout.count is None else self.amounts(layout.count, "The count")

    def labels(self, option: Any, name: str) -> tuple[Ints, pd.Index]:
        values = per_row(option, self.frame, name, self.what)[self.kept]
        subject = f"{describe(option, name)} of {self.what}"
        codes, labels = sorted_labels(values, subject)
        if (codes < 0).any():
            raise ValueError(
                f"{subject} is missing in rows {few(values.index[codes < 0])}. "
                "Fill it in, or remove those rows."
            )
        return codes, labels

    def amounts(self, option: Any, name: str) -> Floats:
        values = per_row(option, self.frame, name, self.what)[self.kept]
        subject = f"{describe(option, name)} of {self.what}"
        numbers = numeric(values, subject)
        if not (numbers >= 0).all():
            raise ValueError(
                f"{subject} is missing or negative in rows {few(values.index[~(numbers >= 0)])}. "
                "Correct or remove those rows."
            )
        return numbers

    def table(self, weights: Floats | float = 1.0) -> pd.DataFrame:
        shape = len(self.areas), len(self.categories)
        cells = self.area * shape[1] + self.category
        totals = np.bincount(cells, self.counts * weights, shape[0] * shape[1]).reshape(shape)
        table = pd.DataFrame(totals, self.areas, self.categories)
        table.attrs = dict(self.frame.attrs)
        return table


def read_records(survey: Any, layout: Layout) -> Records:
    """The survey's counts by cell, or its units if it has no count column."""
    survey = as_frame(survey, "the survey")
    if layout.count is not None and not has_column(survey, layout.count):
        units = Records(survey, Layout(None, layout.area, layout.category), "the survey")
        # Cells that never repeat are a table whose count column has another name.
        if units.table().to_numpy().max(initial=0) > 1:
            return units
    return Records(survey, layout, "the survey")


def survey_options(records: Records, design: dict[str, Any], effects: bool) -> dict[str, Any]:
    """The survey table, with the sample sizes and, if asked, the design effects of its records."""
    if all(option is None for option in design.values()):
        return {"survey": records.table()}
    if (records.counts != 1).any():
        raise ValueError(
            "weights, strata, clusters and fpc need one row for each unit. For a table of counts, "
            "pass sample_sizes and design_effects."
        )
    if design["weights"] is None and design["fpc"] is not None:
        raise ValueError("fpc needs weights. Pass weights=1 if they are all equal.")
    design = design | {"weights": 1 if design["weights"] is None else design["weights"]}
    weights = records.amounts(design["weights"], "weights")
    sizes = pd.Series(np.bincount(records.area, weights > 0), records.areas)
    options = {"survey": records.table(weights), "sample_sizes": sizes}
    return options | ({"design_effects": _design_effects(records, design)} if effects else {})


def _design_effects(records: Records, design: dict[str, Any]) -> pd.DataFrame:
    """Each category's design effects, pooled over the areas."""
    area, category = np.full((2, len(records.frame)), np.nan)
    area[records.kept], category[records.kept] = records.area, records.category
    effects = []
    for code in range(len(records.categories)):
        member = np.where(records.kept, category == code, np.nan)
        options: dict[str, Any] = design | {"deff": "pooled", "lonely": "center"}
        table = direct(records.frame, member, area=area, **options).summary_frame()
        if design["clusters"] is not None and table["clusters"].max() < 2 <= table["n"].max():
            raise ValueError(
                "No area has two clusters, so the design effects cannot be estimated. "
                "Pass design_effects."
            )
        # An area that was counted in full has almost no sampling error, not none.
        effects.append(np.maximum(table["n"] / table["effective_n"], 1e-6))
    table = pd.concat(effects, axis=1).set_axis(records.categories, axis=1)
    return table.set_axis(records.areas[table.index.astype(int)])
