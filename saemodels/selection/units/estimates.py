"""Estimates of any indicator from the chosen model, with errors that allow for the choice.

The full model's error does not depend on the choice, and is uncorrelated with the distance between
the two models' estimates. So the square of that distance is added to the full model's MSPE.
"""

import inspect
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saemodels.base.results import RegressionResults, Results, predictor_of
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.interval_levels import offer_levels, offer_normal
from saemodels.prediction.request import Prediction, Request
from saemodels.prediction.steps import read_steps
from saemodels.selection.predictor import ALLOWED_FOR, METHOD
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import silenced
from saemodels.tools.workers import Run

_SHARED = tuple(inspect.signature(Results.get_prediction).parameters)
_OF_THE_STEPS = ("steps", "repeat_steps")


def after_selection(
    best: RegressionResults, full: RegressionResults, exog: object, options: dict[str, Any]
) -> AreaEstimates:
    """``options`` are those of the models' ``get_prediction``."""
    if options.get("mspe", "auto") is None:
        raise ValueError("mspe=None leaves nothing to allow for. Use best.predict().")
    steps, repeat_steps = read_steps(options.get("steps")), options.get("repeat_steps", True)
    by, size, total = options.get("by"), options.get("size"), options.get("total", False)
    # With one seed, simulated indicators share their draws, which then cancel in the distance.
    run = Run.from_options(2, options.get("rng"), options.get("n_jobs", 1), options.get("progress"))
    unadjusted = {name: value for name, value in options.items() if name not in _OF_THE_STEPS}
    reference = full.get_prediction(exog, **unadjusted | {"rng": run.seed})
    own = {name: value for name, value in options.items() if name not in _SHARED}
    request = Request(None, None, options["alpha"], steps, repeat_steps, by, size, total)
    if steps:
        # A step may ask for the chosen model's own MSPE.
        reps = options.get("reps") or reference.settings.get("reps")
        predictor = predictor_of(best, exog, **own)
        run = Run(reps or predictor.default_reps, run.seed, run.n_jobs, run.progress)
        prediction = Prediction(predictor, request, run)
        chosen = prediction.estimates(best)
    else:
        # The full model has given the same warnings.
        with silenced():
            prediction = Prediction(predictor_of(best, exog, **own), request, run)
            chosen = prediction.estimates(best)
    return _Widening(chosen, reference, _bounds(prediction), repeat_steps).estimates()


def _bounds(prediction: Prediction) -> Floats:
    """The least and the greatest possible value of each row."""
    cells, shape = prediction.predictor.cells, prediction.pipeline.published.shape
    bounds = cells.clip(np.array([np.full(shape, -np.inf), np.full(shape, np.inf)]))
    if prediction.multiplier is not None:
        bounds = bounds * np.where(np.isfinite(bounds), prediction.multiplier, 1)
    return bounds.reshape(2, -1)


class _Widening:
    """The full model's MSPE and intervals, moved to the chosen model's estimates and widened."""

    def __init__(
        self, chosen: AreaEstimates, full: AreaEstimates, bounds: Floats, repeat_steps: bool
    ) -> None:
        self.chosen, self.full, self.bounds = chosen, full, bounds
        self.table: pd.DataFrame = chosen.summary_frame()
        reference = full.summary_frame().loc[self.table.index]
        judged = "estimate" if repeat_steps or "unadjusted" not in self.table else "unadjusted"
        self.centre, self.full_centre = (
            column.to_numpy() for column in (self.table[judged], reference["estimate"])
        )
        self.full_mspe = reference["mspe"].to_numpy()
        self.mspe = self.full_mspe + (self.centre - self.full_centre) ** 2

    def ends(self, alpha: float | None) -> tuple[Floats, Floats]:
        ends = self.full.conf_int(alpha).loc[self.table.index].to_numpy().T
        known = self.full_mspe > 0
        stretch = np.sqrt(self.mspe / np.where(known, self.full_mspe, np.inf))
        moved = self.centre + stretch * (ends - self.full_centre)
        # An end that was cut at a bound does not say how far it reached.
        lower, upper = np.clip(np.where(ends == self.bounds, ends, moved), *self.bounds)
        return lower, upper

    def estimates(self) -> AreaEstimates:
        chosen, full, table = self.chosen, self.full, self.table.assign(mspe=self.mspe)
        alpha, normal = full.settings["alpha"], full.normal_bounds is not None
        if normal:
            reach = -special.ndtri(alpha / 2) * np.sqrt(self.mspe)
            lower, upper = np.clip(self.centre + np.array([-reach, reach]), *self.bounds)
        else:
            lower, upper = self.ends(None)
        table = table.assign(lower=lower, upper=upper)
        if "outside" in table:
            slack = 1e-12 * table["estimate"].abs()
            table["outside"] = (table.estimate < lower - slack) | (table.estimate > upper + slack)
        settings = chosen.settings | full.settings | {"mspe": METHOD}
        settings["full_mspe"] = full.settings["mspe"]
        notes = dict.fromkeys([ALLOWED_FOR, *chosen.notes, *full.notes])
        found = AreaEstimates(table, notes=notes, settings=settings, area_levels=chosen.area_levels)
        found.results, found.adjustments = chosen.results, chosen.adjustments
        found.respondents = chosen.respondents
        if settings["interval"] is not None and not (normal and offer_normal(found, self.bounds)):
            found.other_intervals = {a: np.array(self.ends(a)) for a in full.other_intervals}
            offer_levels(found, self.ends, quick=normal)
        return found
