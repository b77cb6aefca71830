"""A small generated population for the tests."""

import functools

import numpy as np
import pandas as pd

import saemodels as sae

FORMULA = "y ~ x + kind"
LINE = 15.0


@functools.cache
def _tables(seed, sigma_u):
    rng = np.random.default_rng(seed)
    area = np.arange(15).repeat(rng.integers(60, 140, 15))
    census = pd.DataFrame(
        {
            "id": np.arange(len(area)),
            "area": area + 1,
            "region": np.array(["east", "north", "west"])[area % 3],
            "x": rng.normal(size=len(area)),
            "kind": rng.choice(["a", "b", "c"], len(area)),
            "members": rng.integers(1, 6, len(area)),
            "line": rng.choice([12.0, 18.0], len(area)),
            "w": rng.uniform(1, 4, len(area)),
        }
    )
    noise = rng.normal(0, sigma_u, 15)[area] + rng.normal(0, 0.4, len(area))
    y = np.exp(3 + 0.3 * census.x + 0.2 * (census.kind == "b") + noise)
    # The first area has one sampled unit, and the last three have none.
    chosen = (census.groupby("area").cumcount() < 1 + 2 * area) & (area < 12)
    return census.assign(y=y)[chosen], census


def tables(seed=0, sigma_u=0.3):
    """The survey and the census."""
    return tuple(table.copy() for table in _tables(seed, sigma_u))


def fit(survey=None, census=None, formula=FORMULA, cls=sae.NestedErrorEBP, method=None, **options):
    survey = tables()[0] if survey is None else survey
    census = tables()[1] if census is None else census
    options = {"transform": "log", "area": "area", "population": census, **options}
    return cls(formula, survey, **options).fit(method)


def frame(results, exog=None, **options):
    """A table with a bootstrap MSPE, of exact and simulated indicators."""
    options = {"indicators": ["mean", "headcount", "gini"], "poverty_line": LINE, **options}
    options = {"mspe": "bootstrap", "reps": 10, "draws": 4, "rng": 1, **options}
    return results.get_prediction(exog, **options).summary_frame()
