"""Diagnostics of a fitted area-level model."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from saemodels.area.kernels.gls import quadratic_forms
from saemodels.area.mspe import expansion
from saemodels.area.refits import changed_hooks
from saemodels.base.diagnostics import Diagnostics, brown_test
from saemodels.tools.arrays import Floats

if TYPE_CHECKING:
    from saemodels.area.results import FayHerriotResults


def _leverage(results: "FayHerriotResults") -> Floats:
    model = results.model
    shrinkage = results.prediction.shrinkage[model.in_sample]
    exog = model._unexplained_exog(results.fit, shrinkage)
    return shrinkage / model.sampling_var * quadratic_forms(exog, results.fit.cov_params)


def standardized(results: "FayHerriotResults") -> tuple[Floats, Floats]:
    """The sampled areas' residuals and effects with unit variance. The plain model's coincide."""
    model = results.model
    shrinkage, room = results.prediction.shrinkage[model.in_sample], 1 - _leverage(results)
    # An area that has a coefficient to itself has no residual to judge.
    room = np.where(room > 1e-10, room, np.nan)
    effects = results.random_effects.to_numpy()[model.in_sample]
    with np.errstate(invalid="ignore", divide="ignore"):
        resid = results.resid.to_numpy() / np.sqrt(model.sampling_var * shrinkage * room)
        effects = effects / np.sqrt(results.sigma2_u * (1 - shrinkage) * room)
    effects[~np.isfinite(effects)] = np.nan
    if changed_hooks(model, hooks=("predict_areas",)) and not np.isnan(effects).all():
        effects /= np.sqrt(np.nanmean(effects**2))
    return resid, effects


def _rsquared(results: "FayHerriotResults") -> dict[str, float]:
    """Least squares' adjusted R-squared, and Lahiri and Suntornchost's, net of sampling error."""
    model, endog = results.model, results.model._data()
    basis, leverage = model._regression.ols_basis, model._regression.ols_leverage
    resid = endog - basis @ (basis.T @ endog)
    residual, total = resid @ resid / results.df_resid, endog.var(ddof=1)
    noise = (1 - leverage) @ model.sampling_var / results.df_resid
    with np.errstate(divide="ignore", invalid="ignore"):
        unexplained = residual * special.expit(-2 * noise / residual)
        explainable = total * special.expit(-2 * model.sampling_var.mean() / total)
        fitted = model.exog @ results.fit.params
        varies = np.ptp(fitted) > 1e-12 * np.abs(fitted).max()
        return {
            "adjusted": 1 - residual / total,
            "fay_herriot": 1 - unexplained / explainable,
            "correlation": np.corrcoef(fitted, endog)[0, 1] if varies else np.nan,
        }


def area_diagnostics(results: "FayHerriotResults") -> Diagnostics:
    """Collect the checks."""
    model, fit, prediction = results._held_model, results.fit, results.prediction
    resid, effects = standardized(results)
    leverage = _leverage(results)
    with np.errstate(divide="ignore", invalid="ignore"):
        influence = resid**2 * leverage / ((1 - leverage) * len(fit.params))
    observations = pd.DataFrame(
        {
            "fitted": results.fittedvalues,
            "resid_standardized": resid,
            "leverage": leverage,
            "cooks_distance": influence,
        }
    )
    mspe: Floats
    if changed_hooks(model):
        mspe = prediction.variance + prediction.shrinkage**2 * quadratic_forms(
            model.area_exog, fit.cov_params
        )
    else:
        mspe = expansion(model, fit.method, fit.sigma2_u, fit.cov_params).mspe
    return Diagnostics(
        observations,
        pd.Series(effects, observations.index),
        pd.DataFrame(model.exog, columns=model.exog_names),
        rsquared=_rsquared(results),
        brown=brown_test(results.resid.to_numpy(), model.sampling_var + mspe[model.in_sample]),
        notes=model.notes,
    )
