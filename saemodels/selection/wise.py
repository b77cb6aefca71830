"""The wild scale-enhanced bootstrap (WiSE), and the test of the area effect."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from saemodels.area.kernels.gls import project, row_products
from saemodels.selection.subsets import NoisyFits
from saemodels.tools.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class SampledAreas:
    """The sampled areas on the model's scale, with the full model's covariates."""

    endog: Floats
    exog: Floats
    sampling_var: Floats
    #: In this order of the areas, one seed gives one result however the rows were sorted.
    order: Ints

    @property
    def df_resid(self) -> int:
        return len(self.exog) - self.exog.shape[1]


def effect_test(sample: SampledAreas) -> tuple[float, float]:
    """Datta, Hall and Mandal's statistic and its p-value, which is exact under normality."""
    scale = sample.sampling_var**-0.5
    resid = project(scale[:, None] * sample.exog, scale * sample.endog)[1]
    statistic = float(resid @ resid)
    return statistic, float(special.chdtrc(sample.df_resid, statistic))


def effect_margin(sample: SampledAreas, tau: float) -> float:
    """How far the statistic lies above its critical value at the level Phi(-root tau)."""
    level = max(special.ndtr(-np.sqrt(tau)), 1e-300)
    return effect_test(sample)[0] - float(special.chdtri(sample.df_resid, level))


class HeldFit:
    """The full model at one variance, whose weights all candidates then share."""

    def __init__(self, sample: SampledAreas, sigma2_u: float) -> None:
        self.sigma2_u, self.weights = sigma2_u, 1 / (sigma2_u + sample.sampling_var)
        self.scale, self.order = np.sqrt(self.weights), sample.order
        self.endog = self.scale * sample.endog
        _, resid, self.room = project(self.scale[:, None] * sample.exog, self.endog)
        # An area with a coefficient to itself has no residual, and takes the model's variance.
        alone = self.room < 1e-10
        #: The residuals with unit variance.
        self.errors = np.where(alone, 1.0, resid / np.sqrt(np.where(alone, 1.0, self.room)))

    def fits(self, exog: Floats, draws: Floats | None) -> NoisyFits:
        """The two parts of the score: exact, or from rows of standard normal ``draws``."""
        noise = self.errors if draws is None else draws * self.errors
        return NoisyFits(self.scale[:, None] * exog, self.endog, noise)

    def coefficient_influence(self, exog: Floats) -> tuple[Floats, Floats]:
        """A candidate's coefficients, and how far each area's multiplier moves them."""
        if not exog.shape[1]:
            return np.zeros(0), exog
        basis, triangle = np.linalg.qr(self.scale[:, None] * exog)
        solver = linalg.solve_triangular(triangle, basis.T)
        return solver @ self.endog, (solver * self.errors).T

    def variance_influence(self) -> Floats:
        """Each area's term of the restricted score, over the information."""
        weights = self.weights * self.room
        return weights * (self.errors**2 - 1) / (weights @ self.weights)

    def shifted_variance(self, shift: Floats) -> Floats:
        """The variance after a shift, taken on the scale where its standard error is constant."""
        relative = self.weights / self.weights.max()
        total = (relative**2).sum() / (relative**2 @ self.weights)
        return np.maximum(self.sigma2_u + total * np.expm1(shift / total), 0)


class LiteralScore:
    """Chatterjee's score as it stands: EBLUPs by Prasad and Rao's estimates, refitted each draw."""

    def __init__(self, sample: SampledAreas, exog: Floats, tau: float, draws: Floats) -> None:
        self.sample, self.exog = sample, exog
        _, resid, room = project(sample.exog, sample.endog)
        self.shrinkage = self._shrinkage(resid, room)
        self.noise = np.sqrt(tau) * draws * resid

    def _shrinkage(self, resid: Floats, room: Floats) -> Floats:
        sampling_var = self.sample.sampling_var
        sigma2_u = np.maximum(row_products(resid, resid) - room @ sampling_var, 0) / room.sum()
        return sampling_var / (sampling_var + sigma2_u[..., None])

    def __call__(self, mask: Bools, area_effect: bool) -> float:
        basis, resid, room = project(self.exog[:, mask], self.sample.endog)
        # The resamples less the data, which the regression treats as it treats the resamples.
        moved = self.noise - (self.shrinkage * resid if area_effect else resid)
        new_resid = resid + moved - (moved @ basis) @ basis.T
        errors = moved - (
            self._shrinkage(new_resid, room) * new_resid if area_effect else new_resid
        )
        return float(row_products(errors, errors).mean())
