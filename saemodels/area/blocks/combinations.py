"""Weighted sums of an area's estimates, such as a change or a mean of years, with their MSPE."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from saemodels.area.blocks.predictor import BlockPredictor
from saemodels.intake.columns import numeric
from saemodels.intake.compound import label_depth
from saemodels.intake.labels import locate_labels, unique_labels
from saemodels.prediction.comparisons import offer_errors
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.interval_levels import offer_normal
from saemodels.prediction.pipeline import Pipeline
from saemodels.prediction.predictor import Grouping
from saemodels.prediction.steps import Steps, read_steps
from saemodels.prediction.table import long_table
from saemodels.tools.arrays import Floats, Seed
from saemodels.tools.options import choose
from saemodels.tools.workers import Run


def read_weights(
    weights: Mapping[Hashable, float] | pd.Series, slots: pd.Index, noun: str
) -> Floats:
    """A weight for each date or response, 0 for those that are not named."""
    if not isinstance(weights, Mapping | pd.Series) or not len(weights):
        raise TypeError(f"weights must be a dict from {noun} to numbers, as {{{slots[-1]!r}: 1}}.")
    given = pd.Series(weights)
    values, found = numeric(given, "weights"), np.zeros(len(slots))
    if np.isnan(values).any() or not values.any():
        raise ValueError("weights needs a number in each entry, and one that is not 0.")
    labels = unique_labels(given.index, "The request")
    found[locate_labels(labels, slots, "the request", f"the list of {noun}")] = values
    return found


class _CellSums(Grouping):
    """Weights on all cells, so that a sum may run over columns too."""

    def combine(self, values: Floats, power: int = 1) -> Floats:
        return super().combine(values.reshape(*values.shape[:-2], -1, 1), power)


class Combiner:
    """Weighted sums of one predictor's estimates, after its steps."""

    def __init__(
        self,
        predictor: BlockPredictor,
        *,
        mspe: str = "auto",
        steps: Steps = None,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> None:
        self.predictor, self.steps = predictor, read_steps(steps)
        self.method = choose("mspe", mspe, ("auto", "prasad-rao", "bootstrap"))
        if self.method == "auto":
            self.method = "bootstrap" if self.steps else "prasad-rao"
        reps = predictor.default_reps if reps is None else reps
        predictor.run = self.run = Run.from_options(reps, rng, n_jobs, progress)

    def columns(self, weights: sparse.csr_array) -> dict[str, Any]:
        """The columns of an `AreaEstimates`, but for the intervals."""
        predictor, pipeline = self.predictor, self._pipeline(weights, self.run)
        estimate, point = pipeline.published[:, 0], pipeline.point
        if self.method == "bootstrap":
            mspe = pipeline.errors().mspe[:, 0]
        else:
            shift = estimate - weights @ point.estimate.ravel()
            mspe = predictor.combined_mspe(weights) + shift**2
        columns = {"estimate": estimate, "mspe": mspe}
        columns["in_sample"] = abs(weights) @ predictor.report.columns["in_sample"].ravel() > 0
        if point.direct is not None:
            columns["direct"] = direct = weights @ point.direct.ravel()
            errors = predictor.combined_direct_se(weights)
            columns["direct_se"] = np.where(np.isnan(direct), np.nan, errors)
        return columns

    def estimates(
        self, columns: dict[str, Any], labels: pd.Index, alpha: float, bounds: Floats | None = None
    ) -> AreaEstimates:
        """Label `columns`, and add normal intervals, within bounds of shape (2, rows)."""
        if bounds is None:
            bounds = np.outer([-np.inf, np.inf], np.ones(len(labels)))
        reach = special.ndtri(1 - alpha / 2) * np.sqrt(columns["mspe"])
        lower, upper = np.clip(columns["estimate"] + np.array([-reach, reach]), *bounds)
        values = {k: v[:, None] for k, v in (columns | {"lower": lower, "upper": upper}).items()}
        report = self.predictor.report
        settings: dict[str, Any] = {"mspe": self.method, "interval": "normal", "alpha": alpha}
        if self.steps:
            settings["steps"] = [repr(step) for step in self.steps]
        if self.method == "bootstrap":
            settings |= {"reps": self.run.reps, "rng": self.run.seed}
        estimates = AreaEstimates(
            long_table(labels, None, values),
            notes=dict.fromkeys([*report.notes, *self.predictor.model.notes]),
            settings=settings | {k: v for k, v in report.settings.items() if k != "time"},
            area_levels=label_depth(labels),
        )
        offer_normal(estimates, bounds)
        return estimates

    def contrast(
        self,
        weights: sparse.csr_array,
        labels: pd.Index,
        alpha: float,
        by_slot: pd.Series,
        total: bool,
    ) -> AreaEstimates:
        """The estimates of sums that give each date or response its weight in ``by_slot``."""
        estimates = self.estimates(self.columns(weights), labels, alpha, self._reach(weights))
        used = by_slot[by_slot != 0].items()
        estimates.settings["weights"] = ", ".join(f"{k}: {weight:.4g}" for k, weight in used)
        estimates.settings |= {"total": True} if total else {}
        # A seed that nothing used is not recorded, so the ranks must not depend on it.
        run = self.run if self.method == "bootstrap" else replace(self.run, seed=0)
        offer_errors(estimates, lambda: self._pipeline(weights, run).errors().joint)
        return estimates

    def _pipeline(self, weights: sparse.csr_array, run: Run) -> Pipeline:
        count, cells = weights.shape
        sums = _CellSums(pd.RangeIndex(count), np.zeros(cells, int), np.ones(cells), weights)
        return Pipeline(self.predictor, self.steps, sums, run)

    def _reach(self, weights: sparse.csr_array) -> Floats:
        """The least and the greatest value that each sum can take."""
        cells = self.predictor.cells
        low, high = (np.tile(bound, len(cells.areas)) for bound in (cells.lower, cells.upper))
        adds, subtracts = weights.multiply(weights > 0), weights.multiply(weights < 0)
        return np.array([adds @ low + subtracts @ high, adds @ high + subtracts @ low])
