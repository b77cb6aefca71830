"""Direct estimates by area."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from saemodels.base.arrays import Floats, Ints
from saemodels.base.columns import describe
from saemodels.base.estimates import AreaEstimates, long_table
from saemodels.base.messages import DataWarning, count, few, warn
from saemodels.base.options import check_alpha, choose
from saemodels.survey.effects import Spread, pooled_design_effect
from saemodels.survey.intervals import fitting_interval, is_rate, t_interval
from saemodels.survey.replicates import read_any_design
from saemodels.survey.sample import VARIABLE, Sample, Survey, read_sample, representatives
from saemodels.survey.statistics import Statistic, ratio_of, statistics_of, total_of
from saemodels.survey.variance import Domains, Support, ratio
from saemodels.unit.evaluation import Indicators, read_indicators
from saemodels.unit.indicators import ShareOfMedian

_NO_VARIANCE = ("one unit", "one cluster", "zero variance")


def direct(
    data: pd.DataFrame,
    column: Any,
    *,
    area: Any = None,
    weights: Any = None,
    strata: Any = None,
    clusters: Any = None,
    fpc: Any = None,
    replicates: Any = None,
    indicators: Any = None,
    poverty_line: Any = None,
    total: bool = False,
    denominator: Any = None,
    deff: str | None = None,
    deff_by: Any = None,
    interval: str = "auto",
    alpha: float = 0.05,
    lonely: str = "raise",
    missing: str = "raise",
) -> AreaEstimates:
    """Estimate each area from its own sample alone, with the variance that the design implies.

    Parameters
    ----------
    data : DataFrame
        The whole survey. Every per-row option is a column name, a Series or an array.
    column : str, Series or array
        The variable. The mean of a 0/1 or boolean one is a rate.
    area : optional
        The areas, or any other domains. The default is the whole population.
    weights : optional
        Sampling weights. The default is those that ``fpc`` implies, or else 1.
    strata : optional
        One column, or a list of columns to cross.
    clusters : optional
        The first-stage units, or a list with a column for each stage. Labels may repeat from one
        stratum to the next.
    fpc : optional
        The number of units in the population, or the fraction sampled: one column for each stage,
        and optionally one more for the rows. Without it, sampling is with replacement.
    replicates : ReplicateWeights, optional
        Take variances from these. ``strata`` and ``clusters`` then serve only to count clusters.
    indicators : str, Indicator, callable, list or mapping, optional
        As in `NestedErrorEBP`, such as ``"headcount"`` or ``["mean", "gini", "quantile_10"]``.
        The default is the mean, or the headcount if there is a ``poverty_line``.
    poverty_line : float, str, Series, array or ShareOfMedian, optional
    total : bool, default False
        Estimate totals, such as the number of the poor, in place of means.
    denominator : optional
        Estimate the ratio of the total of ``column`` to the total of this.
    deff : {"area", "pooled", "group"}, optional
        The design effect behind ``effective_n``. "area" is the area's own, and is noisy. "pooled"
        keeps the area's own effect of unequal weights, and pools the rest over the areas of its
        group. "group" is that of the group's own estimate. The default is "pooled" if there is a
        ``deff_by``, and otherwise "area".
    deff_by : optional
        The groups, such as regions. By default all areas form one.
    interval : {"auto", "t", "normal"}, default "auto"
        "auto" gives beta intervals for rates, Woodruff's for quantiles, and t intervals for the
        rest. "normal" is the estimate plus or minus z root ``mspe``, too short in small areas.
    alpha : float, default 0.05
    lonely : {"raise", "center", "certainty"}, default "raise"
        For a stratum with one unit: refuse, measure it from the area's estimate, or count no
        variance.
    missing : {"raise", "drop"}, default "raise"
        For rows that lack a value or an area. Dropped rows still count in the design.

    Returns
    -------
    AreaEstimates
        Indexed by area, and by indicator too if ``indicators`` is a list or gives several. Beside
        the usual columns it has ``n``, ``clusters``, ``df``, ``sum_weights``, ``deff``,
        ``deff_wor`` (against sampling without replacement), ``effective_n``, ``inflation`` (the
        factor that removes the variance's small-sample bias) and ``flag``. Where that is "one
        unit", "one cluster" or "zero variance", ``mspe`` is missing and the design effect is
        pooled; ``raw_variance`` keeps the formula's value.
    """
    alpha = check_alpha(alpha)
    interval = choose("interval", interval, ("auto", "t", "normal"))
    if deff is None:
        deff = "area" if deff_by is None else "pooled"
    deff = choose("deff", deff, ("area", "pooled", "group"))
    asked, columns = _read_request(indicators, poverty_line, total, denominator)
    if total and weights is None and fpc is None:
        raise ValueError("Totals need weights. Pass weights=, or weights=1 for a census.")
    survey = Survey(data)
    design, row_weights = read_any_design(
        survey, weights, strata, clusters, fpc, lonely, replicates
    )
    sample = read_sample(survey, design, row_weights, area, {VARIABLE: column} | columns, missing)
    if total and not np.all(sample.domains.complete):
        lost = 1 - sample.domains.total.sum() / row_weights.sum()
        survey.notes.append(
            f"The totals leave out the dropped rows, which are {lost:.1%} of the weight."
        )
        warn(survey.notes[-1], DataWarning)
    if replicates is not None and clusters is None:
        survey.notes.append(
            "Without clusters=, the degrees of freedom count rows. If an area has few clusters, "
            "its interval is too short."
        )
    asked = _fix_lines(asked, sample, survey)
    values = sample.values[VARIABLE]

    def statistics(domains: Domains) -> Iterable[Statistic]:
        if denominator is not None:
            return [ratio_of(values, sample.values["denominator"], domains)]
        return statistics_of(asked, values, sample.values, domains)

    group = _groups(survey, sample, deff_by)
    found = list(statistics(sample.domains))
    effects = _design_effects(deff, found, statistics, sample.domains, group)
    describer = _Describer(sample.domains, values, total, interval, alpha)
    parts = [describer.columns(*pair) for pair in zip(found, effects, strict=True)]
    several = len(found) > 1 or isinstance(indicators, list | tuple | dict)
    table = long_table(
        sample.areas,
        pd.Index([s.name for s in found], name="indicator") if several else None,
        {name: np.column_stack([part[name] for part in parts]) for name in parts[0]},
    )
    settings = {"estimator": "direct total" if total else "direct"}
    settings |= {} if several else {"indicator": found[0].name}
    settings |= {"mspe": "linearised" if replicates is None else "replicates", "deff": deff}
    return AreaEstimates(
        table,
        notes=survey.notes + _notes(table),
        settings=settings | {"interval": interval, "alpha": alpha},
    )


def _read_request(
    indicators: Any, line: Any, total: bool, denominator: Any
) -> tuple[Indicators, dict[str, Any]]:
    """The indicators, and the per-row options that they read, by name."""
    if denominator is not None and (total or indicators is not None or line is not None):
        raise ValueError(
            "denominator gives a ratio of two totals. Leave out total, indicators and poverty_line."
        )
    if indicators is None:
        indicators = "mean" if line is None else "headcount"
    by_row = line is not None and not isinstance(line, ShareOfMedian) and np.ndim(line) > 0
    asked = read_indicators(indicators, "poverty_line" if by_row else line)
    if line is not None and not any(member.lines for member in asked.members):
        raise ValueError(f"poverty_line plays no part in {few(asked.names)}. Leave it out.")
    if total and not asked.exact.all():
        raise ValueError(
            f"{few(asked.part(exact=False).names)} has no total. Estimate it in a call of its own."
        )
    columns = {name: name for name in asked.columns} | {"denominator": denominator}
    return asked, columns | ({"poverty_line": line} if by_row else {})


def _fix_lines(asked: Indicators, sample: Sample, survey: Survey) -> Indicators:
    def median() -> float:
        value = read_indicators("median").evaluate(sample.values[VARIABLE], sample.domains.weights)
        note = f"Lines come from the survey's median, {value[0]:,.6g}, and are taken as fixed."
        survey.notes += [] if note in survey.notes else [note]
        return float(value[0])

    asked = asked.with_median(median)
    asked.check_lines(sample.values, "the data")
    return asked


def _groups(survey: Survey, sample: Sample, deff_by: Any) -> Ints:
    """Each area's group, numbered without gaps."""
    codes, area = survey.groups(deff_by, "deff_by")[0][sample.rows], sample.domains.codes
    group = codes[representatives(area)]
    split = np.unique(area[codes != group[area]])
    if len(split):
        raise ValueError(
            f"{describe(deff_by, 'deff_by')} varies within the areas {few(sample.areas[split])}. "
            "Each area must lie in one group."
        )
    return np.unique(group, return_inverse=True)[1]


def _flags(statistic: Statistic, domains: Domains) -> np.ndarray:
    support = domains.support
    # Scores that cancel within clusters leave a variance of pure rounding.
    none = statistic.variance <= 1e-24 * np.nan_to_num(domains.sum(statistic.scores**2))
    none |= np.sqrt(statistic.variance) <= 1e-13 * np.abs(statistic.estimate)
    cases = {"undefined": np.isnan(statistic.estimate), "enumerated": support.enumerated}
    cases |= zip(
        _NO_VARIANCE,
        (support.n == 1, support.clusters == 1, none | np.isnan(statistic.variance)),
        strict=True,
    )
    return np.select(list(cases.values()), list(cases), "")


def _design_effects(
    method: str,
    found: list[Statistic],
    statistics: Callable[[Domains], Iterable[Statistic]],
    domains: Domains,
    group: Ints,
) -> list[Floats]:
    def own(statistic: Statistic, of: Domains) -> Floats:
        effect = Spread.of(of, statistic.scores, statistic.variance).design_effect(of.support.n)
        return np.where(_flags(statistic, of) == "", effect, np.nan)

    if method == "group":
        groups = domains.regroup(group)
        preferred = [own(statistic, groups)[group] for statistic in statistics(groups)]
    elif method == "area":
        preferred = [own(statistic, domains) for statistic in found]
    else:
        preferred = [np.full(len(group), np.nan)] * len(found)
    effects = []
    for statistic, effect in zip(found, preferred, strict=True):
        spread = Spread.of(domains, statistic.scores, statistic.variance)
        pooled = pooled_design_effect(spread, domains.support, group)
        known = np.isfinite(spread.mean_square + statistic.estimate)
        effects.append(np.where(known, np.where(np.isnan(effect), pooled, effect), np.nan))
    return effects


@dataclass(frozen=True)
class _Describer:
    """Turns a statistic into the columns of the table."""

    domains: Domains
    values: Floats
    total: bool
    interval: str
    alpha: float

    def columns(self, statistic: Statistic, deff: Floats) -> dict[str, Any]:
        domains, support = self.domains, self.domains.support
        inflation = np.where(support.enumerated, 1, support.inflation)
        if self.total:
            statistic, inflation = total_of(statistic, domains), np.ones(len(deff))
        flag = _flags(statistic, domains)
        mspe = np.select([flag == "", flag == "enumerated"], [statistic.variance, 0], np.nan)
        lower, upper = self._ends(statistic, mspe, inflation, support, support.n / deff)
        exact = flag == "enumerated"
        unsampled_share = np.maximum(1 - support.n / domains.total, 0)
        return {
            "estimate": statistic.estimate,
            "mspe": mspe,
            "lower": np.where(exact, statistic.estimate, lower),
            "upper": np.where(exact, statistic.estimate, upper),
            "direct": statistic.estimate,
            "direct_se": np.sqrt(mspe),
            "in_sample": np.ones(len(mspe), dtype=bool),
            "n": support.n,
            "clusters": support.clusters,
            "df": support.df.astype(int),
            "sum_weights": domains.total,
            "deff": deff,
            "deff_wor": ratio(deff, unsampled_share),
            "effective_n": support.n / deff,
            "inflation": inflation,
            "raw_variance": statistic.variance,
            "flag": flag.astype(object),
        }

    def _ends(
        self, statistic: Statistic, mspe: Floats, inflation: Floats, support: Support, size: Floats
    ) -> Floats:
        estimate, alpha = statistic.estimate, self.alpha
        if self.interval == "normal":
            reach = ndtri(1 - alpha / 2) * np.sqrt(mspe)
            ends = estimate - reach, estimate + reach
        elif self.interval == "t":
            ends = t_interval(estimate, mspe * inflation, support.df, alpha)
        else:
            ends = fitting_interval(
                statistic, mspe * inflation, size, self.values, self.domains, alpha
            )
        return np.clip(ends, *self._bounds(statistic))

    def _bounds(self, statistic: Statistic) -> tuple[float, float]:
        if self.total:
            return (0 if statistic.scores.min() >= 0 else -np.inf), np.inf
        if is_rate(statistic):
            return 0, 1
        low, high = (-np.inf, np.inf) if statistic.indicator is None else statistic.indicator.bounds
        # Negative incomes can put a gap or a Gini coefficient above 1.
        return low, (np.inf if (statistic.estimate > high).any() else high)


def _notes(table: pd.DataFrame) -> list[str]:
    def areas(rows: pd.Series) -> str:
        labels = table.index.get_level_values(0)[rows].unique()
        return f"{count(len(labels), 'area')} ({few(labels)})"

    notes = [
        f"Flagged {flag!r}, with no variance and a pooled design effect: {areas(rows)}."
        for flag in _NO_VARIANCE
        if (rows := table["flag"] == flag).any()
    ]
    if (rows := table["flag"] == "undefined").any():
        notes.append(f"The estimate divides by 0, and is missing, in {areas(rows)}.")
    if (rows := (table["flag"] == "") & (table["lower"] + table["upper"]).isna()).any():
        notes.append(f"The sample is too small to bound a quantile on both sides in {areas(rows)}.")
    return notes
