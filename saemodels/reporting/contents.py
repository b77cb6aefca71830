"""The tables that the workbook and the report share."""

import numbers
import platform
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from saemodels._version import __version__
from saemodels.intake.codes import as_typed
from saemodels.intake.escaping import label_text
from saemodels.reporting.model_plots import rows_are_records
from saemodels.reporting.summary import INFLUENTIAL, Summary, Table, frame_table

_LIBRARIES = ("numpy", "scipy", "pandas", "patsy", "statsmodels")


def settings_table(estimates: Any) -> Table:
    """What is needed to repeat the run."""
    results, rows = estimates.results, {}
    if results is not None:
        rows = {
            "model": type(results.model).__name__,
            "formula": getattr(results.model, "formula", None),
            "method": results.method,
        }
    rows |= estimates.settings
    rows |= {"saemodels": __version__, "Python": platform.python_version()}
    rows |= {name: metadata.version(name) for name in _LIBRARIES}
    cells = [
        [name, "; ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)]
        for name, value in rows.items()
        if value is not None
    ]
    return Table(cells, "Settings and versions", left=(0, 1))


def step_tables(estimates: Any) -> list[Table]:
    """What each step did."""
    steps = zip(estimates.settings.get("steps", ()), estimates.adjustments, strict=False)
    return [frame_table(table, step) for step, table in steps if len(table)]


def cv_table(estimates: Any, max_cv: float | None) -> Table:
    return frame_table(estimates.cv_table(max_cv=max_cv), "Coefficients of variation")


def diagnostics(estimates: Any, records: bool, suppressing: bool) -> Summary:
    """The model's diagnostics, or a note of why there are none.

    The most influential rows give a record away, or an area's estimate that may be suppressed.
    """
    if not hasattr(estimates.results, "diagnostics"):
        return Summary([])
    try:
        summary = estimates.results.diagnostics().summary()
    except ValueError as error:
        return Summary([], [f"No diagnostics of the model. {error}"])
    if records if rows_are_records(estimates.results) else not suppressing:
        return summary
    return Summary([table for table in summary.tables if table.title != INFLUENTIAL], summary.notes)


def flat_rows(table: pd.DataFrame) -> Iterator[list[Any]]:
    """A frame's header and rows, index first, as numbers, text and None."""
    yield [label_text(name) for name in table.iloc[:0].reset_index(allow_duplicates=True).columns]
    levels = (table.index.get_level_values(level) for level in range(table.index.nlevels))
    labels = [
        [as_typed(v) if isinstance(v, float) else v for v in level.tolist()] for level in levels
    ]
    for row in zip(*labels, *(values.tolist() for _, values in table.items()), strict=True):
        yield [_plain(cell) for cell in row]


def _plain(cell: Any) -> Any:
    if pd.isna(cell) is True:
        return None
    return cell if isinstance(cell, str | numbers.Real | np.bool_) else label_text(cell)
