"""Fits of the nested error regression, with its transform and its law of errors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from saemodels.tools.arrays import Floats
from saemodels.tools.lazy import lazy
from saemodels.tools.options import check_positive
from saemodels.transforms import BaseTransform, Family, best_parameters, is_free
from saemodels.unit.engine import Abilities, Engine, OrderedSurvey
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.effects import Effects
from saemodels.unit.kernels.errors import LEVELS, NORMAL, ErrorMixture, standardised
from saemodels.unit.kernels.linear_law import LinearLaw
from saemodels.unit.kernels.regression import Regression
from saemodels.unit.linear.errors import ErrorLaw

_REPLICATE_LEVELS = 1024


class LinearEngine(Engine):
    """``least`` is the survey's smallest response."""

    def __init__(
        self,
        survey: OrderedSurvey | None,
        transform: BaseTransform,
        errors: ErrorLaw | None,
        weighted: bool,
        least: float,
    ) -> None:
        super().__init__(survey)
        self.transform, self.errors, self.weighted, self.least = transform, errors, weighted, least
        if weighted or errors is not None:
            reason = "it is for normal errors, without survey weights"
            self.abilities = Abilities({"prasad-rao": reason})

    @lazy
    def regression(self) -> Regression:
        units = self.survey.units
        return Regression(units.exog, self.survey.counts, units.weight if self.weighted else None)

    def has_errors(self, fit: UnitFit) -> bool:
        return True

    def judged(self, fit: UnitFit) -> UnitFit:
        """With sigma2_u at least its standard error at 0."""
        least = self.regression.least_ratio * fit.sigma2_e
        return dataclasses.replace(fit, sigma2_u=least) if fit.sigma2_u < least else fit

    def _scaled(self, values: Floats) -> tuple[Floats, BaseTransform]:
        """Surveys on the model's scale, and the transform with a parameter for each."""
        transform: Any = self.transform
        # A simulated value can lie on the edge of the domain.
        if isinstance(transform, Family) or np.isfinite(transform.bounds).all():
            values = np.where(transform.outside(values), self.least, values)
        if not is_free(transform):
            return transform.forward(values), transform
        regression = self.regression
        parameter = best_parameters(
            transform, values, regression.restricted_maximum, regression.has_level
        )
        return transform.at(parameter[:, None]).forward(values), transform.at(parameter)

    def variances(self, scaled: Floats, method: str) -> tuple[Floats, Floats]:
        return self.regression.variances(self.regression.responses(scaled), method == "reml")

    def _fitted(
        self, scaled: Floats, variances: tuple[Floats, Floats] | str
    ) -> tuple[Floats, Effects, Floats]:
        """The coefficients, the effects and sigma2_e, by a method or at given variances."""
        regression, responses = self.regression, self.regression.responses(scaled)
        if isinstance(variances, str):
            variances = regression.variances(responses, variances == "reml")
        sigma2_u, sigma2_e = variances
        params, effects = regression.coefficients(scaled, responses, sigma2_u / sigma2_e)
        effect_var = sigma2_u[:, None] * (1 - regression.gamma(sigma2_u / sigma2_e))
        return params, Effects.given_survey(effects, effect_var, sigma2_u), sigma2_e

    def _residuals(self, scaled: Floats, params: Floats, effects: Effects) -> Floats:
        units = self.survey.units
        return standardised(scaled - params @ units.exog.T - effects.of_areas(units.area)[0])

    def estimate(
        self, values: Floats, variances: Callable[[Floats], tuple[float, float]]
    ) -> UnitFit:
        """One survey's fit, with the variances that a function finds on the model's scale."""
        scaled, transform = self._scaled(values[None])
        if isinstance(transform, Family) and is_free(self.transform):
            transform = transform.at(float(transform.parameter[0]))
        sigma2_u, sigma2_e = map(float, variances(scaled[0]))
        check_positive("The sigma2_u of estimate_variance", sigma2_u, or_zero=True)
        check_positive("The sigma2_e of estimate_variance", sigma2_e)
        params, effects, _ = self._fitted(scaled, (np.array([sigma2_u]), np.array([sigma2_e])))
        regression, errors = self.regression, None
        llf, llf_restricted = regression.log_likelihoods(scaled[0], params[0], sigma2_u, sigma2_e)
        if self.errors is not None:
            errors = self.errors._mixtures(self._residuals(scaled, params, effects), len(LEVELS))
        return UnitFit(
            params=params[0],
            cov_params=regression.covariance(sigma2_u, sigma2_e),
            sigma2_u=sigma2_u,
            sigma2_e=sigma2_e,
            effects=effects.mean[0, :-1],
            effect_var=effects.variance[0, :-1],
            llf=llf,
            llf_restricted=llf_restricted,
            transform=transform,
            errors=errors,
        )

    def refit(self, values: Floats, fit: UnitFit, method: str) -> LinearLaw:
        (scaled, transform), real = self._scaled(values), fit.errors or NORMAL
        (params, effects, sigma2_e), errors = self._fitted(scaled, method), real
        if self.errors is not None and self.errors.estimated:
            residuals = self._residuals(scaled, params, effects)
            errors = self.errors._mixtures(residuals, _REPLICATE_LEVELS)
        return LinearLaw(params, effects, sigma2_e, errors.rough(), transform, real.table)

    def law(self, fits: list[UnitFit]) -> LinearLaw:
        names = ("params", "effects", "effect_var", "sigma2_u", "sigma2_e")
        params, *effects, sigma2_e = (np.array([getattr(f, k) for f in fits], float) for k in names)
        transform, laws = fits[0].transform, [fit.errors or NORMAL for fit in fits]
        if isinstance(transform, Family) and len(fits) > 1:
            transform = transform.at(np.array([vars(fit.transform)["parameter"] for fit in fits]))
        errors = ErrorMixture.join(laws, [1] * len(laws))
        given = Effects.given_survey(*effects)
        return LinearLaw(params, given, sigma2_e, errors, transform, laws[0].table)

    def truth(self, fit: UnitFit, errors: Floats | None) -> LinearLaw:
        law = (fit.errors or NORMAL) if errors is None else ErrorMixture.of(errors[None])
        return dataclasses.replace(self.law([fit]), errors=law.rough(), table=law.table)

    def draw_effects(
        self, fit: UnitFit, shape: tuple[int, int], rng: np.random.Generator, pool: Floats | None
    ) -> Floats:
        if pool is None:
            return np.sqrt(fit.sigma2_u) * rng.standard_normal(shape)
        return np.sqrt(fit.sigma2_u) * rng.choice(standardised(np.sort(pool)), shape)
