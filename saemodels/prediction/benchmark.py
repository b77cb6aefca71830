"""Benchmarking: making areas add up to the figure published for their group."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from saemodels.intake.columns import column_names, numeric
from saemodels.intake.kinds import PerArea
from saemodels.intake.labels import locate_labels, match_labels, unique_labels
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.nesting import Nesting, check_nested, group_means
from saemodels.prediction.predictor import Grouping
from saemodels.prediction.steps import Step, StepContext
from saemodels.prediction.targets import SurveyEstimator, find_estimator, rounding
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import DataWarning, few, warn
from saemodels.tools.options import choose

Targets: TypeAlias = AreaEstimates | PerArea | pd.DataFrame | None
TargetError: TypeAlias = PerArea | pd.DataFrame

# However coarsely targets are rounded, a larger relative gap between levels is a contradiction.
_MOST_ROUNDING = 0.01


@dataclass(frozen=True)
class _Level:
    """One level's targets, resolved against the areas of one prediction.

    ``estimator`` is None unless the targets come from the survey.
    """

    name: str
    groups: Grouping
    per_unit: Floats
    targets: Floats | None
    target_sd: Floats | None
    estimator: SurveyEstimator | None
    targeted: Bools

    def draw(self, context: StepContext) -> Floats:
        """The targets of this block of replicates, for the groups that have one."""
        if self.targets is not None and context.truth is None:
            targets = self.targets[None]
        elif self.estimator is not None:
            # Given targets belong to the real population, and a replicate's survey makes its own.
            targets = self.estimator(context, self.targeted)
        else:
            assert context.truth is not None
            targets = group_means(context.truth, self.groups)
            if self.target_sd is not None:
                targets = targets + self.target_sd * context.rng.standard_normal(targets.shape)
        return targets[:, self.targeted]


@dataclass(frozen=True)
class _Plan:
    """The levels, from the top down."""

    levels: list[_Level]
    nesting: Nesting
    bounds: tuple[float, float]
    nested: bool

    def by_node(self, values: Iterable[Floats | Ints]) -> Floats:
        return np.concatenate([v[one.targeted] for v, one in zip(values, self.levels, strict=True)])

    @property
    def labels(self) -> pd.Index:
        if not self.nested:
            return self.levels[0].groups.labels
        names = [self.levels[at].name for at in self.nesting.level]
        groups = [label for one in self.levels for label in one.groups.labels[one.targeted]]
        labels = pd.Index(groups, dtype=object, tupleize_cols=False)
        codes, found = zip(*map(pd.factorize, (pd.Index(names), labels)), strict=True)
        return pd.MultiIndex(found, codes, names=["level", "group"])

    @property
    def given(self) -> Bools:
        return np.array([one.targets is not None for one in self.levels])[self.nesting.level]


class Benchmark(Step):
    """Adjust the areas of each group so that their size-weighted mean is the group's target.

    Unsampled areas take part. ``AreaEstimates.adjustments`` reports each group's factor.

    Parameters
    ----------
    targets : Series, DataFrame, AreaEstimates or float, optional
        Means or rates by group: one number if ``by`` is None, and a DataFrame of group by
        indicator if there are several indicators. The default is the survey's own, the
        size-weighted mean of the group's direct estimates. A list holds the targets of nested
        levels, such as ``[national, regional]``, which are met at once. There, None stands for
        the survey's own, and a level may leave out groups.
    by : str or Series, optional
        Each area's group: a column of the area data, or a Series by area. By default all areas
        form one group. With a list of targets it is a list too, such as ``["all", "region"]``, and
        defaults to the names of the targets' indexes.
    size : str or Series, optional
        Each area's population, given in the same way. Models that have a census know it.
    method : {"ratio", "difference", "mspe"}, default "ratio"
        Multiply by a common factor, add a common amount, or add in proportion to the MSPE.
    total : bool, default False
        The targets are totals, such as counts of the poor, rather than means.
    target_error : {"survey", "none"}, float or Series, default "survey"
        How given targets err, for the bootstrap. "survey": they come from the same survey, and
        each replicate makes its own, with the weights that give them. "none": they are exact.
        Numbers are the variances of targets from an independent source. A list has one for each
        level.
    bounds : pair of float, optional
        The range to keep estimates in. The default is the model's, or [0, 1] if the model has
        none and all direct estimates and targets lie there.
    reconcile : bool, default False
        Where levels contradict each other, first benchmark each level's targets to the level
        above. Otherwise only gaps that rounding explains are closed so, and others are refused.
    """

    reconcile = False

    def __init__(
        self,
        targets: Targets | list[Targets] = None,
        *,
        by: PerArea | list[PerArea | None] | None = None,
        size: PerArea | None = None,
        method: str = "ratio",
        total: bool = False,
        target_error: TargetError | list[TargetError] = "survey",
        bounds: tuple[float, float] | None = None,
        reconcile: bool = False,
    ) -> None:
        self.targets = _each(targets, _read_targets)
        self.by, self.size, self.total, self.bounds = by, size, total, bounds
        self.method = choose("method", method, ("ratio", "difference", "mspe"))
        self.target_error, self.reconcile = _each(target_error, _read_error), reconcile
        levels = self._asked()
        self.uses_direct = any(_from_survey(error) for _, _, error in levels)
        if any(given is None and not _from_survey(error) for given, _, error in levels):
            raise ValueError("target_error describes given targets. Pass them, or leave it out.")

    @property
    def _nested(self) -> bool:
        return isinstance(self.targets, list) and len(self.targets) != 1

    def _asked(self) -> list[tuple[Any, Any, Any]]:
        """Each level's targets, grouping and error."""
        targets, by, errors = self.targets, self.by, self.target_error
        if not isinstance(targets, list):
            return [(targets, by, errors)]
        if by is None:
            by = [_named_by(one) for one in targets]
        elif len(targets) == 1 and not (isinstance(by, list | tuple) and len(by) == 1):
            by = [by]
        errors = errors if isinstance(errors, list) else [errors] * len(targets)
        if not (
            targets and isinstance(by, list | tuple) and len(by) == len(errors) == len(targets)
        ):
            raise ValueError(
                "A list of targets has one entry for each level, and by= and a list of "
                'target_error need as many, as in Benchmark([national, regional], by=["all", '
                '"region"]). The targets of one level must be a Series indexed by the groups.'
            )
        return list(zip(targets, by, errors, strict=True))

    def apply(self, estimate: Floats, context: StepContext) -> Floats:
        if context.truth is None:
            context.memo["plan"] = self._plan(context)
        plan = context.memo["plan"]
        if plan is None:
            return estimate
        nesting, ratio = plan.nesting, self.method == "ratio"
        asked = np.clip(np.hstack([level.draw(context) for level in plan.levels]), *plan.bounds)
        direction = np.clip(estimate, *plan.bounds) if ratio else np.ones(1)
        direction = (context.mspe if self.method == "mspe" else direction) * ~context.known
        targets = asked
        if plan.nested:
            along = None if ratio else nesting.means(direction[None])
            targets = nesting.reconcile(asked, estimate, along, plan.bounds)
            if context.truth is None:
                self._check_agreement(asked, targets, estimate, plan, context)
        adjusted, distance = nesting.meet(estimate, direction, targets, plan.bounds)
        if context.truth is None:
            self._report(estimate, adjusted, targets[0], distance[0], plan, context)
            if plan.nested:
                context.memo["report"].insert(1, "asked", asked[0])
        return adjusted

    def _plan(self, context: StepContext) -> _Plan | None:
        predictor = context._predictor
        if predictor.cells.totals:
            raise ValueError(
                "Benchmark adjusts means and rates. Give totals as the table's margins."
            )
        additive, asked = context._own(predictor.cells.additive), []
        for targets, by, error in self._asked():
            given = None if targets is None else context._select(targets, "targets")
            if given is not None or (targets is None and additive):
                asked.append((given, by, error))
        if not asked:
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
        levels = [self._level(*one, number, context) for number, one in enumerate(asked, 1)]
        levels.sort(key=lambda level: len(level.groups.labels))
        for outer, inner in itertools.pairwise(levels):
            check_nested(outer.groups, inner.groups, (outer.name, inner.name))
        bounds = self._bounds(levels, context)
        levels = [self._with_estimator(level, level is levels[0], context) for level in levels]
        if self._nested:
            levels = [_without_enumerated(level, context) for level in levels]
        if not any(level.targeted.any() for level in levels):
            return None
        groupings, targeted = [one.groups for one in levels], [one.targeted for one in levels]
        return _Plan(levels, Nesting.of(groupings, targeted, context.known), bounds, self._nested)

    def _level(self, given: Any, by: Any, error: Any, number: int, context: StepContext) -> _Level:
        groups = context._predictor.grouping(by, self.size)
        units = np.bincount(groups.codes, groups.size)
        per_unit = 1 / units if self.total else np.ones(len(units))
        targets, target_sd, targeted = None, None, np.ones(len(units), dtype=bool)
        if given is not None:
            targets = _by_group(given, groups, "targets", ~targeted if self._nested else targeted)
            targets, targeted = targets * per_unit, ~np.isnan(targets)
        if not isinstance(error, str):
            variances = context._select(error, "target_error")
            variances = _by_group(variances, groups, "target_error", targeted)
            if (variances < 0).any():
                raise ValueError("target_error holds variances, which cannot be negative.")
            target_sd = np.sqrt(variances) * per_unit
        whole = by is None or context._predictor.means_all(by)
        name = "all" if whole else ", ".join(column_names(by) or []) or getattr(by, "name", None)
        estimator = SurveyEstimator.by_size(groups) if _from_survey(error) else None
        name = f"level {number}" if name is None else str(name)
        return _Level(name, groups, per_unit, targets, target_sd, estimator, targeted)

    def _bounds(self, levels: list[_Level], context: StepContext) -> tuple[float, float]:
        bounds = self.bounds or context.bounds
        given = [(one.targets, one.groups.labels) for one in levels if one.targets is not None]
        known = np.concatenate([context.direct.ravel(), *(targets for targets, _ in given)])
        if self.bounds is None and np.isinf(bounds).all() and not ((known < 0) | (known > 1)).any():
            bounds = (0.0, 1.0)
        for targets, labels in given:
            if (outside := (targets < bounds[0]) | (targets > bounds[1])).any():
                raise ValueError(
                    f"The targets of {few(labels[outside])} lie outside {bounds}. Divide "
                    "percentages by 100, or pass total=True if they are totals."
                )
        return bounds

    def _with_estimator(self, level: _Level, top: bool, context: StepContext) -> _Level:
        if level.estimator is None:
            return level
        if level.targets is not None:
            found = find_estimator(
                level.targets / level.per_unit, level.groups, self.total, context
            )
            return replace(level, estimator=found)
        # A group that the survey missed is still held by the level above.
        sampled = ~np.isnan(level.estimator.means(context)[0])
        return level if top else replace(level, targeted=sampled)

    def _check_agreement(
        self, asked: Floats, targets: Floats, estimate: Floats, plan: _Plan, context: StepContext
    ) -> None:
        """Refuse given targets that no estimates can meet together."""
        nesting, labels = plan.nesting, plan.labels
        per_unit = plan.by_node(level.per_unit for level in plan.levels)
        has_children = np.isin(np.arange(len(labels)), nesting.parent)
        # The survey's own targets give way to those above them, so only given ones can conflict.
        yielding = np.isin(np.arange(len(labels)), nesting.parent[~plan.given])
        start = np.where(plan.given, asked, targets)
        implied = nesting.implied(start, estimate)[0]
        slack = rounding(np.nan_to_num(asked[0] / per_unit)[plan.given]) * per_unit
        slack += group_means(slack[None], nesting.children)[0]
        slack = np.minimum(slack, _MOST_ROUNDING * np.abs(start[0])) + 1e-9 * np.abs(start[0])
        apart = nesting.closed & has_children & ~yielding & (np.abs(implied - start[0]) > slack)
        if apart.any() and not self.reconcile:
            first = apart.argmax()
            raise ValueError(
                f"The targets contradict each other in {few(labels[apart])}: the first has "
                f"{start[0, first] / per_unit[first]:.6g}, but the targets within it come to "
                f"{implied[first] / per_unit[first]:.6g}. Correct them or size=, or pass "
                "reconcile=True to adjust each level's targets to the level above."
            )
        low, high = (
            nesting.implied(targets, np.where(context.known, estimate, bound))[0]
            for bound in plan.bounds
        )
        slack = 1e-9 * np.abs(targets[0])
        if (out := has_children & ((targets[0] < low - slack) | (targets[0] > high + slack))).any():
            raise ValueError(
                f"The targets contradict each other in {few(labels[out])}: after the targets "
                f"within, the remaining areas would have to leave {plan.bounds}. Correct the "
                "targets or size=."
            )
        if (moved := plan.given & ~np.isclose(asked[0], targets[0], 1e-9, 0)).any():
            context._predictor.report.note(
                f"The targets of {few(labels[moved])} were adjusted to agree with the level above."
            )

    def _report(
        self,
        before: Floats,
        after: Floats,
        targets: Floats,
        distance: Floats,
        plan: _Plan,
        context: StepContext,
    ) -> None:
        nesting, labels = plan.nesting, plan.labels

        def counted(areas: Bools) -> Floats:
            return plan.by_node(np.bincount(level.groups.codes, areas) for level in plan.levels)

        scale = np.maximum(np.abs(targets), nesting.means(np.abs(before))[0])
        missed = ~(np.abs(nesting.means(after)[0] - targets) <= 1e-9 * scale)
        fixed = missed & (counted(~context.known) == 0)
        _caution_enumerated(labels[fixed], context)
        if (missed := missed & ~fixed).any():
            raise ValueError(
                f"The {self.method} method cannot bring {few(labels[missed])} to the "
                f'target within {plan.bounds}. Check the targets, or use method="difference".'
            )
        table = pd.DataFrame({"before": nesting.means(before)[0], "target": targets}, labels)
        table["factor"] = distance + (self.method == "ratio")
        if plan.nested:
            table.loc[nesting.closed, "factor"] = np.nan
        at_bound = (after[0] == plan.bounds[0]) | (after[0] == plan.bounds[1])
        table["at_bound"] = counted(at_bound).astype(int)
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
        if plan.given.any() and far[plan.given].all():
            warn(
                "Every target is over ten times, or under a tenth of, its group's estimate. "
                "Check their units, and whether they are totals (total=True).",
                DataWarning,
            )


def _without_enumerated(level: _Level, context: StepContext) -> _Level:
    """Groups that cannot move count towards the level above with their known values."""
    groups = level.groups
    fixed = level.targeted & (np.bincount(groups.codes, ~context.known) == 0)
    if level.targets is not None:
        values = group_means(context._draws.estimate[..., context._position], groups)[0]
        _caution_enumerated(groups.labels[fixed & ~np.isclose(values, level.targets)], context)
    return replace(level, targeted=level.targeted & ~fixed)


def _caution_enumerated(groups: pd.Index, context: StepContext) -> None:
    if len(groups):
        context._predictor.report.caution(
            f"All areas of {few(groups)} were enumerated, so they keep their known values and "
            "miss the target."
        )


def _each(option: Any, read: Callable[[Any], Any]) -> Any:
    return [read(one) for one in option] if isinstance(option, list | tuple) else read(option)


def _read_targets(targets: Targets) -> Targets:
    if isinstance(targets, AreaEstimates):
        return targets.estimate
    return pd.Series(targets) if isinstance(targets, Mapping) else targets


def _read_error(error: TargetError) -> TargetError:
    return choose("target_error", error, ("survey", "none")) if isinstance(error, str) else error


def _from_survey(error: TargetError) -> bool:
    return isinstance(error, str) and error == "survey"


def _named_by(targets: Targets) -> list[Hashable] | None:
    """The columns that a level's targets are indexed by, or None for the whole country."""
    if not isinstance(targets, pd.Series | pd.DataFrame):
        return None
    names = list(targets.index.names)
    return None if None in names or list(targets.index) == ["all"] else names


def _by_group(values: Any, groups: Grouping, name: str, needed: Bools) -> Floats:
    """One number for each group. Those that are not ``needed`` may have none."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    whole = np.size(values) == 1 and len(groups.labels) == 1
    whole &= np.ndim(values) == 0 or groups.labels[0] == "all"
    if whole or (np.ndim(values) == 0 and name == "target_error"):
        values = pd.Series(np.ravel(values)[0], groups.labels)
    if not isinstance(values, pd.Series):
        raise ValueError(f"{name} must be a Series indexed by the groups, {few(groups.labels)}.")
    labels = unique_labels(values.index, f"The index of {name}")
    locate = locate_labels if needed.all() else match_labels
    found = locate(groups.labels, labels, "the groups", name)
    if len(labels) > (found >= 0).sum():
        raise ValueError(
            f"{name} has groups that no area belongs to: {few(labels.delete(found[found >= 0]))}. "
            "Remove them, or check by=."
        )
    numbers = np.append(numeric(values, name), np.nan)[found]
    absent = np.isnan(numbers)
    if (missing := absent & (needed | absent.all())).any():
        raise ValueError(f"{name} is missing for {few(groups.labels[missing])}. Fill it in.")
    return numbers
