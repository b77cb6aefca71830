"""A survey reduced to weighted sums by cluster, and least squares on those sums.

The algebra runs on an orthonormal basis, on least squares residuals, and on deviations from
means at each level, so that no scale or level of the data costs any digits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from saemodels.numerics.bases import orthonormal
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.kernels.mixed.groups import GroupTable, GroupTables, RowGroups, apply, dot, pick


@dataclass(frozen=True)
class NestedResponses:
    """Least squares coefficients; their residuals' means by cluster, and deviations from those."""

    ols: Floats
    means: Floats
    deviations: Floats

    def take(self, which: Ints) -> "NestedResponses":
        return NestedResponses(*(pick(part, which) for part in vars(self).values()))


@dataclass(frozen=True)
class ClusterSums:
    """By cluster the weights' sum and the weighted means, and the products within clusters.

    ``x`` is measured from the area's centre.
    """

    sizes: Floats
    x: GroupTable | GroupTables
    y: Floats
    xx: Floats
    xy: Floats
    yy: Floats

    def take(self, which: Ints) -> "ClusterSums":
        parts = {name: pick(part, which) for name, part in vars(self).items() if name != "x"}
        return ClusterSums(x=self.x.take(which), **parts)


@dataclass(frozen=True)
class NestedSolution:
    """Coefficients on the basis, less the least squares ones, and the means that go with them.

    ``x`` and ``resid`` are each area's means. A cluster's covariates less the share of ``x`` that
    the area effect takes are ``ClusterSums.x`` plus ``offsets``. ``left`` is its mean residual
    less that effect.
    """

    coefficients: Floats
    inverse: Floats
    squares: Floats
    x: Floats
    offsets: Floats
    resid: Floats
    left: Floats


class ClusterNesting:
    """A design of units in clusters in areas. With one level, each area is its only cluster."""

    def __init__(self, exog: Floats, area_counts: Ints, cluster_counts: Ints | None) -> None:
        self.clustered = cluster_counts is not None
        self.clusters = RowGroups(area_counts if cluster_counts is None else cluster_counts)
        self.units_by_area = RowGroups(area_counts)
        ends = self.units_by_area.edges
        places = np.searchsorted(self.clusters.edges, ends)
        if ends[-1] != self.clusters.edges[-1] or (self.clusters.edges[places] != ends).any():
            raise ValueError("Each cluster must lie in one area, and each unit in one cluster.")
        self.areas = RowGroups(np.diff(places))
        self.basis, self.triangle = orthonormal(exog)
        self.nobs, self.width = exog.shape
        self.sizes = self.clusters.counts[None].astype(float)
        means = self.clusters.sum(self.basis.T) / self.sizes
        self.centres = np.ascontiguousarray(self.areas.sum(means) / self.areas.counts)
        self.between = GroupTable(means - self.areas.spread(self.centres), self.areas)
        self.within = GroupTable(self.basis.T - self.clusters.spread(means), self.clusters)

    def df(self, reml: bool) -> int:
        return self.nobs - reml * self.width

    def responses(self, endog: Floats) -> NestedResponses:
        ols = endog @ self.basis
        resid = self.basis @ ols.T
        resid = np.subtract(endog.T, resid, out=resid).T
        means = self.clusters.sum(resid) / self.sizes
        resid -= self.clusters.spread(means)
        return NestedResponses(ols, means, resid)


class RowWeighting:
    """A design under weights (1 or replicates, units), or equal ones. They move its means."""

    def __init__(self, nesting: ClusterNesting, weights: Floats | None) -> None:
        self.nesting, self.weights = nesting, weights
        self.x: GroupTable | GroupTables = nesting.between
        self.sizes, within = nesting.sizes, nesting.within
        if weights is None:
            self.xx = (within.values @ within.values.T)[None]
            return
        self.sizes, totals = nesting.clusters.sum(weights), within.totals(weights)
        self.shift = totals / np.ascontiguousarray(self.sizes)[:, None]
        self.xx = within.products(weights) - totals @ self.shift.swapaxes(1, 2)
        means = np.add(self.shift, nesting.between.values, order="C")
        self.x = (
            GroupTables(means, nesting.areas)
            if len(means) > 1
            else GroupTable(means[0], nesting.areas)
        )

    @cached_property
    def _area_products(self) -> Floats:
        """Each area's part of ``xx``, for weights that the replicates share."""
        nesting = self.nesting
        rows = nesting.within.values
        if self.weights is not None:
            rows = (rows - nesting.clusters.spread(self.shift[0])) * np.sqrt(self.weights)
        runs = np.split(rows, nesting.units_by_area.edges[1:-1], axis=1)
        return np.array([run @ run.T for run in runs])

    def sums(self, responses: NestedResponses, scales: Floats | None = None) -> ClusterSums:
        """The sums of these responses. ``scales`` (replicates, areas) divide shared weights."""
        nesting, sizes, xx = self.nesting, self.sizes, self.xx
        weighted, means = responses.deviations, responses.means
        if scales is not None:
            factors = np.asfortranarray(1 / scales)
            sizes = sizes * nesting.areas.spread(factors)
            weighted = weighted * nesting.units_by_area.spread(factors)
            xx = np.tensordot(factors, self._area_products, 1)
        if self.weights is not None:
            weighted = weighted * self.weights
        xy, yy = nesting.within.cross(weighted), dot(weighted, responses.deviations)
        if self.weights is not None:
            totals = nesting.clusters.sum(weighted)
            moved = totals / sizes
            xy, yy, means = xy - apply(self.shift, totals), yy - dot(totals, moved), means + moved
        return ClusterSums(sizes, self.x, means, xx, xy, yy)


class AreaSums:
    """The same one level up, for weights on the clusters' means that sum to ``totals`` by area."""

    def __init__(
        self, nesting: ClusterNesting, sums: ClusterSums, weights: Floats, totals: Floats
    ) -> None:
        x_totals = sums.x.totals(weights)
        self.moved = x_totals / np.ascontiguousarray(totals)[:, None]
        self.x, self.y = nesting.centres + self.moved, nesting.areas.sum(weights * sums.y) / totals
        self.apart = sums.y - nesting.areas.spread(self.y)
        weighted = weights * self.apart
        self.xx = sums.xx + sums.x.products(weights) - x_totals @ self.moved.swapaxes(1, 2)
        self.xy, self.yy = sums.xy + sums.x.cross(weighted), sums.yy + dot(weighted, self.apart)

    def least_squares(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Coefficients, inverse products and the sum of squares, for weights (..., R, areas)."""
        weighted = self.x * np.ascontiguousarray(weights)[..., None, :]
        inverse = np.linalg.inv(self.xx + weighted @ self.x.swapaxes(1, 2))
        xy, yy = self.xy + apply(weighted, self.y), self.yy + dot(weights, self.y**2)
        coefficients = apply(inverse, xy)
        return coefficients, inverse, np.maximum(yy - dot(coefficients, xy), 1e-16 * yy + 1e-300)


def solve(
    nesting: ClusterNesting, sums: ClusterSums, weights: Floats, totals: Floats, kept: Floats
) -> NestedSolution:
    """Least squares with these weights on the clusters' means, which sum to ``totals`` by area.

    ``kept`` is the share of an area's mean residual that its effect does not take.
    """
    areas = AreaSums(nesting, sums, weights, totals)
    coefficients, inverse, squares = areas.least_squares(totals * kept)
    explained = apply(areas.moved.swapaxes(1, 2), coefficients)
    resid = areas.y - explained - coefficients @ nesting.centres
    left = areas.apart
    left -= sums.x.times(coefficients)
    left += nesting.areas.spread(explained + kept * resid)
    offsets = np.ascontiguousarray(kept)[:, None] * areas.x - areas.moved
    return NestedSolution(coefficients, inverse, squares, areas.x, offsets, resid, left)
