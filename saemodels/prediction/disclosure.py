"""What files for other readers leave out, because it tells of one survey record."""

import copy
from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd

from saemodels.prediction.table import EstimateTable
from saemodels.tools.arrays import Bools
from saemodels.tools.messages import count

Estimates = TypeVar("Estimates", bound=EstimateTable)

# With the mean of two values, their spread gives both away.
_SPREAD = {"direct_se", "direct_cv", "band_lower", "band_upper"}
# A composite estimate and its two parts give its direct estimate away.
_VALUE = _SPREAD | {"direct", "synthetic", "shrinkage"}
# Of a direct estimator's columns, only these do not come from the respondents' values.
_DESIGN = {"n", "clusters", "df", "in_sample", "flag"}


def without_records(estimates: Estimates) -> tuple[Estimates, str | None]:
    """The estimates less the direct values of one or two respondents, and a note if any went."""
    columns = estimates._columns
    respondents = columns.get("n") if estimates.respondents is None else estimates.respondents
    if respondents is None:
        return estimates, None
    known = ~pd.isna(columns["direct"])
    one, two = known & (respondents == 1), known & (respondents == 2)
    if not (one | two).any():
        return estimates, None
    of_one, of_two = _VALUE, _SPREAD
    if str(estimates.settings.get("estimator")).startswith("direct"):
        of_one = columns.keys() - _DESIGN
        of_two = of_one - {"estimate", "direct", "sum_weights"}
    safe = object.__new__(type(estimates))
    vars(safe).update(vars(estimates))
    safe._columns = copy.copy(columns)
    for name in of_one & columns.keys():
        safe._columns[name] = np.where(one | (two & (name in of_two)), np.nan, columns[name])
    areas = estimates._areas
    thin = set(areas[one | two])
    safe.adjustments = [
        table[~_rows_of(table, thin, estimates.area_levels)] for table in estimates.adjustments
    ]
    withheld = [
        f"the {what} of {count(areas[rows].nunique(), 'area')} with {size}"
        for what, rows, size in (
            ("direct estimate", one, "one respondent"),
            ("direct estimate's precision", two, "two respondents"),
        )
        if rows.any()
    ]
    note = f"Withheld, to protect respondents: {' and '.join(withheld)}."
    safe.notes = [*estimates.notes, note]
    return safe, note


def _rows_of(table: pd.DataFrame, areas: set[Hashable], depth: int) -> Bools:
    labels = table.index.tolist()
    if table.index.nlevels > 1:
        labels = [label[:depth] if depth > 1 else label[0] for label in labels]
    return np.array([label in areas for label in labels], dtype=bool)
