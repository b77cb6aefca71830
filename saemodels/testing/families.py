"""The checks that call a family's own hooks."""

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area import AreaFit, FayHerriot
from saemodels.area.blocks.model import BlockModel
from saemodels.area.counts.model import CountModel
from saemodels.area.hooks import with_exog
from saemodels.area.mspe import indispensable
from saemodels.spree import SPREEModel
from saemodels.testing import block_models
from saemodels.testing.trial import Trial, left_alone, require, same
from saemodels.unit.fit import UnitFit
from saemodels.unit.model import NestedErrorEBP
from saemodels.unit.refits import simulate_survey

_SAME_FIT = "estimate gives the same fit for other data. Use its endog argument, not self.endog."


def _require_shape(values: ArrayLike, shape: tuple[int, ...], what: str) -> None:
    require(np.shape(values) == shape, f"{what} has shape {np.shape(values)}, and needs {shape}.")
    require(np.isfinite(values).all(), f"{what} is not finite.")


def check_hooks(trial: Trial) -> None:
    """What the hooks return has the documented shape, and they leave the fit alone."""
    model, results, rng = trial.model, trial.results, np.random.default_rng(trial.seed)
    if isinstance(model, CountModel):
        return
    if isinstance(model, BlockModel):
        block_models.check_covariance(model, results, rng)
        return
    if isinstance(model, SPREEModel):
        shape, variance = model.census.shape, float(np.nan_to_num(results.sigma2_u))
        table = model.predict_areas(results.beta_matrix.copy(), variance, model.endog.copy())
        _require_shape(table, shape, "The table of predict_areas")
        require((table >= 0).all(), "The table of predict_areas has negative cells.")
        _require_shape(model.simulate_effects(1.0, rng), shape, "The result of simulate_effects")
        return
    with left_alone(results.fit, "fit", "A hook", "Work on a copy."):
        (_area_hooks if isinstance(model, FayHerriot) else _unit_hooks)(model, results.fit, rng)


def _area_hooks(model: FayHerriot, fit: AreaFit, rng: np.random.Generator) -> None:
    prediction, shape = model.predict_areas(fit, model.endog.copy()), (len(model.areas),)
    for name, values in vars(prediction).items():
        _require_shape(values, shape, f"The {name} of predict_areas")
    require((prediction.variance >= 0).all(), "The variance of predict_areas is negative.")
    _require_shape(model.simulate_effects(fit, rng), shape, "The result of simulate_effects")
    draw = model.simulate(fit, rng)
    _require_shape(draw.truth, shape, "The truth of simulate")
    _require_shape(draw.endog, model.endog.shape, "The endog of simulate")
    if draw.area_exog is not None:
        _require_shape(draw.area_exog, model.area_exog.shape, "The area_exog of simulate")
    other = model.estimate(draw.endog.copy(), fit.method)
    require(not (same(other.params, fit.params) and same(other.sigma2_u, fit.sigma2_u)), _SAME_FIT)
    require(
        not same(model.predict_areas(fit, draw.endog.copy()).mean, prediction.mean)
        or (prediction.shrinkage == 1).all(),
        "predict_areas gives the same means for other data. Use its endog, not self.endog.",
    )


def _unit_hooks(model: NestedErrorEBP, fit: UnitFit, rng: np.random.Generator) -> None:
    effects = model.simulate_effects(fit, len(model.areas), rng)
    require(len(effects) == len(model.areas), "simulate_effects must give one for each area.")
    values = simulate_survey(model, fit, rng)
    _require_shape(values, np.shape(model.observed), "The result of simulate")
    require(not same(model.estimate(values, model.methods[0]).params, fit.params), _SAME_FIT)


def check_other_areas(trial: Trial) -> None:
    """The model's own areas, given as ``exog``, get the same estimates."""
    model = trial.model
    if isinstance(model, FayHerriot | CountModel | BlockModel):
        exog = model.area_data
    elif isinstance(model, SPREEModel):
        exog = model.census
    else:
        exog = model.population_means if model.population is None else model.population
    estimates = trial.table(exog=exog, mspe=None)["estimate"].to_numpy()
    require(
        same(estimates, trial.default["estimate"].to_numpy(), 1e-6),
        "The model's own areas get other estimates when they are given as exog.",
    )
    if isinstance(model, BlockModel):
        block_models.check_other_rows(trial)
    elif isinstance(model, CountModel):
        _added(trial)
    elif isinstance(model, FayHerriot):
        try:
            _added(trial)
            _left_out(trial)
        except (IndexError, ValueError) as error:
            raise AssertionError(
                f"The hooks fail when an area is added or left out ({type(error).__name__}: "
                f"{error}). They run on copies of the model with other areas, so derive what "
                "depends on those in the hook or a cached_property, not in __init__."
            ) from error


def _added(trial: Trial) -> None:
    model, own = trial.model, trial.model.area_data
    labels = pd.Index([*model.areas, "one new area", "another new area"], name=model.areas.name)
    frame = own.iloc[[*range(len(own)), 0, -1]].set_axis(labels)
    table = trial.table(exog=frame.drop(columns=labels.name, errors="ignore"), mspe="bootstrap")
    require(np.isfinite(table.to_numpy(float)).all(), "New areas get no estimate or MSPE.")
    require(
        same(table["estimate"].to_numpy()[:-2], trial.default["estimate"].to_numpy(), 1e-6),
        "Predicting new areas changes the estimates of the others.",
    )


def _left_out(trial: Trial) -> None:
    model = trial.model
    for position in np.flatnonzero(~indispensable(model))[:1]:
        rest = model.with_rows(np.arange(len(model.exog)) != position)
        fit = replace(rest.estimate(rest.endog.copy(), trial.method), method=trial.method)
        mean = rest.predict_areas(fit, rest.endog.copy()).mean
        _require_shape(mean, (len(model.areas),), "With an area left out, the prediction")


def _numbers(model: FayHerriot | NestedErrorEBP, fit: AreaFit | UnitFit) -> dict[str, float]:
    variances = {name: getattr(fit, name, np.nan) for name in ("sigma2_u", "sigma2_e")}
    extra = {name: value for name, value in fit.extra.items() if isinstance(value, float)}
    if isinstance(fit.sigma2_u, pd.Series):
        variances = dict(fit.sigma2_u.add_prefix("sigma2_u "))
    return dict(zip(model.param_names, fit.params, strict=True)) | variances | extra


def _refit(trial: Trial, rng: np.random.Generator) -> AreaFit | UnitFit:
    model, fit = trial.model, trial.results.fit
    if isinstance(model, FayHerriot):
        draw = model.simulate(fit, rng)
        return with_exog(model, draw.area_exog).estimate(draw.endog, trial.method)
    return model.estimate(simulate_survey(model, fit, rng), trial.method)


def _count_refits(trial: Trial, rng: np.random.Generator) -> tuple[pd.Series, pd.DataFrame]:
    fits = [trial.results]
    for _ in range(trial.reps):
        # A simulated survey may hold no case, and then has no fit.
        with contextlib.suppress(ValueError):
            fits.append(trial.model.with_response(trial.results.simulate(rng)).fit(trial.method))
    require(2 * len(fits) > trial.reps, "Most of the model's own simulations cannot be fitted.")
    table = pd.DataFrame({**fit.params, "sigma2_u": fit.sigma2_u} for fit in fits)
    return table.iloc[0], table.iloc[1:]


def check_recovery(trial: Trial) -> None:
    """Fits of data simulated from the estimates scatter around those estimates."""
    model, rng = trial.model, np.random.default_rng(trial.seed)
    if isinstance(model, SPREEModel):
        effects = np.array([model.simulate_effects(0.04, rng) for _ in range(trial.reps)])
        # Raking removes whatever a row's or a column's cells share.
        free = np.prod(1 - 1 / np.array(model.census.shape))
        for axis in (1, 2):
            effects = effects - effects.mean(axis=axis, keepdims=True)
        ratio = np.mean(effects**2) / (0.04 * free)
        require(
            2 / 3 < ratio < 3 / 2, f"simulate_effects has {ratio:.2f} times sigma2_u as variance."
        )
        return
    if isinstance(model, BlockModel):
        estimates, refits = block_models.refits(trial, rng)
    elif isinstance(model, CountModel):
        estimates, refits = _count_refits(trial, rng)
    else:
        estimates = pd.Series(_numbers(model, trial.results.fit))
        refits = pd.DataFrame(_numbers(model, _refit(trial, rng)) for _ in range(trial.reps))
    outside = (estimates < refits.min()) | (estimates > refits.max())
    rounding = 1e-9 * estimates.abs()
    far = outside & ((estimates - refits.mean()).abs() > 3 * refits.std() + rounding)
    found = [f"{k} is {estimates[k]:.4g} and {refits[k].mean():.4g}" for k in estimates.index[far]]
    require(
        not found,
        f"Fits of the real data and of the model's own simulation disagree: {'; '.join(found)}. "
        "The hooks that estimate and simulate do not describe the same model.",
    )
