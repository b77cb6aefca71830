"""Weighted least squares corrected for the known errors of some covariates."""

import numpy as np
from scipy import linalg

from saemodels.area.kernels.records import AreaFit
from saemodels.tools.arrays import Floats, Ints

#: The correction divides by the reliability, so it stops here.
LEAST_RELIABILITY = 0.1

_MOST_STEPS = 500


class NoisyRegression:
    """``error_cov`` has, for each area, the covariance of the ``columns`` of ``exog``."""

    def __init__(
        self, exog: Floats, sampling_var: Floats, columns: Ints, error_cov: Floats
    ) -> None:
        self.sampling_var, self.error_cov = sampling_var, error_cov
        self.basis, triangle = np.linalg.qr(exog)
        self.to_params = np.linalg.inv(triangle)
        self.to_noisy = self.to_params[columns]

    def _system(self, weights: Floats) -> tuple[Floats, Floats, float]:
        """X'WX, the same less the errors' part, and the reliability."""
        gram = (self.basis.T * weights) @ self.basis
        noise = self.to_noisy.T @ (self.error_cov.T @ weights) @ self.to_noisy
        share = linalg.lapack.dsygv(noise, gram, jobz="N")[0][-1] if len(gram) else 0.0
        most = 1 - LEAST_RELIABILITY
        return gram, gram - noise * (most / max(share, most)), float(1 - share)

    def _variance(self, resid: Floats, known: Floats, adjusted: bool) -> float:
        spare = len(resid) - self.basis.shape[1]
        if not adjusted:
            return max(float(resid @ resid - known.sum()) / spare, 0.0)
        # The positive root of A = unbiased + its variance / A, as in the adjusted likelihood.
        unbiased = resid @ resid / spare - known.mean()
        variance = 2 * np.mean((max(unbiased, 0) + known) ** 2) / spare
        return float(unbiased + np.sqrt(unbiased**2 + 4 * variance)) / 2

    def fit(self, endog: Floats, adjusted: bool) -> AreaFit:
        """Iterate between the weights and the estimates.

        The state's ``reliability`` is the least share of signal in any combination of covariates.
        """
        total, converged, damping, change = np.ones(len(endog)), False, 1.0, np.inf
        for step in range(_MOST_STEPS):
            gram, corrected, reliability = self._system(1 / total)
            coefficients = np.linalg.solve(corrected, (endog / total) @ self.basis)
            slopes = self.to_noisy @ coefficients
            carried = self.error_cov @ slopes
            known = self.sampling_var + carried @ slopes
            sigma2_u = self._variance(endog - self.basis @ coefficients, known, adjusted)
            target = sigma2_u + known
            before, change = change, np.abs(total / target - 1).max()
            if step and change < 1e-9:
                converged = True
                break
            if step > 2 and change > 0.9 * before:
                damping = max(damping * 0.7, 0.1)
            total = target if not step else total + damping * (target - total)
        # The estimating equation's variance has a term for the errors' share in the residuals.
        shared = carried @ self.to_noisy / total[:, None]
        bread = self.to_params @ np.linalg.inv(corrected)
        naive = self.to_params @ np.linalg.inv(gram) @ self.to_params.T
        return AreaFit(
            params=self.to_params @ coefficients,
            cov_params=bread @ (gram + shared.T @ shared) @ bread.T,
            sigma2_u=sigma2_u,
            state={"bse_naive": np.sqrt(np.diag(naive)), "reliability": reliability},
            converged=converged,
        )
