"""Huber's estimating equations for the area-level model, as in Sinha and Rao (2009)."""

import numpy as np
from scipy import optimize, special

from saemodels.area.kernels.blup import spread_out
from saemodels.area.kernels.gls import quadratic_forms
from saemodels.area.kernels.records import AreaFit
from saemodels.tools.arrays import Bools, Floats

_MOST_STEPS = 500


def huber_weights(standardized: Floats, k: float) -> Floats:
    """psi(r) / r."""
    return k / np.maximum(np.abs(standardized), k)


class HuberRegression:
    """One data set. Each solution starts from the one before."""

    def __init__(self, exog: Floats, sampling_var: Floats, endog: Floats, k: float) -> None:
        self.sampling_var, self.k = sampling_var, k
        self.basis, triangle = np.linalg.qr(exog)
        self.to_params = np.linalg.inv(triangle)
        self.least_squares = endog @ self.basis
        self.centred = endog - self.basis @ self.least_squares
        self.coefficients, self.converged = np.zeros(exog.shape[1]), True
        # The mean of psi squared under normality.
        self.expected = special.chdtr(3, k**2) + k**2 * special.chdtrc(1, k**2)

    def _loss(self, standardized: Floats) -> float:
        psi = standardized.clip(-self.k, self.k)
        return float(psi @ (standardized - psi / 2))

    def _solve(self, total: Floats) -> Floats:
        """Update the coefficients for these variances, and return psi of the residuals."""
        k, spread = self.k, np.sqrt(total)
        rows, target = self.basis / spread[:, None], self.centred / spread
        resid = target - rows @ self.coefficients
        self.converged = False
        for _ in range(_MOST_STEPS):
            weights = huber_weights(resid, k)
            gradient = (weights * resid) @ rows
            # Newton's step is exact once the clipped areas are known; reweighting always descends.
            for blend in (1e-9, 0.05, 1.0):
                curvature = np.where(weights < 1, blend * weights, 1)
                step = np.linalg.solve((rows.T * curvature) @ rows, gradient)
                moved = resid - rows @ step
                settled = (moved.clip(-k, k) - resid.clip(-k, k))[weights < 1]
                exact = blend < 0.05 and not settled.any() and (abs(moved[weights == 1]) <= k).all()
                if exact or self._loss(moved) <= self._loss(resid):
                    break
            self.coefficients, resid = self.coefficients + step, moved
            if exact or step @ gradient < 1e-18:
                self.converged = True
                break
        return resid.clip(-k, k)

    def _equation(self, sigma2_u: float) -> float:
        total = sigma2_u + self.sampling_var
        return float((self._solve(total) ** 2 - self.expected) @ (1 / total) / (total**-2).sum())

    def _variance(self) -> float:
        """The equation's largest root, or 0."""
        floor = float(np.median(self.sampling_var)) / 50
        high = 2 * float(np.mean(self.centred**2)) + floor
        while self._equation(high) > 0:
            high *= 4
        while high > 0:
            low = high / 4 if high > floor else 0.0
            if self._equation(low) > 0:
                return optimize.brentq(self._equation, low, high, xtol=1e-11 * high)
            high = low
        return 0.0

    def fit(self) -> AreaFit:
        """The variance, the coefficients, and Huber's covariance for them."""
        sigma2_u = self._variance()
        total = sigma2_u + self.sampling_var
        psi, (areas, width) = self._solve(total), self.basis.shape
        inside = max(np.mean(np.abs(psi) < self.k), 1 / areas)
        inflation = max(psi @ psi / (areas - width), self.expected) / inside**2
        inverse = np.linalg.inv((self.basis.T / total) @ self.basis)
        return AreaFit(
            params=self.to_params @ (self.least_squares + self.coefficients),
            cov_params=inflation * self.to_params @ inverse @ self.to_params.T,
            sigma2_u=sigma2_u,
            converged=self.converged,
        )


def huber_gain(
    resid: Floats, sigma2_u: float, sampling_var: Floats, k: float, clip_errors: bool
) -> Floats:
    """The share of each residual that is the area's effect.

    It solves psi(error / sd) / sd = psi(effect / sigma) / sigma. Of a residual too large for both,
    the part with the larger variance takes the excess, or the effect if errors are not clipped.
    """
    total, sigma, spread = sigma2_u + sampling_var, np.sqrt(sigma2_u), np.sqrt(sampling_var)
    to_effect = 1 - sampling_var / total * huber_weights(resid * sigma / total, k)
    to_error = sigma2_u / total * huber_weights(resid * spread / total, k)
    return np.where(clip_errors & (spread > sigma), to_error, to_effect)


def pseudo_linear_mspe(
    area_exog: Floats,
    in_sample: Bools,
    sampling_var: Floats,
    sigma2_u: float,
    weights: Floats,
    gain: Floats,
) -> Floats:
    """The MSPE of the linear predictor with these Huber weights and gains, taken as fixed."""
    total = sigma2_u + sampling_var
    rows = area_exog @ np.linalg.inv(np.linalg.qr(area_exog[in_sample], mode="r"))
    weighted = rows[in_sample].T * weights / total
    to_params = np.linalg.solve(weighted @ rows[in_sample], weighted)
    own = spread_out(np.einsum("ij,ji->i", rows[in_sample], to_params), in_sample, 0)
    fitted_var = quadratic_forms(rows, (to_params * total) @ to_params.T)
    gain, errors = spread_out(gain, in_sample, 0), spread_out(sampling_var, in_sample, 0)
    rest = 1 - gain
    shared = 2 * rest * own * (gain * errors - rest * sigma2_u)
    return rest**2 * (sigma2_u + fitted_var) + gain**2 * errors + shared
