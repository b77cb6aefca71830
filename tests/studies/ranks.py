"""Ranks, exceedance and simultaneous intervals against known truth: python -m tests.studies.ranks

Arguments choose among the cases, by the start of their names.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import saemodels as sae
from saemodels.spree import Margins
from tests.spree import tables

LINE = 12


def fay_herriot(rng, areas=60, variance=1.0, log=False, steps=None, **request):
    """Sampling variances from 0.5 to 1.5, and a tenth of the areas unsampled."""
    x, var = np.linspace(-1, 1, areas), rng.uniform(0.5, 1.5, areas)
    truth = x + np.sqrt(variance) * rng.standard_normal(areas)
    y = truth + np.sqrt(var) * rng.standard_normal(areas)
    if log:
        truth, y = np.exp(0.3 * truth), np.exp(0.3 * y)
        var = 0.09 * var * y**2
    number = np.arange(areas)
    data = pd.DataFrame({"x": x, "y": np.where(number % 10 == 5, np.nan, y), "var": var})
    data = data.assign(region=number % 4, people=1000)
    model = sae.FayHerriot("y ~ x", data, sampling_var="var", transform="log" if log else None)
    return model.fit().get_prediction(steps=steps, rng=rng, **request), truth[:, None]


def nested_error(rng, areas=40, size=200, sample=20, **request):
    """The mean and the headcount of a lognormal income, with a tenth of the areas unsampled."""
    area = np.arange(areas).repeat(size)
    x = rng.binomial(1, 0.2 + 0.6 * area / areas)
    income = np.exp(2.8 + 0.3 * x + rng.normal(0, 0.15, areas)[area] + rng.normal(0, 0.5, len(x)))
    census = pd.DataFrame({"area": area, "x": x, "id": np.arange(len(x))})
    survey = census.assign(income=income)[(census.id % size < sample) & (area % 10 != 5)]
    results = sae.NestedErrorEBP(
        "income ~ x", survey, area="area", population=census, transform="log", unit_id="id"
    ).fit()
    estimates = results.get_prediction(
        indicators=["mean", "headcount"], poverty_line=LINE, rng=rng, **request
    )
    income = income.reshape(areas, size)
    return estimates, np.column_stack([income.mean(axis=1), (income < LINE).mean(axis=1)])


def spree(rng, **request):
    """Shares of four categories, in areas that depart from the census structure."""
    data = tables.draw(tables.frame(), rng, 0.1)
    margins = {"row_margins": Margins(data.rows, error="none")}
    margins["col_margins"] = Margins(data.columns, error="none")
    results = tables.build(data, **margins).fit()
    truth = np.asarray(data.truth)
    estimates = results.get_prediction(proportions=True, rng=rng, **request)
    return estimates, truth / truth.sum(axis=1, keepdims=True)


def direct(rng, areas=30, sample=25, spread=0.2):
    """Means whose standard error is 0.2, in areas whose true means have the given spread."""
    truth, area = spread * rng.standard_normal(areas), np.arange(areas).repeat(sample)
    survey = pd.DataFrame({"area": area, "y": truth[area] + rng.standard_normal(len(area))})
    return sae.survey.direct(survey, "y", area="area"), truth[:, None]


def judge(estimates, truth, draws):
    """One sample's figures. The cut is the estimates' upper quartile."""

    def inside(table, values):
        low, high = (table[k].to_numpy(float).reshape(truth.shape) for k in ("lower", "upper"))
        return (low <= values) & (values <= high)

    places = pd.DataFrame(truth).rank(method="first").to_numpy()
    ranks, cut = estimates.ranks(draws=draws), estimates.estimate.quantile(0.75)
    chance = np.reshape(estimates.prob_above(cut).to_numpy(), truth.shape)
    return {
        "value": inside(estimates.intervals, truth).mean(),
        "rank": inside(ranks, places).mean(),
        "span": float((ranks.upper - ranks.lower + 1).mean()) / len(truth),
        "all values": inside(estimates.conf_int(simultaneous=True), truth).all(axis=0).mean(),
        "all ranks": inside(estimates.ranks(simultaneous=True), places).all(axis=0).mean(),
        "expected above": chance.mean(),
        "truly above": (truth > np.asarray(cut)).mean(),
    }


def study(case, samples, seed=0, draws=500):
    """The mean of each figure over samples."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore", category=sae.BoundaryWarning):
        return pd.DataFrame([judge(*case(rng), draws) for _ in range(samples)]).mean()


BENCHMARK = sae.Benchmark(by="region", size="people", method="difference")
CASES = {
    "Fay-Herriot": (fay_herriot, 200),
    "Fay-Herriot, bootstrap intervals": (partial(fay_herriot, interval="bootstrap"), 200),
    "Fay-Herriot, log": (partial(fay_herriot, log=True), 200),
    "Fay-Herriot, benchmarked": (partial(fay_herriot, steps=[BENCHMARK]), 200),
    "Fay-Herriot, limited translation": (
        partial(fay_herriot, steps=[sae.LimitedTranslation(0.5)]),
        200,
    ),
    "Fay-Herriot, winsorized": (partial(fay_herriot, steps=[sae.Winsorize(0.2, 0.8)]), 200),
    "Fay-Herriot, A = 0.25": (partial(fay_herriot, variance=0.25), 200),
    "EBP": (nested_error, 150),
    "SPREE": (spree, 100),
    "Direct": (direct, 200),
    "Direct, areas nearly equal": (partial(direct, spread=0.02), 200),
}


def main(*starts, seed=1):
    for name, (case, samples) in CASES.items():
        if name.startswith(starts or ""):
            figures = " | ".join(f"{100 * value:.1f}" for value in study(case, samples, seed))
            print(f"| {name} | {samples} | {figures} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
