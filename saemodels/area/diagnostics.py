"""Diagnostics of a fitted area-level model."""

import numpy as np
import pandas as pd
from scipy import special

from saemodels.area.hooks import AreaModel
from saemodels.area.kernels.blup import from_params
from saemodels.area.kernels.gls import project, quadratic_forms
from saemodels.area.kernels.records import AreaFit, AreaPrediction
from saemodels.area.mspe import expansion
from saemodels.base.diagnostics import Diagnostics, brown_test
from saemodels.tools.arrays import Floats


def _leverage(model: AreaModel, fit: AreaFit, shrinkage: Floats) -> Floats:
    exog = model.unexplained_exog(fit, shrinkage)
    return shrinkage / model.sampling_var * quadratic_forms(exog, fit.cov_params)


def standardized(
    model: AreaModel, fit: AreaFit, prediction: AreaPrediction
) -> tuple[Floats, Floats]:
    """The sampled areas' residuals and effects with unit variance. The plain model's coincide."""
    mean, shrinkage = prediction.mean[model.in_sample], prediction.shrinkage[model.in_sample]
    room = 1 - _leverage(model, fit, shrinkage)
    # An area that has a coefficient to itself has no residual to judge.
    room = np.where(room > 1e-10, room, np.nan)
    effects = (prediction.mean - model.area_exog @ fit.params)[model.in_sample]
    with np.errstate(invalid="ignore", divide="ignore"):
        resid = (model._data() - mean) / np.sqrt(model.sampling_var * shrinkage * room)
        effects = effects / np.sqrt(fit.sigma2_u * (1 - shrinkage) * room)
    effects[~np.isfinite(effects)] = np.nan
    if not model._abilities.plain_predictor and not np.isnan(effects).all():
        effects /= np.sqrt(np.nanmean(effects**2))
    return resid, effects


def _rsquared(model: AreaModel, fit: AreaFit) -> dict[str, float]:
    """Least squares' adjusted R-squared, and Lahiri and Suntornchost's, net of sampling error."""
    endog, df_resid = model._data(), len(model.exog) - len(fit.params)
    _, resid, room = project(model._regression.basis, endog)
    residual, total = resid @ resid / df_resid, endog.var(ddof=1)
    noise = room @ model.sampling_var / df_resid
    with np.errstate(divide="ignore", invalid="ignore"):
        unexplained = residual * special.expit(-2 * noise / residual)
        explainable = total * special.expit(-2 * model.sampling_var.mean() / total)
        fitted = model.exog @ fit.params
        varies = np.ptp(fitted) > 1e-12 * np.abs(fitted).max()
        return {
            "adjusted": 1 - residual / total,
            "fay_herriot": 1 - unexplained / explainable,
            "correlation": np.corrcoef(fitted, endog)[0, 1] if varies else np.nan,
        }


def area_diagnostics(
    model: AreaModel, fit: AreaFit, prediction: AreaPrediction, fitted: pd.Series
) -> Diagnostics:
    """Collect the checks."""
    resid, effects = standardized(model, fit, prediction)
    leverage = _leverage(model, fit, prediction.shrinkage[model.in_sample])
    with np.errstate(divide="ignore", invalid="ignore"):
        influence = resid**2 * leverage / ((1 - leverage) * len(fit.params))
    observations = pd.DataFrame(
        {
            "fitted": fitted,
            "resid_standardized": resid,
            "leverage": leverage,
            "cooks_distance": influence,
        }
    )
    mspe: Floats
    if model._abilities.departures:
        mspe = prediction.variance + from_params(prediction, model.area_exog, fit.cov_params)
    else:
        mspe = expansion(model, fit, fit.method).mspe
    return Diagnostics(
        observations,
        pd.Series(effects, observations.index),
        pd.DataFrame(model.exog, columns=model.exog_names),
        rsquared=_rsquared(model, fit),
        brown=brown_test(
            model._data() - fitted.to_numpy(), model.sampling_var + mspe[model.in_sample]
        ),
        notes=model.notes,
    )
