"""How the sampling errors of direct estimates go together, between variables and between dates."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.intake.columns import describe
from saemodels.intake.compound import expand_labels
from saemodels.intake.dates import lags_between, read_dates
from saemodels.intake.kinds import Frame, PerRow
from saemodels.survey.estimation import direct
from saemodels.survey.replicates import ReplicateWeights, read_any_design
from saemodels.survey.sample import VARIABLE, SurveyRecords, read_sample
from saemodels.survey.statistics import mean_of
from saemodels.survey.variables import read_variables
from saemodels.survey.variance import Domains, SamplingDesign, ratio, replicate_variance
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import DataWarning, few, silenced, warn


@dataclass(frozen=True)
class _AreaMeans:
    """``errors`` has each row's score, or each area's move in each replicate.

    By area, ``concentration`` is the variance of a mean of independent rows of variance 1.
    """

    errors: Floats
    variance: Floats
    df: Floats
    concentration: Floats


class _JointSample:
    """The means of one survey's areas, over any of its rows."""

    def __init__(
        self,
        survey: SurveyRecords,
        design: SamplingDesign,
        weights: Floats,
        area: PerRow | None,
        inside: Bools,
    ) -> None:
        codes, areas = survey.labels(area, "area")
        self.rows = inside & (codes >= 0)
        kept, codes = np.unique(codes[self.rows], return_inverse=True)
        self.areas, self.weights = areas[kept], weights[self.rows]
        self.domains = Domains(design.take(self.rows), codes, self.weights)

    def means(self, values: Floats) -> _AreaMeans:
        """Of the values that are not missing."""
        whole, values = self.domains, values[self.rows]
        present = ~np.isnan(values)
        seen, codes = np.unique(whole.codes[present], return_inverse=True)
        own = Domains(whole.design.take(present), codes, self.weights[present])
        scores, shares = np.zeros((2, len(values)))
        df, concentration = np.zeros((2, len(self.areas)))
        if present.any():
            scores[present], shares[present] = mean_of(None, values[present], own).scores, own.share
            df[seen], concentration[seen] = own.support.df, own.support.concentration
        errors: Floats = scores
        if (given := whole.design.replicates) is not None:
            moved, base = (
                sparse.csc_array((part, whole.codes, np.arange(len(part) + 1))) @ given.factors
                for part in (scores, shares)
            )
            errors = ratio(moved, base)
        return _AreaMeans(errors, self._variance(errors), df, concentration)

    def _variance(self, errors: Floats) -> Floats:
        given = self.domains.design.replicates
        if given is None:
            return self.domains.variance(errors)
        return replicate_variance(errors, given.scale)

    def covariance(self, first: _AreaMeans, second: _AreaMeans) -> Floats:
        """From the variances of a sum and a difference, with both parts on one scale."""
        a, b = (np.sqrt(np.nanmean(np.append(one.variance, 0))) or 1.0 for one in (first, second))
        plus, minus = (self._variance(first.errors / a + s * second.errors / b) for s in (1, -1))
        return (plus - minus) * a * b / 4

    def pooled(self, first: _AreaMeans, second: _AreaMeans) -> Floats:
        """The covariance and the two variances for one row, summed over degrees of freedom.

        Each area's own correlation would be biased towards 0 where it has few clusters.
        """
        df, one, other = np.minimum(first.df, second.df), first.concentration, second.concentration
        moments = [self.covariance(first, second), first.variance, second.variance]
        scaled = ratio(np.array(moments), np.array([np.sqrt(one * other), one, other]))
        return np.nan_to_num(scaled) @ df


def _correlation(moments: Floats) -> float:
    return float(np.clip(ratio(moments[0], np.sqrt(moments[1] * moments[2])), -1, 1))


def covariances(
    data: Frame,
    columns: Sequence[PerRow] | Mapping[Hashable, PerRow],
    *,
    area: PerRow | None = None,
    weights: PerRow | None = None,
    strata: PerRow | None = None,
    clusters: PerRow | None = None,
    fpc: PerRow | None = None,
    replicates: ReplicateWeights | None = None,
    where: PerRow | None = None,
    lonely: str = "raise",
    missing: str = "raise",
) -> pd.DataFrame:
    """Direct estimates of several means or rates, with their sampling variances and covariances.

    These are the columns that `MultivariateFayHerriot` takes.

    Parameters
    ----------
    data : DataFrame
    columns : list or mapping
        Two or more variables, as in `direct`. A comparison such as ``"income < 300"`` gives a rate.
    area, weights, strata, clusters, fpc, replicates, where, lonely, missing
        As in `direct`.

    Returns
    -------
    DataFrame
        By area. For each variable ``a``: the estimate ``a``, and ``var_a``, ``df_a`` and
        ``effective_n_a`` as `direct` gives them. For each pair: the area's own ``cov_a_b``, and
        ``pooled_corr_a_b``, the correlation that all areas show together. An area's own covariance
        is noisy with few clusters, and singular with no more clusters than variables.
    """
    options: dict[str, Any] = {"weights": weights, "strata": strata, "clusters": clusters}
    options |= {"fpc": fpc, "replicates": replicates, "lonely": lonely, "where": where}
    estimates = direct(data, columns, area=area, indicators="mean", missing=missing, **options)
    with silenced():
        survey = SurveyRecords(data)
        design, by_row = read_any_design(survey, weights, strata, clusters, fpc, lonely, replicates)
        inside = survey.subpopulation(where, by_row)
        variables = read_variables(survey, columns, inside, False)[0]
    if len(variables) < 2:
        raise ValueError("A covariance needs two variables. List them, or use direct for one.")
    sample = _JointSample(survey, design, by_row, area, inside)
    means = {v.name: sample.means(survey.numbers(v.option, VARIABLE, inside)) for v in variables}
    own, table = estimates.summary_frame(), {}
    for name in means:
        part = own.xs(name, level=-1)
        table[name] = part["estimate"]
        for prefix, source in (("var", "mspe"), ("df", "df"), ("effective_n", "effective_n")):
            table[f"{prefix}_{name}"] = part[source]
    for a, b in itertools.combinations(means, 2):
        found = expand_labels(pd.Series(sample.covariance(means[a], means[b]), sample.areas))
        known = (table[f"var_{a}"] + table[f"var_{b}"]).notna()
        table[f"cov_{a}_{b}"] = found.reindex(known.index).where(known)
        pooled = _correlation(sample.pooled(means[a], means[b]))
        table[f"pooled_corr_{a}_{b}"] = pd.Series(pooled, known.index)
    frame = pd.DataFrame(table)
    frame.attrs = {"notes": list(estimates.notes)}
    if isinstance(source := survey.frame.attrs.get("source"), str):
        frame.attrs["source"] = source
    return frame


def lag_correlations(
    data: Frame,
    column: PerRow,
    *,
    area: PerRow | None,
    time: PerRow,
    weights: PerRow | None = None,
    strata: PerRow | None = None,
    clusters: PerRow | None = None,
    replicates: ReplicateWeights | None = None,
    where: PerRow | None = None,
    lonely: str = "raise",
    missing: str = "raise",
) -> pd.Series:
    """How overlapping samples correlate an area's direct estimates between dates.

    This is the ``sampling_corr`` of `TemporalFayHerriot`, for a mean or a rate. It is pooled over
    the areas, and over all pairs of dates with the same lag.

    Parameters
    ----------
    data : DataFrame
        The surveys of all dates, one below the other.
    column : str, Series or array
    area, weights, strata, replicates, where, lonely, missing
        As in `direct`.
    time : str, Series or array
        Each row's date.
    clusters : str, Series or array
        The first-stage units, or the households if there are none. One that is visited again must
        keep its label and its stratum, and a new one must not take an old label.

    Returns
    -------
    Series
        The correlations, indexed by ``lag``.
    """
    if clusters is None and replicates is None:
        raise ValueError(
            "Nothing shows which units were visited again. Pass clusters=, with labels that last "
            "from date to date: the first-stage units, or else the households."
        )
    survey = SurveyRecords(data)
    design, by_row = read_any_design(survey, weights, strata, clusters, None, lonely, replicates)
    inside, what = survey.subpopulation(where, by_row), describe(time, "time")
    line = read_dates(survey.series(time, "time"), what)
    survey.refuse(inside & (line.codes < 0), f"{what} is missing", "Fill it in")
    if len(line.dates) < 2:
        raise ValueError(f"{what} holds only {few(line.dates)}. Stack the surveys of all dates.")
    read = read_sample(survey, design, by_row, area, {VARIABLE: column}, missing, inside)
    values = np.full(len(by_row), np.nan)
    values[read.rows] = read.values[VARIABLE]
    sample = _JointSample(survey, design, by_row, area, read.rows)
    dates = range(len(line.dates))
    means = [sample.means(np.where(line.codes == at, values, np.nan)) for at in dates]
    apart, moments = lags_between(line.times), dict[float, Floats]()
    for a, b in itertools.combinations(dates, 2):
        moments[apart[a, b]] = moments.get(apart[a, b], 0) + sample.pooled(means[a], means[b])
    found = pd.Series({lag: _correlation(moments[lag]) for lag in sorted(moments)}).dropna()
    if found.empty:
        raise ValueError("No area has two clusters at each of two dates. Pass larger areas.")
    unit = design.stages[0].unit[read.rows]
    visits = np.unique(unit * len(dates) + line.codes[read.rows]) // len(dates)
    if clusters is not None and np.bincount(visits).max() == 1:
        warn(
            f"No label of {describe(clusters, 'clusters')} stands at two dates, so the samples are "
            "taken not to overlap. If they do, give each cluster one label for all dates.",
            DataWarning,
        )
    lags = found.index if (found.index % 1).any() else found.index.astype(int)
    return found.set_axis(lags.rename("lag")).rename("sampling_corr")
