"""The nested error likelihood, from sums by area and one variance ratio.

With a = n / (1 + n * ratio) for an area of n units, every quadratic form is a within-area part
plus the sum of a times a product of area means. Areas of one size share a, so they are pooled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from saemodels.numerics.roots import falling_roots
from saemodels.tools.arrays import Floats, Ints

LARGEST_RATIO = 1e12


@dataclass(frozen=True)
class ResponseSums:
    """Products of responses with the design and themselves, by replicate and size of area."""

    within_xy: Floats
    within_yy: Floats
    between_xy: Floats
    between_yy: Floats

    def take(self, which: Ints) -> "ResponseSums":
        return ResponseSums(*(part[which] for part in vars(self).values()))


@dataclass(frozen=True)
class Solution:
    """Generalised least squares at given ratios. ``inverse`` is the covariance over sigma2_e."""

    coefficients: Floats
    inverse: Floats
    squares: Floats


@dataclass(frozen=True)
class Likelihood:
    """The design's part: ``areas[g]`` areas have ``sizes[g]`` units each."""

    sizes: Floats
    areas: Floats
    within: Floats
    between: Floats

    @property
    def nobs(self) -> float:
        return float(self.sizes @ self.areas)

    def df(self, reml: bool) -> float:
        return self.nobs - reml * len(self.within)

    def _weights(self, ratio: Floats) -> Floats:
        return self.sizes / (1 + self.sizes * ratio[:, None])

    def _pooled(self, weights: Floats) -> Floats:
        return np.tensordot(weights, self.between, 1)

    def solve(self, sums: ResponseSums, ratio: Floats) -> Solution:
        weights = self._weights(ratio)
        inverse = np.linalg.inv(self.within + self._pooled(weights))
        cross = sums.within_xy + np.einsum("rg,rgp->rp", weights, sums.between_xy)
        coefficients = np.einsum("rpq,rq->rp", inverse, cross)
        total = sums.within_yy + (weights * sums.between_yy).sum(axis=1)
        squares = np.maximum(total - (coefficients * cross).sum(axis=1), 1e-300)
        return Solution(coefficients, inverse, squares)

    def _log_determinants(self, ratio: Floats, inverse: Floats, reml: bool) -> Floats:
        logs = np.log1p(self.sizes * ratio[:, None]) @ self.areas
        return logs - np.linalg.slogdet(inverse)[1] if reml else logs

    def profile(self, sums: ResponseSums, ratio: Floats, reml: bool) -> Floats:
        """The log-likelihood with the coefficients and sigma2_e at their best."""
        solution, df = self.solve(sums, ratio), self.df(reml)
        determinants = self._log_determinants(ratio, solution.inverse, reml)
        return -0.5 * (df * (np.log(2 * np.pi * solution.squares / df) + 1) + determinants)

    def _score(self, sums: ResponseSums, ratio: Floats, reml: bool) -> Floats:
        solution, weights = self.solve(sums, ratio), self._weights(ratio)
        squared, beta = weights**2, solution.coefficients
        pooled = self._pooled(squared)
        cross = np.einsum("rg,rgp->rp", squared, sums.between_xy)
        cross = np.einsum("rpq,rq->rp", pooled, beta) - 2 * cross
        between = (squared * sums.between_yy).sum(axis=1) + (beta * cross).sum(axis=1)
        observed = self.df(reml) * between / solution.squares
        if reml:
            observed += np.einsum("rpq,rpq->r", solution.inverse, pooled)
        # As a ratio the score is nearly linear, which suits the secant steps.
        return 1 - (weights @ self.areas) / np.maximum(observed, 1e-300)

    @cached_property
    def _grid(self) -> tuple[Floats, Floats, Floats]:
        close = np.geomspace(0.03 / self.sizes.max(), 100, 24)
        ratios = np.concatenate([[0], close, np.geomspace(1e3, LARGEST_RATIO, 10)])
        weights = self._weights(ratios)
        return ratios, weights, np.linalg.inv(self.within + self._pooled(weights))

    def best_ratio(self, sums: ResponseSums, reml: bool) -> Floats:
        """The global maximum of sigma2_u / sigma2_e: the best of a grid, then the score's root."""
        ratios, weights, inverses = self._grid
        cross = (sums.within_xy[:, None] + weights @ sums.between_xy).swapaxes(0, 1)
        squares = sums.within_yy + weights @ sums.between_yy.T
        squares = np.maximum(squares - ((cross @ inverses) * cross).sum(axis=2), 1e-300)
        determinants = self._log_determinants(ratios, inverses, reml)
        best = (self.df(reml) * np.log(squares) + determinants[:, None]).argmin(axis=0)
        found = ratios[best]
        score = self._score(sums, found, reml)
        other = best + np.where(score > 0, 1, -1)
        inside = np.flatnonzero((other >= 0) & (other < len(ratios)))
        if len(inside):
            sums, rising = sums.take(inside), score[inside] > 0
            ends = np.array([found[inside], ratios[other[inside]]])
            scores = np.array([score[inside], self._score(sums, ends[1], reml)])
            (low, high), (at_low, at_high) = (np.where(rising, x, x[::-1]) for x in (ends, scores))
            found[inside] = falling_roots(
                lambda x, which: self._score(sums.take(which), x, reml), low, high, at_low, at_high
            )
        return found

    def maximum(self, sums: ResponseSums, reml: bool) -> Floats:
        return self.profile(sums, self.best_ratio(sums, reml), reml)

    def restricted(
        self, sums: ResponseSums, basis: Floats, added: Floats
    ) -> tuple["Likelihood", ResponseSums]:
        """The same for the design times ``basis``, with the design times ``added`` added to y."""
        within, between = added @ self.within, (self.between @ added.T).transpose(2, 0, 1)
        moved = ResponseSums(
            (sums.within_xy + within) @ basis,
            sums.within_yy + ((2 * sums.within_xy + within) * added).sum(axis=1),
            (sums.between_xy + between) @ basis,
            sums.between_yy + ((2 * sums.between_xy + between) * added[:, None]).sum(axis=2),
        )
        parts = (basis.T @ part @ basis for part in (self.within, self.between))
        return Likelihood(self.sizes, self.areas, *parts), moved

    def variance_covariance(self, sigma2_u: float, sigma2_e: float) -> Floats:
        """The inverse information of (sigma2_u, sigma2_e), over sigma2_e squared."""
        n = self.sizes
        weights = self.areas / (1 + n * sigma2_u / sigma2_e) ** 2
        mixed = weights @ n
        own = weights.sum() + self.areas @ (n - 1)
        return 2 * np.linalg.inv([[weights @ n**2, mixed], [mixed, own]])

    def ratio_variance(self, ratio: float) -> float:
        """The asymptotic variance of the estimate of sigma2_u / sigma2_e."""
        contrast = np.array([1, -ratio])
        return float(contrast @ self.variance_covariance(ratio, 1) @ contrast)

    def ml_bias(self, sigma2_u: float, sigma2_e: float) -> Floats:
        """The first-order bias of the ML estimates of (sigma2_u, sigma2_e)."""
        weights = self._weights(np.array([sigma2_u / sigma2_e]))[0]
        inverse = np.linalg.inv(self.within + self._pooled(weights))
        slopes = (self._pooled(weights**2), self.within + self._pooled(weights**2 / self.sizes))
        traces = [np.sum(inverse * slope) for slope in slopes]
        return -0.5 * sigma2_e * self.variance_covariance(sigma2_u, sigma2_e) @ traces
