"""Diagnostics of a fitted nested error model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from saemodels.base.diagnostics import Diagnostics, brown_test
from saemodels.intake.compound import expand_labels
from saemodels.tools.arrays import Floats
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.mixed.twofold import Standardized
from saemodels.unit.linear.mixed import MixedEngine
from saemodels.unit.specification import UnitModel

_NORMALITY = (
    "Tests of normality reject in nearly every real survey, also where the intervals are right. "
    "Go by the notes of get_prediction, which compares the published indicator with the survey's."
)


def _root(variance: Floats) -> Floats:
    # What has a coefficient to itself leaves no residual to judge.
    return np.sqrt(np.where(variance > 1e-10, variance, np.nan))


def standardized(model: UnitModel, fit: UnitFit) -> Standardized:
    """Exact variances of the unweighted fit's residuals, given the variance components."""
    model._need_survey("Standardising residuals")
    if not model._engine.has_errors(fit):
        raise ValueError(f"{type(model).__name__} has no unit errors to standardise.")
    if isinstance(engine := model._linear, MixedEngine):
        scaled = fit.transform.forward(model.endog)[engine.survey.order]
        found = engine.mixed.standardized(scaled, engine.components(fit))
        rows = {
            k: getattr(found, k)[engine.survey.places]
            for k in ("resid", "leverage", "cooks_distance")
        }
        return replace(found, **rows)
    survey, regression, codes = model._linear.survey, model._linear.regression, model.area_codes
    n = survey.counts
    gamma = n * fit.sigma2_u / (n * fit.sigma2_u + fit.sigma2_e)
    means = regression.basis_means
    inverse = np.linalg.inv(regression.likelihood.within + (means.T * (n * (1 - gamma))) @ means)
    rows = regression.basis[survey.places] - (gamma[:, None] * means)[codes]
    through_params = ((rows @ inverse) * rows).sum(axis=1)
    leverage = (gamma / n)[codes] + through_params
    marginal = fit.transform.forward(model.endog) - model.exog @ fit.params
    resid = (marginal - fit.effects[codes]) / (np.sqrt(fit.sigma2_e) * _root(1 - leverage))
    # An effect is a multiple of its area's mean residual, which is defined at a variance of 0 too.
    variance = 1 / (n * (1 - gamma)) - ((means @ inverse) * means).sum(axis=1)
    effects = np.bincount(codes, marginal) / n / (np.sqrt(fit.sigma2_e) * _root(variance))
    cooks = resid**2 * through_params / (len(fit.params) * _root(1 - leverage) ** 2)
    return Standardized(resid, effects, np.empty(0), leverage, cooks)


def fitted_values(model: UnitModel, fit: UnitFit) -> Floats:
    """The survey's regression values with their effects."""
    model._need_survey("Fitted values")
    fitted = model.exog @ fit.params + fit.effects[model.area_codes]
    if model.clusters is None or fit.components is None:
        return fitted
    return fitted + fit.components.cluster_effects[0, model.clusters.codes]


def _brown(model: UnitModel, fit: UnitFit, eblup: Floats | None) -> tuple[dict[str, float], float]:
    """Sample means against the EBLUP on the model's scale, and their correlation."""
    if (layout := model._layout) is None or eblup is None:
        return brown_test(np.empty(0), np.empty(0)), np.nan
    domain = layout.domain_of_areas(len(model.areas))
    codes, weights, values = (
        model.area_codes,
        model._units.weights,
        fit.transform.forward(model.endog),
    )
    totals = np.bincount(codes, weights)
    direct = np.bincount(codes, weights * values) / totals
    scores, area = weights * (values - direct[codes]), codes
    if (clusters := model.clusters) is not None:
        scores, area = np.bincount(clusters.codes, scores).astype(float), clusters.area
    n, squares = np.bincount(area), np.bincount(area, scores**2) / totals**2
    usable = (domain >= 0) & (n > 1)
    variance = squares[usable] * n[usable] / (n[usable] - 1) + fit.effect_var[usable]
    direct, eblup = direct[usable], eblup[domain[usable]]
    varies = len(direct) > 2 and np.ptp(direct) > 0 and np.ptp(eblup) > 0
    correlation = np.corrcoef(direct, eblup)[0, 1] if varies else np.nan
    return brown_test(direct - eblup, variance), correlation


def unit_diagnostics(model: UnitModel, fit: UnitFit, eblup: Floats | None) -> Diagnostics:
    """Collect the checks. R-squared is Nakagawa and Schielzeth's, without and with the effects."""
    parts = standardized(model, fit)
    observations = pd.DataFrame(
        {
            "fitted": fitted_values(model, fit),
            "resid_standardized": parts.resid,
            "leverage": parts.leverage,
            "cooks_distance": parts.cooks_distance,
        },
        model.survey.index,
    )
    explained = np.var(model.exog @ fit.params, ddof=1)
    total = explained + fit.sigma2_u + fit.sigma2_v + fit.sigma2_e
    brown, correlation = _brown(model, fit, eblup)
    rsquared = {
        "marginal": explained / total,
        "conditional": (total - fit.sigma2_e) / total,
        "correlation": correlation,
    }
    return Diagnostics(
        observations,
        pd.Series(parts.effects, expand_labels(model.areas)),
        pd.DataFrame(model.exog, columns=model.exog_names),
        rsquared=rsquared,
        brown=brown,
        notes=[*model.notes, _NORMALITY],
    )
