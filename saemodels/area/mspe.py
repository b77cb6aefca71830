"""Analytic and jackknife MSPE on the model's scale."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from saemodels.area.fit import AreaFit
from saemodels.area.kernels.blup import MspeParts, corrected, spread_out
from saemodels.area.kernels.gls import quadratic_forms
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few

if TYPE_CHECKING:
    from saemodels.area.model import FayHerriot

METHODS = ("prasad-rao", "jackknife", "weighted-jackknife")

Mapper = Callable[[Callable[[Any], Any], Any], Iterable[Any]]


def expansion(model: "FayHerriot", method: str, sigma2_u: Any, cov_params: Floats) -> MspeParts:
    """The parts of the MSPE, for one fit or for a stack of them."""
    sigma2_u = np.asarray(sigma2_u)
    variance = bias = np.zeros(sigma2_u.shape)
    if not model.fixed:
        variance, bias = (
            v.reshape(sigma2_u.shape) for v in model._estimator(method).moments(sigma2_u.ravel())
        )
    sampling_var = spread_out(model.sampling_var, model.in_sample, np.inf)
    return MspeParts.at(sigma2_u, cov_params, model.area_exog, sampling_var, (variance, bias))


def analytic(
    model: "FayHerriot", fit: AreaFit, endog: Floats, method: str, mapper: Mapper = map
) -> Floats:
    """One of `METHODS`. ``mapper`` runs the jackknife's refits."""
    if method == "prasad-rao":
        return expansion(model, fit.method, fit.sigma2_u, fit.cov_params).mspe
    weighted = method == "weighted-jackknife"
    regression, count = model._regression, len(endog)
    needed = indispensable(model)
    if len(needed):
        other = '"prasad-rao" or ' if "prasad-rao" in model.mspe_methods else ""
        raise ValueError(
            f"The jackknife cannot leave out {few(needed)}: the other areas do not determine the "
            f'coefficients and the variance. Use mspe={other}"bootstrap".'
        )

    def terms(at: AreaFit) -> tuple[Floats, Floats]:
        prediction = model.predict_areas(at, endog)
        if not weighted:
            return prediction.mean, prediction.variance
        g2 = prediction.shrinkage**2 * quadratic_forms(model.area_exog, at.cov_params)
        return prediction.mean, prediction.variance + g2

    def leave_out(position: int) -> tuple[Floats, Floats]:
        refit = model._without(position)._estimate(np.delete(endog, position), fit.method)
        if weighted:
            # Chen and Lahiri take only the variance from the smaller sample.
            held = model._replace(fixed=model.fixed | {"sigma2_u": refit.sigma2_u})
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


def indispensable(model: "FayHerriot") -> Any:
    """The sampled areas without which the model cannot be fitted."""
    regression = model._regression
    alone = (regression.ols_leverage > 1 - 1e-10) | (regression.areas - regression.width < 2)
    return model.areas[model.in_sample][alone]
