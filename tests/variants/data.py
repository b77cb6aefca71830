"""Small generated data, and each variant built on them."""

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import saemodels as sae


def random_map(areas, rng):
    """The edge list of a triangulation, in which an area has about six neighbours."""
    starts, others = Delaunay(rng.random((areas, 2))).vertex_neighbor_vertices
    return pd.DataFrame({"from": np.repeat(np.arange(areas), np.diff(starts)), "to": others})


def dense_weights(edges, areas):
    weights = np.zeros((areas, areas))
    weights[edges["from"], edges["to"]] = edges.get("weight", 1)
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def make_areas(areas=40, unsampled=4, seed=0):
    """Areas with correlated effects and a noisy covariate, and their map."""
    rng = np.random.default_rng(seed)
    edges = random_map(areas, rng)
    mixing = np.eye(areas) - 0.5 * dense_weights(edges, areas)
    x, var = rng.normal(0, 2, areas), rng.uniform(0.3, 1.5, areas)
    y = 20 + x + np.linalg.solve(mixing, rng.normal(0, 1.3, areas)) + rng.normal(0, np.sqrt(var))
    y[:unsampled] = np.nan
    data = pd.DataFrame({"area": range(areas), "y": y, "x": x, "var": var})
    return data.assign(x_var=rng.uniform(0.05, 0.4, areas), region=data["area"] % 3), edges


DATA, EDGES = make_areas()
OPTIONS = {
    sae.SpatialFayHerriot: {"neighbors": EDGES},
    sae.MeasurementErrorFayHerriot: {"exog_var": {"x": "x_var"}},
    sae.RobustFayHerriot: {},
    sae.BayesFayHerriot: {},
}


def build(cls, data=DATA, formula="y ~ x", **options):
    options = {"sampling_var": "var", "area": "area"} | OPTIONS.get(cls, {}) | options
    return cls(formula, data, **options)
