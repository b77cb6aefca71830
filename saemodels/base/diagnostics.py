"""Checks of a fitted regression's assumptions."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy import special

from saemodels.intake.compound import expand_labels
from saemodels.reporting.summary import INFLUENTIAL, Summary, facts_table, frame_table
from saemodels.tools.arrays import Floats

# Shapiro and Wilk's p-value is not accurate for more values than this.
_MOST_FOR_SHAPIRO = 5000


def brown_test(difference: Floats, variance: Floats) -> dict[str, float]:
    """Compare direct less model estimates with the sum of their variance and MSPE, by area."""
    usable = np.isfinite(difference) & (variance > 0)
    statistic, df = float((difference[usable] ** 2 / variance[usable]).sum()), int(usable.sum())
    return {"statistic": statistic, "df": df, "pvalue": float(special.chdtrc(df, statistic))}


def _normality(values: Floats) -> dict[str, float]:
    from scipy import stats

    values = values[np.isfinite(values)]
    names = [
        "skewness",
        "kurtosis",
        "shapiro",
        "shapiro_pvalue",
        "jarque_bera",
        "jarque_bera_pvalue",
    ]
    if len(values) < 3 or np.ptp(values) < 1e-12:
        return dict.fromkeys(names, np.nan)
    shapiro = stats.shapiro(values) if len(values) <= _MOST_FOR_SHAPIRO else (np.nan, np.nan)
    shape = stats.skew(values), stats.kurtosis(values, fisher=False)
    return dict(zip(names, [*shape, *shapiro, *stats.jarque_bera(values)], strict=True))


def _spearman(resid: Floats, covariates: pd.DataFrame) -> pd.DataFrame:
    from scipy import stats

    usable = np.isfinite(resid)
    squares = resid[usable] ** 2
    rows = {
        name: tuple(stats.spearmanr(values, squares))
        for name, values in zip(covariates.columns, covariates.to_numpy()[usable].T, strict=True)
        if len(values) > 2 and np.ptp(values) > 0 and np.ptp(squares) > 0
    }
    return pd.DataFrame.from_dict(rows, "index", columns=["correlation", "pvalue"], dtype=float)


class Diagnostics:
    """What ``results.diagnostics()`` returns.

    Attributes
    ----------
    observations : DataFrame
        For each sampled area or unit: ``fitted``, ``resid_standardized``, ``leverage`` and
        ``cooks_distance``.
    effects : Series
        The sampled areas' standardised effects.
    normality : DataFrame
        Skewness, kurtosis, and the Shapiro-Wilk and Jarque-Bera tests, of residuals and effects.
    spearman : DataFrame
        The rank correlation of the squared residuals with each covariate. A small p-value points
        to a variance that is not constant.
    rsquared : Series
        Measures of how much the covariates explain.
    brown : Series
        Brown's test that the model's estimates agree with the direct ones. It treats the two as
        independent, so it is conservative.
    """

    def __init__(
        self,
        observations: pd.DataFrame,
        effects: pd.Series,
        covariates: pd.DataFrame,
        *,
        rsquared: Mapping[str, float],
        brown: Mapping[str, float],
        notes: Iterable[str] = (),
    ) -> None:
        resid = observations["resid_standardized"].to_numpy()
        self.observations = expand_labels(observations)
        self.effects = expand_labels(effects.rename("effects_standardized"))
        self.normality = pd.DataFrame(
            {"residuals": _normality(resid), "effects": _normality(effects.to_numpy())}
        ).T
        self.spearman = _spearman(resid, covariates)
        self.rsquared, self.brown = pd.Series(rsquared, dtype=float), pd.Series(brown, dtype=float)
        self.notes = list(notes)

    def summary(self) -> Summary:
        """The tests and the five most influential observations or areas, for printing or export.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        facts = {
            "Correlation with direct" if name == "correlation" else f"R-squared ({name})": value
            for name, value in self.rsquared.items()
        }
        for test, values in self._tests().items():
            facts |= {f"{test} {k}": int(v) if k == "df" else v for k, v in values.items()}
        tables = {
            "Normality": self.normality.T,
            "Squared residuals against covariates (Spearman)": self.spearman,
        } | self._extremes()
        shown = [frame_table(table, title) for title, table in tables.items() if len(table)]
        return Summary([facts_table(facts, "Diagnostics"), *shown], self.notes)

    def _tests(self) -> dict[str, pd.Series]:
        return {"Brown": self.brown}

    def _extremes(self) -> dict[str, pd.DataFrame]:
        return {INFLUENTIAL: self.observations.nlargest(5, "cooks_distance")}

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
