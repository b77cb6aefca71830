"""Fay-Herriot MSPE and coverage under transforms, with unsampled areas, steps and regions.

    python -m tests.studies.area_transforms

There are 60 areas in 4 regions, and 12 are unsampled. The data follow the model on the transformed
scale. The steps are limited translation and benchmarking to the survey's own regional figures.
"""

import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import special

import saemodels as sae

# The inverse, the derivative of the transform, the intercept, and the scale of all the rest.
DESIGNS = {
    "none": (lambda t: t, np.ones_like, 10.0, 1.0),
    "log": (np.exp, np.reciprocal, 3.0, 0.2),
    "logit": (special.expit, lambda y: 1 / (y * (1 - y)), -1.0, 0.35),
    "arcsine": (lambda t: np.sin(np.clip(t, 0, np.pi / 2)) ** 2, None, 0.5, 0.07),
}
STEPS = [sae.LimitedTranslation(), sae.Benchmark(by="region", size="size")]
BOOTSTRAP = {"mspe": "bootstrap", "interval": "bootstrap"}
REQUESTS = {
    "prasad-rao, normal": {},
    "bootstrap": BOOTSTRAP,
    "steps, bootstrap": {"steps": STEPS, **BOOTSTRAP},
    "steps, prasad-rao, normal": {"steps": STEPS, "mspe": "prasad-rao"},
}


def simulate(design, samples, reps):
    inverse, derivative, intercept, scale = DESIGNS[design]
    rng = np.random.default_rng(list(design.encode()))
    areas = pd.DataFrame(
        {"x": rng.normal(size=60), "region": np.arange(60) % 4, "size": rng.uniform(1, 5, 60)}
    )
    variances = np.where(np.arange(60) < 48, scale**2 * rng.uniform(0.3, 2, 60), np.nan)
    shares = areas["size"] / areas.groupby("region")["size"].transform("sum")
    records = defaultdict(list)
    for _ in range(samples):
        effects = intercept + scale * (areas.x.to_numpy() + rng.standard_normal(60))
        truth = inverse(effects)
        areas["y"] = inverse(effects + np.sqrt(variances) * rng.standard_normal(60))
        if derivative is None:
            precision = {"effective_n": 1 / (4 * variances)}
        else:
            precision = {"sampling_var": variances / derivative(areas.y.to_numpy()) ** 2}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sae.BoundaryWarning)
            results = sae.FayHerriot("y ~ x", areas, transform=design, **precision).fit()
        for name, request in REQUESTS.items():
            table = results.get_prediction(reps=reps, rng=rng, **request).summary_frame()
            scores = _scores(table, truth)
            records[name, "sampled"].append(scores[:, :48])
            records[name, "unsampled"].append(scores[:, 48:])
            if "steps" not in request:
                regions = results.get_prediction(
                    by="region", size="size", reps=reps, rng=rng, **request
                )
                records[name, "regions"].append(
                    _scores(regions.summary_frame(), np.bincount(areas.region, shares * truth))
                )
    rows = {}
    for key, scores in records.items():
        mspe, squared_error, covered = np.mean(scores, axis=(0, 2))
        rows[key] = {"MSPE ratio": mspe / squared_error, "coverage": 100 * covered}
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["method", "cells"])


def _scores(table, truth):
    covered = (table.lower <= truth) & (truth <= table.upper)
    return np.array([table.mspe, (table.estimate - truth) ** 2, covered])


if __name__ == "__main__":
    found = {design: simulate(design, samples=1_000, reps=199) for design in DESIGNS}
    print(f"| Method | Cells | {' | '.join(found)} |\n|{' --- |' * (2 + len(found))}")
    for key in found["none"].index:
        pairs = ("{:.2f}, {:.1f}".format(*table.loc[key]) for table in found.values())
        print(f"| {' | '.join([*key, *pairs])} |")
