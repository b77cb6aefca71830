"""The basic indirect estimators: post-stratified synthetic, and sample-size-dependent composite."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from saemodels.base.model import source_notes
from saemodels.intake.columns import as_frame, describe, empty_rows, numeric
from saemodels.intake.compound import part_names
from saemodels.intake.kinds import Frame, PerRow
from saemodels.intake.labels import (
    is_total,
    locate_labels,
    match_labels,
    unique_labels,
    warn_of_totals,
)
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.interval_levels import offer_normal
from saemodels.survey.effects import Spread, pooled_variance
from saemodels.survey.replicates import ReplicateWeights, read_any_design
from saemodels.survey.sample import (
    VARIABLE,
    DomainSample,
    SurveyRecords,
    read_sample,
    where_setting,
)
from saemodels.survey.statistics import mean_of
from saemodels.survey.variance import Domains
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import DataWarning, few, warn
from saemodels.tools.options import check_alpha, check_positive, choose


@dataclass(frozen=True)
class _Population:
    """Counts as (areas, post-strata), each row's post-stratum and each sampled area's place."""

    areas: pd.Index
    counts: Floats
    poststratum: Ints
    place: Ints

    def by_area(self, values: Floats | Ints | Bools, unsampled: float = np.nan) -> Floats:
        full = np.full(len(self.areas), unsampled, dtype=float)
        full[self.place[self.place >= 0]] = values[self.place >= 0]
        return full


@dataclass(frozen=True)
class _Parts:
    """By area. ``direct_var`` is pooled; ``bias_square`` is an average over areas."""

    direct: Floats
    direct_var: Floats
    synthetic: Floats
    synthetic_var: Floats
    covariance: Floats
    bias_square: float


def _read_population(
    table: Any, survey: SurveyRecords, sample: DomainSample, poststrata: PerRow
) -> _Population:
    frame = as_frame(table, "population")
    parts = list(part_names(sample.areas))
    if all(name in frame.columns for name in parts):
        frame = frame.set_index(parts)
    frame = frame[~empty_rows(frame)]
    areas = unique_labels(frame.index, "The index of population")
    if set(part_names(areas)) != set(parts) and len(part_names(areas)) == len(parts):
        areas = areas.rename(sample.areas.name)
    names = unique_labels(frame.columns, "The header of population")
    warn_of_totals(areas, "population")
    codes, labels = survey.labels(poststrata, "poststrata")
    what = describe(poststrata, "poststrata")
    survey.refuse((codes < 0) & sample.rows, f"{what} is missing", "Fill it in")
    seen, codes = np.unique(codes[sample.rows], return_inverse=True)
    columns = locate_labels(labels[seen], names, what, "the header of population")
    counts = np.column_stack([numeric(v, f"Column {k!r} of population") for k, v in frame.items()])
    invalid = ~(counts >= 0).all(axis=1) | ~counts.any(axis=1)
    if invalid.any():
        raise ValueError(
            f"population has missing or negative counts, or only zeros, for {few(areas[invalid])}. "
            "Give each area its count in each post-stratum."
        )
    unseen = np.setdiff1d(np.flatnonzero(counts.any(axis=0)), columns)
    if len(unseen):
        raise ValueError(
            f"The survey has no row in the post-strata {few(names[unseen])}. Merge them."
            + (
                " If that column holds totals, drop it."
                if any(map(is_total, names[unseen]))
                else ""
            )
        )
    place = match_labels(sample.areas, areas, "the survey", "population")
    if (place < 0).all():
        raise ValueError(
            f"No area of the survey ({few(sample.areas)}) is in the index of population "
            f"({few(areas)}). Index it by area, with the same labels."
        )
    if (place < 0).any():
        warn(
            f"population lacks the areas {few(sample.areas[place < 0])}. Their rows count in the "
            "post-stratum means, and they get no estimate.",
            DataWarning,
        )
    return _Population(areas, counts[:, columns], codes, place)


def _parts(values: Floats, domains: Domains, population: _Population, known: bool) -> _Parts:
    layers = Domains(domains.design, population.poststratum, domains.weights)
    scores: Floats
    if known:
        sizes = population.counts.sum(axis=0)
        scores = domains.weights * values / np.where(sizes > 0, sizes, 1)[layers.codes]
        means = layers.sum(scores)
    else:
        layer = mean_of(None, values, layers)
        means, scores = layer.estimate, layer.scores
    own = mean_of(None, values, domains)
    shares = population.counts / population.counts.sum(axis=1, keepdims=True)
    variance, covariance = np.zeros((2, len(shares)))
    for number, share in enumerate(shares.T):
        dual = domains.design.dual(scores * (layers.codes == number))
        variance += share * (shares @ layers.sum(scores * dual))
        covariance += share * population.by_area(domains.sum(own.scores * dual), 0)
    direct, synthetic = population.by_area(own.estimate), shares @ means
    pooled = pooled_variance(Spread.of(domains, own.scores, own.variance), domains.support)
    direct_var = population.by_area(np.where(domains.support.enumerated, 0, pooled))
    reach = np.sqrt(np.nan_to_num(direct_var) * np.maximum(variance, 0))
    covariance = np.clip(covariance, -reach, reach)
    noise = direct_var + variance - 2 * covariance
    bias_square = _bias_square((direct - synthetic) ** 2, noise)
    return _Parts(direct, direct_var, synthetic, np.maximum(variance, 0), covariance, bias_square)


def _bias_square(squares: Floats, noise: Floats) -> float:
    """The mean of what the squared differences exceed their noise by, weighted by precision."""
    known = np.isfinite(squares + noise)
    squares, noise = squares[known], noise[known]
    if len(squares) < 2:
        return np.nan
    if not (unit := squares.mean()):
        return 0.0
    value = unit
    for _ in range(50):
        precision = (unit / (value + noise + 1e-12 * unit)) ** 2
        value = (value + max(0.0, precision @ (squares - noise) / precision.sum())) / 2
    # An estimate near 0 is mostly chance, and would leave the bias out of the intervals.
    standard_error = unit * np.sqrt(2 / precision.sum())
    return float(max(value, standard_error))


def _estimate(
    data: Frame,
    column: PerRow | Mapping[Hashable, PerRow],
    area: PerRow | None,
    poststrata: PerRow,
    table: Any,
    design_options: tuple[Any, ...],
    delta: float | None,
    method: str,
    alpha: float,
    total: bool,
) -> AreaEstimates:
    alpha, method = check_alpha(alpha), choose("method", method, ("ratio", "count"))
    survey, (*options, where, missing) = SurveyRecords(data), design_options
    design, weights = read_any_design(survey, *options)
    inside = survey.subpopulation(where, weights)
    if len(survey.listed(column)) > 1 or isinstance(column, Mapping):
        raise ValueError("This estimator takes one variable. Call it once for each.")
    sample = read_sample(survey, design, weights, area, {VARIABLE: column}, missing, inside)
    population = _read_population(table, survey, sample, poststrata)
    domains, values = sample.domains, sample.values[VARIABLE]
    sizes = population.counts.sum(axis=1)
    represented = population.by_area(domains.total, 0)
    if (delta is not None or method == "count") and not 0.5 < represented.sum() / sizes.sum() < 2:
        raise ValueError(
            f"The weights sum to {represented.sum():,.6g}, and population to {sizes.sum():,.6g}. "
            "This estimator compares the two: pass weights that count the same units, and with "
            "where=, the subpopulation's counts."
        )
    if method == "count" and inside.sum() > sample.rows.sum():
        raise ValueError(
            'method="count" would take the dropped rows for zeros. Use method="ratio".'
        )
    parts = _parts(values, domains, population, method == "count")
    share = np.zeros(len(sizes)) if delta is None else np.minimum(1, represented / (delta * sizes))
    if delta is not None:
        share[population.by_area(domains.support.enumerated, 0) > 0] = 1
    estimate = share * np.nan_to_num(parts.direct) + (1 - share) * parts.synthetic
    mspe = np.where(share < 1, (1 - share) ** 2 * (parts.synthetic_var + parts.bias_square), 0)
    mspe += np.where(share > 0, share**2 * parts.direct_var, 0)
    mspe = np.maximum(mspe + 2 * share * (1 - share) * parts.covariance, 0)
    bounds = (0, np.fmax(1, estimate)) if np.isin(values, (0, 1)).all() else (-np.inf, np.inf)
    reach = ndtri(1 - alpha / 2) * np.sqrt(mspe)
    columns = {"estimate": estimate, "mspe": mspe}
    columns["lower"], columns["upper"] = np.clip([estimate - reach, estimate + reach], *bounds)
    columns |= {"direct": parts.direct, "direct_se": np.sqrt(parts.direct_var)}
    columns["n"] = population.by_area(domains.support.n, 0).astype(int)
    settings: dict[str, Any] = {"estimator": "synthetic", "method": method, "alpha": alpha}
    if delta is not None:
        columns |= {"synthetic": parts.synthetic, "shrinkage": 1 - share}
        settings |= {"estimator": "composite", "delta": delta}
    if total:
        scaled = {"estimate", "lower", "upper", "direct", "direct_se", "synthetic"} & set(columns)
        columns |= {name: columns[name] * sizes for name in scaled} | {"mspe": mspe * sizes**2}
        settings["estimator"] += " total"
    settings |= where_setting(where)
    note = (
        "The MSPE uses a squared bias and a variance between rows that are averaged over areas, "
        "so it and the intervals hold on average, and not for each area."
    )
    notes = dict.fromkeys([*survey.notes, *source_notes(table), note])
    estimates = AreaEstimates(
        pd.DataFrame(columns, population.areas), notes=notes, settings=settings
    )
    unit = sizes if total else np.ones(len(sizes))
    offer_normal(estimates, np.array([bound * unit for bound in bounds]))
    return estimates


def synthetic(
    data: Frame,
    column: PerRow | Mapping[Hashable, PerRow],
    *,
    area: PerRow | None,
    poststrata: PerRow,
    population: pd.DataFrame,
    weights: PerRow | None = None,
    strata: PerRow | None = None,
    clusters: PerRow | None = None,
    fpc: PerRow | None = None,
    replicates: ReplicateWeights | None = None,
    where: PerRow | None = None,
    total: bool = False,
    method: str = "ratio",
    alpha: float = 0.05,
    lonely: str = "raise",
    missing: str = "raise",
) -> AreaEstimates:
    """Give each area the whole survey's post-stratum means, in its own proportions.

    Parameters
    ----------
    data, column, area
        As in `direct`.
    poststrata : str, Series or array
        Classes, such as age groups, whose means are taken to be the same in all areas.
    population : DataFrame
        Counts, with a row for each area and a column for each post-stratum, as
        `pandas.crosstab` gives them.
    weights, strata, clusters, fpc, replicates, alpha, lonely, missing : optional
        As in `direct`.
    where : optional
        A subpopulation, as in `direct`. ``population`` must then count its units alone.
    total : bool, default False
        Multiply each area's mean by its count in ``population``.
    method : {"ratio", "count"}, default "ratio"
        Divide a post-stratum's weighted total by its sum of weights, or by its known count.

    Returns
    -------
    AreaEstimates
        For every area of ``population``. The MSPE is the design variance plus the squared bias,
        as averaged over the sampled areas.
    """
    design = (weights, strata, clusters, fpc, lonely, replicates, where, missing)
    return _estimate(data, column, area, poststrata, population, design, None, method, alpha, total)


def composite(
    data: Frame,
    column: PerRow | Mapping[Hashable, PerRow],
    *,
    area: PerRow | None,
    poststrata: PerRow,
    population: pd.DataFrame,
    weights: PerRow | None = None,
    strata: PerRow | None = None,
    clusters: PerRow | None = None,
    fpc: PerRow | None = None,
    replicates: ReplicateWeights | None = None,
    where: PerRow | None = None,
    total: bool = False,
    delta: float = 1,
    method: str = "ratio",
    alpha: float = 0.05,
    lonely: str = "raise",
    missing: str = "raise",
) -> AreaEstimates:
    """Mix the direct and synthetic estimates, by how well each area's sample represents it.

    Parameters
    ----------
    data, column, area, poststrata, population
        As in `synthetic`.
    weights, strata, clusters, fpc, replicates, where, total, method, alpha, lonely, missing
        As in `synthetic`.
    delta : float, default 1
        The direct estimate's weight is the area's sum of weights over ``delta`` times its
        population, and at most 1.

    Returns
    -------
    AreaEstimates
        With the columns ``synthetic`` and ``shrinkage``, the weight on it.
    """
    design = (weights, strata, clusters, fpc, lonely, replicates, where, missing)
    delta = check_positive("delta", delta)
    return _estimate(
        data, column, area, poststrata, population, design, delta, method, alpha, total
    )
