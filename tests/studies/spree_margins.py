"""Hybrid row margins and margins from replicates, against known truth."""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pandas as pd

from saemodels.spree import HybridMargins, Margins, SPREEModel
from tests.spree.tables import draw, frame
from tests.studies.spree_departures import show

CV = 0.05
RULES = {
    "fixed": {"dynamic": 0},
    "dynamic": {"dynamic": 1},
    "quarter by growth": {"dynamic": 0.25, "rank_by": "growth"},
    "quarter by shift": {"dynamic": 0.25},
    "default": {},
}


def moved(base, rng, regions=12, calm=0.02, restless=0.2):
    """People move much in a quarter of the regions, which also grow more, and little elsewhere."""
    then = base.census.sum(axis=1)
    region = pd.Series(np.arange(len(then)) % regions, then.index, name="region")
    busy = (rng.permutation(regions) < regions / 4)[region]
    growth = rng.normal(0.1, 0.05, regions)[region] + 0.1 * busy
    rows = np.round(
        then * np.exp(growth + np.where(busy, restless, calm) * rng.normal(size=len(then)))
    )
    data = draw(SimpleNamespace(census=base.census, rows=rows, n=base.n), rng, sd=0.05)
    data.region, data.totals = region, rows.groupby(region).sum()
    data.satellite = rows * np.exp(CV * rng.normal(size=len(rows)))
    return data


def hybrid(data, **options):
    given = {"census": data.census, "current": data.satellite, "by": data.region, "cv": CV}
    return HybridMargins(options.pop("totals", data.totals), **given | options)


def judged(data, rows, columns, reps, rng, by=None, **options):
    """Squared errors, MSPE and hits of the counts, with the errors relative to the truth's size."""
    model = SPREEModel(
        data.census,
        data.survey,
        row_margins=rows,
        col_margins=columns,
        structure="gspree",
        **options,
    )
    found = model.fit().get_prediction(reps=reps, rng=rng, by=by)
    truth = data.truth if by is None else data.truth.groupby(by).sum()
    size = truth.sum(axis=1).to_numpy()[:, None]
    error, mspe = (found.estimate - truth).to_numpy() / size, found.mspe.to_numpy() / size**2
    return np.array([np.mean(error**2), mspe.mean(), np.mean(error**2 <= 1.96**2 * mspe)])


def _figures(runs):
    squares, mspe, hits = np.mean(runs, axis=0)
    return {"RMSE, % of total": 100 * squares**0.5, "MSE ratio": mspe / squares, "coverage": hits}


def shares_study(populations, reps, rng, rules=RULES, areas=96, stated=CV, **movement):
    base, runs = frame(areas, 3), defaultdict(list)
    for _ in range(populations):
        data = moved(base, rng, **movement)
        columns = Margins(data.columns, error="none")
        for name, options in rules.items():
            rows = hybrid(data, cv=stated, **options)
            runs[name].append(judged(data, rows, columns, reps, rng))
        if rules is RULES:
            runs["default, totals alone"].append(judged(data, rows.totals, columns, reps, rng))
    return {name: _figures(found) for name, found in runs.items()}


def replicates_study(populations, reps, rng, areas=96):
    """Rows from a source whose errors are shared in regions; columns from a clustered survey."""
    base, runs = frame(areas, 3), defaultdict(list)
    for _ in range(populations):
        data = moved(base, rng)
        noise = 0.04 * rng.normal(size=(12, 101))[data.region] + 0.02 * rng.normal(
            size=(areas, 101)
        )
        rows = data.rows * np.exp(noise[:, 0])
        draws = pd.DataFrame(rows.to_numpy()[:, None] * np.exp(noise[:, 1:]), rows.index)
        exact = Margins(data.columns, error="none")
        for name, margins in {
            "replicates": Margins(rows, replicates=draws),
            "variance": Margins(rows, variance=draws.var(axis=1)),
        }.items():
            for level, by in {"areas": None, "regions": data.region}.items():
                found = judged(data, margins, exact, reps, rng, by, scale_margins="columns")
                runs["rows", name, level].append(found)
        clusters = rng.dirichlet(5 * data.columns / data.columns.sum(), 40) * data.rows.sum()
        columns = pd.Series(clusters.mean(axis=0), data.columns.index)
        left_out = pd.DataFrame((clusters.sum(axis=0) - clusters).T / 39, columns.index)
        for name, margins in {
            "jackknife": Margins(columns, replicates=left_out, scale=39 / 40),
            "taken as exact": Margins(columns, error="none"),
        }.items():
            runs["columns", name, "areas"].append(judged(data, data.rows, margins, reps, rng))
    return {name: _figures(found) for name, found in runs.items()}


def other_cases(populations=20, reps=100):
    rng, default = np.random.default_rng(2023), {"default": {}}
    cases = {
        "little movement anywhere": {"restless": 0.02},
        "much movement everywhere": {"calm": 0.2},
        "3 areas in a region": {"regions": 32},
        "cv stated as half": {"stated": CV / 2},
        "cv stated as double": {"stated": CV * 2},
    }
    rows = {k: shares_study(populations, reps, rng, default, **v) for k, v in cases.items()}
    show({name: found["default"] for name, found in rows.items()}, "case")


def replicated(populations=40, reps=100):
    found = replicates_study(populations, reps, np.random.default_rng(2024))
    show(found, "margin", "errors", "counts of")


def main():
    show(shares_study(60, 100, np.random.default_rng(2022)), "shares")
    other_cases()
    replicated()


if __name__ == "__main__":
    main()
