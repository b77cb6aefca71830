"""Groups and sums of a panel's estimates, which keep the dates apart."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.area.blocks.predictor import BlockPredictor, FittedCells
from saemodels.area.blocks.temporal.panel import PanelModel, dated_labels
from saemodels.intake.columns import describe, is_missing
from saemodels.intake.compound import part_names
from saemodels.intake.kinds import PerArea
from saemodels.intake.labels import locate_labels, sorted_labels, unique_labels
from saemodels.prediction.predictor import Grouping
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import count, few


class TemporalPredictor(BlockPredictor):
    """A group, for ``by=`` and for a benchmark, is a group at one date."""

    model: PanelModel

    def __init__(self, fitted: FittedCells, exog: object, backtransform: str) -> None:
        super().__init__(fitted, exog, backtransform)
        model = self.model
        self.report.settings["time"] = model._time_name
        self.unit_codes, self.date_codes = model.unit_codes[self.rows], model.date_codes[self.rows]
        whole = np.bincount(model.date_codes)[self.date_codes]
        if exog is not None and (np.bincount(self.date_codes)[self.date_codes] == whole).all():
            self.incomplete = None

    def area_values(self, option: PerArea, name: str) -> pd.Series:
        """As for any model, and values by area alone hold at every date."""
        units = self.model.units
        given = pd.Series(option) if isinstance(option, Mapping) else option
        if isinstance(given, pd.Series) and given.index.nlevels == len(part_names(units)):
            of_rows = self.area_data is not None and self.area_data.index.isin(given.index).all()
            unnamed = (
                given.index.name is None and len(given) < len(self.model.areas) and not of_rows
            )
            named = units.name is not None and set(given.index.names) == set(part_names(units))
            if named or unnamed or isinstance(option, Mapping):
                labels = unique_labels(given.index, f"The index of {name}")
                used, codes = np.unique(self.unit_codes, return_inverse=True)
                found = locate_labels(units[used], labels, "the areas", name)
                return given.iloc[found[codes]].set_axis(self.cells.areas)
        return super().area_values(option, name)

    def _undated(self, by: PerArea | None) -> tuple[Ints, pd.Index | None]:
        """Each row's group, whatever its date. No labels if ``by`` names the date alone."""
        if by is None or self.means_all(by):
            return np.zeros(len(self.rows), dtype=np.intp), None
        groups, what = self.area_values(by, "by"), describe(by, "by")
        if (gaps := is_missing(groups)).any():
            raise ValueError(
                f"{what} is missing for {few(self.cells.areas[gaps])}. Give every row its group."
            )
        codes, labels = sorted_labels(groups, what)
        names = part_names(labels)
        kept = [at for at, name in enumerate(names) if name != self.model._time_name]
        if not kept:
            return 0 * codes, None
        if len(kept) < len(names):
            parts = pd.MultiIndex.from_tuples(labels.tolist(), names=names)
            merged, labels = sorted_labels(parts.droplevel(self.model._time_name), what)
            codes = merged[codes]
        return codes, labels.rename("group" if labels.name is None else labels.name)

    def grouping(self, by: PerArea | None, size: PerArea | None) -> Grouping:
        (codes, groups), dates = self._undated(by), self.model.dates
        pairs, codes = np.unique(codes * len(dates) + self.date_codes, return_inverse=True)
        if groups is None:
            labels = dates[pairs].rename(self.model._time_name)
        else:
            labels = dated_labels(groups, pairs // len(dates), dates, pairs % len(dates))
        sizes = self.sizes(size)
        totals = np.bincount(codes, sizes)
        if not totals.all():
            raise ValueError(f"size is 0 for all areas of {few(labels[totals == 0])}. Correct it.")
        present = np.bincount(self.unit_codes)[self.unit_codes]
        if len(short := np.unique(self.unit_codes[present < len(np.unique(self.date_codes))])):
            self.report.caution(
                f"Groups do not hold the same areas at every date, since rows are absent for "
                f"{few(self.model.units[short])}. Add those rows, with no direct estimate."
            )
        weights = sparse.csr_array((sizes / totals[codes], (codes, np.arange(len(codes)))))
        return Grouping(labels, codes, sizes, weights)

    def sums(
        self, weights: Floats, by: PerArea | None, size: PerArea | None, total: bool
    ) -> tuple[sparse.csr_array, pd.Index]:
        """Rows of weights on the dates, as weights on the cells for each area or group in turn."""
        dates, needed = self.model.dates, np.count_nonzero(weights, axis=0) > 0
        if len(absent := np.setdiff1d(np.flatnonzero(needed), self.date_codes)):
            raise ValueError(f"exog has no rows for {few(dates[absent])}. Add them.")
        used = needed[self.date_codes]
        whole = np.bincount(self.unit_codes, used) == needed.sum()
        if not whole.any():
            raise ValueError(f"No area has a row for each of {few(dates[needed])}. Add those rows.")
        if len(lacking := np.unique(self.unit_codes[~whole[self.unit_codes]])):
            self.report.caution(
                f"Left out: {count(len(lacking), 'area')} without a row for each of "
                f"{few(dates[needed])} ({few(self.model.units[lacking])}). To have them "
                "predicted, add those rows with no direct estimate."
            )
        rows = np.flatnonzero(used & whole[self.unit_codes])
        if by is None:
            if size is not None and not total:
                raise ValueError("size= goes with by= or total=True. Pass one, or leave it out.")
            codes, labels = self.unit_codes, self.model.units
            labels = labels.rename("area" if labels.name is None else labels.name)
        else:
            codes, labels = self._undated(by)
            labels = pd.Index(["all"], name="group") if labels is None else labels
        kept, codes = np.unique(codes[rows], return_inverse=True)
        shares = self.sizes(size)[rows] if total or by is not None else np.ones(len(rows))
        pair = codes * len(dates) + self.date_codes[rows]
        totals = np.bincount(pair, shares, len(kept) * len(dates))
        if not total:
            if (empty := (totals.reshape(len(kept), -1)[:, needed] == 0).any(axis=1)).any():
                raise ValueError(
                    f"{few(labels[kept][empty])} has no area, or a size of 0, at one of the dates "
                    f"{few(dates[needed])}. Check by= and size=."
                )
            shares = shares / totals[pair]
        shape = len(kept), len(self.rows)
        parts = [
            sparse.csr_array((shares * one[self.date_codes[rows]], (codes, rows)), shape)
            for one in weights
        ]
        stacked = sparse.csr_array(sparse.vstack(parts))
        stacked.eliminate_zeros()
        return stacked, labels[kept]
