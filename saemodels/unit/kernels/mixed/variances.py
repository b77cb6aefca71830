"""Unit variances that differ: log-linearly in covariates, and from area to area."""

import numpy as np

from saemodels.tools.arrays import Floats
from saemodels.unit.kernels.mixed.deviance import RIDGE, Deviance
from saemodels.unit.kernels.mixed.groups import GroupTable, apply, dot
from saemodels.unit.kernels.mixed.search import DevianceStep
from saemodels.unit.kernels.mixed.sums import ClusterNesting, NestedResponses, RowWeighting

# In the log of a unit's variance: the longest step, and the furthest it may lie from the mean.
_LONGEST_STEP = 3.0
_FURTHEST = 20.0


def unit_residuals(fit: Deviance, responses: NestedResponses, weighting: RowWeighting) -> Floats:
    """The residuals less both predicted effects."""
    nesting, coefficients = fit.nesting, fit.solution.coefficients
    offsets = fit.solution.left / fit.precisions.inflation
    if weighting.weights is not None:
        offsets += apply(weighting.shift.swapaxes(1, 2), coefficients)
        offsets -= fit.sums.y - responses.means
    resid = nesting.clusters.spread(offsets)
    resid += responses.deviations
    resid -= nesting.within.times(coefficients)
    return resid


def variance_of_effects(fit: Deviance) -> Floats:
    """By cluster, the variance of u + v given the survey and the coefficients, over sigma2_e."""
    at = fit.precisions
    of_area = fit.nesting.areas.spread(at.effect_var)
    return (1 - 1 / at.inflation) / fit.sums.sizes + of_area / at.inflation**2


def variance_of_coefficients(fit: Deviance, weighting: RowWeighting) -> Floats:
    """By unit, what the coefficients add to the variance of its fitted value, over sigma2_e."""
    offsets = fit.sums.x.values + fit.solution.offsets.repeat(fit.nesting.areas.counts, axis=2)
    offsets /= np.ascontiguousarray(fit.precisions.inflation)[:, None]
    if weighting.weights is not None:
        offsets -= weighting.shift
    return fit.nesting.within.quadratic(fit.solution.inverse, offsets)


class LogLinear:
    """Log variances that are linear in covariates, on a centred basis with unit mean squares."""

    def __init__(self, nesting: ClusterNesting, exog: Floats) -> None:
        self.nesting, self.centre = nesting, exog.mean(axis=0)
        basis, triangle = np.linalg.qr(exog - self.centre)
        if (np.abs(triangle.diagonal()) <= 1e-12 * np.linalg.norm(exog, axis=0)).any():
            raise ValueError(
                "The covariates of the variance are collinear, or one is constant. Remove it."
            )
        root = np.sqrt(len(exog))
        self.table = GroupTable(np.ascontiguousarray(basis.T) * root, nesting.clusters)
        self._largest = np.abs(self.table.values).max(axis=1)
        self.from_params = triangle / root
        self.to_params = np.linalg.inv(self.from_params)

    def precisions(self, slopes: Floats) -> Floats:
        return np.exp(self.table.times(-slopes))

    def point(
        self, responses: NestedResponses, at: Floats, scales: Floats | None, reml: bool
    ) -> DevianceStep:
        """The deviance at the two ratios and the slopes, and a step in all of them."""
        nesting, ratios = self.nesting, at[:, :2]
        logs = self.table.times(-at[:, 2:])
        # A variance that only a few units have can fall for ever.
        wild = np.maximum(logs.max(axis=1), -logs.min(axis=1)) > _FURTHEST
        logs[wild] = 0
        precisions = np.exp(logs, out=logs)
        if scales is not None:
            precisions /= nesting.units_by_area.spread(scales)
        weighting = RowWeighting(nesting, precisions)
        fit = Deviance(nesting, weighting.sums(responses), ratios, reml)
        free = nesting.clusters.spread(variance_of_effects(fit))
        if reml:
            free += variance_of_coefficients(fit, weighting)
        free *= precisions
        np.subtract(1, free, out=free)
        squares = unit_residuals(fit, responses, weighting)
        squares *= squares
        squares *= precisions
        squares /= fit.sigma2_e[:, None]
        gradient = self.table.cross(free) - self.table.cross(squares)
        # Nearly the observed information, which heavy tails take far from the expected one.
        squares += 0.02 * free
        squares *= free
        level = self.table.cross(squares)
        curvature = self.table.products(squares) + RIDGE * nesting.nobs * np.eye(level.shape[1])
        curvature -= level[:, :, None] * level[:, None] / squares.sum(axis=1)[:, None, None]
        step = -np.linalg.solve(curvature, gradient[..., None])[..., 0]
        longest = np.abs(step) @ self._largest
        step *= _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)[:, None]
        point = fit.point(ratios)
        return DevianceStep(
            np.where(wild, np.inf, point.value),
            np.hstack([point.gradient, gradient]),
            np.hstack([point.step, step]),
        )


def _moment_factors(nesting: ClusterNesting, precisions: Floats | None) -> tuple[Floats, Floats]:
    """For the projection M that takes out cluster means: by area, sums of M_jj^2 and of M_jk^4."""
    if precisions is None:
        n = nesting.sizes
        diagonal, fourth = (n - 1) ** 2 / n, ((n - 1) ** 4 + n - 1) / n**3
    else:
        clusters = nesting.clusters
        share = precisions / clusters.spread(clusters.sum(precisions))
        own, rest = share**2, (1 - share) ** 2
        diagonal = clusters.sum(rest)
        fourth = clusters.sum(rest**2 - own**2) + clusters.sum(own) ** 2
    return nesting.areas.sum(diagonal), nesting.areas.sum(fourth)


def area_scales(
    nesting: ClusterNesting, responses: NestedResponses, fit: Deviance, precisions: Floats | None
) -> tuple[Floats, Floats]:
    """Each area's factor on the unit variance, and the degrees of freedom of their prior.

    The prior is a scaled inverse chi-square of mean 1. Its variance comes from the residuals
    within clusters: an area's squared sum of squares, less the right multiple of its sum of fourth
    powers, estimates its squared variance without bias whatever the errors' kurtosis. The factors
    are posterior means, with each area's own degrees of freedom cut to allow for that kurtosis.
    """
    clusters, areas = nesting.clusters, nesting.units_by_area
    squares = nesting.within.times(-fit.solution.coefficients)
    squares += responses.deviations
    if precisions is not None:
        squares -= clusters.spread(clusters.sum(precisions * squares) / fit.sums.sizes)
        squares *= np.sqrt(precisions)
    squares *= squares
    squares /= fit.sigma2_e[:, None]
    second = areas.sum(squares)
    fourth = areas.sum(np.square(squares, out=squares))
    df = (areas.counts - nesting.areas.counts).astype(float)
    diagonal, spread = _moment_factors(nesting, precisions)
    multiple = diagonal / np.maximum(spread, 1e-300)
    divisor = df * (df + 2) - 3 * multiple * diagonal
    # An area of a few units cannot tell its variance from its kurtosis.
    weights = np.where(divisor > 0.5, divisor / (df + 2), 0)
    variance = second / np.maximum(df, 1)
    squared = (second**2 - multiple * fourth) / np.maximum(divisor, 0.5)
    total, level = weights.sum(axis=1), dot(weights, variance)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Products of different areas' variances estimate the squared mean without bias.
        pairs = (level**2 - dot(weights**2, variance**2)) / (total**2 - dot(weights, weights))
        mean_square = dot(weights, squared) / total
        excess = mean_square / pairs - 1
        differ = ((weights > 0).sum(axis=1) > 1) & (pairs > 0) & (excess > 0)
        prior = np.where(differ, 4 + 2 / excess, np.inf)
        kurtosis = (fourth.sum(axis=1) / mean_square - 3 * diagonal.sum(axis=1)) / spread.sum(
            axis=1
        )
        kurtosis = np.where(differ, np.maximum(kurtosis, 0), 0)
        common = np.where(differ, second.sum(axis=1) / df.sum(), 1)
    own = df**2 / np.maximum(df + kurtosis[:, None] * diagonal / 2, 1)
    return 1 + own / (own + prior[:, None] - 2) * (variance / common[:, None] - 1), prior
