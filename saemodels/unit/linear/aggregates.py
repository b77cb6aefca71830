"""Cells that stand for areas of which only means, and perhaps covariances, are known.

The regression values within an area take the shape that they have in the survey.
"""

from dataclasses import dataclass

import numpy as np

from saemodels.census.layout import Layout
from saemodels.tools.arrays import Floats
from saemodels.unit.kernels.cells import Cells

MOST_CELLS = 48


@dataclass(frozen=True)
class WithinAreas:
    """The survey's design less its areas' means, with the rows' weights and the coefficients."""

    deviations: Floats
    weights: Floats
    params: Floats

    def slices(self, counts: list[int]) -> tuple[dict[int, Floats], float]:
        """The means of so many equally heavy slices, and the regression values' variance.

        The slices are stretched so that their own regression values have a variance of 1.
        """
        shares = self.weights / self.weights.sum()
        rows = self.deviations - shares @ self.deviations
        values = rows @ self.params
        order = np.argsort(values, kind="stable")
        ends = np.append(0, shares[order].cumsum())
        totals = np.vstack([0 * self.params, (shares[:, None] * rows)[order].cumsum(axis=0)])
        found = {}
        for count in counts:
            edges = np.linspace(0, 1, count + 1)
            means = np.diff([np.interp(edges, ends, total) for total in totals.T]).T * count
            # With one slice, or covariates of areas alone, all that is left is rounding.
            sd = np.std(means @ self.params)
            found[count] = means / sd if sd > 1e-10 * np.abs(self.params).sum() else 0 * means
        return found, float(shares @ values**2)


def area_cells(layout: Layout, within: WithinAreas, variances: Floats | None) -> Cells:
    """The unobserved units of each area. ``variances`` are those of their regression values."""
    units = layout.weight if layout.counted else np.full(len(layout.weight), MOST_CELLS)
    counts = np.minimum(np.maximum(np.floor(units), units > 0), MOST_CELLS).astype(np.intp)
    slices, pooled = within.slices([count for count in np.unique(counts).tolist() if count])
    slices[0] = np.empty((0, len(within.params)))
    domain = np.arange(len(counts)).repeat(counts)
    sd = np.sqrt(pooled if variances is None else variances[domain, None])
    exog = layout.exog_sum[domain] / layout.weight[domain, None]
    exog += sd * np.concatenate([slices[count] for count in counts.tolist()])
    weight = layout.weight[domain] / counts[domain]
    # In an infinite population the units' own errors average out.
    squares = np.minimum(weight, weight**2) * layout.counted
    return Cells(domain, layout.area[domain], exog, weight, {}, count=weight, squares=squares)
