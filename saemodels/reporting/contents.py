"""The tables that the workbook and the report share."""

import platform
from importlib import metadata
from typing import Any

from saemodels._version import __version__
from saemodels.base.summary import Summary, Table, frame_table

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


def diagnostics(estimates: Any) -> Summary:
    """The model's diagnostics, or a note of why there are none."""
    if not hasattr(estimates.results, "diagnostics"):
        return Summary([])
    try:
        return estimates.results.diagnostics().summary()
    except ValueError as error:
        return Summary([], [f"No diagnostics of the model. {error}"])
