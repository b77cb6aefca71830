"""Clusters, error laws, variances, zeros and aggregates against known truth.

``python -m tests.studies.unit_extensions [part ...]``. Each run draws a new synthetic country and
its two-stage survey. The settings of one part see the same countries.
"""

import sys
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import patsy
from scipy import special

import saemodels as sae
from saemodels.unit import TwoPartEBP

FORMULA = "income ~ age + schooling + assets + members + zone + employment + dwelling"
LINE = 300
CLUSTERS = {"clusters": "cluster"}
LINKED = CLUSTERS | {"link_clusters": True}
SIZE = {"households": 24_000, "areas": 40, "sample": 1_800}


@dataclass(frozen=True)
class Setting:
    """``census`` is "whole", "no clusters" or "means"."""

    model: dict = field(default_factory=dict)
    request: dict = field(default_factory=dict)
    indicators: tuple = ("mean", "headcount")
    census: str = "whole"
    two_parts: bool = False


@dataclass(frozen=True)
class Part:
    """A kind of country, and the calls that are tried on it."""

    country: dict
    settings: dict
    zeros: bool = False
    runs: int = 30
    seed: int = 1


ALL = ("mean", "headcount", "gini", "median")
EVERYTHING = LINKED | {"errors": "empirical", "variance": "~ assets", "area_variances": True}
PARTS = {
    "clusters": Part(
        {"cluster_sd": 0.25},
        {
            "No cluster effects": Setting(),
            "Linked": Setting(LINKED, indicators=ALL),
            "Unlinked": Setting(CLUSTERS),
            "Census without clusters": Setting(CLUSTERS, census="no clusters"),
            "Linked, weights": Setting(LINKED | {"weights": "weight"}),
            "Linked, by region": Setting(LINKED, {"by": "region"}),
            "ELL": Setting(CLUSTERS, {"estimator": "ell"}),
        },
    ),
    "more-clusters": Part({"cluster_sd": 0.25}, {"Linked": Setting(LINKED)}, runs=100, seed=2),
    "errors": Part(
        {"error_df": 5},
        {
            "Normal": Setting(indicators=("headcount",)),
            "Empirical": Setting({"errors": "empirical"}, indicators=("headcount", "median")),
            "Ordered quantile": Setting({"transform": "ordered-quantile"}, {}, ("headcount",)),
        },
    ),
    "variances": Part(
        {"variance_slope": 0.4, "area_variance_sd": 0.3},
        {
            "One variance": Setting(indicators=ALL[1:3]),
            "Both options": Setting({"variance": "~ assets", "area_variances": True}, {}, ALL[:3]),
        },
    ),
    "together": Part(
        {"cluster_sd": 0.25, "error_df": 8, "variance_slope": 0.4, "area_variance_sd": 0.3},
        {
            "All options, weights, benchmarked": Setting(
                EVERYTHING | {"weights": "weight"},
                {"steps": [sae.Benchmark(by="region")]},
                ("headcount",),
            ),
            "All options, residual bootstrap": Setting(
                EVERYTHING, {"bootstrap": "residual"}, ALL[:3]
            ),
        },
    ),
    "zeros": Part(
        {},
        {
            "log(y + 1)": Setting({"transform": sae.Log(shift=1)}),
            "Two parts": Setting(indicators=ALL, two_parts=True),
        },
        zeros=True,
    ),
    "clustered-zeros": Part(
        {"cluster_sd": 0.25},
        {"Two parts, linked, weights": Setting(LINKED | {"weights": "weight"}, two_parts=True)},
        zeros=True,
    ),
    "aggregates": Part(
        {},
        {
            "Census": Setting(),
            "Means": Setting(census="means"),
            "Means and covariances": Setting(census="covariances"),
        },
    ),
}


def with_zeros(population, cluster_sd, rng):
    """About a quarter of the incomes become 0, by a logit model with its own effects."""
    area, cluster = (pd.factorize(population[name])[0] for name in ("area", "cluster"))
    odds = 0.5 + 0.1 * population.schooling + rng.normal(0, 0.4, area.max() + 1)[area]
    odds += rng.normal(0, 2 * cluster_sd, cluster.max() + 1)[cluster]
    return population.assign(
        income=population.income * (rng.random(len(odds)) < special.expit(odds))
    )


def gini(y):
    y, n = np.sort(y), len(y)
    return y @ (2 * np.arange(1, n + 1) - n - 1) / (n * y.sum())


def true_values(population, setting):
    """From the definitions, without the package."""
    groups = population.groupby(setting.request.get("by", "area"), observed=True).income
    rules = {"mean": "mean", "headcount": lambda y: (y < LINE).mean(), "gini": gini}
    return np.column_stack([groups.agg(rules.get(name, name)) for name in setting.indicators])


def aggregates(census, formula=FORMULA):
    """The design's means with the areas' sizes, and its covariances."""
    groups = patsy.dmatrix(formula.split("~")[1], census, return_type="dataframe").groupby(
        census.area
    )
    return groups.mean().assign(households=groups.size()), groups.cov()


def fitted(setting, survey, census):
    options = {"population": census, "unit_id": "household"}
    if setting.census == "no clusters":
        size = len(census) / census.groupby(["area", "cluster"]).ngroups
        options |= {"population": census.drop(columns="cluster"), "cluster_size": size}
    elif setting.census != "whole":
        means, covariances = aggregates(census)
        options = {"population_means": means, "size": "households"}
        if setting.census == "covariances":
            options["population_covariances"] = covariances
    model = TwoPartEBP if setting.two_parts else sae.NestedErrorEBP
    options |= {"transform": "log"} | setting.model
    return model(FORMULA, survey, area="area", **options).fit()


def outcome(setting, survey, census, population, reps, rng):
    # A method that is asked for by name is the model's own, with no allowance for misfit.
    method = "bootstrap" if setting.two_parts else "bootstrap-corrected"
    estimates = fitted(setting, survey, census).get_prediction(
        indicators=setting.indicators,
        poverty_line=LINE,
        mspe=method,
        draws=10,
        reps=reps,
        rng=rng,
        progress=False,
        **setting.request,
    )
    table, truth = estimates.summary_frame(), true_values(population, setting).ravel()
    if len(setting.indicators) == 1 and table.index.nlevels == 1:
        table = table.assign(indicator=setting.indicators[0]).set_index("indicator", append=True)
    table = table.assign(
        truth=truth,
        error=table.estimate - truth,
        true=(table.estimate - truth) ** 2,
        cover=(table.lower <= truth) & (truth <= table.upper),
        areas=table.in_sample.map({True: "sampled", False: "unsampled"}),
    )
    return table.reset_index()[["indicator", "areas", "truth", "error", "true", "mspe", "cover"]]


def simulate(part, runs=None, reps=50, size=SIZE):
    """By setting, indicator and kind of area: relative bias, root MSPE, MSPE ratio, coverage."""
    rng, found = np.random.default_rng(part.seed), []
    for _ in range(runs or part.runs):
        country = sae.datasets.make_country(**size, **part.country, rng=rng)
        population, survey = country.population, country.survey
        if part.zeros:
            population = with_zeros(population, part.country.get("cluster_sd", 0), rng)
            incomes = population.set_index("household").income
            survey = survey.assign(income=survey.household.map(incomes))
        for name, setting in part.settings.items():
            with warnings.catch_warnings(action="ignore", category=sae.SAEWarning):
                table = outcome(setting, survey, country.census, population, reps, rng)
            found.append(table.assign(setting=name))
    means = pd.concat(found).groupby(["setting", "indicator", "areas"], sort=False).mean()
    return means.assign(
        bias=means.error / means.truth, rmspe=means.true**0.5, ratio=means.mspe / means.true
    )


def print_table(table):
    print("| Call | Indicator | Bias, % | Root MSPE | MSPE ratio | Coverage, % | Unsampled |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for (name, indicator), rows in table.groupby(["setting", "indicator"], sort=False):
        rows = rows.droplevel([0, 1])
        own, others = rows.loc["sampled"], ""
        if "unsampled" in rows.index:
            others = f"{rows.ratio['unsampled']:.2f}, {100 * rows.cover['unsampled']:.0f}%"
        figures = f"{100 * own.bias:+.1f} | {own.rmspe:.3g} | {own.ratio:.2f}"
        print(f"| {name} | {indicator} | {figures} | {100 * own.cover:.1f} | {others} |")
    print(flush=True)


if __name__ == "__main__":
    for key in sys.argv[1:] or PARTS:
        print(key)
        print_table(simulate(PARTS[key]))
