"""Reading the survey table, with its sample sizes and design."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.columns import to_pandas
from saemodels.intake.labels import locate_labels, match_labels, plain_index, value_label_hint
from saemodels.spree.inputs.tables import (
    ByLabel,
    amounts,
    labelled_column,
    positions,
    table_by_label,
)
from saemodels.spree.inputs.total_rows import without_extra_totals, without_subtotals
from saemodels.spree.kernels.raking import to_shares
from saemodels.spree.kernels.sampling import Covariances, DesignEffects, Sampling
from saemodels.spree.kernels.structure import centred
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import check_positive


@saveable("SPREESurvey", figures="sampled shares sampling totals")
@dataclass(frozen=True)
class SurveyTable:
    """The sampled areas' positions and proportions. ``totals`` are the sums of their weights."""

    sampled: Ints
    shares: Floats
    sampling: Sampling
    totals: Floats | None = None

    @classmethod
    def empty(cls, width: int) -> "SurveyTable":
        table = np.empty((0, width))
        return cls(np.empty(0, dtype=np.intp), table, DesignEffects(np.empty(0), table))

    @property
    def withheld(self) -> bool:
        """Whether a saved file left the proportions out."""
        return bool(np.isnan(self.shares).any())

    def require(self, what: str) -> None:
        if self.withheld:
            raise ValueError(
                f"{what} needs the survey table, which remove_data=True left out because some area "
                "has very few sampled units. Fit again from the tables."
            )

    def take(self, keep: Bools) -> "SurveyTable":
        parts = (values[keep] for values in dataclasses.astuple(self.sampling))
        return SurveyTable(self.sampled[keep], self.shares[keep], type(self.sampling)(*parts))

    def weighting(self, method: str) -> Sampling:
        """What a method weights by. Maximum likelihood takes the sample for a simple random one."""
        if method == "iwls":
            return self.sampling
        return DesignEffects(self.sampling.sizes, np.ones(self.shares.shape))


def read_survey(
    table: pd.DataFrame,
    census: pd.DataFrame,
    sample_sizes: ByLabel | None,
    design_effects: ByLabel | None,
    sampling_cov: ByLabel | None,
    notes: list[str],
) -> SurveyTable:
    """Join the survey table to the census, and say in ``notes`` what was assumed."""
    if design_effects is not None and sampling_cov is not None:
        raise ValueError("Pass design_effects or sampling_cov, not both.")
    categories = census.columns
    table = without_extra_totals(table.fillna(0.0).T, categories, "the survey table").T
    sample_sizes = labelled_column(sample_sizes, census.index)
    design_effects, sampling_cov = to_pandas(design_effects), to_pandas(sampling_cov)
    if (
        sample_sizes is not None
        and np.ndim(sample_sizes) == 1
        and not hasattr(sample_sizes, "keys")
    ):
        sample_sizes = pd.Series(
            amounts(sample_sizes, table.index, "sample_sizes", "the survey's areas"), table.index
        )
    table = table.loc[table.sum(axis=1) > 0]
    found = match_labels(table.index, census.index, "the survey", "the census")
    hint = value_label_hint(table.index[found < 0], census.index.delete(found[found >= 0]))
    if (found < 0).all():
        raise ValueError(
            f"No area of the survey, {few(table.index) or 'which is empty'}, is in the census, "
            f"whose areas are {few(census.index)}. Index both tables by the same area codes."
            f"{hint}"
        )
    if (found < 0).any():
        notes.append(
            f"Left out: {count(int((found < 0).sum()), 'survey area')} with no census row to give "
            f"a structure, {few(table.index[found < 0])}.{hint}"
        )
        warn(notes[-1], DataWarning)
    # The census has a row of each name that remains, so a total here is one that it hides too.
    without_subtotals(table.iloc[found >= 0], "the survey table", notes, drop=False)
    kept = np.argsort(found)[(found < 0).sum() :]
    sampled, areas = found[kept], census.index[found[kept]]
    values = np.zeros((len(kept), len(categories)))
    at = locate_labels(table.columns, categories, "the survey's categories", "the census")
    if len(at) < len(categories):
        raise ValueError(
            f"The survey has no column {few(categories.delete(at))}. "
            "Add it, or merge that category with another in the census."
        )
    values[:, at] = table.to_numpy()[kept]
    if not values.any(axis=0).all():
        raise ValueError(
            f"Nobody in the survey is in {few(categories[~values.any(axis=0)])}. Merge that "
            'category with another in both tables, or use structure="spree" with no survey.'
        )
    sizes = _sizes(values, areas, sample_sizes)
    sampling: Sampling
    if sampling_cov is not None:
        sampling = Covariances(sizes, _covariances(sampling_cov, areas, categories))
    else:
        sampling = DesignEffects(sizes, _effects(design_effects, areas, categories))
        if design_effects is None:
            notes.append(
                "The survey is taken for a simple random sample within each area. If it is "
                "clustered or weighted, pass design_effects."
            )
    survey, totals = SurveyTable(sampled, to_shares(values), sampling), values.sum(axis=1)
    # Rows of proportions, percentages or sample counts say nothing of the areas' weights.
    weighted = np.ptp(totals) > 0.03 * totals.max() and not np.allclose(totals, sizes)
    return dataclasses.replace(survey, totals=totals) if weighted else survey


def _sizes(values: Floats, areas: pd.Index, sample_sizes: ByLabel | None) -> Floats:
    if sample_sizes is None:
        fractional = (np.abs(values - np.round(values)) > 1e-8).any(axis=1) | (
            values.max(axis=1) < 0.5
        )
        if fractional.any():
            raise ValueError(
                f"The survey table is not whole in areas {few(areas[fractional])}, so it holds "
                "weighted counts or proportions. Pass sample_sizes, the number of units sampled "
                "in each area."
            )
        sums = values.sum(axis=1)
        if len(sums) > 4 and np.ptp(sums) > 0 and (np.abs(sums - 100) <= values.shape[1] / 2).all():
            warn(
                "Every row of the survey table sums to about 100, as percentages do. Pass "
                "sample_sizes, the number of units sampled in each area.",
                DataWarning,
            )
        return sums
    if np.isscalar(sample_sizes):
        sample_sizes = np.full(len(areas), check_positive("sample_sizes", sample_sizes))
    sizes = amounts(sample_sizes, areas, "sample_sizes", "the sampled areas", extra=True)
    if not sizes.all():
        raise ValueError(
            f"sample_sizes is 0 for {few(areas[sizes == 0])}, which have survey counts. Correct it."
        )
    return sizes


def _effects(given: Any, areas: pd.Index, categories: pd.Index) -> Floats:
    name, shape = "design_effects", (len(areas), len(categories))
    given = pd.Series(given) if isinstance(given, Mapping) else given
    if given is None or np.isscalar(given):
        return np.full(shape, 1.0 if given is None else check_positive(name, given))
    if isinstance(given, pd.DataFrame):
        effects = table_by_label(given, areas, categories, name, "the sampled areas", extra=True)
    elif isinstance(given, pd.Series) and _is_by_area(given, areas, categories):
        effects = amounts(given, areas, name, "the sampled areas", extra=True)[:, None]
    else:
        effects = amounts(given, categories, name, "the categories")
    effects = np.broadcast_to(effects, shape).copy()
    if not effects.all():
        raise ValueError(
            f"design_effects is 0 in {few(areas[~effects.all(axis=1)])}. Each must be above 0: "
            "smooth them, or give one for each category."
        )
    return effects


def _is_by_area(given: pd.Series, areas: pd.Index, categories: pd.Index) -> bool:
    labels = plain_index(given.index)
    found = match_labels(labels, categories, "design_effects", "the categories")
    if (found >= 0).all():
        return False
    return bool((match_labels(areas, labels, "the survey", "design_effects") >= 0).any())


def _covariances(given: Any, areas: pd.Index, categories: pd.Index) -> Floats:
    name, width = "sampling_cov", len(categories)
    if isinstance(given, pd.DataFrame) and given.index.nlevels >= 2:
        levels = list(range(given.index.nlevels - 1))
        by_area = given.groupby(level=levels if len(levels) > 1 else 0, observed=True)
        given = {area: part.droplevel(levels) for area, part in by_area}
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{name} must map each sampled area to its {width} x {width} matrix, or be a "
            "DataFrame indexed by area and category, with a column for each category."
        )
    parts = list(given.values())
    found = positions(areas, pd.Index(list(given)), name, "the sampled areas", extra=True)
    matrices = np.array([_matrix(parts[i], categories) for i in found])
    scale = np.abs(matrices).max(axis=(1, 2))
    lopsided = np.abs(matrices - matrices.swapaxes(1, 2)) + np.abs(matrices.sum(axis=2))[..., None]
    invalid = ~(lopsided.max(axis=(1, 2)) <= 0.01 * scale) | (scale > 0.5)
    if invalid.any():
        raise ValueError(
            f"{name} of {few(areas[invalid])} is no covariance of proportions, which is finite "
            "and symmetric, with rows that sum to 0. For counts, divide by the squared total; "
            "with variances alone, pass design_effects."
        )
    matrices = centred(centred(matrices + matrices.swapaxes(1, 2)).swapaxes(1, 2)) / 2
    values = np.linalg.eigvalsh(matrices)
    if (singular := values[:, 1] <= 1e-10 * values[:, -1]).any():
        raise ValueError(
            f"{name} of {few(areas[singular])} gives some category no variance, as an empty cell "
            "or too few clusters do. Smooth the matrices, or pass design_effects."
        )
    return matrices


def _matrix(given: Any, categories: pd.Index) -> Floats:
    if isinstance(given, pd.DataFrame):
        at = (positions(categories, axis, "sampling_cov", "the categories") for axis in given.axes)
        return given.to_numpy(dtype=float)[np.ix_(*at)]
    if np.shape(given) != (len(categories),) * 2:
        raise ValueError(
            f"sampling_cov has a matrix of shape {np.shape(given)}. Each needs a row and a "
            f"column for each of {few(categories)}."
        )
    return np.asarray(given, dtype=float)
