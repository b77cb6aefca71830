"""The area-level model's own intervals, on its scale."""

import dataclasses

import numpy as np
from scipy import special

from saemodels.area.bootstrap import pivot_spread, refits
from saemodels.area.hooks import AreaModel
from saemodels.area.kernels.blup import morris, spread_out
from saemodels.area.kernels.gls import quadratic_forms
from saemodels.area.kernels.records import AreaFit
from saemodels.area.kernels.yl import has_maximum, yl_predictions
from saemodels.area.mspe import expansion, indispensable
from saemodels.prediction.pipeline import pivot_quantiles
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.workers import Run

METHODS = ("direct", "cox", "cox-calibrated", "morris", "corrected", "yl", "yl-ols", "synthetic")
#: Those that come from a bootstrap of the hooks, and so hold for any subclass.
RESAMPLED = ("cox-calibrated", "synthetic")


def analytic(
    model: AreaModel, fit: AreaFit, endog: Floats, method: str, alpha: float
) -> tuple[Floats, Floats]:
    """One of `METHODS` that needs no bootstrap, with NaN where an area has none."""
    quantile: float | Floats = float(special.ndtri(1 - alpha / 2))
    if method in ("cox", "corrected"):
        prediction = model.predict_areas(fit, endog)
        centre, variance = prediction.mean, prediction.variance
        if method == "corrected":
            quantile = expansion(model, fit, fit.method).corrected_quantile(float(quantile))
    else:
        sampled = _for_sampled(model, fit, endog, method, float(quantile))
        centre, variance = (spread_out(values, model.in_sample) for values in sampled)
    return centre - quantile * np.sqrt(variance), centre + quantile * np.sqrt(variance)


def _for_sampled(
    model: AreaModel, fit: AreaFit, endog: Floats, method: str, z: float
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


def synthetic_ends(
    model: AreaModel, fit: AreaFit, rows: Ints | slice, alpha: float, run: Run
) -> Floats:
    """Hall and Maiti's: each area's bootstrap interval from the fit that leaves it out.

    These are the two ends for all areas, of which only ``rows`` are computed.
    """
    endog, wanted = model._data(), np.zeros(len(model.areas), dtype=bool)
    wanted[rows] = True
    wanted &= ~model.known
    ends = np.full((2, len(wanted)), np.nan)
    if (unsampled := wanted & ~model.in_sample).any():
        ends[:, unsampled] = _pivot_ends(model, fit, endog, unsampled, alpha, run, 0)
    tasks = np.flatnonzero(wanted[model.in_sample] & ~indispensable(model)).tolist()
    sampled, keys = np.flatnonzero(model.in_sample), model._sampled_order.tolist()
    alone = dataclasses.replace(run, n_jobs=1, progress=False)

    def leave_out(position: int) -> Floats:
        keep, area = sampled != sampled[position], sampled[[position]]
        rest = model.with_rows(keep)
        refit = rest._estimate(endog[keep], fit.method)
        return _pivot_ends(rest, refit, endog[keep], area, alpha, alone, 1, keys[position])

    found = run.map(leave_out, tasks, "synthetic", "processes")
    for position, pair in zip(tasks, found, strict=True):
        ends[:, sampled[position]] = pair[:, 0]
    return ends


def _pivot_ends(
    model: AreaModel,
    fit: AreaFit,
    endog: Floats,
    areas: Bools | Ints,
    alpha: float,
    run: Run,
    *key: int,
) -> Floats:
    prediction = model.predict_areas(fit, endog)
    centre = model.for_populations(prediction, endog).mean[areas]
    spread = pivot_spread(model, fit, prediction)[areas]
    run.check_memory(len(centre))
    pivots = [
        (block.truth[:, areas] - block.mean[:, areas]) / block.spread[:, areas]
        for block in refits(model, fit, run, *key)
    ]
    quantiles = pivot_quantiles(np.sort(np.concatenate(pivots).T), alpha, shortest=False)
    return centre + np.array(quantiles) * spread
