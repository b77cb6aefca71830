"""One request for estimates, MSPE and intervals, from a predictor to an `AreaEstimates`."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saemodels.intake.columns import column_names
from saemodels.intake.compound import expand_labels
from saemodels.intake.kinds import PerArea
from saemodels.prediction.comparisons import Found, offer_errors
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.interval_levels import USUAL_ALPHAS, offer_levels, offer_normal
from saemodels.prediction.joint import TRACING_ALPHAS
from saemodels.prediction.pipeline import Errors, Pipeline, default_mspe
from saemodels.prediction.predictor import Estimands, Grouping, Predictor
from saemodels.prediction.steps import Step
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import count, few, silenced, warn
from saemodels.tools.options import choose
from saemodels.tools.workers import Run

_BOOTSTRAPS = ("bootstrap", "bootstrap-corrected")
_PIVOT_INTERVALS = ("bootstrap", "bootstrap-shortest")
_KEPT_PIVOTS = 500
_IN_UNITS = (
    *("estimate", "lower", "upper", "direct", "direct_se"),
    *("unadjusted", "band_lower", "band_upper", "mc_se"),
)


@dataclass(frozen=True)
class Request:
    """The options of ``get_prediction`` that all models share."""

    mspe: str | None
    interval: str | None
    alpha: float
    steps: list[Step]
    repeat_steps: bool
    by: PerArea | None
    size: PerArea | None
    total: bool = False


class Prediction:
    """Carries out a request."""

    def __init__(self, predictor: Predictor, request: Request, run: Run) -> None:
        self.request, self.run = request, run
        predictor.run = run
        self.predictor, self.grouping = _grouped(predictor, request)
        self.predictor.run = run
        self.report = self.predictor.report
        self.multiplier = self._multiplier() if request.total else None
        self.mspe_method, self.interval_method = self._methods()
        self.pipeline = Pipeline(self.predictor, request.steps, self.grouping, run)
        # What the MSPE and the bootstrap intervals describe.
        self.judged = self.pipeline
        if request.steps and not request.repeat_steps:
            self.judged = Pipeline(self.predictor, [], self.grouping, run)
            self.report.note("MSPE and intervals describe the estimates before the steps.")
        self.pivots: Floats | None = None
        self.joint_errors: Floats | None = None

    def _multiplier(self) -> Floats | None:
        """What turns means and rates into totals and counts. None if they are that already."""
        cells = self.predictor.cells
        if cells.totals:
            return None
        _refuse_non_additive(
            cells, "{} is no mean over units, so it has no total. Ask for it in a call of its own."
        )
        if self.grouping is None:
            return self.predictor.sizes(self.request.size)[:, None]
        return np.bincount(self.grouping.codes, self.grouping.size).astype(float)[:, None]

    def _methods(self) -> tuple[str | None, str | None]:
        predictor, mspe, interval = self.predictor, self.request.mspe, self.request.interval
        if mspe is not None:
            mspe = choose("mspe", mspe, ("auto", *predictor.mspe_methods, *_BOOTSTRAPS))
        predictor.asked_mspe, automatic = mspe, mspe == "auto"
        if automatic:
            stepped = self.request.steps and self.request.repeat_steps
            mspe = predictor.default_bootstrap if stepped else default_mspe(predictor)
        if interval is not None:
            offered = ("auto", "normal", *_PIVOT_INTERVALS, *predictor.interval_methods)
            interval = choose("interval", interval, offered)
        if interval == "auto":
            resampled = (
                automatic and mspe in _BOOTSTRAPS and self.run.reps + 1 >= 2 / self.request.alpha
            )
            interval = predictor.default_resampled_interval if resampled else "normal"
        if interval == "normal" and mspe is None:
            interval = None
        for method in (mspe, interval):
            own = method in (*predictor.mspe_methods, *predictor.interval_methods)
            if method and own and (reason := predictor.why_not(method)):
                raise ValueError(f"{method!r} does not hold here: {reason}")
        if interval in predictor.interval_methods and self.grouping is not None:
            raise ValueError(
                f'{interval!r} intervals are for areas. With by=, use "normal" or "bootstrap".'
            )
        return mspe, interval

    @cached_property
    def _pivot_pipeline(self) -> Pipeline:
        predictor = self.predictor.for_pivots(self.run)
        if predictor is self.predictor:
            return self.judged
        return Pipeline(predictor, self.judged.steps, self.grouping, self.run)

    @cached_property
    def _errors(self) -> Errors:
        corrected = self.mspe_method == "bootstrap-corrected"
        if corrected and self.judged.point.working is None:
            raise ValueError('This model has no bias-corrected bootstrap. Use mspe="bootstrap".')
        shared = self.interval_method in _PIVOT_INTERVALS and self._pivot_pipeline is self.judged
        return self.judged.errors(pivots=shared, correction=corrected)

    @cached_property
    def _mspe(self) -> Floats:
        method, judged = self.mspe_method, self.judged
        if method is None:
            return np.full(judged.published.shape, np.nan)
        if method not in _BOOTSTRAPS:
            mspe = self.predictor.analytic_mspe(method, self.grouping, self.run)
            if not judged.steps:
                # Where there is no estimate, there is no error.
                return mspe + 0 * judged.published
            self.report.note(
                "To allow for the steps, the MSPE adds the square of the distance by which they "
                "moved each estimate."
            )
            return mspe + (judged.published - judged.combine(judged.point.estimate)[0]) ** 2
        mspe, correction = self._errors.mspe, self._errors.correction
        self.joint_errors = self._errors.joint
        if correction is None:
            return mspe
        # A downward correction is applied as a factor, so that the result stays above 0.
        relative = np.divide(correction, mspe, out=np.zeros_like(mspe), where=mspe > 0)
        return mspe * np.where(relative >= 0, 1 + relative, np.exp(np.minimum(relative, 0)))

    def _interval(self, mspe: Floats, alpha: float) -> tuple[Floats, Floats]:
        method, judged = self.interval_method, self.judged
        z, ends = special.ndtri(1 - alpha / 2), None
        if method is None:
            return (nothing := np.full(mspe.shape, np.nan)), nothing
        if method in _PIVOT_INTERVALS:
            shortest = method == "bootstrap-shortest"
            ends = self._pivot_pipeline.pivot_interval(self._sorted_pivots, alpha, shortest)
        elif method != "normal":
            if judged.steps:
                self.report.note(f"The {method} intervals take no account of the steps.")
            ends = self.predictor.interval(method, alpha, self.run)
        elif self.mspe_method in self.predictor.mspe_methods and not (
            judged.steps or self.grouping
        ):
            ends = self.predictor.normal_interval(str(self.mspe_method), z, self.run)
        lower, upper = ends or (judged.published + sign * z * np.sqrt(mspe) for sign in (-1, 1))
        return self._clip(lower), self._clip(upper)

    def _clip(self, values: Floats) -> Floats:
        cells = self.predictor.cells
        summed = cells.totals and self.grouping
        return values if summed else cells.clip(values)

    def _bounds(self) -> Floats:
        """The range of the published values, as (2, rows)."""
        bounds = np.empty((2, *self.pipeline.published.shape))
        bounds[:] = self._clip(np.array([[[-np.inf]], [[np.inf]]]))
        if self.multiplier is not None:
            with np.errstate(invalid="ignore"):
                bounds = np.where(self.multiplier > 0, bounds * self.multiplier, 0)
        return bounds.reshape(2, -1)

    def _traced_at(self, alpha: float) -> tuple[Floats, Floats]:
        lower, upper = self._pivot_pipeline.traced_interval(self._sorted_pivots, alpha)
        factor = 1 if self.multiplier is None else self.multiplier
        return self._clip(lower) * factor, self._clip(upper) * factor

    def _population(self) -> Floats | None:
        """Each published area's, where it is known. One number for all is a mere weight."""
        size, known = self.request.size, self.predictor.cells.size
        if size is not None and not isinstance(size, numbers.Number):
            known = self.predictor.sizes(size) if self.grouping is None else self.grouping.size
        if known is None or self.grouping is None:
            return known
        return np.bincount(self.grouping.codes, known).astype(float)

    def _interval_at(self, alpha: float) -> tuple[Floats, Floats] | None:
        """The published interval at another level, if the work already done gives it."""
        enough = self.interval_method in _PIVOT_INTERVALS and self.run.reps + 1 >= 2 / alpha
        if not (enough or self.interval_method == "normal"):
            return None
        lower, upper = self._interval(self._mspe, alpha)
        factor = 1 if self.multiplier is None else self.multiplier
        return lower * factor, upper * factor

    @cached_property
    def _sorted_pivots(self) -> Floats:
        pipeline = self._pivot_pipeline
        self.run.check_tails(self.request.alpha, self.report.caution)
        shared = pipeline is self.judged and self.mspe_method in _BOOTSTRAPS
        errors = self._errors if shared else pipeline.errors(pivots=True)
        pivots, self.joint_errors = errors.pivots, errors.joint
        assert pivots is not None
        kept = min(self.run.reps, _KEPT_PIVOTS)
        spaced = ((np.arange(kept) + 0.5) * self.run.reps / kept).astype(int)
        self.pivots = pivots[..., spaced].reshape(-1, kept).astype(np.float32)
        return pivots

    def estimates(self, results: object) -> AreaEstimates:
        """Compute and label everything."""
        cells, estimate = self.predictor.cells, self.pipeline.published
        areas = cells.areas if self.grouping is None else self.grouping.labels
        mspe = self._mspe
        lower, upper = self._interval(mspe, self.request.alpha)
        if self.mspe_method and not np.isfinite(mspe).all():
            unknown = ~np.isfinite(mspe).all(axis=1)
            self.report.caution(f"The MSPE is not finite for {few(areas[unknown])}.")
        values = {"estimate": estimate, "mspe": mspe, "lower": lower, "upper": upper}
        values |= self._direct()
        if self.request.steps:
            values["unadjusted"] = self.pipeline.combine(self.pipeline.point.estimate)[0]
            slack = 1e-12 * np.abs(estimate)
            values["outside"] = (estimate < lower - slack) | (estimate > upper + slack)
            if outside := int(values["outside"].sum()):
                self.report.note(
                    f"Outside its own interval: {count(outside, 'estimate')}, flagged in 'outside'."
                )
        if self.grouping is None:
            values |= self._band() | self.report.columns
        if self.multiplier is not None:
            values |= {k: values[k] * self.multiplier for k in _IN_UNITS if k in values}
            values["mspe"] = mspe * self.multiplier**2
        settings = self._settings()
        estimates = AreaEstimates._from_arrays(
            areas, cells.columns, values, self.report.notes, settings
        )
        estimates.results, estimates.pivots = results, self.pivots
        estimates.joint_errors, estimates.value_bounds = self.joint_errors, self._bounds()
        if self.joint_errors is None:
            offer_errors(estimates, self._own_errors)
        if (population := self._population()) is not None:
            estimates.population = np.repeat(population, cells.width).astype(float)
        if self.interval_method in _PIVOT_INTERVALS:
            alphas = [*TRACING_ALPHAS]
            if self.interval_method == "bootstrap-shortest":
                alphas += [*USUAL_ALPHAS, self.request.alpha]
            estimates.traced_intervals = {
                alpha: np.reshape(self._traced_at(alpha), (2, -1)) for alpha in alphas
            }
        estimates.adjustments = list(map(expand_labels, self._adjustments()))
        if (counts := self.predictor.respondents()) is not None:
            counts = counts if self.grouping is None else np.bincount(self.grouping.codes, counts)
            estimates.respondents = counts.astype(int).repeat(cells.width)
        return estimates

    def _own_errors(self) -> Floats | None:
        """A bootstrap's errors, where no caller says how to repeat the prediction."""
        run = replace(self.run, reps=self.predictor.default_reps, seed=0)
        with silenced():
            pipeline = Pipeline(
                self.predictor.for_pivots(run), self.judged.steps, self.grouping, run
            )
            return pipeline.errors(pivots=True).joint

    def offer_levels(self, estimates: AreaEstimates, again: Callable[..., AreaEstimates]) -> None:
        """Let the estimates give other intervals and ranks, by calling ``again`` if need be."""
        run, method, published = self.run, self.interval_method, estimates._columns["estimate"]
        # A seed that nothing used is not recorded, so the ranks must not depend on it.
        same = vars(self.request) | {"rng": run.seed if "rng" in estimates.settings else 0}

        # A family may treat "auto" apart, so it stays where it means one method at every level.
        fixed = method == "normal" == self.predictor.default_resampled_interval
        asked = self.request.interval if fixed else method

        def repeated(**changes: object) -> AreaEstimates:
            with silenced():
                return again(**same | changes)

        def unchanged(other: AreaEstimates, what: str, remedy: str) -> AreaEstimates:
            if not np.array_equal(other._columns["estimate"], published, equal_nan=True):
                raise ValueError(
                    f"The data have changed since these estimates were made, so their {what} "
                    f"cannot be repeated. Call get_prediction({remedy})."
                )
            return other

        def errors() -> Found:
            try:
                other = repeated(mspe=None, interval="bootstrap")
            except (ValueError, NotImplementedError):
                # The fit has lost its data, or has no bootstrap. The estimates say what follows.
                return None, None
            return unchanged(other, "errors", "").joint_errors, other._intervals_by_level()

        def ends(alpha: float) -> tuple[Floats, Floats]:
            if str(method).startswith("bootstrap"):
                run.check_tails(alpha, warn)
            other = repeated(interval=asked, alpha=alpha)
            columns = unchanged(other, "intervals", f"alpha={alpha}")._columns
            return columns["lower"], columns["upper"]

        estimates._find_errors = errors if self.joint_errors is None else None
        if method is None or (method == "normal" and offer_normal(estimates, self._bounds())):
            return
        estimates.other_intervals = estimates._tabulate(self._interval_at)
        if method == "normal" and self.mspe_method in _BOOTSTRAPS:
            estimates.traced_intervals = estimates._tabulate(self._interval_at, TRACING_ALPHAS)
        offer_levels(estimates, ends, quick=False)

    def _direct(self) -> dict[str, Floats | Bools]:
        point, in_sample = self.pipeline.point, self.predictor.cells.in_sample[:, None]
        direct, error = (
            np.full(point.estimate.shape, np.nan if values is None else values, dtype=float)[0]
            for values in (point.direct, point.direct_se)
        )
        if self.grouping is not None:
            combine, known = self.grouping.combine, ~np.isnan(direct)
            size = self.grouping.size[:, None] if self.predictor.cells.totals else 1.0
            with np.errstate(invalid="ignore", divide="ignore"):
                share = combine(known * size) / combine(np.ones(known.shape) * size)
                direct = combine(np.where(known, direct, 0)) / share
                error = np.sqrt(combine(np.where(known, error, 0) ** 2, power=2)) / share
            direct, error = self.predictor.group_direct(self.grouping) or (direct, error)
            in_sample = combine(in_sample.astype(float)) > 0
        return {"direct": direct, "direct_se": error, "in_sample": in_sample}

    def _band(self) -> dict[str, Floats]:
        for memos in self.pipeline.memos:
            if all("band" in memo for memo in memos):
                low, high = np.stack([memo["band"] for memo in memos], axis=-1)
                return {"band_lower": low, "band_upper": high}
        return {}

    def _adjustments(self) -> list[pd.DataFrame]:
        columns, tables = self.predictor.cells.columns, []
        for memos in self.pipeline.memos:
            parts = {i: memo["report"] for i, memo in enumerate(memos) if "report" in memo}
            if columns is None or not parts:
                tables.append(parts.get(0, pd.DataFrame()))
            else:
                table = pd.concat(parts.values(), keys=columns[list(parts)])
                tables.append(table.reorder_levels([*range(1, table.index.nlevels), 0]))
        return tables

    def _settings(self) -> dict[str, Any]:
        request, predictor = self.request, self.predictor
        settings: dict[str, Any] = {
            "mspe": self.mspe_method,
            "interval": self.interval_method,
            "alpha": request.alpha,
        }
        if request.steps:
            settings |= {
                "steps": [repr(s) for s in request.steps],
                "repeat_steps": request.repeat_steps,
            }
        for name, option in (("by", request.by), ("size", request.size)):
            if option is not None:
                settings[name] = ", ".join(column_names(option) or ["given"])
        if request.total:
            settings["total"] = True
        resampled = self.mspe_method in _BOOTSTRAPS or self.interval_method in _PIVOT_INTERVALS
        if resampled:
            settings["reps"] = self.run.reps
        if resampled or predictor.random or request.steps:
            settings["rng"] = self.run.seed
        return settings | self.report.settings


def _grouped(predictor: Predictor, request: Request) -> tuple[Predictor, Grouping | None]:
    if request.by is None:
        return predictor, None
    # Steps act on areas, so the groups must then be built from the areas.
    if not request.steps and (own := predictor.grouped(request.by, request.size)) is not None:
        return own, None
    _refuse_non_additive(
        predictor.cells,
        "A group's {} is no mean of its areas' values. Ask for it apart, with by= naming a "
        "census column, and without steps or size.",
    )
    predictor.aggregated = True
    return predictor, predictor.grouping(request.by, request.size)


def _refuse_non_additive(cells: Estimands, message: str) -> None:
    additive = np.broadcast_to(cells.additive, cells.width)
    if cells.columns is not None and not additive.all():
        raise ValueError(message.format(few(cells.columns[~additive])))
