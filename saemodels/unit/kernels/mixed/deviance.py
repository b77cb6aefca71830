"""The two-fold deviance, with the coefficients and sigma2_e at their best, and its derivatives.

Its arguments are the ratios sigma2_u / sigma2_e and sigma2_v / sigma2_e. The precisions of the
units are the weights of the sums; the sum of their logarithms is left out.
"""

from functools import cached_property

import numpy as np

from saemodels.tools.arrays import Floats
from saemodels.unit.kernels.likelihood import LARGEST_RATIO
from saemodels.unit.kernels.mixed.groups import apply, dot
from saemodels.unit.kernels.mixed.search import DevianceStep
from saemodels.unit.kernels.mixed.sums import AreaSums, ClusterNesting, ClusterSums, solve

# Keeps a curvature invertible where the design cannot tell the variances apart.
RIDGE = 1e-10


def _symmetric(first: Floats, mixed: Floats, second: Floats) -> Floats:
    return np.stack([first, mixed, mixed, second], axis=1).reshape(-1, 2, 2)


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None]


class Precisions:
    """At given ratios, the precisions of the clusters' and the areas' means, times sigma2_e."""

    def __init__(self, nesting: ClusterNesting, sizes: Floats, ratios: Floats) -> None:
        self.nesting = nesting
        self.inflation = (1 + sizes.T * ratios[:, 1]).T
        self.clusters = sizes / self.inflation
        self.totals = nesting.areas.sum(self.clusters)
        self.kept = 1 / (1 + ratios[:, :1] * self.totals)
        self.areas = self.totals * self.kept
        self.effect_var = ratios[:, :1] * self.kept

    @cached_property
    def squared(self) -> tuple[Floats, Floats]:
        """The clusters' squared precisions, and their sums by area."""
        squares = self.clusters**2
        return squares, self.nesting.areas.sum(squares)

    def traces(self) -> tuple[Floats, Floats]:
        """The log determinant's slopes in the two ratios, and minus its second derivatives."""
        squares, totals = self.squared
        cubes = self.nesting.areas.sum(squares * self.clusters)
        taken = self.effect_var * totals
        first = np.stack([self.areas.sum(axis=1), (self.totals - taken).sum(axis=1)], axis=1)
        own = totals.sum(axis=1) - 2 * dot(self.effect_var, cubes) + dot(taken, taken)
        # Rounding can take it below what the areas' means alone contribute.
        own = np.maximum(own, dot(self.areas, self.areas / self.nesting.areas.counts**2))
        return first, _symmetric(dot(self.areas, self.areas), dot(self.kept**2, totals), own)


class Deviance:
    """Generalised least squares at given ratios, (replicates, 2)."""

    def __init__(
        self, nesting: ClusterNesting, sums: ClusterSums, ratios: Floats, reml: bool
    ) -> None:
        self.nesting, self.sums, self.reml, self.df = nesting, sums, reml, nesting.df(reml)
        self.precisions = at = Precisions(nesting, sums.sizes, ratios)
        self.solution = solve(nesting, sums, at.clusters, at.totals, at.kept)
        self.sigma2_e = self.solution.squares / self.df

    @property
    def log_determinant(self) -> Floats:
        at = self.precisions
        return np.log(at.inflation).sum(axis=1) - np.log(at.kept).sum(axis=1)

    @property
    def value(self) -> Floats:
        value = self.df * (1 + np.log(2 * np.pi * self.sigma2_e)) + self.log_determinant
        return value - np.linalg.slogdet(self.solution.inverse)[1] if self.reml else value

    def _taken_by_coefficients(self) -> Floats:
        """What REML takes from the slopes of the log determinant."""
        at, solution, x = self.precisions, self.solution, self.sums.x
        squares, totals = at.squared
        of_areas = np.einsum("rpi,rpi->ri", solution.inverse @ solution.x, solution.x)
        offsets = solution.offsets
        mixed = 2 * x.totals(squares) + np.ascontiguousarray(totals)[:, None] * offsets
        products = x.products(squares) + mixed @ offsets.swapaxes(1, 2)
        of_clusters = np.einsum("rpq,rpq->r", solution.inverse, products)
        return np.stack([dot(of_areas, at.areas**2), of_clusters], axis=1)

    def _observed(self) -> tuple[Floats, Floats]:
        """Minus the slopes of the sum of squares, and half its curvature, over sigma2_e."""
        at, solution = self.precisions, self.solution
        f, g = at.areas * solution.resid, at.clusters * solution.left
        weighted_f, weighted_g = at.areas * f, at.clusters * g
        totals = self.nesting.areas.sum(weighted_g)
        own = dot(weighted_g, g) - dot(at.effect_var * totals, totals)
        second = _symmetric(dot(weighted_f, f), dot(at.kept * f, totals), own)
        through_g = self.sums.x.cross(weighted_g) + apply(solution.offsets, totals)
        cross = np.stack([apply(solution.x, weighted_f), through_g], axis=1)
        second -= cross @ solution.inverse @ cross.swapaxes(1, 2)
        first = np.stack([dot(f, f), dot(g, g)], axis=1)
        return first / self.sigma2_e[:, None], second / self.sigma2_e[:, None, None]

    def point(self, ratios: Floats) -> DevianceStep:
        """The deviance, its gradient, and the step to the minimum of its quadratic model."""
        traces, expected = self.precisions.traces()
        diagonal = expected[:, [0, 1], [0, 1]]
        reach = traces / diagonal
        if self.reml:
            # Exact in a balanced design. It only shapes the step: the gradient is always exact.
            share = np.maximum(1 - self._taken_by_coefficients() / np.maximum(traces, 1e-300), 0)
            traces, expected = traces * share, expected * _outer(np.sqrt(share))
        slopes, observed = self._observed()
        gradient = traces - slopes
        fisher = expected - _outer(traces) / self.df
        fisher += RIDGE * diagonal[:, None] * np.eye(2)
        # Newton's method on the gradient times the squared total variance, which is nearly linear.
        newton = 2 * observed - expected - _outer(slopes) / self.df
        relative = gradient / np.maximum(reach, 1e-300)
        bend = 2 * expected[:, 0, 1] / diagonal[:, 0] * relative[:, 0]
        newton += _symmetric(2 * relative[:, 0], bend, 2 * relative[:, 1])
        if not self.nesting.clustered:
            gradient[:, 1] = 0
            for matrix in (fisher, newton):
                matrix[:, 0, 1] = matrix[:, 1, 0] = 0
                matrix[:, 1, 1] = 1
        step = _bounded_step(ratios, gradient, newton, fisher)
        return DevianceStep(self.value, gradient, np.minimum(step, LARGEST_RATIO - ratios))


def heights(
    nesting: ClusterNesting, sums: ClusterSums, of_areas: Floats, of_clusters: Floats, reml: bool
) -> Floats:
    """The deviance less a constant, (rows, a), at all ``of_areas`` and each row's cluster ratio."""
    at = Precisions(nesting, sums.sizes, np.column_stack([0 * of_clusters, of_clusters]))
    totals = np.ascontiguousarray(at.totals)
    inflation = 1 + of_areas[:, None, None] * totals
    _, inverse, squares = AreaSums(nesting, sums, at.clusters, at.totals).least_squares(
        totals / inflation
    )
    value = nesting.df(reml) * np.log(squares) + np.log(inflation).sum(axis=2)
    value += np.log(at.inflation).sum(axis=1)
    return (value - np.linalg.slogdet(inverse)[1] if reml else value).T


def _bounded_step(ratios: Floats, gradient: Floats, newton: Floats, fisher: Floats) -> Floats:
    """The best step that leaves both ratios at 0 or above. Scoring stands in for a flat Newton."""
    held = (ratios == 0) & (gradient >= 0)
    apart = np.where(held.any(axis=1)[:, None, None], np.eye(2), 1)
    newton, fisher = np.where(held[:, None], fisher, newton) * apart, fisher * apart
    excess = newton - 0.1 * fisher
    curved = (excess[:, 0, 0] > 0) & (excess[:, 0, 0] * excess[:, 1, 1] > excess[:, 0, 1] ** 2)
    matrix = np.where(curved[:, None, None], newton, fisher)
    own, mixed = matrix[:, [0, 1], [0, 1]], matrix[:, :1, 1]
    own = np.maximum(own, 1e-150)
    determinant = np.maximum(own.prod(axis=1) - mixed[:, 0] ** 2, RIDGE * own.prod(axis=1))
    free = (mixed * gradient[:, ::-1] - own[:, ::-1] * gradient) / determinant[:, None]
    # Along each edge, one ratio goes to 0 and the other to its best.
    along = np.maximum((mixed * ratios[:, ::-1] - gradient) / own, -ratios)
    edges = np.where(np.eye(2, dtype=bool)[:, None], along, -ratios)
    change = dot(edges, gradient + 0.5 * (own * edges + mixed * edges[..., ::-1]))
    edge = np.where((change[0] <= change[1])[:, None], edges[0], edges[1])
    return np.where((free >= -ratios).all(axis=1, keepdims=True), free, edge)
