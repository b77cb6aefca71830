"""The BLUP and the parts of its MSPE. Parameters may have a leading replicate axis."""

from dataclasses import dataclass

import numpy as np

from saemodels.area.kernels.gls import quadratic_forms
from saemodels.area.kernels.records import AreaPrediction
from saemodels.tools.arrays import Bools, Floats


def spread_out(values: Floats, in_sample: Bools, fill: float = np.nan) -> Floats:
    """Values of the sampled areas, placed among all areas."""
    if values.shape[-1] == len(in_sample):
        return values
    full = np.full((*values.shape[:-1], len(in_sample)), float(fill))
    full[..., in_sample] = values
    return full


def blup(
    synthetic: Floats,
    sigma2_u: Floats | float,
    endog: Floats,
    sampling_var: Floats,
    in_sample: Bools,
) -> AreaPrediction:
    """Shrink the direct estimates towards the regression's values for all areas.

    ``sigma2_u`` broadcasts against ``synthetic``, so it may differ by replicate or by area.
    """
    shrinkage = 1 / (1 + sigma2_u * spread_out(1 / sampling_var, in_sample, 0))
    direct = spread_out(endog, in_sample, 0)
    mean = shrinkage * synthetic + (1 - shrinkage) * direct
    return AreaPrediction(mean=mean, variance=sigma2_u * shrinkage, shrinkage=shrinkage)


def from_params(prediction: AreaPrediction, area_exog: Floats, cov_params: Floats) -> Floats:
    """g2: what the error in the coefficients adds to the MSPE."""
    return prediction.shrinkage**2 * quadratic_forms(area_exog, cov_params)


def corrected(leading: Floats, correction: Floats) -> Floats:
    """A term plus the correction of its bias, which is never negative.

    A correction that takes more than half of the term is no longer of second order. From there
    the result decays smoothly instead.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        decayed = leading / 2 * np.exp(np.minimum(2 * correction / leading + 1, 0))
    return np.where(correction >= -leading / 2, leading + correction, decayed)


@dataclass(frozen=True)
class MspeParts:
    """The second-order expansion for all areas.

    ``weights`` is 1 / (A + D), and ``fitted_var`` is x'Qx. ``variance`` and ``bias`` are those of
    the estimator of A.
    """

    sigma2_u: Floats
    weights: Floats
    shrinkage: Floats
    fitted_var: Floats
    variance: Floats
    bias: Floats

    @property
    def g1(self) -> Floats:
        return self.sigma2_u * self.shrinkage

    @property
    def g2(self) -> Floats:
        return self.shrinkage**2 * self.fitted_var

    @property
    def g3(self) -> Floats:
        return self.shrinkage**2 * self.weights * self.variance

    @property
    def mspe(self) -> Floats:
        g3 = self.g3
        return corrected(self.g1, g3 - self.bias * self.shrinkage**2) + self.g2 + g3

    def lognormal_mspe(self, synthetic: Floats) -> Floats:
        """Slud and Maiti's MSPE of exp(EBLUP + g1 / 2)."""
        a, b, kept = self.sigma2_u, self.shrinkage, np.exp(-self.g1)
        gamma, scale = 1 - b, np.exp(2 * synthetic + 2 * a)
        leading = -scale * np.expm1(-self.g1)
        slope = 2 * leading + scale * kept * b**2
        curvature = 4 * leading + scale * kept * b**2 * (4 - 2 * self.weights - b**2)
        estimation = self.fitted_var + self.variance * ((1 + 3 * gamma) ** 2 / 4 + self.weights)
        correction = (
            -2 * self.fitted_var * leading - self.bias * slope - self.variance * curvature / 2
        )
        return (
            corrected(leading, correction)
            + b**2 * np.exp(2 * synthetic + a * (1 + gamma)) * estimation
        )

    def corrected_quantile(self, z: float) -> Floats:
        """The multiple of root g1 that removes the 1 / m term of Cox's coverage error."""
        ratio = self.shrinkage / self.sigma2_u
        from_variance = self.variance / 2 * (4 * ratio * self.weights + (1 + z**2) * ratio**2 / 2)
        return z * (1 + (from_variance + ratio * (self.fitted_var - self.bias)) / 2)


def morris(
    endog: Floats,
    synthetic: Floats,
    sigma2_u: float,
    sampling_var: Floats,
    fitted_var: Floats,
    width: int,
) -> tuple[Floats, Floats]:
    """Morris's (1983) centre and variance, for the sampled areas."""
    weights, spare = 1 / (sigma2_u + sampling_var), len(endog) - width - 2
    shrinkage = spare / (spare + 2) * sampling_var * weights
    typical = sigma2_u + weights @ sampling_var / weights.sum()
    shrinkage_var = 2 / spare * shrinkage**2 * typical * weights
    resid = endog - synthetic
    variance = (
        sampling_var * (1 - (1 - fitted_var * weights) * shrinkage) + shrinkage_var * resid**2
    )
    return endog - shrinkage * resid, variance
