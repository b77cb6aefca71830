"""Generated areas with several covariates, and candidates built one by one."""

import numpy as np
import pandas as pd

import saemodels as sae

CRITERIA = [
    "wise",
    "wise-resampled",
    "wise-literal",
    "aic",
    "bic",
    "kic",
    "caic",
    "fence",
    "moment",
    "penalized",
    "out-of-resample",
]
FULL = "y ~ g + x1 + x2 + x3"


def make_areas(count=60, unsampled=0, sigma2_u=1.0, rng=0):
    """Only x1 and the factor g matter."""
    rng = np.random.default_rng(rng)
    areas = pd.DataFrame(rng.normal(size=(count, 3)), columns=["x1", "x2", "x3"])
    areas["area"] = [f"a{number:03}" for number in range(count)]
    areas["g"] = np.array(["north", "south", "west"])[np.arange(count) % 3]
    areas["h"] = np.array(["rural", "urban"])[np.arange(count) % 2]
    areas["var"] = rng.uniform(0.3, 2, count)
    areas["truth"] = 10 + 2 * areas.x1 + 3 * (areas.g == "west")
    areas["truth"] += rng.normal(0, np.sqrt(sigma2_u), count)
    areas["y"] = areas.truth + rng.normal(0, np.sqrt(areas["var"]))
    areas.loc[count - unsampled :, ["y", "var"]] = np.nan
    return areas


def model_of(areas, formula=FULL, cls=sae.FayHerriot, **options):
    return cls(formula, areas, **{"sampling_var": "var", "area": "area", "eval_env": 1} | options)


def candidates_of(selection, areas, **options):
    """Each row of the ranked table, with its model built afresh from its formula."""
    for row in selection.table.itertuples():
        yield row, model_of(areas, f"y ~ {row.terms}", **options)


def hat(exog, weights):
    """The matrix that takes a response to its weighted least squares fit."""
    return exog @ np.linalg.pinv(exog.T @ (weights[:, None] * exog)) @ (exog.T * weights)
