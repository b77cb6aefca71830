"""The count models' default MSPE and intervals, against known truth.

Run ``python -m tests.studies.counts [models|steps|surveys] [samples] [seed]``.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import saemodels as sae
from saemodels.area.counts import BetaBinomial, PoissonGamma

# Model, sampled areas, rate, typical size, and the true rates' coefficient of variation.
SETTINGS = [
    ("beta", 15, 0.2, 30, 0.4),
    ("beta", 50, 0.2, 30, 0.4),
    ("beta", 50, 0.2, 30, 0.2),
    ("beta", 50, 0.01, 150, 0.7),
    ("beta", 200, 0.01, 60, 0.7),
    ("gamma", 10, 1.0, 20, 0.4),
    ("gamma", 15, 1.0, 5, 0.5),
    ("gamma", 50, 1.0, 5, 0.5),
    ("gamma", 50, 1.0, 5, 0.25),
    ("gamma", 200, 1.0, 1, 0.7),
    ("gamma", 6, 1.0, 20, 0.4),
    ("beta", 50, 0.2, 30, 0.0),
    ("gamma", 15, 1.0, 5, 0.15),
]


def under_model(kind, sampled, rate, size, cv, rng):
    """A model of simulated data with a fifth more areas unsampled, and the true rates."""
    areas = sampled + sampled // 5
    x = rng.normal(size=areas)
    n = size * np.exp(rng.normal(0, 0.6, areas))
    if kind == "beta":
        truth = mean = special.expit(special.logit(rate) + 0.4 * x)
        if cv:
            precision = (1 - rate) / (rate * cv**2) - 1
            truth = rng.beta(mean * precision, (1 - mean) * precision)
        n = np.ceil(n)
        y = rng.binomial(n.astype(int), truth) / n
    else:
        truth = rate * np.exp(0.4 * x) * rng.gamma(cv**-2, cv**2, areas)
        y = rng.poisson(n * truth).astype(float)
    y[sampled:] = np.nan
    data = pd.DataFrame({"y": y, "x": x, "n": n, "group": np.arange(areas) % 5})
    if kind == "beta":
        return BetaBinomial("y ~ x", data, effective_n="n"), truth
    return PoissonGamma("y ~ x", data, exposure="n"), truth


def judged(estimates, truth, **more):
    table = estimates.summary_frame()
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    errors = {"error": (table["estimate"] - truth) ** 2, "direct": (table["direct"] - truth) ** 2}
    return table[["mspe", "in_sample"]].assign(covered=covered, **errors, **more)


def figures(tables):
    table = pd.concat(tables)
    found = {}
    for name, part in (("", table[table["in_sample"]]), (" unsampled", table[~table["in_sample"]])):
        found[f"cover{name}"] = 100 * part["covered"].mean()
        found[f"mspe{name}"] = part["mspe"].mean() / part["error"].mean()
    return found


def models(samples, seed, settings=SETTINGS):
    rows = {}
    for number, setting in enumerate(settings):
        rng, areas, groups = np.random.default_rng([seed, number]), [], []
        for _ in range(samples):
            model, truth = under_model(*setting, rng)
            res = model.fit()
            areas.append(judged(res.get_prediction(), truth, boundary=res.on_boundary))
            means = pd.Series(truth).groupby(model.area_data["group"]).mean().to_numpy()
            groups.append(judged(res.get_prediction(by="group", size=1), means))
        table, grouped = pd.concat(areas), figures(groups)
        rows[setting] = figures(areas) | {
            "boundary": 100 * table["boundary"].mean(),
            "cover there": 100 * table.loc[table["boundary"], "covered"].mean(),
            "cover groups": grouped["cover"],
            "mspe groups": grouped["mspe"],
        }
    return pd.DataFrame(rows).T


def steps(samples, seed):
    """Benchmarked estimates, whose default MSPE and intervals come from the bootstrap."""
    rows = {}
    for number in (0, 2, 3, 6):
        rng, tables = np.random.default_rng([seed, number]), []
        for _ in range(samples):
            model, truth = under_model(*SETTINGS[number], rng)
            step = sae.Benchmark(size="n")
            tables.append(judged(model.fit().get_prediction(steps=step, reps=199, rng=rng), truth))
        rows[SETTINGS[number]] = figures(tables)
    return pd.DataFrame(rows).T


EFFECTS = {
    "gamma": lambda rng, m: np.log(rng.gamma(2.5, 1, m)),
    "lognormal": lambda rng, m: rng.normal(0, 0.6, m),
    "heavy tails": lambda rng, m: 0.4 * rng.standard_t(5, m),
    "hot spots": lambda rng, m: rng.normal(0, 0.25, m) + 1.3 * (rng.random(m) < 0.12),
    "uniform": lambda rng, m: np.log(rng.uniform(0.1, 1.9, m)),
}
# Sampled areas, their mean number of clusters, persons a cluster, and the clusters' spread.
DESIGNS = {"small": (150, 6, 15, 0.6), "large": (60, 20, 20, 0.6), "clustered": (100, 12, 20, 1.0)}


def cluster_survey(effects, sampled, clusters, take, spread, rng):
    """A finite population with a rate near 1%, and a two-stage sample with informative weights."""
    areas, listed, persons = sampled + sampled // 5, 200, 100
    x = rng.normal(size=areas)
    rural = np.arange(listed) < listed // 2
    logs = (0.4 * x + effects(rng, areas))[:, None] + 0.4 * rural
    risk = np.exp(logs + rng.normal(0, spread, (areas, listed)))
    cases = rng.binomial(persons, np.minimum(0.01 * risk / risk.mean(), 0.9))
    # Urban clusters are taken twice as often as rural ones.
    chance = np.outer(clusters * rng.uniform(0.4, 1.6, sampled), np.where(rural, 2, 4) / 3) / listed
    area, cluster = np.nonzero(rng.random(chance.shape) < chance)
    found = rng.hypergeometric(cases[area, cluster], persons - cases[area, cluster], take)
    weights = (persons / take / chance[area, cluster]).repeat(take)
    records = {
        "area": area.repeat(take),
        "psu": np.arange(len(area)).repeat(take),
        "case": (np.arange(take) < found[:, None]).ravel(),
        "weight": weights * rng.lognormal(0, 0.3, len(weights)),
    }
    covariates = pd.DataFrame({"area": np.arange(areas), "x": x})
    return pd.DataFrame(records), covariates, cases.mean(axis=1) / persons


def from_records(survey, areas, deff="pooled"):
    design = {"area": "area", "weights": "weight", "clusters": "psu", "deff": deff}
    table = sae.survey.area_table(sae.survey.direct(survey, "case", **design), areas)
    return BetaBinomial("direct ~ x", table, effective_n="effective_n", area="area")


def surveys(samples, seed, designs=DESIGNS, effects=EFFECTS, route=from_records):
    rows = {}
    for number, (design, law) in enumerate((d, e) for d in designs for e in effects):
        rng, tables, bias = np.random.default_rng([seed, number]), [], []
        for _ in range(samples):
            survey, areas, truth = cluster_survey(EFFECTS[law], *DESIGNS[design], rng)
            estimates = route(survey, areas).fit().get_prediction()
            tables.append(judged(estimates, truth))
            bias.append(estimates.estimate.mean() / truth.mean() - 1)
        table = pd.concat(tables).query("in_sample")
        rows[design, law] = figures(tables) | {
            "error / direct": table["error"].mean() / table["direct"].mean(),
            "bias": 100 * np.mean(bias),
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SAEWarning)
    name, samples, seed = [*sys.argv[1:], *["models", "400", "2026"][len(sys.argv) - 1 :]]
    study = {"models": models, "steps": steps, "surveys": surveys}[name]
    print(study(int(samples), int(seed)).round(2).to_string())
