"""Checks of a full model that come before a choice of covariates."""

from typing import Any

import numpy as np
import pandas as pd

from saemodels.selection.families import area_sample, check_model
from saemodels.selection.scoring import HELD_HOOKS
from saemodels.selection.subsets import triangle_of
from saemodels.selection.wise import effect_test


def area_effect_test(model: Any) -> pd.Series:
    """Test whether a Fay-Herriot model needs its area effect (Datta, Hall and Mandal 2011).

    Without the effect, the squared residuals over the sampling variances sum to a chi-square.
    The test is exact if the sampling errors are normal and their variances are known.

    Parameters
    ----------
    model : FayHerriot

    Returns
    -------
    Series
        ``statistic``, ``df`` and ``pvalue``. A small p-value says that the effect is needed.
    """
    check_model(model)
    remedy = "Compare the likelihoods with and without the effect instead."
    sample = area_sample(model, "The test of the area effect", HELD_HOOKS, remedy)
    statistic, pvalue = effect_test(sample)
    return pd.Series({"statistic": statistic, "df": sample.df_resid, "pvalue": pvalue})


def variance_inflation(model: Any) -> pd.DataFrame:
    """How much each term's variance is inflated by its correlation with the other terms.

    A term with several columns gets the generalised factor of Fox and Monette (1992), which does
    not depend on its contrasts. The rows of the fit count equally.

    Parameters
    ----------
    model : FayHerriot or NestedErrorEBP

    Returns
    -------
    DataFrame
        By term, without the intercept: ``vif``; ``df``, its columns; and ``se_inflation``, which
        is ``vif ** (1 / (2 * df))`` and compares across terms.
    """
    check_model(model)
    terms, exog = model.design.terms, model.exog
    if any(not term.factors for term in terms):
        varying = np.concatenate([[bool(t.factors)] * (t.stop - t.start) for t in terms])
        exog = np.where(varying, exog - exog.mean(axis=0), exog)
    triangle = triangle_of(exog / np.linalg.norm(exog, axis=0))
    inverse = np.linalg.inv(triangle).T
    rows = {}
    for term in terms:
        if term.factors:
            # The volume of the term's columns, over that of what the others leave of them.
            blocks = (matrix[:, term.start : term.stop] for matrix in (triangle, inverse))
            log_vif = 2 * sum(np.log(np.linalg.svd(b, compute_uv=False)).sum() for b in blocks)
            width = term.stop - term.start
            rows[term.name] = (np.exp(log_vif), width, np.exp(log_vif / (2 * width)))
    table = pd.DataFrame.from_dict(rows, "index", columns=["vif", "df", "se_inflation"])
    return table.rename_axis("term")
