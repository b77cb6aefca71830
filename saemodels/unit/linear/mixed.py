"""The linear engine with cluster effects or unequal unit variances."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats
from saemodels.tools.lazy import lazy
from saemodels.transforms import BaseTransform
from saemodels.unit.engine import Abilities, OrderedSurvey
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.effects import Drawn, Effects, padded
from saemodels.unit.kernels.linear_law import Location, UnitVariances
from saemodels.unit.kernels.mixed.twofold import Components, MixedRegression
from saemodels.unit.linear.engine import LinearEngine
from saemodels.unit.linear.errors import ErrorLaw
from saemodels.unit.linear.pivots import AreaPrecision

_UNEQUAL = "the model has cluster effects or unequal variances"


class MixedEngine(LinearEngine):
    """The survey's design has the model's ``width`` columns, and then the variance's."""

    def __init__(self, plain: LinearEngine, area_variances: bool) -> None:
        super().__init__(*plain.arguments)
        self.area_variances = area_variances
        self.abilities = Abilities(dict.fromkeys(("sums", "prasad-rao"), _UNEQUAL))

    @lazy
    def mixed(self) -> MixedRegression:
        units, counts = self.survey.units, self.survey.counts
        clusters = None if units.cluster is None else np.bincount(units.cluster)
        exog, further = np.hsplit(units.exog, [self.width])
        weights, varying = (
            units.weight if self.weighted else None,
            further if further.size else None,
        )
        return MixedRegression(exog, counts, clusters, weights, varying, self.area_variances)

    def _likelihood(self, real: UnitFit | None) -> Callable[[Floats], Floats]:
        return self.mixed.restricted_maxima(real and real.components)

    def _location(self, found: Components, limits: Floats | None) -> Location:
        effects = Effects.given_survey(found.effects, found.effect_var, found.sigma2_u)
        if found.sigma2_v.any() or np.size(found.cluster_effects) > 1:
            # A file saved without its data has no cluster's own effect.
            own = found.cluster_effects, found.cluster_gamma
            nobody = np.zeros((len(found.params), 0))
            effects = effects.with_clusters(
                found.sigma2_v, *(nobody if x is None else x for x in own)
            )
        slopes, variances = found.variance_params, None
        if slopes.size or self.area_variances:
            scales = padded(found.area_scales, 1) if self.area_variances else None
            variances = UnitVariances(np.hstack([0 * found.params, slopes]), limits, scales)
        return Location(np.hstack([found.params, 0 * slopes]), effects, found.sigma2_e, variances)

    def _refitted(self, scaled: Floats, real: UnitFit, method: str) -> Location:
        assert real.components is not None
        found = self.mixed.fit(scaled, method == "reml", real.components)
        return self._location(found, real.components.limits)

    def _fit(self, scaled: Floats, method: str, variances: object) -> UnitFit:
        found = self.mixed.fit(scaled, method == "reml")
        if found.variance_params.size:
            logs = self.survey.units.exog[:, self.width :] @ found.variance_params[0]
            # The mean under a logarithm is a double exponential of these, so they must not run off.
            reach = np.array([-1, 1]) * max(np.ptp(logs) / 2, 0.1) + [logs.min(), logs.max()]
            found = dataclasses.replace(found, limits=reach.round(1)[None])
        llf, llf_restricted = self.mixed.log_likelihoods(scaled[0], found)
        return UnitFit(
            params=found.params[0],
            cov_params=self.mixed.covariance(found),
            sigma2_u=float(found.sigma2_u[0]),
            sigma2_v=float(found.sigma2_v[0]),
            sigma2_e=float(found.sigma2_e[0]),
            effects=found.effects[0],
            effect_var=found.effect_var[0],
            llf=llf,
            llf_restricted=llf_restricted,
            converged=bool(found.converged[0]),
            components=found,
        )

    def components(self, fit: UnitFit) -> Components:
        """The fit's, with the variances that it has now."""
        assert fit.components is not None
        variances = {name: np.array([getattr(fit, name)]) for name in ("sigma2_u", "sigma2_v")}
        return dataclasses.replace(fit.components, **variances)  # type: ignore[arg-type]

    def location(self, fits: list[UnitFit]) -> Location:
        found = [self.components(fit) for fit in fits]
        return Location.join([self._location(one, one.limits) for one in found], [1] * len(fits))

    def _error_at_zero(self, fit: UnitFit, level: int) -> float:
        without = dataclasses.replace(fit, **{("sigma2_u", "sigma2_v")[level]: 0.0})  # type: ignore[arg-type]
        return float(
            np.sqrt(self.mixed.variance_covariance(self.components(without))[level, level])
        )

    def judged(self, fit: UnitFit) -> UnitFit:
        """With the variance of each level at least its standard error at 0."""
        least_u, least_v = (self._error_at_zero(fit, level) for level in (0, 1))
        if fit.sigma2_u >= least_u and fit.sigma2_v >= least_v:
            return fit
        sigma2_u, sigma2_v = max(fit.sigma2_u, least_u), max(fit.sigma2_v, least_v)
        return dataclasses.replace(fit, sigma2_u=sigma2_u, sigma2_v=sigma2_v)

    def precision(self, fit: UnitFit) -> AreaPrecision:
        judged, ratio_v = self.components(self.judged(fit)), np.array([fit.sigma2_v / fit.sigma2_e])
        kept = self.mixed.predict_variances(np.ones(1), ratio_v, judged)[0][0]
        variance = self.mixed.variance_covariance(judged)[0, 0] / fit.sigma2_e**2
        least = self._error_at_zero(fit, 0) / fit.sigma2_e
        return AreaPrecision(self.regression, kept / (1 - kept), least, variance)

    def draw_effects(
        self, fit: UnitFit, shape: tuple[int, int], rng: np.random.Generator, pool: Floats | None
    ) -> Drawn:
        (areas,), found = super().draw_effects(fit, shape, rng, pool), self.components(fit)
        clusters = rng.standard_normal((shape[0], found.cluster_effects.shape[1]))
        if not self.area_variances:
            return areas, np.sqrt(fit.sigma2_v) * clusters
        # Log-normal, with the spread of the fitted prior and without its far tail.
        variance = float(special.polygamma(1, min(found.area_scale_df[0], 1e12) / 2))
        scales = np.exp(np.sqrt(variance) * rng.standard_normal(shape) - variance / 2)
        return areas, np.sqrt(fit.sigma2_v) * clusters, scales


def linear_engine(
    parts: tuple[BaseTransform, ErrorLaw | None, bool, float, int],
    area_variances: bool | None,
    survey: OrderedSurvey | None,
) -> LinearEngine:
    """``parts`` are `LinearEngine`'s. ``area_variances`` is None for one level and one variance."""
    plain = LinearEngine(survey, *parts)
    return plain if area_variances is None else MixedEngine(plain, area_variances)
