"""Intervals in closed form, on the model's scale."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from saemodels.area.fit import AreaFit
from saemodels.area.kernels.blup import morris, spread_out
from saemodels.area.kernels.gls import quadratic_forms
from saemodels.area.kernels.yl import has_maximum, yl_predictions
from saemodels.area.mspe import expansion
from saemodels.tools.arrays import Floats

if TYPE_CHECKING:
    from saemodels.area.model import FayHerriot

METHODS = ("direct", "cox", "cox-calibrated", "morris", "corrected", "yl", "yl-ols", "synthetic")
#: Those that come from a bootstrap of the hooks, and so hold for any subclass.
RESAMPLED = ("cox-calibrated", "synthetic")


def analytic(
    model: "FayHerriot", fit: AreaFit, endog: Floats, method: str, alpha: float
) -> tuple[Floats, Floats]:
    """One of `METHODS` that needs no bootstrap, with NaN where an area has none."""
    quantile: float | Floats = float(special.ndtri(1 - alpha / 2))
    if method in ("cox", "corrected"):
        prediction = model.predict_areas(fit, endog)
        centre, variance = prediction.mean, prediction.variance
        if method == "corrected":
            parts = expansion(model, fit.method, fit.sigma2_u, fit.cov_params)
            quantile = parts.corrected_quantile(float(quantile))
    else:
        sampled = _for_sampled(model, fit, endog, method, float(quantile))
        centre, variance = (spread_out(values, model.in_sample) for values in sampled)
    return centre - quantile * np.sqrt(variance), centre + quantile * np.sqrt(variance)


def _for_sampled(
    model: "FayHerriot", fit: AreaFit, endog: Floats, method: str, z: float
) -> tuple[Floats, Floats]:
    if method == "direct":
        return endog, model.sampling_var
    areas, width = model.exog.shape
    too_few = (
        f"{method!r} intervals do not exist with {areas} sampled areas and {width} coefficients. "
        'Use "direct" or "normal", or fewer covariates.'
    )
    if method == "morris":
        if areas <= width + 2:
            raise ValueError(too_few)
        fitted_var = quadratic_forms(model.exog, fit.cov_params)
        return morris(
            endog, model.exog @ fit.params, fit.sigma2_u, model.sampling_var, fitted_var, width
        )
    if not has_maximum(model._regression).any():
        raise ValueError(too_few)
    return yl_predictions(model._regression, endog, z, ols=method == "yl-ols")
