"""Change between the estimates of two dates."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from saemodels.intake.columns import numeric
from saemodels.intake.labels import locate_labels, match_labels, plain_index, value_label_hint
from saemodels.prediction.table import EstimateTable, long_table
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import check_alpha, choose

_NOT_RATES = {"median", "gini", "poverty_gap", "poverty_severity", "quintile_share", "theil"}
_CORRECTIONS = ("bonferroni", "holm", "fdr_bh", "fdr_by")


def change(
    before: EstimateTable,
    after: EstimateTable,
    *,
    indicators: Hashable | Sequence[Hashable] = None,
    alpha: float = 0.05,
    correction: str | None = None,
    correlation: float | pd.Series | pd.DataFrame = 0.0,
    rank_by: str = "difference",
) -> pd.DataFrame:
    """The change in each area between two sets of estimates, with tests and a ranking.

    Areas and indicators are joined by label. The two errors are taken as independent unless
    ``correlation`` says otherwise; where it is positive, as with a shared census or a panel
    survey, that makes the tests conservative. Direct estimates are tested on a t distribution, with
    their ``inflation`` and Satterthwaite's degrees of freedom.

    Parameters
    ----------
    before, after : AreaEstimates
        Of the same quantity in the same units, each with its MSPE.
    indicators : label or list of labels, optional
        The indicators or categories to compare. The default is all that the two share.
    alpha : float, default 0.05
        The level of the tests, and one minus the level of the intervals.
    correction : {"bonferroni", "holm", "fdr_bh", "fdr_by"}, optional
        Control the chance of any false finding, or the false discovery rate, over all rows.
    correlation : float, Series or DataFrame, default 0
        Of the two estimates' errors: one number, a Series by area, or area by indicator.
    rank_by : {"difference", "z"}, default "difference"

    Returns
    -------
    DataFrame
        Indexed like ``after.summary_frame()``: ``before``, ``after``, ``difference`` (after less
        before), its ``se``, ``lower`` and ``upper``, ``z``, the two-sided ``pvalue``,
        ``pvalue_adjusted`` (the same if there is no correction), ``significant``, and ``rank``
        within each indicator, where 1 is the largest fall. Intervals are not corrected.
    """
    alpha, rank_by = check_alpha(alpha), choose("rank_by", rank_by, ("difference", "z"))
    correction = None if correction is None else choose("correction", correction, _CORRECTIONS)
    old, new = _Dated(before, "before"), _Dated(after, "after")
    if indicators is not None:
        _select(old, new, indicators if isinstance(indicators, list | tuple) else [indicators])
    areas, old_rows, new_rows = _join(old.areas, new.areas, "area")
    if old.columns is not None and new.columns is not None:
        columns, old_at, new_at = _join(old.columns, new.columns, "indicator")
    elif old.estimate.shape[1] == new.estimate.shape[1] == 1:
        # The mean of a 0/1 column may be a headcount, so "mean" rules nothing out against a rate.
        names = {old.only, new.only}
        if len(names - {None}) == 2 and ("mean" not in names or names & _NOT_RATES):
            raise ValueError(
                f"before holds {old.only!r} and after {new.only!r}. Compare one indicator."
            )
        columns, old_at, new_at = new.columns, np.zeros(1, np.intp), np.zeros(1, np.intp)
    else:
        raise ValueError(
            "One set of estimates has several indicators and the other one value for each area. "
            "Choose with indicators=."
        )
    first, first_mspe, first_df = old.at(old_rows, old_at)
    second, second_mspe, second_df = new.at(new_rows, new_at)
    _check_units(before, after, first, second)
    shared = _correlation(correlation, areas, columns) * np.sqrt(first_mspe * second_mspe)
    difference, se = second - first, np.sqrt(np.maximum(first_mspe + second_mspe - 2 * shared, 0))
    # An error of exactly 0, as a sample of all zeros gives, supports no test.
    testable = (se > 0) & np.isfinite(difference)
    if (untested := np.isfinite(difference) & ~testable).any():
        warn(
            f"No test where the MSPE is 0 or missing: {few(areas[untested.any(axis=1)])}.",
            DataWarning,
        )
    z = difference / np.where(testable, se, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Satterthwaite's, which is infinite for two models' estimates.
        share = first_mspe / (first_mspe + second_mspe)
        df = 1 / np.nansum([share**2 / first_df, (1 - share) ** 2 / second_df], axis=0)
    finite = np.isfinite(df)
    pvalue = 2 * np.where(finite, special.stdtr(df, -np.abs(z)), special.ndtr(-np.abs(z)))
    quantile = np.where(finite, special.stdtrit(df, 1 - alpha / 2), special.ndtri(1 - alpha / 2))
    adjusted, reach = _adjusted(pvalue, correction), quantile * se
    values = {"before": first, "after": second, "difference": difference, "se": se}
    values |= {"lower": difference - reach, "upper": difference + reach, "z": z, "pvalue": pvalue}
    values |= {"pvalue_adjusted": adjusted, "significant": adjusted < alpha}
    values["rank"] = pd.DataFrame(values[rank_by]).rank(method="min").to_numpy()
    table = long_table(areas, columns, values).astype({"rank": "Int64"})
    table.attrs = {"alpha": alpha, "correction": correction}
    return table


class _Dated:
    """One date's estimates and MSPE, as (areas, indicators)."""

    def __init__(self, estimates: EstimateTable, name: str) -> None:
        if not isinstance(estimates, EstimateTable):
            raise TypeError(
                f"{name} must be the AreaEstimates that get_prediction() returns, "
                f"not {type(estimates).__name__}."
            )
        estimate, self.name = estimates.estimate, name
        self.areas = plain_index(estimate.index, estimate.index.name)
        self.columns = getattr(estimate, "columns", None)
        self.estimate, self.mspe = (
            values.to_numpy(dtype=float).reshape(len(estimate), -1)
            for values in (estimate, estimates.mspe)
        )
        # Direct estimates say how much their variances are too small, and how well they are known.
        self.df: Floats = np.full(self.mspe.shape, np.inf)
        if {"inflation", "df"} <= set(estimates.summary_frame().columns):
            inflation, self.df = (
                estimates._wide(k).to_numpy(float).reshape(self.mspe.shape)
                for k in ("inflation", "df")
            )
            self.mspe = self.mspe * inflation
        self.indicator = estimates.settings.get("indicator")
        if np.isnan(self.mspe).all():
            raise ValueError(f"{name} has no MSPE. Ask get_prediction() for one.")

    def at(self, rows: Ints, columns: Ints) -> list[Floats]:
        return [values[np.ix_(rows, columns)] for values in (self.estimate, self.mspe, self.df)]

    @property
    def only(self) -> Hashable:
        """The name of the one indicator, if it is known."""
        return self.indicator if self.columns is None else self.columns[0]


def _select(old: _Dated, new: _Dated, indicators: Sequence[Hashable]) -> None:
    if old.columns is None and new.columns is None:
        raise ValueError("These estimates have one value for each area, so leave indicators= out.")
    for side in (old, new):
        if side.columns is not None:
            at = locate_labels(
                pd.Index(indicators).unique(),
                side.columns,
                "indicators",
                f"the argument {side.name}",
            )
            side.columns = side.columns[at]
            side.estimate, side.mspe, side.df = (
                values[:, at] for values in (side.estimate, side.mspe, side.df)
            )


def _join(old: pd.Index, new: pd.Index, noun: str) -> tuple[pd.Index, Ints, Ints]:
    """The labels that both dates have, and where each date holds them."""
    found = match_labels(new, old, "after", "before")
    shared = np.flatnonzero(found >= 0)
    if not len(shared):
        raise ValueError(
            f"before and after share no {noun}: they have {few(old)} and {few(new)}. "
            f"Use the same labels in both.{value_label_hint(old, new)}"
        )
    if alone := [*old.delete(found[shared]), *new.delete(shared)]:
        warn(f"Left out: {count(len(alone), noun)} at one date only, {few(alone)}.", DataWarning)
    return new[shared], found[shared], shared


def _check_units(
    before: EstimateTable, after: EstimateTable, first: Floats, second: Floats
) -> None:
    counted = [side.settings.get("proportions") for side in (before, after)]
    shares = [not (values > 1 + 1e-9).any() for values in (first, second)]
    if False in counted and (True in counted or shares[0] != shares[1]):
        raise ValueError(
            "One date has counts and the other proportions. Ask SPREE's get_prediction() for "
            "proportions=True at both."
        )
    low, high = sorted(np.nansum(np.abs(values)) for values in (first, second))
    if high > 30 * low:
        warn("One date's estimates are over 30 times the other's. Check their units.", DataWarning)


def _correlation(
    given: float | pd.Series | pd.DataFrame, areas: pd.Index, columns: pd.Index | None
) -> Floats:
    if isinstance(given, pd.Series | pd.DataFrame):
        table = pd.DataFrame(given)
        table = table.iloc[
            locate_labels(areas, plain_index(table.index), "the areas", "correlation")
        ]
        if isinstance(given, pd.DataFrame) and columns is not None:
            table = table.iloc[
                :, locate_labels(columns, table.columns, "the indicators", "correlation")
            ]
        values = np.column_stack([numeric(part, "correlation") for _, part in table.items()])
    else:
        values = numeric(pd.Series([given]), "correlation")[None]
    if not (np.abs(values) <= 1).all() or (columns is None and values.shape[1] > 1):
        raise ValueError("correlation must lie between -1 and 1, with one value for each estimate.")
    return values


def _adjusted(pvalues: Floats, correction: str | None) -> Floats:
    adjusted, tested = pvalues.copy(), ~np.isnan(pvalues)
    if correction is not None and tested.any():
        from statsmodels.stats.multitest import multipletests

        adjusted[tested] = multipletests(pvalues[tested], method=correction)[1]
    return adjusted
