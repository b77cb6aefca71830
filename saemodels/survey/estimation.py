"""Direct estimates by area."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saemodels.indicators import SHORTHANDS, Indicators, ShareOfMedian, read_indicators
from saemodels.intake.columns import describe, is_missing
from saemodels.intake.compound import label_depth
from saemodels.intake.kinds import Frame, PerRow
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.interval_levels import offer_levels
from saemodels.prediction.table import long_table
from saemodels.survey.centring import REMEDY, chance_shift
from saemodels.survey.description import NO_VARIANCE, Describer, design_effects
from saemodels.survey.effects import inflated
from saemodels.survey.intervals import interval_ends
from saemodels.survey.replicates import ReplicateWeights, read_any_design
from saemodels.survey.sample import (
    VARIABLE,
    DomainSample,
    SurveyRecords,
    read_sample,
    representatives,
    where_setting,
    without_gaps,
)
from saemodels.survey.statistics import Statistic, mean_of, ratio_of, statistics_of
from saemodels.survey.variables import Variable, read_variables
from saemodels.survey.variance import Domains, SamplingDesign
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import count, few
from saemodels.tools.options import check_alpha, choose

#: What an area has for a variable that none of its rows has, where that is not NaN.
_ABSENT = {"in_sample": False, "n": 0, "clusters": 0, "df": 0, "sum_weights": 0}
_ABSENT_TEXT = {"flag": "no rows", "form": "t"}


def direct(
    data: Frame,
    column: PerRow | Mapping[Hashable, PerRow],
    *,
    area: PerRow | None = None,
    weights: PerRow | None = None,
    strata: PerRow | None = None,
    clusters: PerRow | None = None,
    fpc: PerRow | None = None,
    replicates: ReplicateWeights | None = None,
    where: PerRow | None = None,
    indicators: Any = None,
    poverty_line: PerRow | ShareOfMedian | None = None,
    total: bool = False,
    denominator: PerRow | None = None,
    deff: str | None = None,
    deff_by: PerRow | None = None,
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
    column : str, Series, array, list or mapping
        The variable, or several as a list or by name. The mean of a 0/1 or boolean one is a rate,
        and so is that of a comparison, such as ``"insured == 'yes'"``. Text gives the share of
        each category, and so does ``"C(code)"`` for a column of numbers.
    area : optional
        The areas, or any other domains: one column, or a list that together make the label. The
        default is the whole population, which gives the national figure.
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
    where : str, Series or array, optional
        A subpopulation: a boolean column, or an expression such as ``"age < 18"``. The other rows
        still count in the design, and in a `ShareOfMedian`.
    indicators : str, Indicator, callable, list or mapping, optional
        As in `NestedErrorEBP`, such as ``"headcount"`` or ``["mean", "gini", "quantile_10"]``.
        The default is the mean, or the headcount if there is a ``poverty_line``. ``"shares"``
        takes every variable as categorical.
    poverty_line : float, str, Series, array or ShareOfMedian, optional
    total : bool, default False
        Estimate totals, such as the number of the poor, in place of means.
    denominator : optional
        Estimate the ratio of the total of ``column`` to the total of this.
    deff : {"moderated", "area", "pooled", "group"}, optional
        The design effect behind ``effective_n``. "area" is the area's own, and is noisy. "pooled"
        keeps the area's own effect of unequal weights, and pools the rest over the areas of its
        group. "group" is that of the group's own estimate. "moderated" lies between "area" and
        "pooled", and is the area's own from 50 degrees of freedom on. The default is "pooled" if
        there is a ``deff_by``, and otherwise "moderated".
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
        Indexed by area, and by indicator too for lists, categories or several indicators. Beside
        the usual columns it has ``n``, ``clusters``, ``df``, ``sum_weights``, ``deff``,
        ``deff_wor`` (against sampling without replacement), ``effective_n``, ``inflation`` (the
        factor that removes the variance's small-sample bias) and ``flag``. Where that is "one
        unit", "one cluster" or "zero variance", ``mspe`` is missing and the design effect is
        pooled; ``raw_variance`` keeps the formula's value. Where it is "enumerated", ``mspe`` is 0
        and ``effective_n`` infinite.
    """
    alpha = check_alpha(alpha)
    interval = choose("interval", interval, ("auto", "t", "normal"))
    if deff is None:
        deff = "moderated" if deff_by is None else "pooled"
    deff = choose("deff", deff, ("moderated", "area", "pooled", "group"))
    shares = isinstance(indicators, str) and indicators.strip().lower() == "shares"
    if shares and (poverty_line is not None or denominator is not None):
        raise ValueError("Shares of categories take no poverty_line and no denominator.")
    plain = indicators is None and poverty_line is None and denominator is None
    asked, columns = read_request(None if shares else indicators, poverty_line, total, denominator)
    survey = SurveyRecords(data)
    design, row_weights = read_any_design(
        survey, weights, strata, clusters, fpc, lonely, replicates
    )
    if total and weights is None and fpc is None and (row_weights == 1).all():
        raise ValueError("Totals need weights. Pass weights=, or weights=1 for a census.")
    if replicates is not None and clusters is None:
        survey.notes.append(
            "Without clusters=, each row counts as a cluster in the degrees of freedom, so the "
            "interval of an area with few clusters is too short. Pass clusters= if you have them."
        )
    inside = survey.subpopulation(where, row_weights)
    variables, listed = read_variables(survey, column, inside, shares or (None if plain else False))
    request = _Request(
        survey, design, row_weights, inside, area, asked, columns, total, deff, deff_by, interval,
        alpha, missing,
    )  # fmt: skip
    parts = [part for variable in variables for part in request.estimate(variable)]
    by_indicator = len(asked.names) > 1 or isinstance(indicators, list | tuple | dict)
    names = _names(parts, listed, by_indicator)
    kept = np.any([part.sample.kept for part in parts], axis=0)
    areas = parts[0].sample.survey_areas[kept]
    table = long_table(areas, names, _side_by_side(parts, "columns", kept))
    settings: dict[str, Any] = {"estimator": "direct total" if total else "direct"}
    settings |= {"indicator": parts[0].name} if names is None else {}
    settings |= {"mspe": "linearised" if replicates is None else "replicates", "deff": deff}
    estimates = AreaEstimates(
        table,
        notes=survey.notes + _notes(table, areas.repeat(len(parts))),
        settings=settings | where_setting(where) | {"interval": interval, "alpha": alpha},
        area_levels=label_depth(areas),
    )
    rule = {name: values.ravel() for name, values in _side_by_side(parts, "rule", kept).items()}
    # The ends for a quantile are values of the sample, so a file keeps only those asked for.
    offer_levels(
        estimates, partial(interval_ends, table, rule), quick="quantile" not in rule["form"]
    )
    return estimates


@dataclass(frozen=True)
class _Part:
    """One indicator or category of one variable, by area."""

    variable: Variable
    name: Hashable
    sample: DomainSample
    columns: dict[str, Any]
    rule: dict[Any, Any]


@dataclass(frozen=True)
class _Request:
    """What all the variables of a call share."""

    survey: SurveyRecords
    design: SamplingDesign
    weights: Floats
    inside: Bools
    area: PerRow | None
    asked: Indicators
    columns: dict[str, Any]
    total: bool
    deff: str
    deff_by: PerRow | None
    interval: str
    alpha: float
    missing: str

    def estimate(self, variable: Variable) -> list[_Part]:
        survey, columns = self.survey, {VARIABLE: variable.option} | self.columns
        sample = read_sample(
            survey, self.design, self.weights, self.area, columns, self.missing, self.inside
        )
        if self.total and not sample.rows[self.inside].all():
            lost = 1 - sample.domains.total.sum() / self.weights[self.inside].sum()
            survey.tell(
                f"The totals leave out the dropped rows, which are {lost:.1%} of the weight"
            )
        asked = self._with_lines(variable)
        asked.check_lines(sample.values, "the data")
        values = sample.values[VARIABLE]

        def statistics(domains: Domains) -> Iterable[Statistic]:
            if variable.categories is not None:
                return [
                    mean_of(label, 1.0 * (values == code), domains, SHORTHANDS["mean"])
                    for code, label in enumerate(variable.categories)
                ]
            if "denominator" in sample.values:
                return [ratio_of(values, sample.values["denominator"], domains)]
            return statistics_of(asked, values, sample.values, domains)

        group = _groups(survey, sample, self.deff_by)
        found = list(statistics(sample.domains))
        effects = design_effects(self.deff, found, statistics, sample.domains, group)
        self._check(sample, found, effects)
        describer = Describer(sample.domains, values, self.total, self.interval, self.alpha)
        return [
            _Part(variable, statistic.name, sample, *describer.describe(statistic, effect))
            for statistic, effect in zip(found, effects, strict=True)
        ]

    def _with_lines(self, variable: Variable) -> Indicators:
        """Fix relative lines, from the whole population whatever the subpopulation."""
        lines = (line for member in self.asked.members for line in member.lines)
        if not any(isinstance(line, ShareOfMedian) for line in lines):
            return self.asked
        survey, what = self.survey, describe(variable.option, VARIABLE)
        counted = self.weights > 0
        values = survey.numbers(variable.option, VARIABLE, counted)
        outside = f"{what}, whose median over the whole population gives the line,"
        gaps = {outside: np.isnan(values) & ~self.inside}
        rows = without_gaps(survey, counted, gaps, self.missing) & ~np.isnan(values)
        if idle := (~counted & ~is_missing(survey.series(variable.option, VARIABLE))).sum():
            survey.tell(
                f"The median behind the line leaves out {count(idle, 'row')} of weight 0. For a "
                "subpopulation under the whole population's line, pass the whole population's "
                "weights and where=, or give the line as a number"
            )
        median = float(read_indicators("median").evaluate(values[rows], self.weights[rows])[0])
        survey.notes.append(
            f"Relative lines are shares of the survey's median, {median:,.6g}. They are taken as "
            "fixed, so the variances leave out that median's own sampling error."
        )
        return self.asked.with_median(lambda: median)

    def _check(self, sample: DomainSample, found: list[Statistic], effects: list[Floats]) -> None:
        """Warn of effective sizes, and of replicates, that cannot be believed."""
        domains, given = sample.domains, self.design.replicates
        if self.deff in ("area", "group"):
            suspect = np.any(
                [
                    inflated(effect, domains.support, domains.evidence(statistic.scores))
                    for statistic, effect in zip(found, effects, strict=True)
                ],
                axis=0,
            )
            if suspect.any():
                most = 1 / np.nanmin(np.array(effects)[:, suspect])
                self.survey.tell(
                    f"With deff={self.deff!r}, effective_n is up to {most:,.1f} times n in "
                    f"{count(suspect.sum(), 'area')} ({few(sample.areas[suspect])}), whose few "
                    "clusters may agree by chance. A model would take those estimates as nearly "
                    'exact: pass deff="moderated" or deff="pooled"'
                )
        if given is not None and (domains.support.n >= 30).any():
            limit = max(0.3, chance_shift(len(given.scale)))
            if any(domains.off_centre(statistic.scores) > limit for statistic in found):
                self.survey.tell(
                    "The replicates' estimates lie to one side of the full sample's, which "
                    f"inflates the variances. They may belong to other weights. {REMEDY}"
                )


def _names(parts: list[_Part], listed: bool, by_indicator: bool) -> pd.Index | None:
    """The labels of the table's last level, if it has one."""
    if not listed:
        categories = parts[0].variable.categories
        if categories is not None:
            return categories.rename("indicator")
        return pd.Index([part.name for part in parts], name="indicator") if by_indicator else None
    names = [
        f"{part.variable.name}: {part.name}"
        if by_indicator or part.variable.categories is not None
        else part.variable.name
        for part in parts
    ]
    return pd.Index(names, name="indicator", tupleize_cols=False)


def _side_by_side(parts: list[_Part], field: str, kept: Bools) -> dict[str, Any]:
    """The parts' columns or rules, each as (areas, parts)."""

    def filled(part: _Part, name: str) -> np.ndarray:
        values = np.asarray(getattr(part, field)[name])
        kind = object if name in _ABSENT_TEXT else values.dtype
        full = np.full(len(kept), (_ABSENT | _ABSENT_TEXT).get(name, np.nan), dtype=kind)
        full[part.sample.kept] = values
        return full[kept]

    return {
        name: np.column_stack([filled(part, name) for part in parts])
        for name in getattr(parts[0], field)
    }


def read_request(
    indicators: Any, line: Any, total: bool, denominator: PerRow | None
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


def _groups(survey: SurveyRecords, sample: DomainSample, deff_by: PerRow | None) -> Ints:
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


def _notes(table: pd.DataFrame, row_areas: pd.Index) -> list[str]:
    def areas(rows: pd.Series) -> str:
        labels = row_areas[rows.to_numpy()].unique()
        return f"{count(len(labels), 'area')} ({few(labels)})"

    notes = [
        f"Flagged {flag!r}, with no variance and a pooled design effect: {areas(rows)}."
        for flag in NO_VARIANCE
        if (rows := table["flag"] == flag).any()
    ]
    if (rows := table["flag"] == "undefined").any():
        notes.append(f"The estimate divides by 0, and is missing, in {areas(rows)}.")
    if (rows := (table["flag"] == "") & (table["lower"] + table["upper"]).isna()).any():
        notes.append(f"The sample is too small to bound a quantile on both sides in {areas(rows)}.")
    return notes
