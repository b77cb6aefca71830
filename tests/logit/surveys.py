"""Simulated binomial surveys as arrays, for the tests of the kernels."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from saemodels.unit.logit.kernels.regression import BinomialRegression


@dataclass
class Survey:
    exog: np.ndarray
    area: np.ndarray
    cluster: np.ndarray
    trials: np.ndarray
    params: np.ndarray
    y: np.ndarray

    def model(self, nested=True, nodes=11, weights=None):
        cluster = self.cluster if nested else None
        return BinomialRegression(self.exog, self.area, cluster, self.trials, weights, nodes)


def survey(seed, su=0.6, sv=0.5, shape=(20, 5, 10), reps=1, width=3, level=-0.5, trials=1):
    """``shape`` counts areas, their clusters, and the clusters' rows."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(shape[0] * shape[1]).repeat(shape[2])
    area, n = cluster // shape[1], len(cluster)
    exog = np.column_stack([np.ones(n), rng.normal(size=(n, width - 1))])
    params = np.append(level, 0.8 * (-0.5) ** np.arange(width - 1))
    u, v = rng.normal(size=(reps, shape[0])), rng.normal(size=(reps, cluster[-1] + 1))
    chance = special.expit(exog @ params + su * u[:, area] + sv * v[:, cluster])
    y = rng.binomial(trials, chance).astype(float)
    return Survey(exog, area, cluster, np.full(n, float(trials)), params, y)
