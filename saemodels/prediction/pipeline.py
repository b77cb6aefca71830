"""Steps and aggregation, applied alike to the real data and to every bootstrap replicate."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from saemodels.prediction.interval_levels import USUAL_ALPHAS
from saemodels.prediction.joint import normal_score
from saemodels.prediction.predictor import Draws, Grouping, Predictor, WorkingScale
from saemodels.prediction.steps import Step, StepContext
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.tools.workers import Run

# Families number their own random streams from 0.
_STEP_STREAM = 2**31
# How many replicates' errors stay with the estimates: more if the table is small.
_FEWEST_JOINT, _MOST_JOINT, _JOINT_VALUES = 200, 1000, 2**21


@dataclass(frozen=True)
class Errors:
    """What a bootstrap found, by (areas or groups, columns).

    ``correction`` estimates the MSPE's own bias. ``pivots`` has the replicates last, sorted.
    ``joint`` has the errors of the first replicates, as (replicates, rows): truth less estimate,
    as pivots if those were asked for. It is None if only pivots would do for comparing areas.
    """

    mspe: Floats
    correction: Floats | None
    pivots: Floats | None
    joint: Floats | None


def default_mspe(predictor: Predictor) -> str:
    """The family's first analytic MSPE if that holds, or else the bootstrap."""
    holding = (m for m in predictor.mspe_methods[:1] if not predictor.why_not(m))
    return next(holding, predictor.default_bootstrap)


class Pipeline:
    """A predictor, followed by steps and then by aggregation."""

    def __init__(
        self, predictor: Predictor, steps: list[Step], grouping: Grouping | None, run: Run
    ) -> None:
        self.predictor, self.steps, self.grouping, self.run = predictor, steps, grouping, run
        width = predictor.cells.width
        self.memos: list[list[dict[str, Any]]] = [[{} for _ in range(width)] for _ in steps]
        self.point = predictor.point(run)
        if self.point.direct is None and any(step.uses_direct for step in steps):
            raise ValueError(
                "These steps need direct estimates, and there are none: the model has no survey, "
                "or was saved with remove_data=True."
            )
        self.adjusted = self._adjust(self.point, 0)
        self.published = self.combine(self.adjusted)[0]

    def combine(self, values: Floats, power: int = 1) -> Floats:
        return values if self.grouping is None else self.grouping.combine(values, power)

    @cached_property
    def _unadjusted_mspe(self) -> Floats:
        method = default_mspe(self.predictor)
        if method in self.predictor.mspe_methods:
            return self.predictor.analytic_mspe(method, None, self.run)
        return Pipeline(self.predictor, [], None, self.run).errors().mspe

    def _adjust(self, draws: Draws, block: int) -> Floats:
        if not self.steps:
            return draws.estimate
        if draws.direct_se is None:
            draws = dataclasses.replace(draws, direct_se=self.point.direct_se)
        rng = self.run.stream(_STEP_STREAM, block)
        adjusted = draws.estimate.copy()
        for step, memos in zip(self.steps, self.memos, strict=True):
            for position, memo in enumerate(memos):
                context = StepContext(
                    self.predictor, draws, position, memo, rng, lambda: self._unadjusted_mspe
                )
                before = adjusted[..., position]
                after = np.asarray(step.apply(before.copy(), context), dtype=float)
                if after.shape != before.shape:
                    raise ValueError(f"The step {step!r} must return one value for each area.")
                lost = (np.isfinite(before) & ~np.isfinite(after)).any(axis=0)
                if lost.any():
                    raise ValueError(
                        f"The step {step!r} left no number for {few(context.areas[lost])}."
                    )
                adjusted[..., position] = np.where(context.known, before, after)
        return adjusted

    def _scale(self, draws: Draws, adjusted: Floats) -> WorkingScale:
        """The published values on the scale of the pivots."""
        scale = draws.working
        if scale is None or self.grouping is not None:
            truth = None if draws.truth is None else self.combine(draws.truth)
            return WorkingScale(self.combine(adjusted), np.ones(1), truth)
        if not self.steps:
            return scale
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = scale.forward(adjusted) - scale.forward(draws.estimate)
        # A step may put a value on a bound that the model's scale does not reach.
        return dataclasses.replace(
            scale, centre=scale.centre + np.where(np.isfinite(shift), shift, 0)
        )

    def errors(self, *, pivots: bool = False, correction: bool = False) -> Errors:
        """Run the bootstrap."""
        run, shape = self.run, self.published.shape
        if pivots:
            run.check_memory(self.published.size)
        kept = np.empty((*shape, run.reps)) if pivots else None
        squares = np.zeros(shape)
        sums = np.zeros((3, *self.point.estimate.shape[1:]))
        done, joint = 0, []
        wanted = min(max(_JOINT_VALUES // self.published.size, _FEWEST_JOINT), _MOST_JOINT)
        blocks = self.predictor.replicates(run, any(step.uses_direct for step in self.steps))
        for number, draws in enumerate(blocks, 1):
            assert draws.truth is not None
            adjusted = self._adjust(draws, number)
            error = self.combine(draws.truth - adjusted)
            squares += _sum_of_squares(error)
            if kept is not None:
                scale = self._scale(draws, adjusted)
                assert scale.truth is not None
                pivot = (scale.truth - scale.centre) / scale.spread
                kept[..., done : done + len(pivot)] = np.moveaxis(pivot, 0, -1)
            if done < wanted:
                shared = self._studentised(error, draws) if kept is None else pivot
                joint += [] if shared is None else [shared[: wanted - done].astype(np.float32)]
            if correction:
                assert draws.working is not None and draws.working.truth is not None
                sums[0] += _sum_of_squares(draws.estimate - draws.truth)
                sums[1] += _sum_of_squares(draws.working.centre - draws.working.truth)
                sums[2] += _sum_of_squares(np.broadcast_to(draws.working.spread, adjusted.shape))
            done += len(adjusted)
        if kept is not None:
            kept.sort(axis=-1)
        return Errors(
            squares / done,
            self._correction(sums / done) if correction else None,
            kept,
            np.concatenate(joint).reshape(-1, self.published.size) if joint else None,
        )

    def _studentised(self, error: Floats, draws: Draws) -> Floats | None:
        """Errors over each replicate's own spread, so that they share the variance's error."""
        if draws.working is None or self.grouping is not None:
            return error
        # Any other spread can come near 0, unless the predictor is the one for pivots.
        return error / draws.working.spread if draws.working.relative else None

    def _correction(self, means: Floats) -> Floats:
        """The leading term's bias, carried to the user's scale by the ratio of squared errors."""
        assert self.point.working is not None
        on_user_scale, on_working_scale, leading = means
        bias = self.point.working.spread[0] ** 2 - leading
        base = on_working_scale
        if self.point.working.relative:
            # Such a spread has a floor, which would show as a correction downwards.
            base, bias = leading, np.maximum(bias, 0)
        ratio = np.divide(on_user_scale, base, out=np.zeros_like(bias), where=base > 0)
        return self.combine(bias * ratio, power=2)

    def pivot_interval(self, pivots: Floats, alpha: float, shortest: bool) -> tuple[Floats, Floats]:
        """The interval that the sorted pivots give around the real estimates."""
        scale = self._scale(self.point, self.adjusted)
        below, above = (q * scale.spread for q in pivot_quantiles(pivots, alpha, shortest))
        lower, upper = scale.interval(scale.centre, below, above)
        return lower[0], upper[0]

    def traced_interval(self, pivots: Floats, alpha: float) -> tuple[Floats, Floats]:
        """The equal-tailed interval, with normal tails at levels that replicates cannot reach."""
        if alpha >= min(USUAL_ALPHAS):
            return self.pivot_interval(pivots, alpha, shortest=False)
        scale = self._scale(self.point, self.adjusted)
        size = np.sqrt(np.einsum("...r,...r->...", pivots, pivots) / pivots.shape[-1])
        reach = normal_score(alpha) * size * scale.spread
        lower, upper = scale.interval(scale.centre, -reach, reach)
        return lower[0], upper[0]


def _sum_of_squares(values: Floats) -> Floats:
    return np.einsum("r...,r...->...", values, values)


def order_statistic(ordered: Floats, level: float) -> Floats:
    """The (reps + 1) * level-th of sorted replicates, which a new one is below with that chance."""
    reps = ordered.shape[-1]
    rank = min(max((reps + 1) * level, 1), reps) - 1
    below = min(int(rank), reps - 2)
    return ordered[..., below] + (rank - below) * (ordered[..., below + 1] - ordered[..., below])


def pivot_quantiles(ordered: Floats, alpha: float, shortest: bool) -> tuple[Floats, Floats]:
    """Two quantiles with 1 - alpha between them: equal-tailed, or as close together as can be."""
    if not shortest:
        return order_statistic(ordered, alpha / 2), order_statistic(ordered, 1 - alpha / 2)
    reps = ordered.shape[-1]
    span = min(int(np.ceil((reps + 1) * (1 - alpha))), reps - 1)
    start = np.argmin(ordered[..., span:] - ordered[..., :-span], axis=-1)[..., None]
    low, high = (np.take_along_axis(ordered, at, -1)[..., 0] for at in (start, start + span))
    return low, high
