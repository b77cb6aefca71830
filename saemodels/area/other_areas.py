"""Predicting the areas of another frame, by adding the new ones to the model as unsampled."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area.hooks import AreaModel
from saemodels.area.inputs.variances import transform_args
from saemodels.base.model import replaced
from saemodels.intake.columns import as_frame, column, empty_rows, has_column, to_pandas
from saemodels.intake.compound import in_order_of, is_compound
from saemodels.intake.kinds import Frame
from saemodels.intake.labels import match_labels, plain_index, unique_labels, value_label_hint
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import DataWarning, few, warn
from saemodels.transforms import Transform


def extend(
    model: AreaModel, exog: Frame | ArrayLike
) -> tuple[AreaModel, Ints, pd.Index, pd.DataFrame]:
    """The model with the new areas, and the position there, label and data of each row of exog."""
    exog = to_pandas(exog)
    if isinstance(exog, pd.DataFrame | Mapping) or model.formula is not None:
        frame = as_frame(exog, "exog")
        exog = frame = frame[~empty_rows(frame)]
    else:
        frame = pd.DataFrame(index=range(len(np.atleast_2d(exog))))
    if not len(frame):
        raise ValueError("exog has no rows.")
    labelled = model.area_column is not None and has_column(frame, model.area_column)
    labels = plain_index(frame.index) if frame.index.nlevels > 1 else frame.index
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
    if labelled and new.sum() > 2:
        _warn_of_other_labels(model, labels[new], rows[new], positions[~new])
    if numbered and not labelled and (changed.any() or not _rows_are_fitted(model, frame)):
        new[:] = True
    labels = (
        pd.Index(in_order_of(labels, model.areas), tupleize_cols=False)
        if is_compound(labels)
        else labels
    )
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
    blank = np.full(new.sum(), np.nan)
    if model.known_values is not None:
        added["known_values"] = np.append(model.known_values, blank)
    if model.sizes is not None:
        added["sizes"] = model.sizes.with_new_areas(frame[new], labels[new])
    if model.origin is not None:
        added["origin"] = model.origin.with_new_areas(new.sum())
    if model.endog is not None:
        added |= {name: np.append(getattr(model, name), blank) for name in ("direct", "direct_var")}
        added["area_data"] = pd.concat([model.area_data, frame[new].dropna(axis=1, how="all")])
    if isinstance(model.transform, Transform):
        args = zip(
            model.transform.arg_values,
            transform_args(model.transform, frame[new], labels[new]),
            strict=True,
        )
        added["transform"] = model.transform.with_args([np.append(old, more) for old, more in args])
    return replaced(model, **added), positions, labels, frame


def _warn_of_other_labels(model: AreaModel, new: pd.Index, rows: Floats, found: Ints) -> None:
    """New areas with the covariates of fitted ones may be those, by name instead of by code."""
    lost = model.areas.delete(found)
    covariates = {row.tobytes() for row in np.delete(model.area_exog, found, axis=0)}
    alike = np.mean([row.tobytes() in covariates for row in rows]) > 0.5
    if alike and (hint := value_label_hint(new, lost)):
        warn(
            f"Areas {few(new)} of exog are not in the fit, which has {few(lost)}, and are "
            f"predicted as unsampled.{hint}",
            DataWarning,
        )


def _rows_are_fitted(model: AreaModel, frame: pd.DataFrame) -> bool:
    """Whether equal row numbers and covariates show a row to be a fitted area, beyond chance."""
    if model.endog_names in frame.columns or len(frame) >= len(model.areas):
        return True
    return len(np.unique(model.area_exog, axis=0)) == len(model.areas)
