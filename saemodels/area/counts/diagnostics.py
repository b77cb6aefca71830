"""Diagnostics of a fitted count model."""

import numpy as np
import pandas as pd

from saemodels.area.counts.data import CountData
from saemodels.area.counts.fit import CountFit
from saemodels.base.diagnostics import Diagnostics, brown_test
from saemodels.tools.arrays import Floats

_SKEWED = (
    "The model does not take the residuals as normal. Those of small counts are skewed to the "
    "right, so look for outliers and trends rather than at the tests of normality."
)


class CountDiagnostics(Diagnostics):
    """`Diagnostics`, with ``zeros``: the samples with no case, ``observed`` and ``expected``."""

    zeros: pd.Series

    def _tests(self) -> dict[str, pd.Series]:
        return super()._tests() | {"Zeros": self.zeros}


def _marginal(model: CountData, fit: CountFit) -> tuple[Floats, Floats, Floats, Floats]:
    """A direct rate's mean, its slope in the linear predictor, and two parts of its variance."""
    eta = model.exog @ fit.params
    prior, within = model.law.marginal(model.sample_size, eta, np.array(fit.dispersion))
    return prior.mean, prior.slope, prior.variance, within


def standardized(model: CountData, fit: CountFit) -> tuple[Floats, Floats]:
    """The sampled areas' Pearson residuals with unit variance, and their leverages."""
    mean, slope, between, within = _marginal(model, fit)
    spread = np.sqrt(between + within)
    leverage = (np.linalg.qr(model.exog * (slope / spread)[:, None])[0] ** 2).sum(axis=1)
    # An area that has a coefficient to itself has no residual to judge.
    room = np.where(leverage < 1 - 1e-10, 1 - leverage, np.nan)
    return (model._counts() / model.sample_size - mean) / (spread * np.sqrt(room)), leverage


def count_diagnostics(
    model: CountData, fit: CountFit, estimate: Floats, mspe: Floats
) -> CountDiagnostics:
    """Collect the checks. ``estimate`` and ``mspe`` are those of all areas."""
    resid, leverage = standardized(model, fit)
    synthetic, _, between, within = _marginal(model, fit)
    estimate, mspe = estimate[model.in_sample], mspe[model.in_sample]
    with np.errstate(divide="ignore", invalid="ignore"):
        influence = resid**2 * leverage / ((1 - leverage) * len(fit.params))
    columns = {"fitted": estimate, "resid_standardized": resid, "leverage": leverage}
    observations = pd.DataFrame(
        columns | {"cooks_distance": influence}, model.areas[model.in_sample]
    )
    rsquared = {"between_areas": 0.0, "correlation": np.nan}
    if np.ptp(synthetic) > 1e-12 * synthetic.max() and np.ptp(model.endog) > 0:
        rsquared["between_areas"] = synthetic.var() / (synthetic.var() + between.mean())
        rsquared["correlation"] = np.corrcoef(synthetic, model.endog)[0, 1]
    checks = CountDiagnostics(
        observations,
        pd.Series(resid if fit.dispersion else np.nan, observations.index),
        pd.DataFrame(model.exog, columns=model.exog_names),
        rsquared=rsquared,
        brown=brown_test(model.endog - estimate, (within + mspe) * ~model.known[model.in_sample]),
        notes=[*model.notes, _SKEWED],
    )
    eta, none = model.exog @ fit.params, np.zeros(len(resid))
    chance = np.exp(model.law.terms(none, model.sample_size, eta, np.array(fit.dispersion)).value)
    checks.zeros = pd.Series({"observed": (model.endog == 0).sum(), "expected": chance.sum()})
    return checks
