"""Predicting the rows of another frame, by adding the new ones to the model as unsampled."""

from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd

from saemodels.area.blocks.model import BlockModel
from saemodels.area.inputs.variances import transform_args
from saemodels.base.model import replaced
from saemodels.intake.columns import as_frame, column, empty_rows, is_missing
from saemodels.intake.compound import in_order_of
from saemodels.intake.labels import factorize_labels, match_labels
from saemodels.tools.arrays import Ints
from saemodels.tools.messages import few
from saemodels.transforms import Transform

AnyBlockModel = TypeVar("AnyBlockModel", bound=BlockModel)


def with_other_rows(model: AnyBlockModel, exog: object) -> tuple[AnyBlockModel, Ints, pd.DataFrame]:
    """The model with the new rows, the position there of each row of exog, and those rows."""
    frame = as_frame(exog, "exog")
    frame = frame[~empty_rows(frame)]
    if not len(frame):
        raise ValueError("exog has no rows.")
    labels = model._labels_of(frame)
    shape = -1, len(model.transforms), len(model.exog_names)
    rows, fitted = model._encode(frame, labels).reshape(shape), model.area_exog.reshape(shape)
    positions = match_labels(labels, model.areas, "the rows of exog", "the fit").copy()
    new, tolerance = positions < 0, 1e-6 * np.abs(fitted).max(axis=0)
    if (changed := ~new & (np.abs(rows - fitted[positions]) > tolerance).any(axis=(1, 2))).any():
        raise ValueError(
            f"exog gives other covariates for the fitted rows {few(labels[changed])}. Fit again "
            "with those, or give the rows new labels to predict them as unsampled."
        )
    if not new.any():
        return model, positions, frame
    positions[new] = len(model.areas) + np.arange(new.sum())
    blank = np.full(new.sum() * shape[1], np.nan)
    names = [*model.areas, *in_order_of(labels[new], model.areas)]
    transforms = list(model.transforms)
    for at, transform in enumerate(transforms):
        if isinstance(transform, Transform):
            more = transform_args(transform, frame[new], labels[new])
            pairs = zip(transform.arg_values, more, strict=True)
            transforms[at] = transform.with_args([np.append(*pair) for pair in pairs])
    added = {
        "areas": pd.Index(names, name=model.areas.name, tupleize_cols=False),
        "area_exog": np.concatenate([fitted, rows[new]]).reshape(-1, shape[2]),
        "in_sample": np.append(model.in_sample, np.zeros(len(blank), dtype=bool)),
        "transforms": transforms,
    }
    for name in ("known_values", "direct", "direct_var"):
        if (values := getattr(model, name)) is not None:
            added[name] = np.append(values, blank)
    return replaced(model, **added | model._added(frame[new], labels[new])), positions, frame


def named_column(frame: pd.DataFrame, name: Hashable, option: str) -> pd.Series:
    """The column of exog that an option of the model named, which must be complete."""
    if name is None:
        raise ValueError(
            f"exog cannot say what {option}= gave as values. Fit with a column's name."
        )
    values = column(frame, name, "exog")
    if (gaps := is_missing(values)).any():
        raise ValueError(
            f"Column {name!r} of exog is missing in rows {few(frame.index[gaps])}. Fill it in."
        )
    return values


def appended_labels(known: pd.Index, frame: pd.DataFrame, option: str) -> tuple[Ints, pd.Index]:
    """Number the rows of exog by labels that the fit has, or that are added after those."""
    what = f"Column {known.name!r} of exog"
    codes, labels = factorize_labels(named_column(frame, known.name, option), what)
    found = match_labels(labels, known, what, "the fit").copy()
    new = found < 0
    found[new] = len(known) + np.arange(new.sum())
    return found[codes], pd.Index([*known, *labels[new]], name=known.name, tupleize_cols=False)
