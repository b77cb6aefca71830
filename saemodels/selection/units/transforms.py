"""A choice among transforms, by the likelihood of the response on its own scale."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats

from saemodels.base.model import RegressionModel, replaced
from saemodels.selection.checks import HELD_HOOKS, check_model, check_units, quiet_fit
from saemodels.tools.messages import ConvergenceWarning, warn
from saemodels.transforms import (
    BaseTransform,
    OrderedQuantile,
    for_records,
    is_free,
    read_transform,
)
from saemodels.unit.model import NestedErrorEBP

Transforms = str | Iterable[str | BaseTransform | None]

_NAMES = ("log", "log-shift", "box-cox", "dual", "logit")


def compare_transforms(model: RegressionModel, transforms: Transforms = "all") -> pd.DataFrame:
    """Fit a nested error model on several scales, and rank them by BIC.

    The likelihoods include the transform's derivative, so they all describe the response itself.

    Parameters
    ----------
    model : NestedErrorEBP
        Its own transform plays no part.
    transforms : "all" or list, default "all"
        Each is a value of the model's ``transform=``. "all" stands for those of None, "log",
        "log-shift", "box-cox", "dual" and "logit" that can take every value of the response.

    Returns
    -------
    DataFrame
        By transform, best first: ``fitted`` (its name with any estimated parameter), ``score``,
        ``delta`` (the score less the best), and the ``skewness`` and excess ``kurtosis`` of the
        residuals and the ``effect_skewness`` of the area effects, which are 0 if they are normal.
    """
    return choose_transform(model, transforms)[1]


def choose_transform(
    model: RegressionModel, transforms: Transforms
) -> tuple[NestedErrorEBP, pd.DataFrame]:
    """The model with the best transform, and the table of all."""
    check_model(model)
    remedy = "Fit each transform, and compare the diagnostics()."
    if not isinstance(model, NestedErrorEBP):
        raise ValueError(
            f"Transforms are compared for NestedErrorEBP, not {type(model).__name__}, whose "
            f"likelihoods on different scales describe different data. {remedy}"
        )
    check_units(model, "The choice of a transform", HELD_HOOKS, remedy)
    models = {t.name: replaced(model, transform=t) for t in _read(model, transforms)}
    table = pd.DataFrame.from_dict({name: _row(m) for name, m in models.items()}, "index")
    table = table.sort_values("score", kind="stable").rename_axis("transform")
    table.insert(2, "delta", table["score"] - table["score"].iloc[0])
    return models[table.index[0]], table


def _read(model: NestedErrorEBP, transforms: Transforms) -> list[BaseTransform]:
    if isinstance(transforms, str) and transforms.casefold() == "all":
        every = (read_transform(name, _NAMES) for name in (None, *_NAMES))
        listed = [transform for transform in every if not transform.outside(model.endog).any()]
    elif isinstance(transforms, str) or not np.iterable(transforms):
        listed = []
    else:
        listed = [read_transform(option, (*_NAMES, "ordered-quantile")) for option in transforms]
    if not listed:
        raise ValueError("transforms= takes 'all', or a list such as [None, 'log', 'box-cox'].")
    if any(isinstance(transform, OrderedQuantile) for transform in listed):
        raise ValueError(
            "The ordered quantile transform is fitted to the response's ranks, so it has no "
            "likelihood to compare. Leave it out, and compare its diagnostics() with the best's."
        )
    names = pd.Index([transform.name for transform in listed])
    if names.has_duplicates:
        raise ValueError(
            f"transforms= has {names[names.duplicated()][0]!r} twice. List each once, and give "
            "each Transform a name= of its own."
        )
    what = f"The response {model.endog_names}"
    return [for_records(t, model.endog, what, model.survey.index) for t in listed]


def _row(model: NestedErrorEBP) -> dict[str, str | float]:
    held = model.for_comparison()[0]
    fit, name = quiet_fit(held, "ml"), held.transform.name
    slopes = held.transform.derivative(model.endog)
    if not (np.isfinite(slopes) & (slopes > 0)).all():
        raise ValueError(
            f"The {name} transform has no finite positive slope at some values of "
            f"{model.endog_names}, so it gives them no likelihood. Leave it out of transforms=."
        )
    if not fit.converged:
        warn(f"The fit with the {name} transform did not converge.", ConvergenceWarning)
    charge = np.log(model.nobs) * is_free(model.transform)
    resid, effects = (
        getattr(fit, name).dropna().to_numpy()
        for name in ("resid_standardized", "effects_standardized")
    )
    return {
        "fitted": name,
        "score": fit.bic + charge - 2 * np.log(slopes).sum(),
        "skewness": stats.skew(resid),
        "kurtosis": stats.kurtosis(resid),
        "effect_skewness": stats.skew(effects) if fit.sigma2_u > 0 else np.nan,
    }
