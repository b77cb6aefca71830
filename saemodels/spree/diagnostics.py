"""Diagnostics of a fitted SPREE model."""

import numpy as np
import pandas as pd
from scipy import special

from saemodels.base.diagnostics import Diagnostics
from saemodels.intake.compound import expand_labels
from saemodels.spree.fitted import SPREEFit
from saemodels.spree.kernels.departures import Residuals, predict_departures
from saemodels.spree.kernels.raking import ratio
from saemodels.spree.kernels.sampling import times
from saemodels.spree.kernels.structure import softmax
from saemodels.tools.arrays import Floats


class SPREEDiagnostics(Diagnostics):
    """What ``SPREEResults.diagnostics()`` returns.

    Attributes
    ----------
    observations : DataFrame
        For each sampled area and category: the ``direct`` and ``fitted`` proportions,
        ``resid_standardized``, and the predicted ``departure`` of the log proportion.
    effects : Series
        Those departures, standardised.
    areas : DataFrame
        For each sampled area: the chi-square ``statistic`` and ``pvalue`` of its distance from the
        fit to the others, its ``leverage`` between 0 and 1, and its ``cooks_distance``.
    goodness_of_fit : Series
        The test of whether there are any departures. Empty if too few areas are sampled.
    normality, spearman, rsquared, brown
        As for the other models. The covariates are the census interaction and the sample size.
    """

    def __init__(self, results: SPREEFit) -> None:
        fitted, resid, effects = results._residuals()
        model, variance = results.model, float(np.nan_to_num(results.sigma2_u))
        sampled, labels = model.sample.sampled, model.areas[model.in_sample]
        cells = expand_labels(pd.MultiIndex.from_product([labels, model.categories]))
        columns = {
            "direct": model.endog,
            "fitted": fitted,
            "resid_standardized": resid,
            "departure": results.random_effects.to_numpy()[sampled],
        }
        covariates = {
            "census interaction": model.interactions[sampled].ravel(),
            "sample size": np.repeat(model.sample_sizes, len(model.categories)),
        }
        super().__init__(
            pd.DataFrame({name: values.ravel() for name, values in columns.items()}, cells),
            pd.Series(effects.ravel(), cells),
            pd.DataFrame(covariates),
            rsquared={"correlation": _correlation(model.endog, fitted)},
            brown=_against_direct(results, variance),
            notes=model.notes,
        )
        self.areas = pd.DataFrame(_influence(results, variance), expand_labels(labels))
        self.goodness_of_fit = (
            results.goodness_of_fit() if results.df_resid else pd.Series(dtype=float)
        )

    def _tests(self) -> dict[str, pd.Series]:
        return {"Pearson": self.goodness_of_fit, "Brown": self.brown}

    def _extremes(self) -> dict[str, pd.DataFrame]:
        return {
            "Most influential": self.areas.nlargest(5, "cooks_distance"),
            "Furthest from the structure": self.areas.nlargest(5, "statistic"),
        }


def _correlation(direct: Floats, fitted: Floats) -> float:
    """Of the differences between areas, since those between categories are fitted anyway."""
    left, right = ((table - table.mean(axis=0)).ravel() for table in (direct, fitted))
    scale = np.linalg.norm(left) * np.linalg.norm(right)
    return float(left @ right / scale) if scale > 1e-12 else np.nan


def _against_direct(results: SPREEFit, variance: float) -> dict[str, float]:
    """Brown's test of the published proportions, with each area's categories taken together."""
    model = results.model
    sample, structure = model.sample, model._estimators.intercepts
    published = results.shares[None, sample.sampled]
    around = Residuals(structure, sample.sampling, model.endog[None], published)
    precision = around.precision[0]
    usable = (precision > 1e-9) & ~model.known[sample.sampled, None]
    spread = precision * (1 + variance * around.visible * precision)
    statistic, df = float(ratio(around.scores[0] ** 2, spread)[usable].sum()), int(usable.sum())
    return {"statistic": statistic, "df": df, "pvalue": float(special.chdtrc(df, statistic))}


def _influence(results: SPREEFit, variance: float) -> dict[str, Floats]:
    """What leaving out each area does to the fit, linearised at the predicted departures.

    At the structure itself, a few units in a category fitted as rare would outweigh any departure.
    """
    model = results.model
    estimators, sampling, endog = model._estimators, model.sample.sampling, model.endog[None]
    fitted = estimators.fitted(endog, results.beta_matrix[None], sampling)
    logs = np.log(np.maximum(fitted, 1e-300))
    departures = predict_departures(sampling, endog, logs, np.array([variance]))
    linear = Residuals(estimators.design, sampling, endog, softmax(logs + departures))
    structure, precision = linear.structure, linear.precision[0]
    size = structure.rank + structure.free
    root = np.sqrt(precision / (1 + variance * linear.visible * precision))
    design = root[..., None] * (
        linear.axes[0].swapaxes(1, 2) @ np.moveaxis(structure.logs(np.eye(size)), 0, -1)
    )
    basis = np.linalg.qr(design.reshape(-1, size))[0]
    working = ratio(linear.scores[0], precision) + times(
        linear.axes[0].swapaxes(1, 2), departures[0]
    )
    resid = (root * working).ravel()
    resid = (resid - basis @ (basis.T @ resid)).reshape(precision.shape)
    blocks = basis.reshape(*precision.shape, -1)
    leverages, axes = np.linalg.eigh(blocks @ blocks.swapaxes(1, 2))
    squares = np.einsum("ajk,aj->ak", axes, resid) ** 2
    # An area that has a coefficient to itself has no residual to judge.
    room = np.where(leverages < 1 - 1e-10, 1 - leverages, np.nan)
    statistic = (squares / room).sum(axis=1)
    return {
        "statistic": statistic,
        "pvalue": special.chdtrc(structure.rank, statistic),
        "leverage": leverages.mean(axis=1),
        "cooks_distance": (squares * leverages / room**2).sum(axis=1) / size,
    }
