"""Fits of a regression with area and cluster effects to blocks of responses on one design.

With survey weights w the variances are those of the unweighted fit. For unit precisions h, a
cluster has the total W = sum(w h), means weighted by w h, and a mean error of variance
sigma2_e * delta, where delta = sum(w^2 h) / W^2. Its gamma is sigma2_v / (sigma2_v + sigma2_e *
delta), and it counts in its area's mean by W (1 - gamma). The coefficients solve
sum(w h x (r - u - v)) = 0. Equal weights give the unweighted fit, and one level the pseudo-EB.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.unit.kernels.mixed.deviance import RIDGE, Deviance, Precisions
from saemodels.unit.kernels.mixed.estimation import VarianceSearch
from saemodels.unit.kernels.mixed.sums import (
    ClusterNesting,
    NestedResponses,
    NestedSolution,
    RowWeighting,
    solve,
)
from saemodels.unit.kernels.mixed.variances import (
    area_scales,
    unit_residuals,
    variance_of_coefficients,
    variance_of_effects,
)


@saveable(
    "unit.components",
    figures="params sigma2_u sigma2_v sigma2_e effects effect_var variance_params area_scales "
    "area_scale_df converged limits",
    records="cluster_effects cluster_gamma",
)
@dataclass(frozen=True)
class Components:
    """Fits, one to a row. A unit's variance is ``sigma2_e * exp(z @ variance_params)`` times its
    area's scale. ``area_scale_df`` is infinite where the scales are all 1.
    """

    params: Floats
    sigma2_u: Floats
    sigma2_v: Floats
    sigma2_e: Floats
    effects: Floats
    effect_var: Floats
    cluster_effects: Floats
    cluster_gamma: Floats
    variance_params: Floats
    area_scales: Floats
    area_scale_df: Floats
    converged: Bools
    #: The range to which ``z @ variance_params`` is held in predictions.
    limits: Floats | None = None


@dataclass(frozen=True)
class Standardized:
    """Residuals and effects over their own standard deviations, and the units' influence."""

    resid: Floats
    effects: Floats
    cluster_effects: Floats
    leverage: Floats
    cooks_distance: Floats


@dataclass(frozen=True)
class _Shrinkage:
    """The weights of the clusters' means, their sums by area, and 1 - gamma at both levels."""

    weights: Floats
    totals: Floats
    area_kept: Floats
    cluster_kept: Floats
    area_gamma: Floats


def _root(share: Floats) -> Floats:
    # What has a coefficient to itself leaves no residual to judge.
    return np.sqrt(np.where(share > 1e-10, share, np.nan))


class MixedRegression:
    """A survey's design, with its rows sorted by area and then by cluster.

    ``variance_exog`` has no constant. Methods that take one fit take `Components` of one row, and
    its response as a vector.
    """

    def __init__(
        self,
        exog: Floats,
        area_counts: Ints,
        cluster_counts: Ints | None = None,
        weights: Floats | None = None,
        variance_exog: Floats | None = None,
        area_variances: bool = False,
    ) -> None:
        self.nesting = nesting = ClusterNesting(exog, area_counts, cluster_counts)
        self.area_variances = area_variances
        self._estimator = VarianceSearch(nesting, variance_exog)
        self._to_params = np.linalg.inv(nesting.triangle)
        self._survey = self._estimator.equal
        if weights is not None:
            self._survey = RowWeighting(nesting, weights[None] / weights.mean())
        self._clusters = slice(None if nesting.clustered else 0)

    @property
    def has_level(self) -> bool:
        """Whether the design spans a constant."""
        along = self.nesting.basis.sum(axis=0)
        return bool(along @ along > (1 - 1e-10) * self.nesting.nobs)

    def _level(self, components: Components) -> Floats:
        """The variance of a unit with mean covariates, over sigma2_e. The search works in it."""
        log_linear = self._estimator.log_linear
        if log_linear is None:
            return np.ones(len(components.params))
        return np.exp(components.variance_params @ log_linear.centre)

    def _position(self, components: Components) -> Floats:
        """The ratios and slopes, as the search has them."""
        log_linear, slopes = self._estimator.log_linear, components.variance_params
        unit = components.sigma2_e * self._level(components)
        slopes = slopes if log_linear is None else slopes @ log_linear.from_params.T
        return np.column_stack([components.sigma2_u / unit, components.sigma2_v / unit, slopes])

    def _scales(self, components: Components) -> Floats | None:
        return components.area_scales if self.area_variances else None

    def _shrinkage(
        self, ratios: Floats, precisions: Floats | None, scales: Floats | None
    ) -> _Shrinkage:
        """``precisions`` include the scales, which count by themselves only without them."""
        nesting, weights = self.nesting, self._survey.weights
        sizes = squares = self._survey.sizes
        if precisions is not None:
            weighted = precisions if weights is None else precisions * weights
            sizes = squares = nesting.clusters.sum(weighted)
            if weights is not None:
                squares = nesting.clusters.sum(weighted * weights)
        elif weights is not None:
            squares = nesting.clusters.sum(weights**2)
        if precisions is None and scales is not None:
            spread = nesting.areas.spread(scales)
            sizes, squares = sizes / spread, squares / spread
        delta = squares / sizes**2
        variance = (delta.T + ratios[:, 1]).T
        kept = delta / variance
        shares = sizes * kept
        totals = nesting.areas.sum(shares)
        noise = nesting.areas.sum(shares**2 * variance) / totals**2
        whole = noise + ratios[:, :1]
        return _Shrinkage(shares, totals, noise / whole, kept, ratios[:, :1] / whole)

    def _survey_weighting(self, precisions: Floats | None) -> RowWeighting:
        if precisions is None or (precisions == 1).all():
            return self._survey
        weights = self._survey.weights
        return RowWeighting(self.nesting, precisions if weights is None else precisions * weights)

    def _model_weighting(self, precisions: Floats) -> RowWeighting:
        equal = (precisions == 1).all()
        return self._estimator.equal if equal else RowWeighting(self.nesting, precisions)

    def _weighted(
        self, responses: NestedResponses, at: Floats, scales: Floats | None
    ) -> tuple[NestedSolution, _Shrinkage, RowWeighting]:
        precisions = self._estimator.precisions(at, scales)
        weighting, by = self._survey_weighting(precisions), self._shrinkage(at, precisions, scales)
        sums = weighting.sums(responses, scales if precisions is None else None)
        return solve(self.nesting, sums, by.weights, by.totals, by.area_kept), by, weighting

    def fit(self, endog: Floats, reml: bool, start: Components | None = None) -> Components:
        """Fit each row, at its global maximum.

        With ``start``, each goes to the maximum nearest that fit, and stops within about a
        hundredth of a standard error, which is ample for a bootstrap.
        """
        nesting, estimator = self.nesting, self._estimator
        responses, scales = nesting.responses(endog), None
        prior: Floats = np.full(len(endog), np.inf)
        near = None if start is None else self._position(start)
        found, sums = estimator.search(responses, None, reml, near)
        if self.area_variances:
            common = Deviance(nesting, sums, found.at[:, :2], reml)
            precisions = estimator.precisions(found.at, None)
            scales, prior = area_scales(nesting, responses, common, precisions)
            near = None if start is None else found.at
            found, sums = estimator.search(responses, scales, reml, near)
        ratios, slopes = found.at[:, :2], found.at[:, 2:]
        fit = Deviance(nesting, sums, ratios, reml)
        if self._survey.weights is None:
            solution, at = fit.solution, fit.precisions
            kept: Floats = at.kept
            gamma: Floats = at.effect_var * at.totals
            cluster_gamma: Floats = ratios[:, 1:] * at.clusters
        else:
            solution, by, _ = self._weighted(responses, found.at, scales)
            kept, gamma, cluster_gamma = by.area_kept, by.area_gamma, 1 - by.cluster_kept
        sigma2_e, (sigma2_u, sigma2_v) = fit.sigma2_e, ratios.T * fit.sigma2_e
        if estimator.log_linear is not None:
            slopes = slopes @ estimator.log_linear.to_params.T
            sigma2_e = sigma2_e * np.exp(-slopes @ estimator.log_linear.centre)
        return Components(
            (responses.ols + solution.coefficients) @ self._to_params.T,
            sigma2_u,
            sigma2_v,
            sigma2_e,
            gamma * solution.resid,
            sigma2_u[:, None] * kept,
            (cluster_gamma * solution.left)[:, self._clusters],
            cluster_gamma[:, self._clusters],
            slopes,
            np.ones_like(kept) if scales is None else scales,
            prior,
            found.converged,
        )

    def restricted_maxima(self, start: Components | None = None) -> Callable[[Floats], Floats]:
        """A function for the highest REML log-likelihood of each row, up to a constant.

        It has no area scales. With ``start``, each goes to the maximum nearest that fit. A call
        with as many rows as the last sets out from where that one ended, since its rows are the
        same under nearly the same transform.
        """
        first = last = None if start is None else self._position(start)

        def maxima(endog: Floats) -> Floats:
            nonlocal last
            near = last if last is not None and len(last) == len(endog) else first
            found, _ = self._estimator.search(self.nesting.responses(endog), None, True, near, 1e-9)
            last = None if first is None else found.at
            return -0.5 * found.value

        return maxima

    def predict_variances(
        self, ratio_u: Floats, ratio_v: Floats, components: Components | None = None
    ) -> tuple[Floats, Floats]:
        """``effect_var`` over sigma2_e, and ``cluster_gamma``, at these ratios to sigma2_e.

        Unequal unit variances are taken from ``components``, of one row or as many as the ratios.
        """
        ratios, precisions, scales = np.column_stack([ratio_u, ratio_v]), None, None
        if components is not None:
            ratios, scales = ratios / self._level(components)[:, None], self._scales(components)
            precisions = self._estimator.precisions(self._position(components), scales)
        elif self.area_variances or self._estimator.log_linear is not None:
            raise ValueError("The unit variances differ, so pass the components that hold them.")
        by = self._shrinkage(ratios, precisions, scales)
        return ratio_u[:, None] * by.area_kept, (1 - by.cluster_kept)[:, self._clusters]

    def _one(self, components: Components) -> tuple[Floats, Floats, float]:
        """One fit's ratios, its units' precisions, and the variance that both are relative to."""
        at, scales = self._position(components), components.area_scales
        precisions = self._estimator.precisions(at, scales)
        if precisions is None:
            precisions = self.nesting.units_by_area.spread(1 / scales)
        return at[:, :2], precisions, (components.sigma2_e * self._level(components)).item()

    def covariance(self, components: Components) -> Floats:
        """The covariance of one fit's coefficients under the model: a sandwich, with weights."""
        nesting, (ratios, precisions, unit) = self.nesting, self._one(components)
        weighting, by = (
            self._survey_weighting(precisions),
            self._shrinkage(ratios, precisions, None),
        )
        sums = weighting.sums(nesting.responses(np.zeros((1, nesting.nobs))))
        solution = solve(nesting, sums, by.weights, by.totals, by.area_kept)
        inner = solution.inverse[0]
        if self._survey.weights is not None:
            means = by.cluster_kept * (sums.x.values + nesting.areas.spread(solution.offsets[0]))
            rows = nesting.within.values + nesting.clusters.spread(means - weighting.shift[0])
            rows, means = rows * self._survey.weights * np.sqrt(precisions), means * sums.sizes
            by_area = nesting.areas.sum(means)
            meat = (
                rows @ rows.T + ratios[0, 1] * means @ means.T + ratios[0, 0] * by_area @ by_area.T
            )
            inner = inner @ meat @ inner
        return unit * self._to_params @ inner @ self._to_params.T

    def log_likelihoods(self, endog: Floats, components: Components) -> tuple[float, float]:
        """The ordinary log-likelihood of one response at this fit, and the restricted one."""
        nesting, (ratios, precisions, unit) = self.nesting, self._one(components)
        responses = nesting.responses(endog.reshape(1, -1))
        fit = Deviance(nesting, self._model_weighting(precisions).sums(responses), ratios, False)
        solution, log_variance = fit.solution, np.log(2 * np.pi * unit)
        inverse = solution.inverse[0]
        away = nesting.triangle @ components.params[0] - (responses.ols + solution.coefficients)[0]
        deviance = nesting.nobs * log_variance + fit.log_determinant[0] - np.log(precisions).sum()
        deviance += solution.squares[0] / unit
        design = 2 * np.linalg.slogdet(nesting.triangle)[1] - np.linalg.slogdet(inverse)[1]
        return (
            float(-0.5 * (deviance + away @ np.linalg.solve(inverse, away) / unit)),
            float(-0.5 * (deviance - nesting.width * log_variance + design)),
        )

    def variance_covariance(self, components: Components) -> Floats:
        """The inverse information of one fit's (sigma2_u, sigma2_v, sigma2_e).

        The slopes and the areas' scales count as known. Without clusters, sigma2_v has zeros.
        """
        nesting, (ratios, precisions, unit) = self.nesting, self._one(components)
        first, second = Precisions(nesting, nesting.clusters.sum(precisions), ratios).traces()
        # In the two ratios and the logarithm of the unit variance.
        information = np.block([[second[0], first.T], [first, nesting.nobs]]) / 2
        change = np.diag([unit, unit, 0])
        change[:, 2] = [*(unit * ratios[0]), components.sigma2_e[0]]
        used = [0, 1, 2] if nesting.clustered else [0, 2]
        root = np.sqrt(information.diagonal()[used])
        scaled = information[np.ix_(used, used)] / np.outer(root, root) + RIDGE * np.eye(len(used))
        change = change[:, used] / root
        return change @ np.linalg.solve(scaled, change.T)

    def standardized(self, endog: Floats, components: Components) -> Standardized:
        """One response's residuals and effects from the unweighted fit at these variances."""
        nesting, (ratios, precisions, unit) = self.nesting, self._one(components)
        responses, weighting = (
            nesting.responses(endog.reshape(1, -1)),
            RowWeighting(nesting, precisions),
        )
        fit = Deviance(nesting, weighting.sums(responses), ratios, False)
        solution, at = fit.solution, fit.precisions
        through_params = precisions * variance_of_coefficients(fit, weighting)
        leverage = precisions * nesting.clusters.spread(variance_of_effects(fit)) + through_params
        resid = unit_residuals(fit, responses, weighting) * np.sqrt(precisions / unit)
        resid /= _root(1 - leverage)
        cooks = resid**2 * through_params / (nesting.width * _root(1 - leverage) ** 2)
        # An effect is a multiple of a mean residual, which is defined at a variance of 0 too.
        taken = ((solution.inverse @ solution.x) * solution.x).sum(axis=1)
        effects = solution.resid * np.sqrt(at.areas / unit) / _root(1 - at.areas * taken)
        means = fit.sums.x.values + nesting.areas.spread(solution.offsets[0])
        taken = ((solution.inverse @ means) * means).sum(axis=1)
        taken += nesting.areas.spread(at.effect_var)
        clusters = solution.left * np.sqrt(at.clusters / unit) / _root(1 - at.clusters * taken)
        return Standardized(
            resid[0], effects[0], clusters[0, self._clusters], leverage[0], cooks[0]
        )
