"""Cluster effects, unequal variances and normal scores, against lme4, nlme and bestNormalize."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from tests import reference

METHODS = ("reml", "ml")
TWOFOLD = [f"twofold_{k}_{m}" for k in ("api_stratified", "api_cluster2", "sim") for m in METHODS]
TWOFOLD += ["twofold_sim_no_area_reml", "twofold_sim_no_cluster_reml"]
VARIANCES = [f"variance_{k}_{m}" for k in ("api", "sim", "twofold_sim") for m in METHODS]
table = functools.cache(reference.data)


def fit(case, **options):
    settings = case["settings"]
    with warnings.catch_warnings(action="ignore", category=sae.BoundaryWarning):
        return sae.NestedErrorEBP(
            case["formula"],
            table(case["data"]["survey"]),
            area=settings["groups"],
            population=table(case["data"]["census"]),
            transform=settings["transformation"].replace(" ", "-"),
            clusters=settings.get("clusters"),
            variance=settings.get("variance_formula") and "~ " + settings["variance_formula"],
            **options,
        ).fit(settings["method"])


def check_fit(res, values):
    bse = pd.Series(values["bse"])
    assert ((res.params - pd.Series(values["params"])).abs() / bse).max(skipna=False) < 1e-4
    assert_allclose(res.bse[bse.index], bse, rtol=1e-4)
    for name in {"sigma2_u", "sigma2_v", "sigma2_e"} & values.keys():
        assert getattr(res, name) == pytest.approx(values[name], rel=1e-4, abs=0)
    llf = res.llf_restricted if res.method == "reml" else res.llf
    assert llf == pytest.approx(values["llf"], abs=1e-5)
    slack = 1e-4 * np.sqrt(res.sigma2_u + res.sigma2_v)
    effects = pd.Series(values["random_effects"])
    assert_allclose(res.random_effects.rename(index=str)[effects.index], effects, atol=slack)
    if "cluster_effects" in values:
        found = {f"{area}/{label}": value for (area, label), value in res.cluster_effects.items()}
        assert found == pytest.approx(values["cluster_effects"], abs=slack)
    if "variance_params" in values:
        assert res.variance_params.to_dict() == pytest.approx(values["variance_params"], abs=1e-4)


def check_estimates(res, case, key):
    settings, expected = case["settings"], pd.DataFrame(case["values"][key])
    found = res.predict(
        indicators=list(expected),
        poverty_line=settings["threshold"],
        population_weights=settings["population_weights"],
    ).loc[case["values"]["areas"]]
    for name in expected:
        assert_allclose(found[name], expected[name], *((1e-5, 0) if name == "mean" else (0, 1e-5)))


@pytest.mark.parametrize(
    "name", [*TWOFOLD, *VARIANCES, "ordered_quantile_api", "ordered_quantile_sim"]
)
def test_fit_and_estimates(name):
    case = reference.case(f"unit/{name}")
    settings = case["settings"]
    predictors = {
        "exact": {},
        "exact_unlinked": {},
        "exact_linked": {"link_clusters": True},
        "exact_linked_units": {"link_clusters": True, "unit_id": settings.get("unit_id")},
    }
    keys = sorted(predictors.keys() & case["values"].keys())
    assert keys
    for key in keys:
        res = fit(case, **predictors[key])
        check_estimates(res, case, key)
    check_fit(res, case["values"])
