"""Tests of one structure against another."""

import itertools

import numpy as np
import pandas as pd
from scipy import special

from saemodels.spree.fitting import SPREECore
from saemodels.spree.kernels.departures import Residuals
from saemodels.spree.kernels.structure import STRUCTURES, Structure, softmax
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import ConvergenceWarning, warn
from saemodels.tools.options import limits


def deviance(model: SPREECore, fitted: Floats) -> float:
    """The multinomial deviance of the sample counts."""
    return float(2 * model.sample_sizes @ special.rel_entr(model.endog, fitted).sum(axis=1))


def _fit(model: SPREECore, name: str, method: str) -> tuple[Structure, Floats, Floats]:
    """A structure, its beta and its fitted proportions."""
    structure, fit = model._estimators.fit_structure(name, model.endog[None], method)
    if not fit.converged.all():
        warn(f"{name.upper()} did not converge, so its tests are unreliable.", ConvergenceWarning)
    offset = 0 if structure.free else structure.interactions
    return structure, structure.beta(fit.place)[0], softmax(structure.logs(fit.place) + offset)


def _wald(model: SPREECore, null: str, alternative: str, method: str) -> tuple[float, int, int]:
    """The statistic for beta's distance from the null, its df and the residual df."""
    structure, beta, fitted = _fit(model, alternative, method)
    sampling, variance = model.sample.sampling, model.fixed.get("sigma2_u")
    if variance is None and model._estimators.sees_departures:
        variance = Residuals(structure, sampling, model.endog[None], fitted).variance()[0]
    covariance = model._estimators.beta_covariance(structure, fitted, method, variance or 0)
    unit = (structure.basis @ structure.basis.T).ravel()
    project, df = np.eye(len(unit)), structure.free
    if null == "gspree":
        project, df = project - np.outer(unit, unit) / structure.rank, df - 1
    values, vectors = np.linalg.eigh(project @ covariance @ project)
    distance = vectors[:, -df:].T @ project @ (beta.ravel() - unit)
    left = (len(model.endog) - 1) * structure.rank - structure.free
    return float((distance**2 / values[-df:]).sum()), df, left


def compare_structures(model: SPREECore, method: str) -> pd.DataFrame:
    """Wald and likelihood ratio tests for each nested pair that the data can fit."""
    model.sample.require("Comparing structures")
    estimators, width = model._estimators, len(model.categories)
    if reason := estimators.why_not("gspree"):
        raise ValueError(reason)
    # With two categories MSPREE is GSPREE.
    multivariate = width > 2 and width * (width - 1) <= limits.design_columns
    names = STRUCTURES if multivariate and not estimators.why_not("mspree") else STRUCTURES[:2]
    deviances = {name: deviance(model, _fit(model, name, "ml")[2][0]) for name in names}
    rows = {}
    for null, alternative in itertools.combinations(names, 2):
        statistic, df, left = _wald(model, null, alternative, method)
        lr = max(deviances[null] - deviances[alternative], 0)
        # The F distribution allows for the estimated variance, which matters with few areas.
        pvalue = special.fdtrc(df, left, statistic / df)
        rows[null, alternative] = (statistic, df, pvalue, lr, special.chdtrc(df, lr))
    index = pd.MultiIndex.from_tuples(rows, names=["null", "alternative"])
    return pd.DataFrame(rows.values(), index, ["statistic", "df", "pvalue", "lr", "lr_pvalue"])
