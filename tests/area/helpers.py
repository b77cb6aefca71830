"""Generated areas, and the model's formulas with dense matrices."""

import numpy as np
import pandas as pd

import saemodels as sae


def make_areas(count=40, unsampled=0, sigma2_u=1.0, rng=0):
    rng = np.random.default_rng(rng)
    areas = pd.DataFrame(
        {
            "area": [f"a{number:03}" for number in range(count)],
            "x1": rng.normal(size=count),
            "x2": rng.uniform(1, 3, size=count),
            "region": np.array(["north", "south", "west"])[np.arange(count) % 3],
            "size": rng.integers(500, 5000, size=count),
            "var": rng.uniform(0.3, 2, size=count),
        }
    )
    areas["truth"] = 10 + areas.x1 - areas.x2 + rng.normal(0, np.sqrt(sigma2_u), count)
    areas["y"] = areas.truth + rng.normal(0, np.sqrt(areas["var"]))
    areas.loc[count - unsampled :, ["y", "var"]] = np.nan
    return areas


def model_of(areas, formula="y ~ x1 + x2", cls=sae.FayHerriot, **options):
    return cls(formula, areas, **{"sampling_var": "var", "area": "area", "eval_env": 1} | options)


def dense_gls(y, exog, variances, sigma2_u):
    precision = np.linalg.inv(np.diag(sigma2_u + variances))
    cov = np.linalg.inv(exog.T @ precision @ exog)
    return cov @ exog.T @ precision @ y, cov


def dense_loglike(y, exog, variances, sigma2_u, restricted):
    params, cov = dense_gls(y, exog, variances, sigma2_u)
    total = sigma2_u + variances
    value = -(np.log(total).sum() + ((y - exog @ params) ** 2 / total).sum()) / 2
    return value + restricted * np.linalg.slogdet(cov)[1] / 2
