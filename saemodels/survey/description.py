"""From a statistic to its columns in the table: flag, design effect and interval."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from saemodels.survey.effects import Spread, moderated_design_effect, pooled_design_effect
from saemodels.survey.intervals import interval_ends, interval_rule
from saemodels.survey.statistics import Statistic, total_of
from saemodels.survey.variance import Domains, ratio
from saemodels.tools.arrays import Floats, Ints

NO_VARIANCE = ("one unit", "one cluster", "zero variance")


def flags(statistic: Statistic, domains: Domains) -> np.ndarray:
    support = domains.support
    # Scores that cancel within clusters leave a variance of pure rounding.
    none = statistic.variance <= 1e-24 * np.nan_to_num(domains.sum(statistic.scores**2))
    none |= np.sqrt(statistic.variance) <= 1e-13 * np.abs(statistic.estimate)
    cases = {"undefined": np.isnan(statistic.estimate), "enumerated": support.enumerated}
    cases |= zip(
        NO_VARIANCE,
        (support.n == 1, support.clusters == 1, none | np.isnan(statistic.variance)),
        strict=True,
    )
    return np.select(list(cases.values()), list(cases), "")


def design_effects(
    method: str,
    found: list[Statistic],
    statistics: Callable[[Domains], Iterable[Statistic]],
    domains: Domains,
    group: Ints,
) -> list[Floats]:
    """Each statistic's design effects. ``statistics`` makes the same ones for other domains."""

    def own(statistic: Statistic, of: Domains) -> Floats:
        effect = Spread.of(of, statistic.scores, statistic.variance).design_effect(of.support.n)
        return np.where(flags(statistic, of) == "", effect, np.nan)

    if method == "group":
        groups = domains.regroup(group)
        preferred = [own(statistic, groups)[group] for statistic in statistics(groups)]
    elif method == "pooled":
        preferred = [np.full(len(group), np.nan)] * len(found)
    else:
        preferred = [own(statistic, domains) for statistic in found]
    effects, support = [], domains.support
    for statistic, effect in zip(found, preferred, strict=True):
        spread = Spread.of(domains, statistic.scores, statistic.variance)
        evidence = domains.evidence(statistic.scores)
        if method == "moderated":
            effect = moderated_design_effect(spread, support, group, effect, evidence)
        else:
            pooled = pooled_design_effect(spread, support, group, evidence)
            effect = np.where(np.isnan(effect), pooled, effect)
        effect = np.where(np.isfinite(spread.mean_square + statistic.estimate), effect, np.nan)
        effects.append(np.where(support.enumerated & np.isfinite(statistic.estimate), 0, effect))
    return effects


@dataclass(frozen=True)
class Describer:
    """Turns a statistic into the columns of the table, and the rule of its intervals."""

    domains: Domains
    values: Floats
    total: bool
    interval: str
    alpha: float

    def describe(self, statistic: Statistic, deff: Floats) -> tuple[dict[str, Any], dict[Any, Any]]:
        domains, support = self.domains, self.domains.support
        inflation = np.where(support.enumerated, 1, support.inflation)
        if self.total:
            statistic, inflation = total_of(statistic, domains), np.ones(len(deff))
        flag = flags(statistic, domains)
        mspe = np.select([flag == "", flag == "enumerated"], [statistic.variance, 0], np.nan)
        unsampled_share = np.maximum(1 - support.n / domains.total, 0)
        columns = {
            "estimate": statistic.estimate,
            "mspe": mspe,
            "direct": statistic.estimate,
            "direct_se": np.sqrt(mspe),
            "in_sample": np.ones(len(mspe), dtype=bool),
            "n": support.n,
            "clusters": support.clusters,
            "df": support.df.astype(int),
            "sum_weights": domains.total,
            "deff": deff,
            "deff_wor": ratio(deff, unsampled_share),
            "effective_n": np.where(deff == 0, np.inf, ratio(1.0 * support.n, deff)),
            "inflation": inflation,
            "raw_variance": statistic.variance,
            "flag": flag.astype(object),
        }
        rule = interval_rule(statistic, self.interval, self.total, self.values, domains, self.alpha)
        ends = interval_ends(columns, rule, self.alpha)
        assert ends is not None
        return columns | {"lower": ends[0], "upper": ends[1]}, rule
