"""Whether replicates belong to the weights beside them.

Replicates of any method scatter around their own full-sample weights. Beside other weights they
are all shifted the same way, and the shift would pass for sampling error.
"""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy import special

from saemodels.survey.sample import SurveyRecords
from saemodels.tools.arrays import Floats

REMEDY = (
    "Name the full-sample weights that they were made from, as in ReplicateWeights(..., "
    "weights='household_weight')"
)


def chance_shift(reps: int) -> float:
    """The share of the mean squared move that a common shift passes once in 10,000 by chance."""
    return max(0.1, float(special.betaincinv(0.5, (reps - 1) / 2, 1 - 1e-4)))


class _Scatter:
    """The centre and the variance of each row's replicates, and of their totals."""

    def __init__(self, table: Floats) -> None:
        self.table, self.reps = table, table.shape[1]
        self.centre, self.totals = table.mean(axis=1), table.sum(axis=0)
        # Rows count by their weight, and not by its square.
        self.unit = np.maximum(np.abs(self.centre), 0.1 * np.abs(self.centre).mean() or 1)
        self.noise = float((table.var(axis=1) / self.unit).sum())

    def shift(self, weights: Floats) -> float:
        return float(((self.centre - weights) ** 2 / self.unit).sum())

    def fits(self, weights: Floats) -> bool:
        if self.table[weights == 0].any():
            return False
        limit, shift, total = chance_shift(self.reps), self.shift(weights), weights.sum()
        gap = abs(self.totals.mean() - total)
        # A jackknife that does not raise the rows that it keeps falls short by one part in reps.
        apart = gap > max(0.02, 1.5 / self.reps) * total
        if apart and gap**2 > limit * (gap**2 + self.totals.var()):
            return False
        near = shift <= limit * (shift + self.noise) + 1e-8 * total
        return bool(near and total / 2 <= np.median(self.totals) <= 2 * total)


def _candidates(survey: SurveyRecords, table: Floats) -> Iterator[tuple[Hashable, Floats]]:
    """The columns that could be weights, and are not among the replicates."""
    totals = table.sum(axis=0)
    for name, column in survey.frame.items():
        if column.dtype.kind in "iuf":
            values = column.to_numpy(dtype=float, na_value=0)[survey.filled]
            if (values >= 0).all() and totals.min() / 2 < values.sum() < 2 * totals.max():
                alike = np.flatnonzero(np.isclose(totals, values.sum(), rtol=1e-9))
                copies = sum(np.array_equal(values, table[:, number]) for number in alike)
                # A paired jackknife may be padded with several copies of the full weights.
                if copies != 1:
                    yield name, values


def parent_weights(table: Floats, weights: Floats, survey: SurveyRecords) -> Floats:
    """The weights that the replicates were made from: those given, or a column of the survey."""
    scatter = _Scatter(table)
    fits, shift = scatter.fits(weights), scatter.shift(weights)
    if fits and shift <= 2 * scatter.noise / scatter.reps + 1e-8 * weights.sum():
        return weights
    others = [
        (scatter.shift(values), name, values)
        for name, values in _candidates(survey, table)
        if (values[weights > 0] > 0).all()
    ]
    if others:
        least, name, values = min(others, key=lambda other: other[0])
        if scatter.fits(values) and (not fits or least < shift / 2):
            survey.tell(
                f"The replicates belong to the column {name!r}, and not to the weights given, so "
                "each was multiplied by the ratio of those weights to it. To say so yourself, "
                f"pass ReplicateWeights(..., weights={name!r})"
            )
            return values
    if fits:
        return weights
    survey.refuse(
        (weights == 0) & table.any(axis=1), "A replicate has a weight where weights is 0", REMEDY
    )
    raise ValueError(
        "The replicates do not scatter around these weights, so they belong to others: they sum "
        f"to about {np.median(scatter.totals):,.6g}, and the weights to {weights.sum():,.6g}. "
        f"{REMEDY}; or, if they are factors, pass it multipliers=True."
    )
