"""Fits of the nested error regression, with its transform and its law of errors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from saemodels.tools.arrays import Floats
from saemodels.tools.lazy import lazy
from saemodels.tools.options import check_positive
from saemodels.transforms import (
    BaseTransform,
    Family,
    OrderedQuantile,
    OrderedQuantiles,
    best_parameters,
    is_free,
)
from saemodels.unit.engine import Abilities, Engine, OrderedSurvey
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.effects import Drawn, Effects
from saemodels.unit.kernels.errors import LEVELS, NORMAL, ErrorMixture, standardised
from saemodels.unit.kernels.linear_law import LinearLaw, Location
from saemodels.unit.kernels.regression import Regression
from saemodels.unit.linear.errors import ErrorLaw
from saemodels.unit.linear.pivots import AreaPrecision

_REPLICATE_LEVELS = 1024
Variances = Callable[[Floats], tuple[float, float]]


class LinearEngine(Engine):
    """``least`` is the survey's smallest response, and ``width`` the number of coefficients."""

    def __init__(
        self,
        survey: OrderedSurvey | None,
        transform: BaseTransform,
        errors: ErrorLaw | None,
        weighted: bool,
        least: float,
        width: int,
    ) -> None:
        super().__init__(survey)
        self.transform, self.errors, self.weighted = transform, errors, weighted
        self.least, self.width = least, width
        self.arguments = survey, transform, errors, weighted, least, width
        if weighted or errors is not None:
            reason = "it is for normal errors, without survey weights"
            self.abilities = Abilities({"prasad-rao": reason})

    @lazy
    def regression(self) -> Regression:
        units = self.survey.units
        weights = units.weight if self.weighted else None
        return Regression(units.exog[:, : self.width], self.survey.counts, weights)

    def has_errors(self, fit: UnitFit) -> bool:
        return True

    def judged(self, fit: UnitFit) -> UnitFit:
        """With sigma2_u at least its standard error at 0."""
        least = self.regression.least_ratio * fit.sigma2_e
        return dataclasses.replace(fit, sigma2_u=least) if fit.sigma2_u < least else fit

    def precision(self, fit: UnitFit) -> AreaPrecision:
        regression, ratio = self.regression, self.judged(fit).sigma2_u / fit.sigma2_e
        noise = 1 / regression.gamma(np.ones(1))[0] - 1
        variance = regression.likelihood.ratio_variance(ratio)
        return AreaPrecision(regression, noise, regression.least_ratio, variance)

    def _likelihood(self, real: UnitFit | None) -> Callable[[Floats], Floats]:
        return self.regression.restricted_maximum

    def _scaled(self, values: Floats, real: UnitFit | None) -> tuple[Floats, BaseTransform]:
        """Surveys on the model's scale, and the real one's transform or each replicate's."""
        transform = self.transform
        # A simulated value can lie on the edge of the domain.
        if isinstance(transform, Family) or np.isfinite(transform.bounds).all():
            values = np.where(transform.outside(values), self.least, values)
        if isinstance(transform, OrderedQuantile) and is_free(transform):
            weights = self.survey.units.weight if self.weighted else None
            if real is not None:
                return transform.estimated_rows(values, weights)
            transform = transform.estimated(values[0], weights)
        if not (isinstance(transform, Family) and is_free(transform)):
            return transform.forward(values), transform
        found = best_parameters(
            transform, values, self._likelihood(real), self.regression.has_level
        )
        own = float(found[0]) if real is None else found
        return transform.at(found[:, None]).forward(values), transform.at(own)

    def variances(self, scaled: Floats, method: str) -> tuple[Floats, Floats]:
        return self.regression.variances(self.regression.responses(scaled), method == "reml")

    def _fitted(self, scaled: Floats, variances: tuple[Floats, Floats] | str) -> Location:
        """By a method, or at given variances."""
        regression, responses = self.regression, self.regression.responses(scaled)
        if isinstance(variances, str):
            variances = regression.variances(responses, variances == "reml")
        sigma2_u, sigma2_e = variances
        params, effects = regression.coefficients(scaled, responses, sigma2_u / sigma2_e)
        effect_var = sigma2_u[:, None] * (1 - regression.gamma(sigma2_u / sigma2_e))
        return Location(params, Effects.given_survey(effects, effect_var, sigma2_u), sigma2_e)

    def _refitted(self, scaled: Floats, real: UnitFit, method: str) -> Location:
        return self._fitted(scaled, method)

    def residuals(self, scaled: Floats, at: Location) -> Floats:
        """The unit residuals of each survey, with variance 1."""
        units = self.survey.units
        runs, run = units.runs()
        effect, unknown = (values.T for values in at.effects.moments(runs))
        # A residual has lost what its own unit gave to the predicted effects.
        residuals = scaled - at.params @ units.exog.T
        residuals -= effect[:, run]
        variance = at.unit_variances(units).T
        unknown = unknown if at.variances is None else unknown[:, run]
        sd = np.sqrt(np.maximum(variance - unknown, 0.1 * variance))
        residuals /= sd[:, run] if at.variances is None else sd
        return standardised(residuals)

    def _fit(self, scaled: Floats, method: str, variances: Variances) -> UnitFit:
        sigma2_u, sigma2_e = map(float, variances(scaled[0]))
        check_positive("The sigma2_u of estimate_variance", sigma2_u, or_zero=True)
        check_positive("The sigma2_e of estimate_variance", sigma2_e)
        at = self._fitted(scaled, (np.array([sigma2_u]), np.array([sigma2_e])))
        regression, params = self.regression, at.params[0]
        llf, llf_restricted = regression.log_likelihoods(scaled[0], params, sigma2_u, sigma2_e)
        return UnitFit(
            params=params,
            cov_params=regression.covariance(sigma2_u, sigma2_e),
            sigma2_u=sigma2_u,
            sigma2_e=sigma2_e,
            effects=at.effects.mean[0, :-1],
            effect_var=at.effects.variance[0, :-1],
            llf=llf,
            llf_restricted=llf_restricted,
        )

    def estimate(self, values: Floats, method: str, variances: Variances) -> UnitFit:
        """One survey's fit. One level's variances are found by a function on the model's scale."""
        scaled, transform = self._scaled(values[None], None)
        fit, errors = self._fit(scaled, method, variances), None
        if self.errors is not None:
            errors = self.errors._mixtures(
                self.residuals(scaled, self.location([fit])), len(LEVELS)
            )
        return dataclasses.replace(fit, transform=transform, errors=errors)

    def refit(self, values: Floats, fit: UnitFit, method: str) -> LinearLaw:
        (scaled, transform), real = self._scaled(values, fit), fit.errors or NORMAL
        at, errors = self._refitted(scaled, fit, method), real
        if self.errors is not None and self.errors.estimated:
            errors = self.errors._mixtures(self.residuals(scaled, at), _REPLICATE_LEVELS)
        return LinearLaw(at, errors, transform, real.table).rough()

    def location(self, fits: list[UnitFit]) -> Location:
        names = ("params", "effects", "effect_var", "sigma2_u", "sigma2_e")
        params, *effects, sigma2_e = (np.array([getattr(f, k) for f in fits], float) for k in names)
        return Location(params, Effects.given_survey(*effects), sigma2_e)

    def law(self, fits: list[UnitFit]) -> LinearLaw:
        transforms: list[Any] = [fit.transform for fit in fits]
        transform, laws = transforms[0], [fit.errors or NORMAL for fit in fits]
        if isinstance(transform, Family) and len(fits) > 1:
            transform = transform.at(np.array([one.parameter for one in transforms]))
        elif isinstance(transform, OrderedQuantile) and len(fits) > 1:
            transform = OrderedQuantiles.of(transforms)
        errors = ErrorMixture.join(laws, [1] * len(laws))
        return LinearLaw(self.location(fits), errors, transform, laws[0].table)

    def truth(self, fit: UnitFit, errors: Floats | None) -> LinearLaw:
        law = (fit.errors or NORMAL) if errors is None else ErrorMixture.of(errors[None])
        return dataclasses.replace(self.law([fit]), errors=law, table=law.table).rough()

    def draw_effects(
        self, fit: UnitFit, shape: tuple[int, int], rng: np.random.Generator, pool: Floats | None
    ) -> Drawn:
        if pool is None:
            return (np.sqrt(fit.sigma2_u) * rng.standard_normal(shape),)
        return (np.sqrt(fit.sigma2_u) * rng.choice(standardised(np.sort(pool)), shape),)
