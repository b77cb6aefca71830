"""Checks of a full model: which short cuts hold for it, and what comes before a choice."""

import numpy as np
import pandas as pd

from saemodels.area import FayHerriot
from saemodels.base.model import RegressionModel
from saemodels.base.results import RegressionResults
from saemodels.selection.subsets import triangle_of
from saemodels.selection.units.wise import HeldUnits
from saemodels.selection.wise import Held, HeldFit, SampledAreas, effect_test
from saemodels.tools.messages import silenced
from saemodels.unit.model import NestedErrorEBP

SIMULATION_HOOKS = ("simulate_effects", "simulate")
#: The hooks that leave a criterion as it is, or that it calls.
HELD_HOOKS = ("estimate_variance", "loglike", *SIMULATION_HOOKS)
# In any family, the hooks on which some score depends.
_SCORED_HOOKS = ("fit", "observed", "estimate", "predict_areas", *HELD_HOOKS)


def check_model(model: object) -> None:
    """Refuse anything but a regression model that still has its data."""
    if not isinstance(model, RegressionModel):
        fitted = isinstance(getattr(model, "model", None), RegressionModel)
        raise TypeError(
            f"This takes a FayHerriot or NestedErrorEBP model, not {type(model).__name__}."
            + " Pass results.model." * fitted
        )
    if getattr(model, "endog", None) is None:
        raise ValueError("This needs the survey's data, which were left out by remove_data=True.")


def overridden(model: RegressionModel, harmless: tuple[str, ...]) -> list[str]:
    """The hooks by which a subclass departs from the plain model, apart from the harmless ones."""
    return [hook for hook in model.changed_hooks if hook in _SCORED_HOOKS and hook not in harmless]


def is_plain(model: RegressionModel) -> bool:
    """False for a unit-level model with clusters or unequal variances."""
    return not isinstance(model, NestedErrorEBP) or model.is_plain


def _check_hooks(model: RegressionModel, what: str, harmless: tuple[str, ...], remedy: str) -> None:
    if changed := overridden(model, harmless):
        raise ValueError(
            f"{what} does not hold for {type(model).__name__}, which overrides "
            f"{' and '.join(changed)}. {remedy}"
        )


def check_units(
    model: RegressionModel, what: str, harmless: tuple[str, ...], remedy: str
) -> NestedErrorEBP:
    """The model, for a formula that holds only for the linear nested error regression."""
    if not isinstance(model, NestedErrorEBP):
        raise ValueError(
            f"{what} is for Fay-Herriot and nested error models, not {type(model).__name__}. "
            f"{remedy}"
        )
    _check_hooks(model, what, harmless, remedy)
    return model


def held_fit(
    model: RegressionModel, effect: bool, what: str, harmless: tuple[str, ...], remedy: str
) -> Held:
    """A model from ``for_comparison``, at the variances that its default method estimates."""
    if isinstance(model, FayHerriot):
        sample = area_sample(model, what, harmless, remedy)
        fit = model.estimate(model.endog.copy(), model.methods[0]) if effect else None
        return HeldFit(sample, 0.0 if fit is None else float(fit.sigma2_u))
    units = check_units(model, what, harmless, remedy)
    endog, codes = units.transform.forward(units.endog), units.area_codes
    with silenced():
        plain = units if is_plain(units) else NestedErrorEBP(endog, units.exog, area=codes)
        results = plain.fit()
    return HeldUnits(endog, units.exog, codes, results.sigma2_u, results.sigma2_e)


def area_sample(
    model: RegressionModel, what: str, harmless: tuple[str, ...], remedy: str
) -> SampledAreas:
    """The data for a formula that holds only for the Fay-Herriot model itself."""
    name = type(model).__name__
    if not isinstance(model, FayHerriot):
        raise ValueError(f"{what} is for Fay-Herriot models, not {name}. {remedy}")
    _check_hooks(model, what, harmless, remedy)
    order = np.argsort(model.draw_order[model.in_sample])
    return SampledAreas(model.endog, model.exog, model.sampling_var, order)


def quiet_fit(model: RegressionModel, *method: str, **options: float) -> RegressionResults:
    """A fit without our warnings, which would be taken for ones about the chosen model."""
    with silenced():
        return model.fit(*method, **options)


def area_effect_test(model: RegressionModel) -> pd.Series:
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


def variance_inflation(model: RegressionModel) -> pd.DataFrame:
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
