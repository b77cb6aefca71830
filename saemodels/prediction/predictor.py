"""What a model family gives the shared prediction pipeline.

Values are arrays of shape (replicates, areas, columns), where a column is an indicator or a
category. The real data are one replicate.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.intake.columns import (
    column,
    column_names,
    describe,
    empty_rows,
    has_column,
    is_missing,
    numeric,
    per_row,
)
from saemodels.intake.compound import expand_labels, part_names
from saemodels.intake.kinds import PerArea
from saemodels.intake.labels import locate_labels, match_labels, sorted_labels, unique_labels
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import few, warn
from saemodels.tools.workers import Run


@dataclass(frozen=True)
class Estimands:
    """What is estimated. ``columns`` is None where each area has one value.

    ``lower``, ``upper`` and ``additive`` are one value, or one for each column. A column is
    additive if a group's value is the size-weighted mean of its areas', or with ``totals`` their
    sum. ``size`` is the default for those weights. ``known`` marks the areas that were enumerated,
    which no step moves.
    """

    areas: pd.Index
    columns: pd.Index | None
    in_sample: Bools
    lower: Any = -np.inf
    upper: Any = np.inf
    additive: Any = True
    size: Floats | None = None
    totals: bool = False
    known: Bools | None = None

    @property
    def width(self) -> int:
        return 1 if self.columns is None else len(self.columns)

    def clip(self, values: Floats) -> Floats:
        return np.minimum(np.maximum(values, self.lower), self.upper)


def _unchanged(values: Floats) -> Floats:
    return values


@dataclass(frozen=True)
class WorkingScale:
    """The same draws on a scale where (truth - centre) / spread is nearly a pivot.

    ``spread`` is the root of the leading term of the MSPE. Limited translation uses ``direct``
    and ``direct_se`` where they are given.
    """

    centre: Floats
    spread: Floats
    truth: Floats | None = None
    direct: Floats | None = None
    direct_se: Floats | None = None
    forward: Callable[[Floats], Floats] = _unchanged
    inverse: Callable[[Floats], Floats] = _unchanged
    #: Whether ``spread`` is known only up to a factor for each cell.
    relative: bool = False

    def interval(self, centre: Floats, below: Floats, above: Floats) -> tuple[Floats, Floats]:
        """Offsets from a centre, on the user's scale.

        A centre outside the admissible range is first moved to its edge, as the estimate is, so
        that truncation cannot leave an interval of no length.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            edge = self.forward(self.inverse(centre))
            moved = np.isfinite(edge) & (np.abs(edge - centre) > 1e-6 * (above - below))
        ends = [self.inverse(np.where(moved, edge, centre) + offset) for offset in (below, above)]
        return np.minimum(*ends), np.maximum(*ends)


@dataclass(frozen=True)
class Draws:
    """A block of replicates on the user's scale. The real data have no ``truth``.

    ``direct`` is NaN in unsampled areas, and in a replicate is unbiased for ``truth``.
    Replicates without a ``direct_se`` take the real data's. ``reweighted`` has the direct estimates
    under each `Weighting` that was asked for, by name.
    """

    estimate: Floats
    truth: Floats | None = None
    direct: Floats | None = None
    direct_se: Floats | None = None
    working: WorkingScale | None = None
    reweighted: Mapping[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class Weighting:
    """A way in which the survey estimates a group: as a weighted mean of its areas' estimates.

    ``direct`` holds those, as (1, areas, columns), where they are not the usual ones. ``usual``
    says that a user is likely to have weighted so.
    """

    name: str
    by_area: Floats
    usual: bool
    direct: Floats | None = None


@dataclass(frozen=True)
class Grouping:
    """Areas in groups. ``weights`` is a sparse (groups, areas) matrix that aggregates them."""

    labels: pd.Index
    codes: Any
    size: Floats
    weights: sparse.csr_array

    def combine(self, values: Floats, power: int = 1) -> Floats:
        """Aggregate the areas of (..., areas, columns), with the weights to a power."""
        moved = np.moveaxis(values, -2, 0)
        weights = self.weights if power == 1 else self.weights.power(power)
        combined = weights @ moved.reshape(len(moved), -1)
        return np.moveaxis(combined.reshape(-1, *moved.shape[1:]), 0, -2)


@dataclass
class Report:
    """What a prediction says about itself.

    ``columns`` become columns of the summary frame, each broadcast to (areas, columns).
    """

    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Any] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def caution(self, text: str) -> None:
        """Warn, and keep the warning with the estimates."""
        if text not in self.notes:
            warn(text)
        self.note(text)


class Predictor:
    """One request for estimates from one fit.

    A family supplies `cells`, `point` and `replicates`. The bootstrap MSPE, normal and bootstrap
    intervals, steps and aggregation then come from the pipeline.
    """

    cells: Estimands
    default_reps = 500
    #: What ``mspe="auto"`` means where no analytic MSPE holds.
    default_bootstrap = "bootstrap"
    #: Whether `point` itself draws random numbers, so that the seed is worth recording.
    random = False
    #: The family's own methods. The first MSPE is the default, where it holds.
    mspe_methods: tuple[str, ...] = ()
    interval_methods: tuple[str, ...] = ()
    #: What ``interval="auto"`` means where the MSPE falls back on the bootstrap.
    default_resampled_interval = "normal"
    #: Why the areas may be only part of the population that a benchmark's targets describe.
    incomplete: str | None = None
    #: Set by the pipeline when it will aggregate the areas, for `why_not` to consider.
    aggregated = False
    #: Set by the pipeline: the MSPE method that the user named, "auto", or None if none is wanted.
    asked_mspe: str | None = None
    #: Set by the pipeline, for work that must be done before `point` is asked for.
    run = Run(reps=2, seed=0)
    #: One row for each area, in which ``by`` and ``size`` may name columns.
    area_data: pd.DataFrame | None = None

    def __init__(self) -> None:
        self.report = Report()

    def point(self, run: Run) -> Draws:
        """The estimates from the real data, with the direct ones."""
        raise NotImplementedError

    def replicates(self, run: Run, direct: bool) -> Iterator[Draws]:
        """Blocks of ``run.reps`` replicates in all, with direct estimates if ``direct``."""
        raise NotImplementedError

    def why_not(self, method: str) -> str | None:
        """Why one of the family's own MSPE or interval methods does not hold here, if so."""
        return None

    def analytic_mspe(self, method: str, grouping: Grouping | None, run: Run) -> Floats:
        """One of `mspe_methods`, as (areas or groups, columns)."""
        raise NotImplementedError

    def interval(self, method: str, alpha: float, run: Run) -> tuple[Floats, Floats]:
        """One of `interval_methods`, as two arrays of (areas, columns)."""
        raise NotImplementedError

    def normal_interval(self, mspe_method: str, z: float, run: Run) -> tuple[Floats, Floats] | None:
        """A better normal interval for unadjusted area estimates than estimate +- z root MSPE."""
        return None

    def for_pivots(self, run: Run) -> "Predictor":
        """The predictor that bootstrap intervals are built on."""
        return self

    def grouped(self, by: PerArea | None, size: PerArea | None) -> "Predictor | None":
        """A predictor of the groups themselves, where that beats aggregating the areas."""
        return None

    def weightings(self) -> Iterator[Weighting]:
        """How the survey may have estimated groups, the likeliest first."""
        data = self.area_data
        names = [] if data is None else [k for k, v in data.dtypes.items() if v.kind in "iuf"]
        for name in sorted(names, key=lambda name: name != "sum_weights"):
            if names.count(name) == 1:
                weights = self.area_column(name).to_numpy(float, na_value=np.nan)
                weights = np.where(self.cells.in_sample, weights, 0)
                if (np.isfinite(weights) & (weights >= 0)).all():
                    yield Weighting(f"the column {name!r}", weights, name == "sum_weights")

    def reweight(self, weighting: Weighting) -> None:
        """Have replicates hold their direct estimates under a weighting that has its own."""
        raise NotImplementedError

    def group_direct(self, grouping: Grouping) -> tuple[Floats, Floats] | None:
        """Groups' direct estimates and standard errors, where the survey's records give them."""
        return None

    def respondents(self) -> Ints | None:
        """The records behind each area's direct estimate, where the family knows them."""
        return None

    def has_column(self, name: str) -> bool:
        """Whether ``by`` can name this column."""
        return self.area_data is not None and has_column(self.area_data, name)

    def area_column(self, name: str) -> pd.Series:
        """A named column, in the order of the areas."""
        if name in part_names(areas := self.cells.areas) and not self.has_column(name):
            return expand_labels(areas).get_level_values(name).to_series(index=areas)
        if self.area_data is None:
            raise ValueError(
                f"There are no area data here in which to find {name!r}. "
                "Pass a Series indexed by area."
            )
        return column(self.area_data, name, "the area data")

    def area_values(self, option: PerArea, name: str) -> pd.Series:
        """One value for each area, from a column name, a Series by area, an array or a number."""
        areas = self.cells.areas
        if names := column_names(option, pd.DataFrame(index=areas)):
            parts = pd.DataFrame({key: self.area_column(key).array for key in names}, areas)
            return column(parts, names, "the area data")
        if isinstance(option, Mapping):
            option = pd.Series(option).rename_axis(part_names(areas))
        if not isinstance(option, pd.Series):
            return per_row(option, pd.DataFrame(index=areas), name, "the list of areas")
        if (in_rows := self.by_rows(option, name)) is not None:
            return in_rows
        option = option[~(empty_rows(option.to_frame()) & option.index.isna())]
        labels = unique_labels(option.index, f"The index of {name}")
        return option.iloc[locate_labels(areas, labels, "the areas", name)].set_axis(areas)

    def by_rows(self, values: pd.Series, name: str) -> pd.Series | None:
        """The values by area of a Series that is indexed like the area data's rows, or None."""
        data, areas, index = self.area_data, self.cells.areas, values.index
        if data is None or index.name != data.index.name or index.name == areas.name:
            return None
        if not index.equals(data.index):
            if not (index.is_unique and data.index.isin(index).all()):
                return None
            values = values.loc[data.index]
        known = values.name in data.columns and values.equals(data[values.name])
        if not known and index.is_unique:
            found = match_labels(areas, index, "the areas", name)
            possible = (found >= 0).all() if index.equals(data.index) else (found >= 0).any()
            if possible and not ((found >= 0).all() and index[found].equals(data.index)):
                raise ValueError(
                    f"The index of {name} fits both the rows of the data and the areas' labels. "
                    f"Pass a column name, or name the index {areas.name!r} if it holds areas."
                )
        return values.set_axis(areas)

    def means_all(self, by: PerArea | None) -> bool:
        """Whether ``by`` asks for the whole country. A column of that name comes first."""
        return isinstance(by, str) and by.casefold() == "all" and not self.has_column(by)

    def grouping(self, by: PerArea | None, size: PerArea | None) -> Grouping:
        """Group the areas. ``by=None`` or "all" makes one group of all."""
        areas = self.cells.areas
        codes: Ints
        if by is None or self.means_all(by):
            codes, labels = np.zeros(len(areas), dtype=np.intp), pd.Index(["all"], name="group")
        else:
            groups = self.area_values(by, "by")
            if is_missing(groups).any():
                raise ValueError(
                    f"{describe(by, 'by')} is missing for areas {few(areas[is_missing(groups)])}. "
                    "Give every area its group."
                )
            codes, labels = sorted_labels(groups, describe(by, "by"))
            labels = labels.rename("group" if labels.name is None else labels.name)
        sizes = self.sizes(size)
        totals = np.bincount(codes, sizes)
        if not totals.all():
            raise ValueError(f"size is 0 for all areas of {few(labels[totals == 0])}. Correct it.")
        shares = np.ones(len(areas)) if self.cells.totals else sizes / totals[codes]
        weights = sparse.csr_array((shares, (codes, np.arange(len(areas)))))
        return Grouping(labels, codes, sizes, weights)

    def sizes(self, size: PerArea | None) -> Floats:
        """The areas' populations."""
        if size is None:
            if self.cells.size is None:
                raise ValueError(
                    "Groups and totals need the areas' population sizes. Pass size=, as a column "
                    "of the area data or a Series by area; size=1 weights the areas equally."
                )
            return self.cells.size
        sizes = numeric(self.area_values(size, "size"), describe(size, "size"))
        invalid = ~(sizes >= 0)
        if invalid.any():
            raise ValueError(
                f"{describe(size, 'size')} is missing or negative for areas "
                f"{few(self.cells.areas[invalid])}. Give every area its population size."
            )
        return sizes
