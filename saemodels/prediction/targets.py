"""The estimator behind a benchmark's targets, which each bootstrap replicate must repeat."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from saemodels.prediction.predictor import Grouping, Weighting
from saemodels.prediction.steps import StepContext
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import few

_MOST_DECIMALS = 8


@dataclass(frozen=True)
class SurveyEstimator:
    """A group's mean from its areas' direct estimates.

    With ``expands`` it is their weighted sum over the group's size, as for an estimated total.
    """

    groups: Grouping
    weighting: Weighting
    expands: bool = False

    @classmethod
    def by_size(cls, groups: Grouping) -> "SurveyEstimator":
        return cls(groups, Weighting("the areas' sizes", groups.size, usual=True))

    def means(self, context: StepContext) -> Floats:
        """For each replicate and group; NaN where the survey has no area."""
        direct, groups = context._direct_under(self.weighting), self.groups
        weights = np.where(np.isnan(direct), 0, self.weighting.by_area)
        areas = np.arange(len(groups.codes))
        adding = sparse.csr_array((np.ones(len(areas)), (areas, groups.codes)))
        total, weight = np.nan_to_num(direct) * weights @ adding, weights @ adding
        divisor = groups.size @ adding if self.expands else weight
        return total / np.where(weight > 0, divisor, np.nan)

    def __call__(self, context: StepContext, wanted: Bools) -> Floats:
        means = self.means(context)
        if (absent := wanted & np.isnan(means).any(axis=0)).any():
            raise ValueError(
                f"The survey has no area of {few(self.groups.labels[absent])}, so it gives "
                "no target there. Merge groups, or pass targets with their target_error."
            )
        return means


def rounding(targets: Floats) -> float:
    """Half of the last decimal place that the targets were published with."""
    places = (d for d in range(_MOST_DECIMALS) if np.allclose(targets.round(d), targets, 1e-12, 0))
    return 0.5 * 10.0 ** -next(places, np.inf)


def find_estimator(
    targets: Floats, groups: Grouping, total: bool, context: StepContext
) -> SurveyEstimator:
    """The estimator that gives these targets on the real survey, or else the likeliest one."""
    predictor, by_size = context._predictor, SurveyEstimator.by_size(groups)
    candidates = [
        SurveyEstimator(groups, weighting, expands)
        for weighting in predictor.weightings()
        for expands in ([True, False] if total else [False])
    ]
    usual = [candidate for candidate in candidates if candidate.weighting.usual]
    scale = np.bincount(groups.codes, groups.size) if total else 1.0
    given = ~np.isnan(targets)

    def gives_targets(estimator: SurveyEstimator) -> bool:
        # Some column or other would match a few rounded targets by chance.
        slack = rounding(targets[given]) if estimator.weighting.usual else 0
        return np.allclose(
            (estimator.means(context)[0] * scale)[given], targets[given], 1e-6, slack
        )

    found = next(filter(gives_targets, [*usual, by_size, *candidates]), None)
    if found is None:
        found = next((one for one in usual if not one.expands), by_size)
        predictor.report.note(
            "No weighting of this survey gives the benchmark's targets, so the MSPE takes them as "
            f"means weighted by {found.weighting.name}. If they come from another source, pass "
            "target_error=."
        )
    if found.weighting.direct is not None:
        predictor.reweight(found.weighting)
    return found
