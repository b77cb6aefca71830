"""Real populations whose truth is known, samples from them, and the scoring of estimates.

A real data set stands as the census. A sample takes two thirds of the areas, large ones more
often; then clusters, in proportion to a size that is out of date; then a few units from each.
A population without clusters has one stage within areas, with one group at three times the rate.

``python -m tests.studies.real_populations`` describes the populations.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import saemodels as sae
from tests.studies.population_data import POPULATIONS

REPORTED_SEEDS = range(100)
FIRST_TUNING_SEED = 1000
SAMPLED_SHARE = 0.67


class Census(NamedTuple):
    records: pd.DataFrame  # with the columns area, cluster, unit, y, poor and m_*
    line: float
    truth: pd.DataFrame  # mean, headcount and gini by area


def gini(values):
    ranks = np.arange(1, len(values) + 1)
    return (2 * ranks - len(values) - 1) @ np.sort(values) / (len(values) * values.sum())


@functools.cache
def census(name):
    """The records in order of area and cluster, the poverty line and the true values."""
    population = POPULATIONS[name]
    records = population.load().reset_index(drop=True)
    records["area"] = records.groupby(population.area).ngroup()
    within = population.cluster
    records["cluster"] = records.groupby(["area", within]).ngroup() if within else records.index
    records = records.sort_values(["area", "cluster"], kind="stable", ignore_index=True)
    line = float(records.y.quantile(0.25) if population.line is None else population.line)
    records["unit"], records["poor"] = records.index, 1.0 * (records.y < line)
    for column in population.context:
        records[f"m_{column}"] = records.groupby("area")[column].transform("mean")
    truth = records.groupby("area").agg(
        mean=("y", "mean"), headcount=("poor", "mean"), gini=("y", gini)
    )
    return Census(records, line, truth)


def area_covariates(name):
    """One row for each area: its label, and the census means that are its covariates."""
    columns = [f"m_{column}" for column in POPULATIONS[name].context]
    return census(name).records.groupby("area", as_index=False)[columns].first()


def _in_proportion(sizes, count, rng):
    """Positions drawn systematically from a shuffled list, and their inclusion probabilities."""
    count = min(count, len(sizes))
    chances = count * sizes / sizes.sum()
    while chances.max() > 1:
        free = chances < 1
        chances[~free] = 1
        chances[free] = (count - np.sum(~free)) * sizes[free] / sizes[free].sum()
    shuffled = rng.permutation(len(sizes))
    points = rng.random() + np.arange(count)
    drawn = shuffled[np.searchsorted(np.cumsum(chances[shuffled]), points).clip(max=len(sizes) - 1)]
    return drawn, chances[drawn]


def draw(name, seed):
    """One survey: rows of the census, with their design weights in the column w."""
    population, records = POPULATIONS[name], census(name).records
    rng = np.random.default_rng(seed)
    area_sizes, cluster_sizes = np.bincount(records.area), np.bincount(records.cluster)
    first_rows = np.cumsum(cluster_sizes) - cluster_sizes
    cluster_areas = records.area.to_numpy()[first_rows]
    if population.cluster:
        listed = cluster_sizes * np.random.default_rng(0).lognormal(0, 0.5, len(cluster_sizes))
    else:
        listed = np.where(records.eval(population.oversample), 3.0, 1.0)
    counts = np.round(population.draws * np.sqrt(area_sizes / np.median(area_sizes))).clip(min=2)
    areas = _in_proportion(np.sqrt(area_sizes), round(SAMPLED_SHARE * len(area_sizes)), rng)
    weights = np.zeros(len(records))
    for area, area_chance in zip(*areas, strict=True):
        clusters = np.flatnonzero(cluster_areas == area)
        drawn, chances = _in_proportion(listed[clusters], int(counts[area]), rng)
        if not population.cluster:
            weights[clusters[drawn]] = 1 / (area_chance * chances)
            continue
        for cluster, chance in zip(clusters[drawn], chances, strict=True):
            size = cluster_sizes[cluster]
            units = rng.choice(size, min(population.take, size), replace=False)
            weights[first_rows[cluster] + units] = size / (len(units) * chance * area_chance)
    return records[weights > 0].assign(w=weights[weights > 0])


def design(name):
    """The keywords that describe a sample's design."""
    clusters = "cluster" if POPULATIONS[name].cluster else None
    return {"area": "area", "weights": "w", "clusters": clusters}


def direct(name, survey, seed, indicators=("mean", "headcount")):
    """The method that others are compared with, when it is passed under the label "direct"."""
    line = {"poverty_line": census(name).line} if "headcount" in indicators else {}
    found = sae.survey.direct(survey, "y", indicators=list(indicators), **design(name), **line)
    return {tuple(indicators): found}


def _by_indicator(found):
    for key, estimates in found.items():
        table = estimates if isinstance(estimates, pd.DataFrame) else estimates.summary_frame()
        names = [key] if isinstance(key, str) else key
        for position, indicator in enumerate(names):
            part = table.iloc[position :: len(names)][["estimate", "mspe", "lower", "upper"]]
            yield indicator, part.assign(area=part.index.get_level_values(0))


def run(name, methods, seeds=REPORTED_SEEDS):
    """Rows by method, seed, indicator and area beside the truth; and the warnings raised.

    ``methods`` maps a label to a function of (name, survey, seed). It returns a dictionary from
    an indicator, or a tuple of them in the order asked for, to estimates or their summary frame.
    """
    truth, rows, warned = census(name).truth, [], []
    for seed in seeds:
        survey = draw(name, seed)
        for label, method in methods.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = method(name, survey, seed)
            warned += [(label, seed, each.category.__name__, str(each.message)) for each in caught]
            for indicator, part in _by_indicator(found):
                known = {"truth": truth[indicator].to_numpy()[part.area]}
                known["sampled"] = part.area.isin(survey.area)
                rows.append(part.assign(method=label, seed=seed, indicator=indicator, **known))
    warned = pd.DataFrame(warned, columns=["method", "seed", "category", "text"])
    return pd.concat(rows, ignore_index=True), warned


def score(rows):
    """Figures by indicator, sampled or not, and method, pooled over samples and areas.

    ``vs_direct`` is the RMSE over that of the method "direct"; ``bias_pct`` is a share of the mean
    true value; ``mspe_ratio`` is the mean estimated MSPE over the mean squared error; ``cover`` is
    the percentage of 95% intervals that hold the truth, and ``cover_se`` its Monte Carlo error.
    """
    error, slack = rows.estimate - rows.truth, 1e-9
    inside = rows.truth.between(rows.lower - slack, rows.upper + slack)
    rows = rows.assign(
        error=error,
        squared=error**2,
        squared_with_mspe=(error**2).where(rows.mspe.notna()),
        covered=(100.0 * inside).where(rows.lower.notna()),
    )
    cell, groups = ["seed", "indicator", "area"], ["indicator", "sampled", "method"]
    baseline = rows[rows.method == "direct"].set_index(cell).squared
    rows = rows.join(baseline.rename("baseline"), on=cell)
    means = rows.groupby(groups).mean(numeric_only=True)
    by_sample = rows.groupby([*groups, "seed"]).covered.mean().groupby(groups)
    return pd.DataFrame(
        {
            "rmse": np.sqrt(means.squared),
            "vs_direct": np.sqrt(means.squared / means.baseline),
            "bias_pct": 100 * means.error / means.truth,
            "mspe_ratio": means.mspe / means.squared_with_mspe,
            "cover": means.covered,
            "cover_se": by_sample.sem(),
            "samples": by_sample.size(),
        }
    )


def evaluate(name, methods, seeds=REPORTED_SEEDS):
    """The scores of `run`."""
    return score(run(name, methods, seeds)[0])


if __name__ == "__main__":
    print("| Population | Units | Areas | Smallest area | Sample | Source |")
    print("|---|--:|--:|--:|--:|---|")
    for name, population in POPULATIONS.items():
        sizes = census(name).records.area.value_counts()
        counts = f"{sizes.sum():,} | {len(sizes)} | {sizes.min()} | {len(draw(name, 0)):,}"
        print(f"| `{name}` | {counts} | {population.source} |")
