"""Residuals and checks of a fitted block model."""

import numpy as np
import pandas as pd

from saemodels.area.blocks.kernels.inverse import diagonal
from saemodels.area.blocks.predictor import FittedCells
from saemodels.base.diagnostics import Diagnostics, brown_test
from saemodels.tools.arrays import Floats


def standardized(fitted: FittedCells) -> tuple[Floats, Floats, Floats]:
    """The sampled cells' residuals and effects with unit variance, and their leverages.

    A residual compares a direct estimate with its prediction from all the others.
    """
    model, regression = fitted.model, fitted.expansion.regression
    inverse = regression.inverse
    model._data()
    precision = model._sampled(diagonal(inverse.diagonal_blocks)[0])
    leverage = model._sampled(regression.spread_of(regression.solved)[0]) / precision
    # A cell that has a coefficient to itself has no residual to judge.
    room = np.where(leverage < 1 - 1e-10, 1 - leverage, np.nan)
    absorbed = regression.spread_of(regression.basis - regression.unexplained)
    variance = model._sampled((inverse.prior_variance - inverse.variance - absorbed)[0])
    variance = np.where(variance > 1e-10 / precision, variance, np.nan)
    effects = fitted.effects[model.in_sample] / np.sqrt(variance)
    return fitted.fit.weights / np.sqrt(precision * room), effects, leverage


def _rsquared(fitted: FittedCells) -> dict[str, float]:
    """For each response, the regression's share of the variance of the true values."""
    model = fitted.model
    names = ["marginal"] if model._columns is None else model._columns
    prior = model._off_grid(
        np.broadcast_to(fitted.expansion.inverse.prior_variance[0], model._layout[2])
    )
    explained = model._table(fitted.mean - fitted.effects).var(axis=0)
    total = explained + model._table(prior).mean(axis=0)
    shares = np.divide(explained, total, out=np.full(len(total), np.nan), where=total > 0)
    return dict(zip(names, shares.tolist(), strict=True))


def block_diagnostics(fitted: FittedCells, values: pd.Series) -> Diagnostics:
    """Collect the checks. ``values`` are the sampled cells' predictions."""
    model, fit = fitted.model, fitted.fit
    resid, effects, leverage = standardized(fitted)
    with np.errstate(divide="ignore", invalid="ignore"):
        influence = resid**2 * leverage / ((1 - leverage) * len(fit.params))
    columns = {"resid_standardized": resid, "leverage": leverage, "cooks_distance": influence}
    return Diagnostics(
        values.to_frame("fitted").assign(**columns),
        pd.Series(effects, values.index),
        pd.DataFrame(model.exog, columns=model.exog_names),
        rsquared=_rsquared(fitted),
        brown=brown_test(
            model.endog - values.to_numpy(), model.sampling_var + fitted.parts.mspe[model.in_sample]
        ),
        notes=[*model.notes, *fit.notes],
    )
