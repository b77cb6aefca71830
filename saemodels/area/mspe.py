"""Analytic and jackknife MSPE on the model's scale, and its way back to the user's."""

from collections.abc import Callable, Iterable

import numpy as np

from saemodels.area.bootstrap import AreaReplicates
from saemodels.area.hooks import AreaModel
from saemodels.area.kernels.blup import MspeParts, corrected, from_params, spread_out
from saemodels.area.kernels.gls import quadratic_forms
from saemodels.area.kernels.records import AreaFit
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import few
from saemodels.transforms import BaseTransform, Identity

METHODS = ("prasad-rao", "jackknife", "weighted-jackknife")


def expansion(model: AreaModel, fit: AreaFit | AreaReplicates, method: str) -> MspeParts:
    """The parts of the MSPE, for one fit or for a stack of them."""
    sigma2_u = np.asarray(fit.sigma2_u)[..., None]
    flat = sigma2_u.ravel()
    moments = (0 * flat, 0 * flat) if model.fixed else model._estimator(method).moments(flat)
    variance, bias = (values.reshape(sigma2_u.shape) for values in moments)
    sampling_var = spread_out(model.sampling_var, model.in_sample, np.inf)
    weights, shrinkage = 1 / (sigma2_u + sampling_var), 1 / (1 + sigma2_u / sampling_var)
    fitted_var = quadratic_forms(model.area_exog, fit.cov_params)
    return MspeParts(sigma2_u, weights, shrinkage, fitted_var, variance, bias)


def analytic(
    model: AreaModel,
    fit: AreaFit,
    endog: Floats,
    method: str,
    mapper: Callable[..., Iterable[tuple[Floats, Floats]]] = map,
) -> Floats:
    """One of `METHODS`. ``mapper`` runs the jackknife's refits."""
    if method == "prasad-rao":
        return expansion(model, fit, fit.method).mspe
    weighted = method == "weighted-jackknife"
    regression, count = model._regression, len(endog)
    if (needed := indispensable(model)).any():
        other = '"prasad-rao" or ' if "prasad-rao" in model.mspe_methods else ""
        raise ValueError(
            f"The jackknife cannot leave out {few(model.areas[model.in_sample][needed])}: the "
            "other areas do not determine the coefficients and the variance. "
            f'Use mspe={other}"bootstrap".'
        )

    def terms(at: AreaFit) -> tuple[Floats, Floats]:
        prediction = model.predict_areas(at, endog)
        if not weighted:
            return prediction.mean, prediction.variance
        g2 = from_params(prediction, model.area_exog, at.cov_params)
        return prediction.mean, prediction.variance + g2

    def leave_out(position: int) -> tuple[Floats, Floats]:
        keep = np.arange(count) != position
        refit = model.with_rows(keep)._estimate(endog[keep], fit.method)
        if weighted:
            # Chen and Lahiri take only the variance from the smaller sample.
            held = model._holding(model.fixed | {"sigma2_u": refit.sigma2_u})
            vars(held)["_regression"] = regression
            refit = held._estimate(endog, fit.method)
        return terms(refit)

    mean, leading = terms(fit)
    weights = 1 - regression.ols_leverage if weighted else np.full(count, (count - 1) / count)
    variability, bias = np.zeros((2, len(mean)))
    for weight, (other_mean, other_leading) in zip(
        weights, mapper(leave_out, range(count)), strict=True
    ):
        variability += weight * (other_mean - mean) ** 2
        bias += weight * (other_leading - leading)
    return corrected(leading, -bias) + variability


def indispensable(model: AreaModel) -> Bools:
    """Of the sampled areas, those without which the model cannot be fitted."""
    regression = model._regression
    return (regression.ols_leverage > 1 - 1e-10) | (regression.areas - regression.width < 2)


def user_mspe(
    transform: BaseTransform, backtransform: str, estimate: Floats, mean: Floats, mspe: Floats
) -> Floats:
    """Carry an MSPE from the model's scale to the user's."""
    if isinstance(transform, Identity):
        return mspe
    if backtransform == "crude":
        return transform.inverse_derivative(mean + mspe / 2) ** 2 * mspe
    with np.errstate(divide="ignore"):
        truncated = transform.forward(transform.inverse(mean))
    integrated = transform.inverse_squared_error(
        estimate, np.where(np.isfinite(truncated), truncated, mean), mspe
    )
    if backtransform == "bias-corrected":
        return integrated
    # The delta method collapses where the inverse is flat, as at a rate of 0 or 1.
    linear = transform.inverse_derivative(mean) ** 2 * mspe
    return np.where(linear < integrated / 10, integrated, linear)
