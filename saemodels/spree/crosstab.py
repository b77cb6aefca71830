"""Tables from long data, and a survey's design effects from its records."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.base.arrays import Floats, Ints
from saemodels.base.columns import as_frame, column, describe, empty_rows, numeric, per_row
from saemodels.base.formula import parse
from saemodels.base.labels import sorted_labels
from saemodels.base.messages import few
from saemodels.spree.raking import ratio

_WRAPPED = re.compile(r"C\((.+)\)|Q\(['\"](.+)['\"]\)")


@dataclass(frozen=True)
class Layout:
    """The columns that a formula names."""

    count: str | None
    area: str
    category: str


def read_layout(formula: str) -> Layout:
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as 'count ~ area + category', not {type(formula).__name__}."
        )
    description = parse(formula)
    left, right = (
        list(dict.fromkeys(_column_name(factor.code) for term in side for factor in term.factors))
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    if len(left) > 1 or len(right) != 2:
        raise ValueError(
            f"The formula {formula!r} must name columns as in 'count ~ area + category', "
            "or '~ area + category' to count rows."
        )
    return Layout(left[0] if left else None, *right)


def _column_name(code: str) -> str:
    while wrapped := _WRAPPED.fullmatch(code):
        code = wrapped[1] or wrapped[2]
    return code


class Records:
    """Long data, read as one count, area and category for each row."""

    def __init__(self, data: Any, layout: Layout, what: str) -> None:
        self.frame, self.what = as_frame(data, what), what
        self.kept = ~empty_rows(self.frame)
        self.area, self.areas = self.labels(layout.area, "area")
        self.category, self.categories = self.labels(layout.category, "category")
        declared = column(self.frame, layout.category, what)
        if isinstance(declared.dtype, pd.CategoricalDtype):
            first_rows = np.unique(self.category, return_index=True)[1]
            order = np.argsort(declared.cat.codes.to_numpy()[self.kept][first_rows])
            self.category, self.categories = (
                np.argsort(order)[self.category],
                self.categories[order],
            )
        ones = np.ones(len(self.area))
        self.counts = ones if layout.count is None else self.amounts(layout.count, "The count")

    def labels(self, option: Any, name: str) -> tuple[Ints, pd.Index]:
        values = per_row(option, self.frame, name, self.what)[self.kept]
        subject = f"{describe(option, name)} of {self.what}"
        codes, labels = sorted_labels(values, subject)
        if (codes < 0).any():
            raise ValueError(
                f"{subject} is missing in rows {few(values.index[codes < 0])}. "
                "Fill it in, or remove those rows."
            )
        return codes, labels

    def amounts(self, option: Any, name: str) -> Floats:
        values = per_row(option, self.frame, name, self.what)[self.kept]
        subject = f"{describe(option, name)} of {self.what}"
        numbers = numeric(values, subject)
        if not (numbers >= 0).all():
            raise ValueError(
                f"{subject} is missing or negative in rows {few(values.index[~(numbers >= 0)])}. "
                "Correct or remove those rows."
            )
        return numbers

    def sums(self, groups: Ints, values: Floats) -> Floats:
        """Totals by group and category."""
        width = len(self.categories)
        cells = groups * width + self.category
        totals = np.bincount(cells, values, (groups.max(initial=-1) + 1) * width)
        return totals.astype(float).reshape(-1, width)

    def table(self, weights: Floats | float = 1.0) -> pd.DataFrame:
        table = pd.DataFrame(
            self.sums(self.area, self.counts * weights), self.areas, self.categories
        )
        table.attrs = dict(self.frame.attrs)
        return table


def survey_options(records: Records, weights: Any, clusters: Any) -> dict[str, Any]:
    """The survey table, with the sample sizes and design effects that its records imply.

    The variance of a proportion is p(1 - p) times (1 - rho) sum(w^2) + rho sum(W^2), for an area's
    normalised weights w, their sums W by cluster, and the category's intra-cluster correlation.
    """
    if weights is None and clusters is None:
        return {"survey": records.table()}
    weight = np.ones(len(records.area)) if weights is None else records.amounts(weights, "weights")
    counts, area = records.counts * (weight > 0), records.area
    sizes = np.bincount(area, counts)
    normalised = ratio(weight, np.bincount(area, counts * weight)[area])
    units = np.bincount(area, counts * normalised**2)[:, None]
    variance = np.tile(units, len(records.categories))
    if clusters is not None:
        codes, labels = records.labels(clusters, "clusters")
        pairs, cluster = np.unique(area * len(labels) + codes, return_inverse=True)
        home = pairs // len(labels)
        together = np.bincount(home, np.bincount(cluster, counts * normalised) ** 2)[:, None]
        variance += _correlations(records.sums(cluster, counts), home) * (together - units)
    return {
        "survey": records.table(weight),
        "sample_sizes": pd.Series(sizes, records.areas),
        "design_effects": pd.DataFrame(
            sizes[:, None] * variance, records.areas, records.categories
        ),
    }


def _correlations(counts: Floats, home: Ints) -> Floats:
    """Each category's intra-cluster correlation, by analysis of variance within the areas."""
    counts, home = counts[counts.any(axis=1)], home[counts.any(axis=1)]
    home = np.unique(home, return_inverse=True)[1]
    sizes = counts.sum(axis=1)
    area_sizes = np.bincount(home, sizes)
    df_between, df_within = len(sizes) - len(area_sizes), sizes.sum() - len(sizes)
    if df_within == 0:
        return np.zeros(counts.shape[1])
    if df_between == 0:
        raise ValueError(
            "No area has two clusters, so the design effects cannot be estimated. "
            "Pass design_effects in place of clusters."
        )
    means = counts / sizes[:, None]
    area_means = np.column_stack([np.bincount(home, c) / area_sizes for c in counts.T])
    between = sizes @ (means - area_means[home]) ** 2 / df_between
    within = (counts * (1 - means)).sum(axis=0) / df_within
    typical = (sizes.sum() - (sizes**2 / area_sizes[home]).sum()) / df_between
    return np.clip(ratio(between - within, between + (typical - 1) * within), 0, 1)
