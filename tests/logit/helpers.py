"""Small data and plain formulas for the tests of the logit models."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import saemodels as sae

FORMULA = "no_insurance ~ schooling + zone"
BOTH = "no_insurance + food_insecure ~ schooling + zone + members"
WEIGHTS = {"no_water": 1, "no_sanitation": 1, "no_insurance": 2, "food_insecure": 2}
GRID = np.linspace(-9, 9, 1201)


@cache
def country():
    return sae.datasets.make_country(households=3000, areas=16, sample=900, rng=1)


def logit(formula=FORMULA, survey=None, **options):
    options = {"area": "area", "population": country().census} | options
    return sae.LogitEBP(formula, country().survey if survey is None else survey, **options)


def multidimensional(formula=BOTH, survey=None, **options):
    defaults = {"area": "area", "population": country().census, "deprivations": WEIGHTS}
    survey = country().survey if survey is None else survey
    return sae.MultidimensionalEBP(formula, survey, **defaults | {"cutoff": 0.5} | options)


def draw(seed, sigma=0.8, areas=20, size=15, level=-0.5):
    rng = np.random.default_rng(seed)
    area, x = np.arange(areas).repeat(size), rng.normal(size=areas * size)
    chance = special.expit(level + x + sigma * rng.normal(size=areas)[area])
    return pd.DataFrame({"area": area, "x": x, "y": rng.binomial(1, chance)})


def grid_posterior(linear, y, sigma, trials=1):
    """The likelihood times the prior's weight, for each score of GRID."""
    chance = special.expit(np.asarray(linear) + sigma * GRID[:, None])
    prior = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])
    return stats.binom.pmf(np.asarray(y), np.asarray(trials), chance).prod(axis=1) * prior


def grid_llf(model, params, sigma):
    linear, rows = model.exog @ params, (model.area_codes == np.c_[: len(model.areas)])
    parts = (grid_posterior(linear[r], model.endog[r], sigma, model.trials[r]) for r in rows)
    return sum(np.log(part.sum()) for part in parts)
