"""The scale on which a unit-level prediction's error is studentised."""

from dataclasses import dataclass

import numpy as np

from saemodels.indicators import Indicators
from saemodels.prediction.predictor import WorkingScale
from saemodels.tools.arrays import Bools, Floats
from saemodels.transforms import Arcsine, BaseTransform
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.linear_law import LinearLaw
from saemodels.unit.kernels.means import Means
from saemodels.unit.kernels.regression import Regression

# The real fit's ratio has its floor. Replicates are drawn from there and must be free to fall
# below it, or its uncertainty would not show; but at 0 their pivots would explode.
_REPLICATE_FLOOR = 0.25


@dataclass(frozen=True)
class AreaPrecision:
    """What the survey tells of the area effects, in units of sigma2_e.

    ``noise`` is the variance of each area's mean residual around its effect. The estimate of
    sigma2_u has this ``variance``, and the standard error ``least`` if the true one is 0.
    """

    regression: Regression
    noise: Floats
    least: float
    variance: float


class PivotScale:
    """Rates on the arcsine scale and amounts on the model's, over the error of the domain's mean.

    That error is in units of sigma_e, so that a re-estimated transform does not change it.
    """

    def __init__(
        self,
        means: Means,
        precision: AreaPrecision,
        fit: UnitFit,
        indicators: Indicators,
        conditional: bool,
    ) -> None:
        self.means, self.precision, self.conditional = means, precision, conditional
        gamma = self._gamma(np.array([fit.sigma2_u / fit.sigma2_e]))[0]
        self.g2 = means.g2(precision.regression, gamma, fit.cov_params) / fit.sigma2_e
        rates = (indicators.each("bounds") == (0, 1)).all(axis=1)
        self.links: list[tuple[BaseTransform, Bools]] = [
            (Arcsine(), rates),
            (fit.transform, indicators.each("in_units")),
        ]

    def _gamma(self, ratio: Floats) -> Floats:
        return ratio[:, None] / (ratio[:, None] + self.precision.noise) * self.conditional

    def degrees_of_freedom(self, fit: UnitFit) -> float:
        """Satterthwaite's, for the domain whose MSPE the variances' estimates leave least sure."""
        ratio = fit.sigma2_u / fit.sigma2_e
        ratios = ratio * np.array([1, 1 + 1e-6])
        leading = self.means.leading(ratios, self._gamma(ratios)) + self.g2
        slope = (leading[1] - leading[0]) / np.where(leading[0] > 0, 1e-6 * ratio * leading[0], 1)
        nobs = self.precision.regression.likelihood.nobs
        return 2 / max(self.precision.variance * slope.max() ** 2, 2 / nobs)

    def forward(self, values: Floats) -> Floats:
        linked = values.copy()
        for link, columns in self.links:
            with np.errstate(divide="ignore"):
                linked[..., columns] = link.forward(np.clip(values[..., columns], *link.bounds))
        return linked

    def inverse(self, linked: Floats) -> Floats:
        values = linked.copy()
        for link, columns in self.links:
            values[..., columns] = link.inverse(linked[..., columns])
        return values

    def working(self, estimate: Floats, truth: Floats | None, law: LinearLaw) -> WorkingScale:
        least = self.precision.least * (1 if truth is None else _REPLICATE_FLOOR)
        ratio = np.maximum(law.at.effects.variance[:, -1] / law.at.sigma2_e, least)
        leading = self.means.leading(ratio, self._gamma(ratio)) + self.g2
        # A domain that was sampled in full has no error to scale.
        spread = np.sqrt(np.where(leading > 0, leading, 1))[..., None]
        return WorkingScale(
            self.forward(estimate),
            np.broadcast_to(spread, estimate.shape),
            None if truth is None else self.forward(truth),
            forward=self.forward,
            inverse=self.inverse,
            relative=True,
        )
