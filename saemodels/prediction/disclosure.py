"""What files for other readers leave out, because it tells of one record or is too rough."""

import copy
from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from saemodels.prediction.table import EstimateTable
from saemodels.reporting.handout import Handout
from saemodels.tools.arrays import Bools
from saemodels.tools.messages import count
from saemodels.tools.options import check_positive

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
    blanked = {name: one | (two & (name in of_two)) for name in of_one & columns.keys()}
    areas = estimates._areas
    withheld = [
        f"the {what} of {count(areas[rows].nunique(), 'area')} with {size}"
        for what, rows, size in (
            ("direct estimate", one, "one respondent"),
            ("direct estimate's precision", two, "two respondents"),
        )
        if rows.any()
    ]
    note = f"Withheld, to protect respondents: {' and '.join(withheld)}."
    return _blanked(estimates, blanked, one | two, note), note


def _blanked(estimates: Estimates, cells: Mapping[str, Bools], rows: Bools, note: str) -> Estimates:
    """A copy with these cells empty, and with no word of these rows in the steps' tables."""
    safe = object.__new__(type(estimates))
    vars(safe).update(vars(estimates))
    safe._columns = copy.copy(estimates._columns)
    for name, hidden in cells.items():
        values = safe._columns[name]
        values = values.astype(object) if values.dtype.kind in "bUS" else values
        safe._columns[name] = np.where(hidden, np.nan, values)
    areas = set(estimates._areas[rows])
    safe.adjustments = [
        table[~_rows_of(table, areas, estimates.area_levels)] for table in estimates.adjustments
    ]
    safe.notes = [*estimates.notes, note]
    return safe


def _rows_of(table: pd.DataFrame, areas: set[Hashable], depth: int) -> Bools:
    labels = table.index.tolist()
    if table.index.nlevels > 1:
        labels = [label[:depth] if depth > 1 else label[0] for label in labels]
    return np.array([label in areas for label in labels], dtype=bool)


def without_imprecise(estimates: Estimates, limit: float) -> Estimates:
    """The estimates less those whose CV is past a limit or unknown, and all that tells of them."""
    if check_positive("suppress_cv", limit) > 1:
        raise ValueError(f"suppress_cv={limit!r} must be a share: write 0.3 for a CV of 30%.")
    columns = estimates._columns
    if np.isnan(columns["mspe"]).all():
        raise ValueError("suppress_cv needs an MSPE: call get_prediction() without mspe=None.")
    exact = (columns["mspe"] == 0) & ~(columns["upper"] > columns["lower"])
    hidden = ~pd.isna(columns["estimate"]) & ~(columns["cv"] <= limit) & ~exact
    kept = _DESIGN | {"cv", "direct_cv", "population"}
    blanked = dict.fromkeys(columns.keys() - kept, hidden) if hidden.any() else {}
    note = (
        f"Suppressed: {count(int(hidden.sum()), 'estimate')} whose coefficient of variation is "
        f"above {100 * limit:g}% (suppress_cv={limit:g}) or unknown."
    )
    safe = _blanked(estimates, blanked, hidden, note)
    safe._columns["suppressed"] = hidden
    return safe


def for_readers(
    estimates: EstimateTable, max_cv: float | None, suppress_cv: float | None, records: bool
) -> tuple[Handout, str | None]:
    """What a file may hold, and a note if any respondent's value was left out."""
    safe, note = (estimates, None) if records else without_records(estimates)
    if suppress_cv is not None:
        safe = without_imprecise(safe, suppress_cv)
    sizes = {"n": estimates.respondents, "population": estimates.population}
    known = {name: values for name, values in sizes.items() if values is not None}
    return Handout(safe, known, max_cv, suppress_cv, records), note
