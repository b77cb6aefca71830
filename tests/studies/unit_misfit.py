"""Unit-level estimates on real populations, and the cost of caution where the model is true.

python -m tests.studies.unit_misfit ames api    # some populations; none means all
python -m tests.studies.unit_misfit true        # the model's own populations
python -m tests.studies.unit_misfit tables      # from the rows kept in build/unit_misfit
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import saemodels as sae
from tests.studies import real_populations as real

INDICATORS = ("mean", "headcount", "gini")
KEPT = Path("build/unit_misfit")


def fit(name, survey, **options):
    population = real.POPULATIONS[name]
    return sae.NestedErrorEBP(
        "y ~ " + population.formula,
        survey,
        area="area",
        population=real.census(name).records,
        transform=population.transform,
        **options,
    ).fit()


def predict(results, line, seed, **options):
    options |= {"indicators": list(INDICATORS), "poverty_line": line}
    return results.get_prediction(rng=seed, progress=False, **options)


def default(name, survey, seed):
    return {INDICATORS: predict(fit(name, survey), real.census(name).line, seed)}


def textbook(name, survey, seed):
    return {INDICATORS: predict(fit(name, survey), real.census(name).line, seed, misfit="ignore")}


def richer(name):
    """The model's options in the recommended call."""
    clusters = {"clusters": "cluster", "link_clusters": True}
    return {"errors": "empirical"} | (clusters if real.POPULATIONS[name].cluster else {})


def recommended(name, survey, seed, **options):
    results = fit(name, survey, **richer(name), **options)
    return {INDICATORS: predict(results, real.census(name).line, seed, misfit="correct")}


def weighted(name, survey, seed):
    return recommended(name, survey, seed, weights="w")


def on_real(name, seeds=real.REPORTED_SEEDS):
    """Scores by indicator, sampled or not, and call. The textbook's are from the first fifth."""
    calls = {"default": default, "recommended": recommended, "weighted": weighted}
    rows, warned = real.run(name, calls, seeds)
    plain = real.run(name, {"textbook": textbook}, seeds[: max(len(seeds) // 5, 1)])[0]
    scores = real.score(pd.concat([rows, plain])).drop(columns="vs_direct")
    usual = scores.xs("default", level="method").rmse
    scores["vs_default"] = scores.rmse / usual.reindex(scores.index.droplevel("method")).to_numpy()
    biased = warned[warned.text.str.contains("are biased") & (warned.method == "default")]
    return scores.assign(warned=100 * biased.seed.nunique() / len(seeds))


def on_true(seeds, linked, modes, areas=40, size=250, sampled=30, n=25):
    """Log-normal populations. The MSPE over the true one, coverage, and how often a bias warns."""
    rows, alarms = [], 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        census = pd.DataFrame({"area": np.arange(areas).repeat(size)})
        census["unit"] = census.index
        census["x"] = rng.normal(size=len(census)) + 0.4 * rng.normal(size=areas)[census.area]
        logs = 0.4 * census.x + 0.2 * rng.normal(size=areas)[census.area]
        census["y"] = np.exp(3 + logs + 0.5 * rng.normal(size=len(census)))
        survey = census[census.area < sampled].groupby("area").head(n)
        truth = census.assign(poor=census.y < 12).groupby("area")
        truth = truth.agg(mean=("y", "mean"), headcount=("poor", "mean"), gini=("y", real.gini))
        options = {"area": "area", "population": census, "transform": "log"}
        options |= {"unit_id": "unit"} if linked else {}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = sae.NestedErrorEBP("y ~ x", survey, **options).fit()
            for misfit in modes:
                table = predict(results, 12, seed, misfit=misfit).summary_frame()
                table = table.assign(truth=truth.to_numpy().ravel(), method=misfit, seed=seed)
                rows.append(table.reset_index().rename(columns={"in_sample": "sampled"}))
        alarms += any("are biased" in str(each.message) for each in caught)
    scores = real.score(pd.concat(rows, ignore_index=True)).drop(columns="vs_direct")
    return scores.assign(warned=100 * alarms / len(seeds))


def tables():
    names = [name for name in real.POPULATIONS if (KEPT / f"{name}.csv").exists()]
    read = {name: pd.read_csv(KEPT / f"{name}.csv", index_col=[0, 1, 2]) for name in names}
    scores = pd.concat(read, names=["population"])
    for (method, sampled), part in scores.groupby(["method", "sampled"]):
        table = part.droplevel(["method", "sampled"])[["cover", "mspe_ratio", "vs_default"]]
        table = table.unstack().reindex(names)
        print(f"\n{method}, {'sampled' if sampled else 'unsampled'} areas")
        print(pd.concat([table, table.agg(["mean", "min", "max"])]).round(2).to_string())
    print(scores.xs(("headcount", True), level=(1, 2))[["bias_pct", "warned"]].unstack().round(1))


if __name__ == "__main__":
    KEPT.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or [*real.POPULATIONS, "true", "tables"]:
        if name == "tables":
            tables()
        elif name == "true":
            for linked in (True, False):
                modes = ("ignore", "auto", "correct")[: 2 + linked]
                print(f"linked={linked}", on_true(range(200), linked, modes).round(2).to_string())
        else:
            on_real(name).to_csv(KEPT / f"{name}.csv")
