"""Tables from long data, and a survey's design effects from its records."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.columns import (
    as_frame,
    column,
    describe,
    empty_rows,
    has_column,
    numeric,
    per_row,
)
from saemodels.intake.formulas.names import parse
from saemodels.intake.labels import sorted_labels
from saemodels.spree.inputs.census_table import in_pieces, is_stored
from saemodels.spree.inputs.total_rows import refuse_grand_totals, without_subtotals
from saemodels.survey import direct
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few, silenced

_WRAPPED = re.compile(r"C\((.+)\)|Q\(['\"](.+)['\"]\)")


@dataclass(frozen=True)
class LongColumns:
    """The columns that a formula names."""

    count: str | None
    area: tuple[str, ...]
    category: str


def read_layout(formula: str, area: Any = None) -> LongColumns:
    """``area`` may list the columns that label the areas together."""
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as 'count ~ area + category', not {type(formula).__name__}."
        )
    if area is not None and not isinstance(area, list | tuple):
        raise TypeError("The formula names the area column, so leave area= out.")
    description = parse(formula)
    left, right = (
        list(dict.fromkeys(_column_name(factor.code) for term in side for factor in term.factors))
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    if area is None:
        terms = [term.factors for term in description.rhs_termlist if term.factors]
        area = right[:-1] if len(terms) == 2 and len(terms[1]) == 1 else right[:1]
    category = [name for name in right if name not in area]
    if len(left) > 1 or len(category) != 1 or not area:
        raise ValueError(
            f"The formula {formula!r} must name columns as in 'count ~ area + category', "
            "or '~ area + category' to count rows. For areas that two columns label, write "
            "'count ~ province:district + category'."
        )
    return LongColumns(left[0] if left else None, tuple(area), category[0])


def _column_name(code: str) -> str:
    while wrapped := _WRAPPED.fullmatch(code):
        code = wrapped[1] or wrapped[2]
    return code


class Records:
    """Long data, read as one count, area and category for each row."""

    def __init__(self, data: Any, layout: LongColumns, what: str) -> None:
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

    def labels(self, columns: Any, name: str) -> tuple[Ints, pd.Index]:
        names = [columns] if isinstance(columns, str) else list(columns)
        values = column(self.frame, names, self.what)[self.kept]
        subject = f"{describe(values, name)} of {self.what}"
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
                f"{subject} is missing or negative in rows {few(values.index[~(numbers >= 0)])}, "
                f"of the areas {few(self.areas[np.unique(self.area[~(numbers >= 0)])])}. "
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


def census_table(census: Any, layout: LongColumns, notes: list[str]) -> pd.DataFrame:
    """The census's counts by area and category, without its subtotals."""
    counted = layout.count is not None
    if is_stored(census):
        names = [*layout.area, layout.category]
        total = layout.count or "count of " + " ".join(names)
        pieces = in_pieces(census, [*names, total] if counted else names)
        cells = [_cells(Records(piece, layout, "the census"), total) for piece in pieces]
        census, layout = pd.concat(cells, ignore_index=True), replace(layout, count=total)
    records = Records(census, layout, "the census")
    table = records.table()
    if not counted:
        return table
    refuse_grand_totals(table.to_numpy(), table.index, "The census table has a row")
    refuse_grand_totals(table.to_numpy().T, table.columns, "The census table has a column")
    # A subtotal stands beside its members in the file's order, and not in that of the labels.
    as_given = table.iloc[pd.unique(records.area), pd.unique(records.category)]
    kept = without_subtotals(as_given, "the census table", notes)
    return table.iloc[table.index.isin(kept.index), table.columns.isin(kept.columns)]


def _cells(records: Records, name: str) -> pd.DataFrame:
    """One row for each cell, with the cell's count under this name."""
    codes = pd.factorize(records.area * len(records.categories) + records.category)[0]
    first = np.flatnonzero(records.kept)[np.unique(codes, return_index=True)[1]]
    return records.frame.iloc[first].assign(**{name: np.bincount(codes, records.counts)})


def read_records(survey: Any, layout: LongColumns) -> Records:
    """The survey's counts by cell, or its units if it has no count column."""
    survey = as_frame(survey, "the survey")
    if layout.count is not None and not has_column(survey, layout.count):
        units = Records(survey, LongColumns(None, layout.area, layout.category), "the survey")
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
    if design["fpc"] is not None and len(enumerated := _enumerated(records, design)):
        options["enumerated"] = enumerated
    return options | ({"design_effects": _design_effects(records, design)} if effects else {})


def _direct(records: Records, code: int, design: dict[str, Any]) -> pd.DataFrame:
    """The direct estimates of one category's share, by the areas' numbers."""
    area, member = np.full((2, len(records.frame)), np.nan)
    area[records.kept], member[records.kept] = records.area, records.category == code
    options: dict[str, Any] = design | {"deff": "pooled", "lonely": "center"}
    return direct(records.frame, member, area=area, **options).summary_frame()


def _enumerated(records: Records, design: dict[str, Any]) -> pd.Index:
    with silenced():
        flags = _direct(records, 0, design)["flag"]
    return records.areas[flags.index[flags == "enumerated"].astype(int)]


def _design_effects(records: Records, design: dict[str, Any]) -> pd.DataFrame:
    """Each category's design effects, pooled over the areas."""
    effects = []
    for code in range(len(records.categories)):
        table = _direct(records, code, design)
        if design["clusters"] is not None and table["clusters"].max() < 2 <= table["n"].max():
            raise ValueError(
                "No area has two clusters, so the design effects cannot be estimated. "
                "Pass design_effects."
            )
        # An enumerated area's is 0, which the model would refuse before it replaces it.
        effects.append(np.maximum(table["n"] / table["effective_n"], 1e-6))
    table = pd.concat(effects, axis=1).set_axis(records.categories, axis=1)
    return table.set_axis(records.areas[table.index.astype(int)])
