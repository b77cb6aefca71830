"""Estimates of any indicator from the chosen model, with errors that allow for the choice.

The full model's error does not depend on the choice, and is uncorrelated with the distance between
the two models' estimates. So the square of that distance is added to the full model's MSPE.
"""

import contextlib
import dataclasses
import inspect
from typing import Any

import numpy as np
from scipy import special

from saemodels.base.results import RegressionResults, Results, predictor_of
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.interval_levels import offer_levels, offer_normal
from saemodels.prediction.request import Prediction, Request
from saemodels.prediction.steps import read_steps
from saemodels.selection.predictor import ALLOWED_FOR, METHOD
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import count, silenced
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
    unadjusted["rng"] = run.seed
    reference = full.get_prediction(exog, **unadjusted)
    own = {name: value for name, value in options.items() if name not in _SHARED}
    request = Request(None, None, options["alpha"], steps, repeat_steps, by, size, total)
    # Apart from those of the steps, the full model has given the same warnings.
    with contextlib.nullcontext() if steps else silenced():
        predictor = predictor_of(best, exog, **own)
        run = dataclasses.replace(run, reps=options.get("reps") or predictor.default_reps)
        prediction = Prediction(predictor, request, run)
        chosen = prediction.estimates(best)
    widening = _Widening(chosen, reference, repeat_steps)
    estimates = widening.estimates()

    def again(**changes: Any) -> AreaEstimates:
        return after_selection(best, full, exog, options | changes | {"mspe": "auto"})

    # Ranks need a bootstrap's errors, which an analytic MSPE has not drawn.
    if estimates.joint_errors is None:
        prediction.offer_levels(estimates, again)
    return estimates


class _Widening:
    """The full model's MSPE and intervals, moved to the chosen model's estimates and widened."""

    def __init__(self, chosen: AreaEstimates, full: AreaEstimates, repeat_steps: bool) -> None:
        assert chosen.value_bounds is not None
        self.chosen, self.full, self.bounds = chosen, full, chosen.value_bounds
        self.table, reference = chosen.summary_frame(), full.summary_frame()
        self.rows = reference.index.get_indexer(self.table.index)
        judged = "estimate" if repeat_steps or "unadjusted" not in self.table else "unadjusted"
        self.centre = self.table[judged].to_numpy()
        self.full_centre, self.full_mspe = reference[["estimate", "mspe"]].to_numpy()[self.rows].T
        self.mspe = self.full_mspe + (self.centre - self.full_centre) ** 2

    def moved(self, ends: Floats) -> Floats:
        """From the full model's lower and upper ends to the chosen model's."""
        ends = ends[:, self.rows]
        stretch = np.sqrt(self.mspe / np.where(self.full_mspe > 0, self.full_mspe, np.inf))
        moved = self.centre + stretch * (ends - self.full_centre)
        # An end that was cut at a bound does not say how far it reached.
        return np.clip(np.where(ends == self.bounds, ends, moved), *self.bounds)

    def ends(self, alpha: float) -> tuple[Floats, Floats]:
        if self.full.normal_bounds is None:
            lower, upper = self.moved(self.full.conf_int(alpha).to_numpy().T)
        else:
            reach = special.ndtri(1 - alpha / 2) * np.sqrt(self.mspe)
            lower, upper = np.clip(self.centre + np.array([-reach, reach]), *self.bounds)
        return lower, upper

    def estimates(self) -> AreaEstimates:
        chosen, full = self.chosen, self.full
        lower, upper = self.ends(full.settings["alpha"])
        table = self.table.assign(mspe=self.mspe, lower=lower, upper=upper)
        notes = [ALLOWED_FOR, *chosen.notes, *full.notes]
        if "outside" in table:
            slack = 1e-12 * table["estimate"].abs()
            table["outside"] = (table.estimate < lower - slack) | (table.estimate > upper + slack)
            if outside := int(table["outside"].sum()):
                flagged = f"{count(outside, 'estimate')}, flagged in 'outside'"
                notes.append(f"Outside its own interval: {flagged}.")
        settings = chosen.settings | full.settings | {"mspe": METHOD}
        settings["full_mspe"] = full.settings["mspe"]
        found = AreaEstimates(
            table, notes=dict.fromkeys(notes), settings=settings, area_levels=chosen.area_levels
        )
        for name in ("results", "adjustments", "respondents", "value_bounds", "population"):
            setattr(found, name, getattr(chosen, name))
        if full.joint_errors is not None:
            found.joint_errors = full.joint_errors[:, self.rows]
        for name in ("other_intervals", "traced_intervals", "bootstrap_intervals"):
            if by_alpha := getattr(full, name):
                setattr(found, name, {alpha: self.moved(ends) for alpha, ends in by_alpha.items()})
        normal = full.normal_bounds is not None
        if settings["interval"] is not None and not (normal and offer_normal(found, self.bounds)):
            offer_levels(found, self.ends, quick=normal)
        return found
