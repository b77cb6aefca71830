"""The estimates of all areas, with their scores and design variances."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from saemodels.indicators import Distribution, Indicator, Indicators, Known, Quantile, QuantileRatio
from saemodels.survey.variance import Domains, ratio, replicate_variance
from saemodels.tools.arrays import Floats, Ints

_QUIET_SECONDS = 5


@dataclass(frozen=True)
class Statistic:
    """One indicator by area.

    ``by_row`` holds the values that it is the weighted mean of, if it is such a mean. ``scores``
    are NaN for a function of the user's, which only replicates can give a variance.
    """

    name: Hashable
    estimate: Floats
    variance: Floats
    scores: Floats
    indicator: Indicator | None = None
    by_row: Floats | None = None


def mean_of(
    name: Hashable, values: Floats, domains: Domains, indicator: Indicator | None = None
) -> Statistic:
    """The weighted mean."""
    mean = domains.mean(values)
    scores = domains.share * _departure(values, mean[domains.codes])
    return Statistic(name, mean, domains.variance(scores, domains.share), scores, indicator, values)


def _departure(values: Floats, expected: Floats) -> Floats:
    """The difference, without the rounding that would give a constant column a variance."""
    difference = values - expected
    difference[np.abs(difference) < 1e-13 * np.abs(expected)] = 0
    return difference


def total_of(mean: Statistic, domains: Domains) -> Statistic:
    """The total of what a mean averages."""
    assert mean.by_row is not None
    scores = domains.weights * mean.by_row
    return Statistic(mean.name, domains.sum(scores), domains.variance(scores), scores)


def ratio_of(top: Floats, bottom: Floats, domains: Domains) -> Statistic:
    """The ratio of two totals. NaN where the second is 0."""
    divisor = domains.mean(bottom)
    estimate = ratio(domains.mean(top), divisor)
    share = np.nan_to_num(ratio(domains.share, divisor[domains.codes]))
    scores = share * _departure(top, np.nan_to_num(estimate)[domains.codes] * bottom)
    return Statistic("ratio", estimate, domains.variance(scores, share * bottom), scores)


def rows_by_area(domains: Domains) -> list[Ints]:
    order = np.argsort(domains.codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(domains.codes))[:-1])


def statistics_of(
    indicators: Indicators, values: Floats, lines: Mapping[str, Floats], domains: Domains
) -> Iterator[Statistic]:
    """Each indicator, in the order of its names."""
    codes, weights = domains.codes, domains.weights
    others = indicators.part(exact=False)
    if others.members:
        estimates = others.by_area(values, codes, len(domains.total), weights, lines)
    for member in indicators.members:
        alone = Indicators((member,))
        if member.exact:
            for name, by_row in zip(member.names, alone.by_unit(Known(values, lines)), strict=True):
                yield mean_of(name, by_row, domains, member)
            continue
        position = others.names.index(member.names[0])
        estimate = np.where(np.isfinite(estimates[:, position]), estimates[:, position], np.nan)
        if is_custom(member):
            scores = np.full(len(values), np.nan)
            variance = _recomputed_variance(alone, values, estimate, domains)
        else:
            if isinstance(member, Quantile):
                scores = _quantile_scores(member.p, values, estimate, domains)
            elif isinstance(member, QuantileRatio):
                scores = _log_quantile_scores(member.upper.p, values, domains)
                scores -= _log_quantile_scores(member.lower.p, values, domains)
                scores *= np.nan_to_num(estimate)[codes]
            else:
                scores = _inequality_scores(alone, values, domains)
            variance = domains.variance(scores, domains.share)
        yield Statistic(member.names[0], estimate, variance, scores, member)


def is_custom(indicator: Indicator) -> bool:
    """Whether it is a function of the user's, about whose form nothing is known."""
    return hasattr(indicator, "function")


def quantiles_at(levels: Floats, values: Floats, domains: Domains) -> Floats:
    """Each area's quantiles at its own levels, both as (levels, areas)."""
    found = np.empty(levels.shape)
    for area, rows in enumerate(rows_by_area(domains)):
        data = Distribution(values[None, rows], domains.weights[rows])
        found[:, area] = [data.quantile(level)[0] for level in levels[:, area]]
    return found


def share_beyond(level: float, values: Floats, quantile: Floats, domains: Domains) -> Statistic:
    """The share of the nearer tail. It includes the quantile itself, so that it is never empty."""
    edge = quantile[domains.codes]
    return mean_of(
        None, (values <= edge if level <= 0.5 else values >= edge).astype(float), domains
    )


def _quantile_scores(level: float, values: Floats, quantile: Floats, domains: Domains) -> Floats:
    """After Woodruff: the scores of the tail's share, times the slope of the quantile function."""
    reach = np.sqrt(level * (1 - level) * domains.support.concentration)
    levels = np.clip([level - reach, level + reach], 0, 1)
    slope = np.diff(quantiles_at(levels, values, domains), axis=0)[0] / (levels[1] - levels[0])
    return _tail_scores(level, values, quantile, domains) * slope[domains.codes]


def _tail_scores(level: float, values: Floats, quantile: Floats, domains: Domains) -> Floats:
    """The scores of the share above a quantile."""
    tail = share_beyond(level, values, quantile, domains)
    # The sample's tail holds more than its level, by up to one row.
    excess = ratio(np.array(level * (1 - level)), tail.estimate * (1 - tail.estimate))
    return tail.scores * np.sqrt(np.nan_to_num(excess))[domains.codes] * (-1 if level <= 0.5 else 1)


def slope_window(level: float, domains: Domains) -> Floats:
    """The levels, as (2, areas), between which a ratio measures a quantile's slope."""
    concentration = domains.support.concentration
    reach = 2 * np.sqrt(level * (1 - level) * concentration)
    edge = np.minimum(concentration / 2, min(level, 1 - level))
    return np.clip([level - reach, level + reach], edge, 1 - edge)


def _log_quantile_scores(level: float, values: Floats, domains: Domains) -> Floats:
    """As `_quantile_scores`, for the logarithm. They are 0 where the quantile is not above 0.

    The slope is measured against normal scores, on which log incomes are nearly straight. Across
    the bend of a tail it would come out too steep.
    """
    window = slope_window(level, domains)
    levels = np.vstack([window, np.full(window.shape[1], level)])
    low, high, quantile = quantiles_at(levels, values, domains)
    positive = low > 0
    rise = np.log(np.where(positive, ratio(high, low), 1))
    rise = np.where(positive, rise, ratio(high - low, np.maximum(quantile, 0)))
    density = np.exp(-(ndtri(level) ** 2) / 2) / np.sqrt(2 * np.pi)
    slope = np.nan_to_num(ratio(rise, density * (ndtri(window[1]) - ndtri(window[0]))))
    return _tail_scores(level, values, quantile, domains) * slope[domains.codes]


def _inequality_scores(indicator: Indicators, values: Floats, domains: Domains) -> Floats:
    influence = indicator.influence(values, domains.codes, domains.weights)[:, 0]
    influence[~np.isfinite(influence)] = 0
    # A large income pulls the mean towards itself and hides its own influence. Dividing by the
    # share that is left without it comes close to the jackknife.
    amounts = domains.share * np.abs(values)
    held = np.nan_to_num(ratio(amounts, domains.sum(amounts)[domains.codes]))
    influence /= 1 - np.minimum(held, 0.5)
    return domains.share * (influence - domains.mean(influence)[domains.codes])


def _recomputed_variance(
    indicator: Indicators, values: Floats, estimate: Floats, domains: Domains
) -> Floats:
    from tqdm import tqdm

    given = domains.design.replicates
    if given is None:
        raise ValueError(
            f"The variance of your own indicator {indicator.names[0]!r} needs replicates. "
            "Pass replicates=saemodels.survey.replicate_weights(data, ...)."
        )
    found = np.full((len(estimate), len(given.scale)), np.nan)
    areas = tqdm(rows_by_area(domains), "Replicates by area", leave=False, delay=_QUIET_SECONDS)
    for area, rows in enumerate(areas):
        factors = given.factors[rows]
        # A jackknife leaves most areas as they are.
        unchanged = (factors == 1).all(axis=0)
        found[area, unchanged] = estimate[area]
        for number in np.flatnonzero(factors.any(axis=0) & ~unchanged):
            weights = domains.weights[rows] * factors[:, number]
            found[area, number] = indicator.evaluate(values[rows], weights)[0]
    return replicate_variance(found - estimate[:, None], given.scale)
