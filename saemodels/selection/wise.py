"""The wild scale-enhanced bootstrap (WiSE), and the test of the area effect."""

from dataclasses import dataclass

import numpy as np
from scipy import special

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


class Held:
    """The full model at given variances, by which all candidates' rows are then whitened."""

    variance_names: tuple[str, ...]
    #: The whitened response, and the number of each whitened row's area.
    endog: Floats
    areas: Ints

    def whiten(self, columns: Floats) -> Floats:
        """Rows whose errors are uncorrelated, with unit variance."""
        raise NotImplementedError

    def noise(self, basis: Floats) -> Floats:
        """How far each multiplier moves the response along a basis. The areas' come first."""
        raise NotImplementedError

    def variance_influence(self) -> Floats:
        """How far each area's multiplier moves each variance."""
        raise NotImplementedError

    def shifted_variances(self, shifts: Floats) -> Floats:
        """The variances after rows of such shifts."""
        raise NotImplementedError

    def factors(self, exog: Floats) -> tuple[Floats, Floats]:
        """The basis and the triangle of the whitened covariates."""
        return self.reduce(self.whiten(exog))

    @staticmethod
    def reduce(whitened: Floats) -> tuple[Floats, Floats]:
        """QR factors, with signs that do not depend on the order of the rows."""
        basis, triangle = np.linalg.qr(whitened)
        signs = np.where(np.diag(triangle) < 0, -1, 1)
        return np.multiply(basis, signs, out=basis), triangle * signs[:, None]


class Space:
    """The candidates' columns, the response and WiSE's noise, on an orthonormal basis."""

    def __init__(self, held: Held, exog: Floats) -> None:
        self.basis, self.exog = held.factors(exog)
        self.endog, self.noise = held.endog @ self.basis, held.noise(self.basis)
        self.outside = np.linalg.norm(held.endog - self.basis @ self.endog)

    def span(self, mask: Bools) -> Floats:
        """An orthonormal basis of one candidate."""
        return np.linalg.qr(self.exog[:, mask])[0]

    def fits(self, draws: Floats | None) -> NoisyFits:
        """The two parts of the score: exact, or from rows of standard normal ``draws``."""
        noise = self.noise * np.sqrt(len(self.noise)) if draws is None else draws @ self.noise
        exog, endog = np.pad(self.exog, [(0, 1), (0, 0)]), np.append(self.endog, self.outside)
        return NoisyFits(exog, endog, np.pad(noise, [(0, 0), (0, 1)]))


def shifted_variance(sigma2_u: float, weights: Floats, shift: Floats) -> Floats:
    """The variance after a shift, taken on the scale where its standard error is constant."""
    relative = weights / weights.max()
    total = (relative**2).sum() / (relative**2 @ weights)
    return np.maximum(sigma2_u + total * np.expm1(shift / total), 0)


class HeldFit(Held):
    """The full Fay-Herriot model at one variance."""

    variance_names = ("sigma2_u",)

    def __init__(self, sample: SampledAreas, sigma2_u: float) -> None:
        self.sigma2_u, self.weights = sigma2_u, 1 / (sigma2_u + sample.sampling_var)
        self.scale, self.order = np.sqrt(self.weights), sample.order
        self.endog, self.areas = self.scale * sample.endog, np.argsort(sample.order)
        _, resid, self.room = project(self.scale[:, None] * sample.exog, self.endog)
        self.fitted = sample.endog - resid / self.scale
        # An area with a coefficient to itself has no residual, and takes the model's variance.
        alone = self.room < 1e-10
        #: The residuals with unit variance.
        self.errors = np.where(alone, 1.0, resid / np.sqrt(np.where(alone, 1.0, self.room)))

    def fits(self, exog: Floats, draws: Floats | None) -> NoisyFits:
        """The two parts of the score: exact, or from rows of standard normal ``draws``."""
        noise = self.errors if draws is None else draws * self.errors
        return NoisyFits(self.scale[:, None] * exog, self.endog, noise)

    def whiten(self, columns: Floats) -> Floats:
        return self.scale[:, None] * columns

    def noise(self, basis: Floats) -> Floats:
        return (self.errors[:, None] * basis)[self.order]

    def variance_influence(self) -> Floats:
        """Each area's term of the restricted score, over the information."""
        weights = self.weights * self.room
        return (weights * (self.errors**2 - 1) / (weights @ self.weights))[self.order, None]

    def shifted_variances(self, shifts: Floats) -> Floats:
        return shifted_variance(self.sigma2_u, self.weights, shifts)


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
