"""Confidence intervals for direct estimates, which rest on few clusters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from saemodels.indicators import Quantile, QuantileRatio
from saemodels.prediction.interval_levels import USUAL_ALPHAS
from saemodels.survey.statistics import (
    Statistic,
    is_custom,
    quantiles_at,
    share_beyond,
    slope_window,
)
from saemodels.survey.variance import Domains, ratio
from saemodels.tools.arrays import Floats

Ends = tuple[Floats, Floats]


def _t(df: Floats, alpha: float | Floats) -> Floats:
    return special.stdtrit(np.maximum(df, 1), 1 - alpha / 2)


def _t_interval(estimate: Floats, variance: Floats, df: Floats, alpha: float) -> Ends:
    reach = _t(df, alpha) * np.sqrt(variance)
    return estimate - reach, estimate + reach


def _beta_interval(rate: Floats, size: Floats, alpha: float | Floats) -> Ends:
    """Clopper and Pearson's interval, for a sample size that need not be whole."""
    hits, misses = size * rate, size * (1 - rate)
    lower = np.where(rate > 0, special.betaincinv(hits, misses + 1, alpha / 2), 0)
    upper = np.where(rate < 1, special.betaincinv(hits + 1, misses, 1 - alpha / 2), 1)
    return lower, upper


def _size_at_random(mean: Statistic, domains: Domains) -> Floats:
    """The size of a binomial sample that is as precise as a simple random sample of the rows."""
    spread = mean.estimate * (1 - mean.estimate)
    return ratio(spread, domains.sum(mean.scores**2 / domains.share)) * domains.support.n


def _binomial_size(
    rate: Floats, variance: Floats, at_random: Floats, n: Floats, df: Floats, alpha: float | Floats
) -> Floats:
    """The size of a binomial sample that is as precise, less a charge for few clusters."""
    charge = (_t(n - 1.0, alpha) / _t(df, alpha)) ** 2
    return np.minimum(ratio(rate * (1 - rate), variance) * charge, at_random)


def _quantile_intervals(
    statistic: Statistic, level: float, values: Floats, domains: Domains, alphas: Sequence[float]
) -> Floats:
    """After Woodruff: intervals for the share below the quantile, mapped back to values.

    Returns (alphas, 2, areas).
    """
    support, alpha = domains.support, np.array(alphas)[:, None]
    tail = share_beyond(level, values, statistic.estimate, domains)
    variance, at_random = tail.variance * support.inflation, _size_at_random(tail, domains)
    size = _binomial_size(tail.estimate, variance, at_random, 1.0 * support.n, support.df, alpha)
    size = np.where(np.isnan(size), 1 / support.concentration, size)
    levels = np.stack(_beta_interval(np.full(size.shape, level), size, alpha), axis=1)
    ends = quantiles_at(levels.reshape(-1, len(support.n)), values, domains).reshape(levels.shape)
    # The sample's extremes are no bounds while all its rows may well lie on one side.
    one_side = np.array([[1 - level], [level]]) ** (1 / support.concentration)
    ends[one_side > alpha[:, None] / 2] = np.nan
    return ends


def is_rate(statistic: Statistic) -> bool:
    """Whether it is a mean of values that can only lie between 0 and 1."""
    if statistic.by_row is None or statistic.indicator is None:
        return False
    values = statistic.by_row
    if statistic.indicator.bounds == (0, 1):
        return bool(values.max() <= 1)
    return bool(((values == 0) | (values == 1)).all())


def interval_rule(
    statistic: Statistic, interval: str, total: bool, values: Floats, domains: Domains, alpha: float
) -> dict[Any, Any]:
    """What `interval_ends` needs beside the table: the form, and the estimate's range."""
    indicator, rate = statistic.indicator, is_rate(statistic)
    if interval != "auto":
        form = interval
    elif rate:
        form = "beta"
    elif isinstance(indicator, Quantile):
        form = "quantile"
    else:
        form = "t" if indicator is None or indicator.exact or is_custom(indicator) else "log"
    low, high = (-np.inf, np.inf) if indicator is None else indicator.bounds
    if total:
        low = 0 if statistic.scores.min() >= 0 else -np.inf
    elif rate:
        low, high = 0, 1
    elif (statistic.estimate > high).any():
        # Negative incomes can put a gap or a Gini coefficient above 1.
        high = np.inf
    at_random = _size_at_random(statistic, domains) if rate else np.nan
    alphas = sorted({round(alpha, 12), *USUAL_ALPHAS})
    ends = np.full((len(alphas), 2, 1), np.nan)
    if isinstance(indicator, Quantile) and form == "quantile":
        ends = _quantile_intervals(statistic, indicator.p, values, domains, alphas)
    rule: dict[Any, Any] = {
        "form": form,
        "low": 1.0 * low,
        "high": 1.0 * high,
        "at_random": at_random,
    }
    rule["df"] = domains.support.df
    if isinstance(indicator, QuantileRatio) and form == "log":
        # The slopes rest on the few rows around each quantile, which adds to the variance's noise.
        rows = (
            np.diff(slope_window(indicator.lower.p, domains), axis=0)[0]
            / domains.support.concentration
        )
        rule["df"] = 1 / (1 / np.maximum(rule["df"], 1) + 1 / np.maximum(rows, 1))
    return rule | {(a, side): ends[i, side] for i, a in enumerate(alphas) for side in (0, 1)}


def interval_ends(table: Mapping[str, Any], rule: Mapping[Any, Any], alpha: float) -> Ends | None:
    """The intervals at any level, from figures for whole areas.

    Those of quantiles need the records, so the rule holds their ends under ``(alpha, side)``. At
    another level, the result is None.
    """
    estimate, n = (np.asarray(table[name], dtype=float) for name in ("estimate", "n"))
    df = rule["df"]
    mspe, form = np.asarray(table["mspe"]), np.broadcast_to(rule["form"], len(n))
    variance = mspe * np.asarray(table["inflation"])
    ends = np.array(_t_interval(estimate, variance, df, alpha))
    reach = special.ndtri(1 - alpha / 2) * np.sqrt(mspe)
    ends = np.where(form == "normal", [estimate - reach, estimate + reach], ends)
    # Measures of inequality are positive and skewed, so their intervals are made for the logarithm.
    if (logged := (form == "log") & (estimate > 0)).any():
        stretch = np.exp(np.minimum(ends[1, logged] / estimate[logged] - 1, 700))
        ends[:, logged] = estimate[logged] / stretch, estimate[logged] * stretch
    # After Korn and Graubard. An area with no variance of its own uses its effective size.
    if (rates := form == "beta").any():
        size = _binomial_size(estimate, variance, np.asarray(rule["at_random"]), n, df, alpha)
        size = np.where(np.isnan(size), np.minimum(np.asarray(table["effective_n"]), n), size)
        ends[:, rates] = _beta_interval(np.clip(estimate[rates], 0, 1), size[rates], alpha)
    if (quantiles := form == "quantile").any():
        if (key := round(alpha, 12), 0) not in rule:
            return None
        ends = np.where(quantiles, np.array([rule[key, 0], rule[key, 1]]) + 0 * mspe, ends)
    ends = np.clip(ends, np.asarray(rule["low"]), np.asarray(rule["high"]))
    ends = np.where(np.asarray(table["flag"]) == "enumerated", estimate, ends)
    return ends[0], ends[1]
