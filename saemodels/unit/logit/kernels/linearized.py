"""The errors of a binomial fit under the model that is linear at its peak."""

import numpy as np

from saemodels.numerics.newton import inverse
from saemodels.tools.arrays import Floats
from saemodels.unit.logit.kernels.cells import BinomialCells

#: The likelihood of separated data rises without end, and a simulated survey may be separated.
LARGEST_SIGMA = 15.0


class Linearized:
    """One fit's linear mixed model, in which a unit has the precision ``variance``."""

    def __init__(
        self,
        cells: BinomialCells,
        basis: Floats,
        variance: Floats,
        sigma2_u: float,
        sigma2_v: float,
    ) -> None:
        self.cells, self.variance = cells, variance
        self.sigma2_u, self.sigma2_v = sigma2_u, sigma2_v
        clusters, areas, weights = cells.clusters, cells.areas, cells.cluster_weights
        weight = cells.trials * variance
        totals = clusters.sum(weight)
        inner = self.inner = 1 + sigma2_v * totals
        self.precision, sums = totals / inner, clusters.sum(basis * weight) / inner
        self.outer = 1 + sigma2_u * areas.sum(weights * self.precision)
        #: Z'V^-1 X of the areas and of the clusters, and X less the effects predicted from it.
        self.by_area = areas.sum(weights * sums) / self.outer
        shared = sigma2_u * areas.spread(self.by_area)
        self.by_cluster = sums - self.precision * shared
        self.residuals = basis - clusters.spread(shared + sigma2_v * self.by_cluster)
        self.information = (self.residuals * weight * cells.outer_weights) @ basis.T

    def sandwich(self, covariance: Floats) -> Floats:
        """What weights make of the inverse information. Equal weights leave it as it is."""
        cells, by_cluster = self.cells, self.by_cluster * self.cells.cluster_weights
        noise = self.variance * cells.squared_weights * cells.outer_weights**2
        meat = (self.residuals * noise) @ self.residuals.T
        meat += self.sigma2_v * by_cluster @ by_cluster.T
        meat += self.sigma2_u * self.by_area @ self.by_area.T
        bread = inverse(covariance, -0.5) @ inverse(self.information, 0.5)
        return bread @ meat @ bread.T

    def leverages(self) -> tuple[Floats, Floats]:
        """Per unit of a cell's precision: through the coefficients, and through the effects."""
        cells, kept = self.cells, 1 / self.inner
        squares = (inverse(self.information) @ self.residuals * self.residuals).sum(axis=0)
        of_area = cells.cluster_weights * cells.areas.spread(self.sigma2_u / self.outer)
        own = cells.clusters.spread(kept * (kept * of_area + self.sigma2_v))
        return squares * cells.outer_weights, own

    def area_variances(self) -> Floats:
        """Those of each area's weighted sum of residuals."""
        whole = self.cells.areas.sum(self.cells.cluster_weights * self.precision) / self.outer
        return whole - (inverse(self.information) @ self.by_area * self.by_area).sum(axis=0)

    def variance_moments(self) -> tuple[Floats, Floats, Floats]:
        """The variances' biases and covariance, and the mean precision of each level's residual."""
        areas, weights, precision = self.cells.areas, self.cells.cluster_weights, self.precision
        root = inverse(self.information, 0.5)
        f, g = root @ self.by_area, root @ self.by_cluster
        ff, gg = f @ f.T, (g * weights) @ g.T
        of_area = areas.sum(weights * precision) / self.outer
        # Twice the restricted information, tr(P Z Z' P Z Z'), for each pair of levels.
        uu = of_area @ (of_area - 2 * (f * f).sum(axis=0)) + (ff * ff).sum()
        squares, leverage = np.array([[uu]]), [np.trace(ff)]
        means = [of_area.mean()]
        if self.cells.nested:
            share, second = self.sigma2_u / self.outer, areas.sum(weights * precision**2)
            pulled = areas.sum(g * weights * precision)
            uv = second @ self.outer**-2.0 - 2 * (f * pulled / self.outer).sum() + (ff * gg).sum()
            vv = second.sum() - 2 * share @ areas.sum(weights * precision**3)
            vv += share**2 @ second**2 + (gg * gg).sum()
            vv -= 2 * ((g * g * weights * precision).sum() - (pulled * pulled * share).sum())
            squares, leverage = np.array([[uu, uv], [uv, vv]]), [*leverage, np.trace(gg)]
            means.append(np.mean(precision - areas.spread(share) * precision**2))
        values, vectors = np.linalg.eigh(squares)
        spread = (vectors / np.maximum(values, LARGEST_SIGMA**-4)) @ vectors.T
        return -spread @ leverage, 2 * spread, np.array(means)
