"""The misfit stage with other options, on real populations.

python -m tests.studies.unit_misfit_options
"""

import functools

import pandas as pd

import saemodels as sae
from saemodels.tools.messages import silenced
from tests.studies import real_populations as real
from tests.studies.unit_misfit import richer

NAMES = ("ames", "api", "census2000", "hotel", "loans", "vietnam")
AREAS_IN_REGION = 4
CORRECT = {"misfit": "correct"}
#: A call is whether the model has the recommended options, its further ones, and the prediction's.
CALLS = {
    "Default, with weights": (False, {"weights": "w"}, {}),
    "Default, by region": (False, {}, {"by": "region"}),
    "Default, benchmarked": (False, {}, {"steps": [sae.Benchmark()]}),
    'Only `misfit="correct"`': (False, {}, CORRECT),
    "Recommended, with weights": (True, {"weights": "w"}, CORRECT),
    "Recommended, by region": (True, {}, CORRECT | {"by": "region"}),
    "Recommended, benchmarked": (True, {"weights": "w"}, CORRECT | {"steps": [sae.Benchmark()]}),
    "Recommended, linked by `unit_id`": (True, {"unit_id": "unit"}, CORRECT),
    "Logit, default": (False, {"logit": True}, {}),
    "Logit, clusters and correction": (True, {"logit": True}, CORRECT),
}


@functools.cache
def with_regions(name):
    return real.census(name).records.eval(f"region = area // {AREAS_IN_REGION}")


@functools.cache
def truth(name, by):
    units = with_regions(name).groupby(by)
    return units.agg(mean=("y", "mean"), headcount=("poor", "mean"), gini=("y", real.gini))


def estimate(name, survey, seed, rich, model, request):
    """A table by domain and indicator. Steps take no Gini."""
    population = real.POPULATIONS[name]
    model = (
        {"area": "area", "population": with_regions(name)} | (richer(name) if rich else {}) | model
    )
    request = {"rng": seed, "reps": 100, "progress": False} | request
    if model.pop("logit", False):
        model.pop("errors", None)
        found = sae.LogitEBP("poor ~ " + population.formula, survey, **model).fit()
        return found.get_prediction(**request).summary_frame().rename({"mean": "headcount"})
    indicators = ["mean", "headcount", "gini"][: 2 if "steps" in request else 3]
    model["transform"] = population.transform
    found = sae.NestedErrorEBP("y ~ " + population.formula, survey, **model).fit()
    line = real.census(name).line
    return found.get_prediction(indicators=indicators, poverty_line=line, **request).summary_frame()


def simulate(name, seeds, calls=CALLS):
    """Scores by indicator, sampled or not, and call."""
    rows = []
    for seed in seeds:
        survey = real.draw(name, seed).eval(f"region = area // {AREAS_IN_REGION}")
        for label, call in calls.items():
            with silenced(sae.SAEWarning):
                table = estimate(name, survey, seed, *call)
            known = truth(name, call[2].get("by", "area")).stack().reindex(table.index)
            table = table.assign(truth=known, method=label, seed=seed, sampled=table.in_sample)
            rows.append(table.rename_axis(["area", "indicator"]).reset_index())
    return real.score(pd.concat(rows, ignore_index=True))


def print_table(scores, calls=CALLS, indicators=("mean", "headcount", "gini")):
    print("| Call | Coverage | Lowest | MSPE ratio | Unsampled: coverage |\n|---|---|---|---|---|")
    for label in calls:
        own = scores.xs(label, level="method").unstack("indicator")
        sampled, others = (own.xs(x, level="sampled") for x in (True, False))
        figures = (
            sampled.cover.mean(),
            sampled.cover.min(),
            sampled.mspe_ratio.mean(),
            others.cover.mean(),
        )
        cells = (
            " / ".join(f"{x:.{digits}f}" for x in part.reindex(list(indicators)).dropna())
            for part, digits in zip(figures, (1, 1, 2, 1), strict=True)
        )
        print(f"| {label} | {' | '.join(cells)} |")


if __name__ == "__main__":
    print_table(pd.concat({name: simulate(name, range(30)) for name in NAMES}))
