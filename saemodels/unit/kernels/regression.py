"""Fits of the nested error regression to blocks of responses that share one design."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from saemodels.numerics.bases import orthonormal
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.kernels.likelihood import Likelihood, ResponseSums


@dataclass(frozen=True)
class Responses:
    """Least squares coefficients on the orthonormal design, and their residuals' sums."""

    ols: Floats
    means: Floats
    sums: ResponseSums


class Regression:
    """A survey's design. Its rows are in the order of the areas, which have ``counts`` each.

    The algebra runs on an orthonormal basis and on least squares residuals, so that neither the
    covariates' scales nor the response's level cost any digits.
    """

    def __init__(self, exog: Floats, counts: Ints, weights: Floats | None = None) -> None:
        self.counts, self.weights = counts, weights
        self.starts = np.cumsum(counts) - counts
        self.basis, self.triangle = orthonormal(exog)
        self.to_params = np.linalg.inv(self.triangle)
        self.basis_means = self._means(self.basis.T).T
        sizes, group, areas = np.unique(counts, return_inverse=True, return_counts=True)
        self.groups = [np.flatnonzero(group == number) for number in range(len(sizes))]
        centred = self.basis - self.basis_means.repeat(counts, axis=0)
        between = [self.basis_means[own].T @ self.basis_means[own] for own in self.groups]
        self.likelihood = Likelihood(
            sizes.astype(float), areas.astype(float), centred.T @ centred, np.array(between)
        )

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=-1)

    def _means(self, values: Floats) -> Floats:
        return self._sums(values) / self.counts

    @property
    def has_level(self) -> bool:
        """Whether the design spans a constant."""
        along = self.counts @ self.basis_means
        return bool(along @ along > (1 - 1e-10) * len(self.basis))

    @property
    def between_df(self) -> int:
        """Areas, less the coefficients that only differences between areas can tell."""
        return len(self.counts) - int((np.linalg.eigvalsh(self.likelihood.within) < 1e-10).sum())

    @property
    def least_ratio(self) -> float:
        """The standard error of the estimated ratio of the variances, if the true one is 0."""
        return float(np.sqrt(2 / (self.counts @ (self.counts - 1.0))))

    def responses(self, endog: Floats) -> Responses:
        ols = endog @ self.basis
        residuals = endog - ols @ self.basis.T
        means = self._means(residuals)
        residuals -= means.repeat(self.counts, axis=1)
        sums = ResponseSums(
            -(means * self.counts) @ self.basis_means,
            np.einsum("rn,rn->r", residuals, residuals),
            np.stack([means[:, own] @ self.basis_means[own] for own in self.groups], axis=1),
            np.stack([(means[:, own] ** 2).sum(axis=1) for own in self.groups], axis=1),
        )
        return Responses(ols, means, sums)

    def variances(self, responses: Responses, reml: bool) -> tuple[Floats, Floats]:
        ratio = self.likelihood.best_ratio(responses.sums, reml)
        squares = self.likelihood.solve(responses.sums, ratio).squares
        sigma2_e = squares / self.likelihood.df(reml)
        return ratio * sigma2_e, sigma2_e

    def restricted_maximum(self, endog: Floats) -> Floats:
        """The highest REML log-likelihood of each row, up to a constant."""
        return self.likelihood.maximum(self.responses(endog).sums, True)

    def subset_llf(self, responses: Responses, columns: Sequence[int]) -> Floats:
        """The highest ML log-likelihood with only these columns, without a pass over the rows."""
        basis = np.linalg.qr(self.triangle[:, list(columns)])[0]
        left_out = responses.ols - responses.ols @ basis @ basis.T
        likelihood, sums = self.likelihood.restricted(responses.sums, basis, left_out)
        return likelihood.maximum(sums, False)

    @cached_property
    def _weighted(self) -> tuple[Floats, Floats, Floats, Floats]:
        """By area the weights' sum, squared shares and means of the basis; and its products."""
        assert self.weights is not None
        totals = self._sums(self.weights)
        means = (self._sums(self.basis.T * self.weights) / totals).T
        products = (self.basis.T * self.weights) @ self.basis
        return totals, self._sums(self.weights**2) / totals**2, means, products

    def gamma(self, ratio: Floats) -> Floats:
        """The weight on each area's own residual, (replicates, areas)."""
        inverse_size = 1 / self.counts if self.weights is None else self._weighted[1]
        return ratio[:, None] / (ratio[:, None] + inverse_size)

    def coefficients(
        self, endog: Floats, responses: Responses, ratio: Floats
    ) -> tuple[Floats, Floats]:
        """The coefficients and the predicted area effects, survey-weighted if there are weights."""
        gamma = self.gamma(ratio)
        if self.weights is None:
            change = self.likelihood.solve(responses.sums, ratio).coefficients
            residual_means = responses.means - change @ self.basis_means.T
        else:
            totals, _, means, products = self._weighted
            weighted = (endog - responses.ols @ self.basis.T) * self.weights
            sums = self._sums(weighted)
            left = products - (means.T * (gamma * totals)[:, None]) @ means
            right = weighted @ self.basis - (gamma * sums) @ means
            change = np.linalg.solve(left, right[..., None])[..., 0]
            residual_means = sums / totals - change @ means.T
        return (responses.ols + change) @ self.to_params.T, gamma * residual_means

    def covariance(self, sigma2_u: float, sigma2_e: float) -> Floats:
        """The covariance of `coefficients` under the model."""
        gamma = self.gamma(np.array([sigma2_u / sigma2_e]))[0]
        if self.weights is None:
            between = (self.basis_means.T * (self.counts * (1 - gamma))) @ self.basis_means
            inner = sigma2_e * np.linalg.inv(self.likelihood.within + between)
        else:
            centres = (gamma[:, None] * self._weighted[2]).repeat(self.counts, axis=0)
            scores = (self.basis - centres).T * self.weights
            scores = np.linalg.solve(scores @ self.basis, scores)
            by_area = self._sums(scores)
            inner = sigma2_e * scores @ scores.T + sigma2_u * by_area @ by_area.T
        return self.to_params @ inner @ self.to_params.T

    def log_likelihoods(
        self, endog: Floats, params: Floats, sigma2_u: float, sigma2_e: float
    ) -> tuple[float, float]:
        """The ordinary log-likelihood of one response at these values, and the restricted one."""
        ratio, width = np.array([sigma2_u / sigma2_e]), len(params)
        responses = self.responses(endog[None])
        solution = self.likelihood.solve(responses.sums, ratio)
        inverse = solution.inverse[0]
        away = self.triangle @ params - responses.ols[0] - solution.coefficients[0]
        log_variance = np.log(2 * np.pi * sigma2_e)
        deviance = len(endog) * log_variance + np.log1p(self.counts * ratio).sum()
        deviance += solution.squares[0] / sigma2_e
        design = 2 * np.linalg.slogdet(self.triangle)[1] - np.linalg.slogdet(inverse)[1]
        return (
            float(-0.5 * (deviance + away @ np.linalg.solve(inverse, away) / sigma2_e)),
            float(-0.5 * (deviance - width * log_variance + design)),
        )
