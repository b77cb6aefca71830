"""Survey units that stand beside the fit, and still belong to the population."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from saemodels.intake.columns import column, has_column, is_missing, numeric
from saemodels.intake.labels import factorize_labels, match_labels
from saemodels.intake.rows import Rows
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few


@saveable("unit.beside", figures="frame areas exog values")
@dataclass(frozen=True)
class Beside:
    """Rows that a missing value or ``subset`` kept out of the fit.

    The first lack a covariate, and count with their ``values``; the survey's mean stands in for
    their design. The others are predicted, like the census's.
    """

    frame: pd.DataFrame
    areas: pd.Index
    exog: Floats
    values: Floats

    @property
    def known(self) -> int:
        return len(self.values)


NOBODY = Beside(pd.DataFrame(), pd.Index([]), np.empty((0, 0)), np.empty(0))


def read_beside(rows: Rows, sampled: pd.Index, plain_response: bool) -> Beside:
    """The rows left out of the fit. One of which nothing can be said is an error."""
    frame = rows.left_out
    if not len(frame):
        return NOBODY
    codes, labels = factorize_labels(rows.left_out_options["area"], "area")
    lacking = np.zeros(len(frame), dtype=bool)
    for name in rows.design.variables:
        lacking |= is_missing(column(frame, name, "the survey"))
    values = _responses(rows) if plain_response else np.full(len(frame), np.nan)
    if (lost := (codes < 0) | (lacking & np.isnan(values))).any():
        raise ValueError(
            f"With excludes_sample=True the survey's rows {few(frame.index[lost])} belong to the "
            "population, and they lack their area, or a covariate and a usable response. Fill "
            "those in, or remove the rows yourself if they are no units."
        )
    order = np.argsort(~lacking, kind="stable")
    exog = np.tile(rows.exog.mean(axis=0), (len(frame), 1))
    if not lacking.all():
        exog[~lacking] = rows.design.matrix(frame[~lacking], "the survey's rows outside the fit")
    found = match_labels(labels, sampled, "the rows outside the fit", "the survey")
    areas = sampled.append(labels)[np.where(found < 0, len(sampled) + np.arange(len(found)), found)]
    return Beside(frame.iloc[order].copy(), areas[codes[order]], exog[order], values[lacking])


def _responses(rows: Rows) -> Floats:
    frame, (name, *_) = rows.left_out, rows.response_columns or [rows.endog_name]
    if not has_column(frame, name) or (rows.response_columns and not rows.response_function):
        return np.full(len(frame), np.nan)
    values = numeric(column(frame, name, "the survey"), f"The response {name}")
    if rows.response_function is None:
        return values
    return np.where(np.isnan(values), np.nan, rows.response_function(values))
