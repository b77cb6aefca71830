"""Benchmarking: making areas add up to the figure published for their group."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.columns import numeric
from saemodels.intake.kinds import PerArea
from saemodels.intake.labels import locate_labels, unique_labels
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.predictor import Grouping
from saemodels.prediction.steps import Step, StepContext
from saemodels.prediction.targets import SurveyEstimator, find_estimator
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import DataWarning, few, warn
from saemodels.tools.options import choose


def _means(values: Floats, groups: Grouping) -> Floats:
    return (groups.weights @ values.T).T


def meet_targets(
    estimate: Floats,
    direction: Floats,
    targets: Floats,
    groups: Grouping,
    bounds: tuple[float, float],
) -> tuple[Floats, Floats]:
    """Move each group along ``direction`` to its target, holding areas that reach a bound.

    Returns the new estimates, and how far each group moved. A group that runs out of areas to
    move stops short of its target.
    """
    start = np.clip(estimate, *bounds)
    direction = np.broadcast_to(direction, start.shape)
    current, distance = start, np.zeros(targets.shape)
    free = np.ones(start.shape, dtype=bool)
    while True:
        reach = _means(direction * free, groups)
        gap = targets - _means(current, groups)
        distance += np.divide(gap, reach, out=np.zeros_like(gap), where=reach != 0)
        moved = start + distance[:, groups.codes] * direction
        current = np.clip(moved, *bounds)
        stopped = free & (current != moved) & ~np.isnan(moved)
        if not stopped.any():
            return current, distance
        free &= ~stopped


@dataclass(frozen=True)
class _Plan:
    """A benchmark resolved against the areas of one prediction."""

    groups: Grouping
    targets: Floats | None
    target_sd: Floats | None
    bounds: tuple[float, float]
    estimator: SurveyEstimator


class Benchmark(Step):
    """Adjust the areas of each group so that their size-weighted mean is the group's target.

    Unsampled areas take part. ``AreaEstimates.adjustments`` reports each group's factor.

    Parameters
    ----------
    targets : Series, DataFrame, AreaEstimates or float, optional
        Means or rates by group: one number if ``by`` is None, and a DataFrame of group by
        indicator if there are several indicators. The default is the survey's own, the
        size-weighted mean of the group's direct estimates.
    by : str or Series, optional
        Each area's group: a column of the area data, or a Series by area. By default all areas
        form one group.
    size : str or Series, optional
        Each area's population, given in the same way. Models that have a census know it.
    method : {"ratio", "difference", "mspe"}, default "ratio"
        Multiply by a common factor, add a common amount, or add in proportion to the MSPE.
    total : bool, default False
        The targets are totals, such as counts of the poor, rather than means.
    target_error : {"survey", "none"}, float or Series, default "survey"
        How given targets err, for the bootstrap. "survey": they come from the same survey, and
        each replicate makes its own, with the weights that give them. "none": they are exact.
        Numbers are the variances of targets from an independent source.
    bounds : pair of float, optional
        The range to keep estimates in. The default is the model's, or [0, 1] if the model has
        none and all direct estimates and targets lie there.
    """

    def __init__(
        self,
        targets: AreaEstimates | PerArea | pd.DataFrame | None = None,
        *,
        by: PerArea | None = None,
        size: PerArea | None = None,
        method: str = "ratio",
        total: bool = False,
        target_error: PerArea | pd.DataFrame = "survey",
        bounds: tuple[float, float] | None = None,
    ) -> None:
        if isinstance(targets, AreaEstimates):
            targets = targets.estimate
        if isinstance(target_error, str):
            target_error = choose("target_error", target_error, ("survey", "none"))
        self.targets = pd.Series(targets) if isinstance(targets, Mapping) else targets
        self.by, self.size, self.total, self.bounds = by, size, total, bounds
        self.method = choose("method", method, ("ratio", "difference", "mspe"))
        self.target_error = target_error
        self.uses_direct = isinstance(target_error, str) and target_error == "survey"
        if targets is None and not self.uses_direct:
            raise ValueError("target_error describes given targets. Pass them, or leave it out.")

    def apply(self, estimate: Floats, context: StepContext) -> Floats:
        if context.truth is None:
            context.memo["plan"] = self._plan(context)
        plan = context.memo["plan"]
        if plan is None:
            return estimate
        targets = self._targets(plan, context)
        direction = {"ratio": np.clip(estimate, *plan.bounds), "difference": np.ones(1)}.get(
            self.method
        )
        direction = (context.mspe if direction is None else direction) * ~context.known
        adjusted, distance = meet_targets(estimate, direction, targets, plan.groups, plan.bounds)
        if context.truth is None:
            self._report(estimate, adjusted, targets[0], distance[0], plan, context)
        return adjusted

    def _plan(self, context: StepContext) -> _Plan | None:
        predictor = context._predictor
        if predictor.cells.totals:
            raise ValueError(
                "Benchmark adjusts means and rates. Give totals as the table's margins."
            )
        given = None if self.targets is None else context._select(self.targets, "targets")
        additive = context._own(predictor.cells.additive)
        if given is None and (self.targets is not None or not additive):
            predictor.report.note(f"{context.indicator} is not benchmarked.")
            return None
        if not additive:
            raise ValueError(
                f"{context.indicator} of a group is no mean of its areas' values, so it cannot "
                "be benchmarked. Leave it out of the targets."
            )
        if predictor.incomplete:
            predictor.report.caution(
                f"{predictor.incomplete} Benchmark takes what is there for its whole groups."
            )
        groups = predictor.grouping(self.by, self.size)
        per_unit = 1 / np.bincount(groups.codes, groups.size) if self.total else 1.0
        targets = None if given is None else _by_group(given, groups, "targets") * per_unit
        target_sd = None
        if not isinstance(self.target_error, str):
            variances = _by_group(
                context._select(self.target_error, "target_error"), groups, "target_error"
            )
            if (variances < 0).any():
                raise ValueError("target_error holds variances, which cannot be negative.")
            target_sd = np.sqrt(variances) * per_unit
        bounds = self.bounds or context.bounds
        known = np.append(context.direct, [] if targets is None else targets)
        if self.bounds is None and np.isinf(bounds).all() and not ((known < 0) | (known > 1)).any():
            bounds = (0.0, 1.0)
        if targets is not None and (outside := (targets < bounds[0]) | (targets > bounds[1])).any():
            raise ValueError(
                f"The targets of {few(groups.labels[outside])} lie outside {bounds}. Divide "
                "percentages by 100, or pass total=True if they are totals."
            )
        estimator = SurveyEstimator.by_size(groups)
        if self.uses_direct and targets is not None:
            estimator = find_estimator(targets / per_unit, groups, self.total, context)
        return _Plan(groups, targets, target_sd, bounds, estimator)

    def _targets(self, plan: _Plan, context: StepContext) -> Floats:
        if plan.targets is not None and context.truth is None:
            targets = plan.targets[None]
        elif self.uses_direct or context.truth is None:
            # Given targets belong to the real population, and a replicate's survey makes its own.
            targets = plan.estimator(context)
        else:
            targets = _means(context.truth, plan.groups)
            if plan.target_sd is not None:
                targets = targets + plan.target_sd * context.rng.standard_normal(targets.shape)
        return np.clip(targets, *plan.bounds)

    def _report(
        self,
        before: Floats,
        after: Floats,
        targets: Floats,
        distance: Floats,
        plan: _Plan,
        context: StepContext,
    ) -> None:
        groups = plan.groups
        scale = np.maximum(np.abs(targets), _means(np.abs(before), groups)[0])
        missed = ~(np.abs(_means(after, groups)[0] - targets) <= 1e-9 * scale)
        fixed = missed & (np.bincount(groups.codes, ~context.known) == 0)
        if fixed.any():
            context._predictor.report.caution(
                f"All areas of {few(groups.labels[fixed])} were enumerated, so they keep their "
                "known values and miss the target."
            )
        if (missed := missed & ~fixed).any():
            raise ValueError(
                f"The {self.method} method cannot bring {few(groups.labels[missed])} to the "
                f'target within {plan.bounds}. Check the targets, or use method="difference".'
            )
        table = pd.DataFrame(
            {"before": _means(before, groups)[0], "target": targets}, groups.labels
        )
        table["factor"] = distance + (self.method == "ratio")
        at_bound = (after[0] == plan.bounds[0]) | (after[0] == plan.bounds[1])
        table["at_bound"] = np.bincount(groups.codes, at_bound).astype(int)
        context.memo["report"] = table
        if (
            self.bounds is None
            and plan.bounds != context.bounds
            and (at_bound.any() or before.max() > 1)
        ):
            report = context._predictor.report
            (report.caution if before.max() > 1 else report.note)(
                "Benchmark took the values for rates, and kept them in [0, 1]. If they are not, "
                "pass its bounds=."
            )
        far = np.abs(targets - table["before"].to_numpy()) > 0.9 * scale
        if plan.targets is not None and far.all():
            warn(
                "Every target is over ten times, or under a tenth of, its group's estimate. "
                "Check their units, and whether they are totals (total=True).",
                DataWarning,
            )


def _by_group(values: Any, groups: Grouping, name: str) -> Floats:
    if isinstance(values, Mapping):
        values = pd.Series(values)
    whole = np.size(values) == 1 and len(groups.labels) == 1
    whole &= np.ndim(values) == 0 or groups.labels[0] == "all"
    if whole or (np.ndim(values) == 0 and name == "target_error"):
        values = pd.Series(np.ravel(values)[0], groups.labels)
    if not isinstance(values, pd.Series):
        raise ValueError(f"{name} must be a Series indexed by the groups, {few(groups.labels)}.")
    labels = unique_labels(values.index, f"The index of {name}")
    found = locate_labels(groups.labels, labels, "the groups", name)
    if len(labels) > len(found):
        raise ValueError(
            f"{name} has groups that no area belongs to: {few(labels.delete(found))}. "
            "Remove them, or check by=."
        )
    numbers = numeric(values, name)[found]
    if np.isnan(numbers).any():
        raise ValueError(
            f"{name} is missing for {few(groups.labels[np.isnan(numbers)])}. Fill it in."
        )
    return numbers
