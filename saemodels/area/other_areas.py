"""Predicting the areas of another frame, by adding the new ones to the model as unsampled."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saemodels.area.scales import transform_args
from saemodels.base.arrays import Ints
from saemodels.base.columns import as_frame, column, empty_rows, has_column
from saemodels.base.labels import match_labels, unique_labels
from saemodels.base.messages import few
from saemodels.base.transforms import Transform

if TYPE_CHECKING:
    from saemodels.area.model import FayHerriot


def extend(model: "FayHerriot", exog: Any) -> tuple["FayHerriot", Ints, pd.Index, pd.DataFrame]:
    """The model with the new areas, and the position there, label and data of each row of exog."""
    if isinstance(exog, pd.DataFrame | Mapping) or model.formula is not None:
        frame = as_frame(exog, "exog")
        exog = frame = frame[~empty_rows(frame)]
    else:
        frame = pd.DataFrame(index=range(len(np.atleast_2d(exog))))
    if not len(frame):
        raise ValueError("exog has no rows.")
    labelled = model.area_column is not None and has_column(frame, model.area_column)
    labels = frame.index.to_flat_index()
    if labelled:
        labels = unique_labels(
            column(frame, model.area_column, "exog"), f"Column {model.area_column!r} of exog"
        )
    rows = model.design.matrix(exog, "exog", labels)
    positions = np.full(len(rows), -1)
    numbered = labels.name is None and labels.dtype.kind in "iu"
    if labelled or not (numbered and model.area_column is not None):
        positions = match_labels(labels, model.areas, "the areas of exog", "the fit").copy()
    tolerance = 1e-6 * np.abs(model.area_exog).max(axis=0, initial=0)
    changed = (positions >= 0) & (np.abs(rows - model.area_exog[positions]) > tolerance).any(axis=1)
    if changed.any() and not (numbered and not labelled):
        raise ValueError(
            f"exog gives other covariates for the fitted areas {few(labels[changed])}. Fit again "
            "with those, or give the rows new labels to predict them as unsampled areas."
        )
    new = positions < 0
    if numbered and not labelled and (changed.any() or not _rows_are_fitted(model, frame)):
        new[:] = True
    labels = labels.rename(model.areas.name)
    if not new.any():
        return model, positions, labels, frame
    positions[new] = len(model.areas) + np.arange(new.sum())
    # Row numbers must not be taken for the codes of other areas.
    names = labels[new].map("row {}".format) if numbered and not labelled else labels[new]
    added = {
        "areas": model.areas.append(names),
        "area_data": frame[new],
        "in_sample": np.append(model.in_sample, np.zeros(new.sum(), dtype=bool)),
        "area_exog": np.concatenate([model.area_exog, rows[new]]),
    }
    if model.endog is not None:
        blank = np.full(new.sum(), np.nan)
        added |= {name: np.append(getattr(model, name), blank) for name in ("direct", "direct_var")}
        added["area_data"] = pd.concat([model.area_data, frame[new].dropna(axis=1, how="all")])
    if isinstance(model.transform, Transform):
        args = zip(
            model.transform.arg_values,
            transform_args(model.transform, frame[new], labels[new]),
            strict=True,
        )
        added["transform"] = model.transform._bind([np.append(old, more) for old, more in args])
    return model._replace(**added), positions, labels, frame


def _rows_are_fitted(model: "FayHerriot", frame: pd.DataFrame) -> bool:
    """Whether equal row numbers and covariates show a row to be a fitted area, beyond chance."""
    if model.endog_names in frame.columns or len(frame) >= len(model.areas):
        return True
    return len(np.unique(model.area_exog, axis=0)) == len(model.areas)
