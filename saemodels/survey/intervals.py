"""Confidence intervals for direct estimates, which rest on few clusters."""

import numpy as np
from scipy import special

from saemodels.base.arrays import Floats
from saemodels.survey.statistics import Statistic, is_custom, quantiles_at, share_beyond
from saemodels.survey.variance import Domains, ratio
from saemodels.unit.indicators import Quantile

Ends = tuple[Floats, Floats]


def _t(df: Floats, alpha: float) -> Floats:
    return special.stdtrit(np.maximum(df, 1), 1 - alpha / 2)


def t_interval(estimate: Floats, variance: Floats, df: Floats, alpha: float) -> Ends:
    reach = _t(df, alpha) * np.sqrt(variance)
    return estimate - reach, estimate + reach


def _beta_interval(rate: Floats, size: Floats, alpha: float) -> Ends:
    """Clopper and Pearson's interval, for a sample size that need not be whole."""
    hits, misses = size * rate, size * (1 - rate)
    lower = np.where(rate > 0, special.betaincinv(hits, misses + 1, alpha / 2), 0)
    upper = np.where(rate < 1, special.betaincinv(hits + 1, misses, 1 - alpha / 2), 1)
    return lower, upper


def _binomial_size(mean: Statistic, variance: Floats, domains: Domains, alpha: float) -> Floats:
    """The size of a binomial sample that is as precise, less a charge for few clusters."""
    support = domains.support
    spread = mean.estimate * (1 - mean.estimate)
    at_random = ratio(spread, domains.sum(mean.scores**2 / domains.share)) * support.n
    charge = (_t(support.n - 1.0, alpha) / _t(support.df, alpha)) ** 2
    return np.minimum(ratio(spread, variance) * charge, at_random)


def _rate_interval(
    mean: Statistic, variance: Floats, effective_n: Floats, domains: Domains, alpha: float
) -> Ends:
    """After Korn and Graubard. An area with no variance of its own uses ``effective_n``."""
    size = _binomial_size(mean, variance, domains, alpha)
    size = np.where(np.isnan(size), np.minimum(effective_n, domains.support.n), size)
    return _beta_interval(np.clip(mean.estimate, 0, 1), size, alpha)


def _quantile_interval(
    statistic: Statistic, level: float, values: Floats, domains: Domains, alpha: float
) -> Ends:
    """After Woodruff: an interval for the share below the quantile, mapped back to values."""
    support = domains.support
    tail = share_beyond(level, values, statistic.estimate, domains)
    size = _binomial_size(tail, tail.variance * support.inflation, domains, alpha)
    size = np.where(np.isnan(size), 1 / support.concentration, size)
    levels = _beta_interval(np.full(len(size), level), size, alpha)
    ends = quantiles_at(np.array(levels), values, domains)
    # The sample's extremes are no bounds while all its rows may well lie on one side.
    ends[np.array([[1 - level], [level]]) ** (1 / support.concentration) > alpha / 2] = np.nan
    return ends[0], ends[1]


def is_rate(statistic: Statistic) -> bool:
    """Whether it is a mean of values that can only lie between 0 and 1."""
    if statistic.by_row is None or statistic.indicator is None:
        return False
    values = statistic.by_row
    if statistic.indicator.bounds == (0, 1):
        return bool(values.max() <= 1)
    return bool(((values == 0) | (values == 1)).all())


def fitting_interval(
    statistic: Statistic,
    variance: Floats,
    effective_n: Floats,
    values: Floats,
    domains: Domains,
    alpha: float,
) -> Ends:
    """The interval that suits the statistic. ``variance`` is inflated, and NaN where flagged."""
    indicator, estimate, df = statistic.indicator, statistic.estimate, domains.support.df
    if is_rate(statistic):
        return _rate_interval(statistic, variance, effective_n, domains, alpha)
    if isinstance(indicator, Quantile):
        lower, upper = _quantile_interval(statistic, indicator.p, values, domains, alpha)
        return lower + 0 * variance, upper + 0 * variance
    lower, upper = t_interval(estimate, variance, df, alpha)
    if indicator is None or indicator.exact or is_custom(indicator):
        return lower, upper
    # Measures of inequality are positive and skewed, so their intervals are made for the logarithm.
    stretch = np.exp(np.minimum(ratio(upper - estimate, np.abs(estimate)), 700))
    return np.where(estimate > 0, estimate / stretch, lower), np.where(
        estimate > 0, estimate * stretch, upper
    )
