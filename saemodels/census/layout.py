"""What a population adds up to, by domain and area, and population means in that form."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.intake.columns import (
    as_frame,
    column,
    describe,
    empty_rows,
    has_column,
    numeric,
    per_row,
)
from saemodels.intake.labels import (
    label_order,
    match_labels,
    unique_labels,
    value_label_hint,
    warn_of_totals,
)
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn

if TYPE_CHECKING:
    from saemodels.unit.model import NestedErrorEBP

_MEANS = "population_means"


@saveable("unit.layout")
@dataclass(frozen=True)
class Layout:
    """Sums over the unobserved units of each part, which is one area's share of one domain.

    ``area`` numbers the areas as `Units` does. ``observed`` is a sparse (domains, survey rows)
    matrix of the weights of the sampled units that are known to be in the population.
    ``size`` is each domain's whole weight, and ``counted`` says whether that is a population.
    """

    labels: pd.Index
    domain: Ints
    area: Ints
    weight: Floats
    squared_weight: Floats
    exog_sum: Floats
    observed: Any
    size: Floats
    counted: bool = True

    def adding(self, values: Floats | None = None) -> Any:
        """The sparse matrix that adds parts, times these values, into means of domains."""
        values = np.ones(len(self.area)) if values is None else values
        entries = values / self.size[self.domain], (self.domain, np.arange(len(self.area)))
        return sparse.csr_array(entries, (len(self.labels), len(self.area)))

    def area_count(self, sampled: int) -> int:
        return max(sampled, int(self.area.max()) + 1)

    def in_sample(self, sampled: int) -> Bools:
        return np.bincount(self.domain, self.area < sampled) > 0

    def domain_of_areas(self, sampled: int) -> Ints:
        """Each sampled area's domain; -1 if it has none, and -2 if it has several."""
        length = self.area_count(sampled)
        domains = np.full(length, -1)
        domains[self.area] = self.domain
        return np.where(np.bincount(self.area, minlength=length) > 1, -2, domains)[:sampled]


def area_numbers(labels: pd.Index, sampled: pd.Index, what: str, announce: bool) -> Ints:
    """Number a population's sorted areas: the sampled as in the survey, the others after them."""
    found = match_labels(labels, sampled, what, "the survey")
    unsampled = found < 0
    if announce and unsampled.all():
        raise ValueError(
            f"No area of {what} ({few(labels)}) is an area of the survey ({few(sampled)}). "
            f"Use the same codes in both.{value_label_hint(sampled, labels)}"
        )
    absent = sampled.delete(found[~unsampled])
    if announce and len(absent):
        warn(
            f"The survey has {count(len(absent), 'area')} not in {what}: {few(absent)}. "
            "Such areas are used in the fit, and get no estimate."
            + value_label_hint(sampled, labels),
            DataWarning,
        )
    elif unsampled.all():
        warn(f"No area of {what} ({few(labels)}) is in the survey: all are unsampled.", DataWarning)
    found[unsampled] = len(sampled) + np.arange(unsampled.sum())
    return found


def affine_map(inputs: Floats, outputs: Floats) -> Floats:
    """Coefficients that give each output from the inputs exactly; NaN where none do."""
    norms = np.linalg.norm(inputs, axis=0)
    scaled = inputs / np.where(norms > 0, norms, 1)
    coefficients = np.linalg.lstsq(scaled, outputs, rcond=None)[0]
    error = np.linalg.norm(outputs - scaled @ coefficients, axis=0)
    exact = error <= 1e-10 * np.linalg.norm(outputs, axis=0)
    return np.where(exact, coefficients / np.where(norms > 0, norms, 1)[:, None], np.nan)


def _complete(frame: pd.DataFrame, name: Any, labels: pd.Index) -> Floats:
    where = f"Column {name!r} of {_MEANS}"
    values = numeric(column(frame, name, _MEANS), where, labels)
    if np.isnan(values).any():
        raise ValueError(f"{where} is missing for {few(labels[np.isnan(values)])}. Fill it in.")
    return values


def _design_means(model: "NestedErrorEBP", frame: pd.DataFrame, labels: pd.Index) -> Floats:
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
    model: "NestedErrorEBP", table: Any, size: Any, announce: bool
) -> tuple[Layout, pd.DataFrame]:
    """A table of population means as a layout, and its rows in the order of the areas."""
    frame = as_frame(table, _MEANS)
    filled = ~empty_rows(frame)
    sizes = None if size is None else per_row(size, frame, "size", _MEANS)[filled]
    frame, name = frame[filled], model.area_name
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
