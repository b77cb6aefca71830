"""MSPE and coverage of the models over dates, responses and subareas, under their own models.

``python -m tests.studies.blocks [part of a setting's name ...]``
"""

import sys
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd

import saemodels as sae
from tests.blocks import data as made

SAMPLES, REPS = 200, 79


def panel(
    seed, areas=40, dates=6, process="ar1", space=0.0, log=False, method="reml", bootstrap=False
):
    """The last date has no sample, so it is a forecast."""
    data = made.make_panel(areas, dates + 1, seed, process, space=space)
    data.loc[data["trend"] == dates, ["y", "var"]] = np.nan
    if log:
        data = data.assign(y=np.exp(data["y"] / 5), truth=np.exp(data["truth"] / 5))
        data["var"] *= (data["y"] / 5) ** 2
    options = {
        "neighbors": made.ring(areas) if space else None,
        "transform": "log" if log else None,
    }
    results = made.temporal(data, process=process, **options).fit(method)
    truth, last = data.pivot(index="area", columns="year", values="truth"), 2014 + dates
    past, recent = (data["trend"] < dates).to_numpy(), [last - 2, last - 1, last]
    table = results.get_prediction().summary_frame()
    yield "levels", table[past], data["truth"][past]
    yield "forecasts", table[~past], data["truth"][~past]
    yield "last change", _change(results, last), truth[last] - truth[last - 1]
    yield "mean of 3 dates", results.average(recent).summary_frame(), truth[recent].mean(axis=1)
    if bootstrap:
        yield "levels, bootstrap", _bootstrap(results, seed)[past], data["truth"][past]
        change = _change(results, last, mspe="bootstrap", reps=REPS, rng=seed, progress=False)
        yield "last change, bootstrap", change, truth[last] - truth[last - 1]


def _change(results, last, **options):
    table = results.change(last - 1, last, **options)
    return table.assign(estimate=table["difference"], mspe=table["se"] ** 2)


def _bootstrap(results, seed):
    options = {"mspe": "bootstrap", "interval": "bootstrap", "reps": REPS, "rng": seed}
    return results.get_prediction(progress=False, **options).summary_frame()


def responses(seed, areas=60, bootstrap=True):
    data = made.make_responses(areas, seed)
    results, truth = made.multivariate(data).fit(), data[["truth1", "truth2"]].to_numpy()
    yield "levels", results.get_prediction().summary_frame(), truth.ravel()
    yield "difference", results.contrast({"y1": 1, "y2": -1}).summary_frame(), truth @ [1, -1]
    if bootstrap:
        yield "levels, bootstrap", _bootstrap(results, seed), truth.ravel()


def subareas(seed, larger=30, bootstrap=True):
    data = made.make_subareas(larger, seed)
    results, sampled = made.subarea(data).fit(), data["y"].notna().to_numpy()
    table = results.get_prediction().summary_frame()
    yield "sampled", table[sampled], data["truth"][sampled]
    yield "unsampled", table[~sampled], data["truth"][~sampled]
    sums = data.eval("truth = truth * size").groupby("region")[["truth", "size"]].sum()
    groups = results.get_prediction(by="region", size="size").summary_frame()
    yield "larger areas", groups, sums["truth"] / sums["size"]
    if bootstrap:
        yield "all, bootstrap", _bootstrap(results, seed), data["truth"]


SETTINGS = {
    "Rao-Yu, 40 by 6, REML": partial(panel, bootstrap=True),
    "Rao-Yu, 40 by 6, ML": partial(panel, method="ml"),
    "Rao-Yu, 40 by 3": partial(panel, dates=3),
    "Rao-Yu, 40 by 6, log": partial(panel, log=True),
    "Dynamic, 40 by 6": partial(panel, process="dynamic"),
    "Random walk, 40 by 6": partial(panel, process="random-walk"),
    "Space and time, 40 by 5": partial(panel, dates=5, space=0.6),
    "Two responses, 60 areas": responses,
    "Subareas of 30 areas": subareas,
}


def study(setting, samples):
    """The mean estimated MSPE over the mean squared error, and the coverage of 95% intervals."""
    found = defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.BoundaryWarning)
        for seed in range(samples):
            for target, table, truth in setting(seed):
                truth = np.asarray(truth)
                covered = (table["lower"] <= truth) & (truth <= table["upper"])
                square = ((table["estimate"] - truth) ** 2).mean()
                found[target].append((table["mspe"].mean(), square, covered.mean()))
    means = pd.DataFrame({target: np.mean(rows, axis=0) for target, rows in found.items()}).T
    return pd.DataFrame({"ratio": means[0] / means[1], "coverage": 100 * means[2]})


def main(*wanted):
    for name, setting in SETTINGS.items():
        if wanted and not any(part.lower() in name.lower() for part in wanted):
            continue
        for target, row in study(setting, SAMPLES).iterrows():
            print(f"| {name} | {target} | {row['ratio']:.2f} | {row['coverage']:.1f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
