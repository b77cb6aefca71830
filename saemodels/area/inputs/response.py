"""A response that is an expression, whose sampling variance may be that of its column."""

import re

import numpy as np
import pandas as pd

from saemodels.intake.rows import Rows
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import DataWarning, warn

_CALL = re.compile(r"\b(?![IQ]\()\w+\(|\*\*")


def variance_scale_notes(rows: Rows) -> list[str]:
    """Warn that the variance is not transformed with the response, unless it evidently was."""
    code, columns = rows.endog_name, rows.response_columns
    if not columns or not ("sampling_var" in rows.options or _CALL.search(code)):
        return []
    option = "sampling_var" if "sampling_var" in rows.options else "effective_n"
    note = f"{option} is taken to describe {code} itself, and is not transformed."
    # One variance for a function of several columns is the mark of a stabilising transform.
    stabilised = len(columns) > 1 and rows.options[option].nunique() == 1
    if option == "effective_n" or not (stabilised or _was_transformed(rows)):
        name, example = columns[0], "transform="
        if re.fullmatch(r"((np|numpy)\.)?log\([^()+*/-]+\)", code):
            example = 'transform="log"'
        remedy = (
            f"If it describes {name!r}, make that column the response and pass {example}, which "
            "converts the variance and brings the estimates back"
            if len(columns) == 1
            else "If it describes a part of that, use that part as the response, with transform="
        )
        warn(
            f"{note} {remedy}. If it does describe {code}, put those values in a column and "
            "name it as the response, and this warning goes.",
            DataWarning,
        )
    return [note]


def _was_transformed(rows: Rows) -> bool:
    """Whether the delta method takes another column of the data to the given variances."""
    observed, function = ~np.isnan(rows.endog), rows.response_function
    frame, name = rows.frame[observed], rows.response_columns[0]
    if function is None or name not in frame.columns or frame[name].dtype.kind not in "iuf":
        return False
    values, given = _numbers(frame[name]), _numbers(rows.options["sampling_var"][observed])
    step = 1e-6 * np.where(values == 0, 1, np.abs(values))
    with np.errstate(all="ignore"):
        try:
            slope = (function(values + step) - function(values - step)) / (2 * step)
        except ValueError:
            return False
        original = given / slope**2
        others = (_numbers(part) for _, part in frame.items() if part.dtype.kind in "iuf")
        return any(
            np.allclose(other**power, original, rtol=1e-3, atol=0)
            for other in others
            for power in (1, 2)
        )


def _numbers(values: pd.Series) -> Floats:
    return pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
