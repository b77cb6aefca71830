"""A table of the population's means by area, in place of a census."""

from collections.abc import Hashable
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.census.layout import Layout, area_numbers
from saemodels.intake.columns import (
    as_frame,
    column,
    describe,
    empty_rows,
    has_column,
    numeric,
    per_row,
)
from saemodels.intake.kinds import Frame, PerRow
from saemodels.intake.labels import (
    label_order,
    unique_labels,
    warn_of_totals,
)
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few

_MEANS = "population_means"
#: A column of the design as a constant and slopes on variables, or None if it is not linear.
Recipe: TypeAlias = tuple[float, dict[Hashable, float]] | None


class Regressors(Protocol):
    """What is read of the model."""

    areas: pd.Index
    area_codes: Ints
    exog: Floats
    exog_names: list[str]
    linear_columns: list[Recipe]
    nobs: int

    def _need_survey(self, what: str) -> None: ...


def _complete(frame: pd.DataFrame, name: Hashable, labels: pd.Index) -> Floats:
    where = f"Column {name!r} of {_MEANS}"
    values = numeric(column(frame, name, _MEANS), where, labels)
    if np.isnan(values).any():
        raise ValueError(f"{where} is missing for {few(labels[np.isnan(values)])}. Fill it in.")
    return values


def _design_means(model: Regressors, frame: pd.DataFrame, labels: pd.Index) -> Floats:
    """The means of the design's columns: given by name, or linear in given variables' means."""
    means = np.empty((len(frame), len(model.exog_names)))
    for position, name in enumerate(model.exog_names):
        recipe = model.linear_columns[position]
        if has_column(frame, name):
            means[:, position] = _complete(frame, name, labels)
        elif recipe is None:
            raise ValueError(
                f"{_MEANS} needs a column named {name!r}, with each area's mean of that column "
                "of the design (for a level, its share). Add it, or pass census rows as population."
            )
        else:
            constant, slopes = recipe
            parts = (slope * _complete(frame, key, labels) for key, slope in slopes.items())
            means[:, position] = constant + sum(parts)
    return means


def read_means(
    model: Regressors, table: Frame, size: PerRow | None, announce: bool
) -> tuple[Layout, pd.DataFrame]:
    """A table of population means as a layout, and its rows in the order of the areas."""
    frame = as_frame(table, _MEANS)
    filled = ~empty_rows(frame)
    sizes = None if size is None else per_row(size, frame, "size", _MEANS)[filled]
    frame, name = frame[filled], model.areas.name
    unlabelled = isinstance(frame.index, pd.RangeIndex) and frame.index[:1].tolist() == [0]
    if has_column(frame, name) or (unlabelled and not model.areas.isin([0]).any()):
        labels = unique_labels(column(frame, name, _MEANS), f"Column {name!r} of {_MEANS}")
    else:
        labels = unique_labels(frame.index, f"The index of {_MEANS}")
    if announce:
        warn_of_totals(labels, _MEANS)
    order = label_order(labels)
    labels, frame = labels[order].rename(name), frame.iloc[order].copy()
    area = area_numbers(labels, model.areas, _MEANS, announce)
    means, numbers = _design_means(model, frame, labels), np.arange(len(labels))
    if sizes is None:
        ones, nobody = np.ones(len(labels)), sparse.csr_array((len(labels), model.nobs))
        return Layout(labels, numbers, area, ones, 0 * ones, means, nobody, ones, False), frame
    total = numeric(sizes.iloc[order], describe(size, "size"), labels)
    model._need_survey("A finite population")
    domain = pd.Index(area).get_indexer(model.area_codes)
    rows = np.flatnonzero(domain >= 0)
    observed = sparse.csr_array((np.ones(len(rows)), (domain[rows], rows)), (len(area), model.nobs))
    rest = total - observed.sum(axis=1)
    invalid = ~((rest >= 0) & (total > 0))
    if invalid.any():
        raise ValueError(
            f"{describe(size, 'size')} is missing, 0, or below the sample's size for "
            f"{few(labels[invalid])}. Give each area's number of units."
        )
    exog_sum = (total[:, None] * means - observed @ model.exog) * (rest > 0)[:, None]
    return Layout(labels, numbers, area, rest, rest, exog_sum, observed, total), frame
