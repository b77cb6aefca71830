"""Agreement with values that were computed twice, by an R package and with dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from tests import reference

METHODS = ["reml", "ml", "fh", "pr", "amrl", "ampl", "amrl_yl", "ampl_yl"]


def fit_case(name):
    case = reference.case(f"area/{name}")
    settings, data = case["settings"], reference.data(case["data"])
    if "blank_rows" in settings:
        data.loc[settings["blank_rows"], settings["blank_columns"]] = np.nan
    if "arcsin" in name:
        options = {"effective_n": "n", "transform": "arcsine"}
    else:
        options = {"sampling_var": data.eval(settings["variance"])}
        options["transform"] = "log" if "transform" in settings else None
    model = sae.FayHerriot(case["formula"], data, area=settings["area"], **options)
    return model.fit(settings["method"]), case["values"], case["rtol"]


def check(found, values, rtol):
    shared = found.keys() & values.keys()
    assert len(shared) >= 2
    for name in shared:
        assert_allclose(found[name], values[name], rtol=rtol, atol=0, err_msg=name)


def fitted_values(results):
    return {
        "sigma2": results.sigma2_u,
        "params": results.params,
        "bse": results.bse,
        "loglik": results.llf,
        "loglik_reml": results.llf_restricted,
        "aic": results.aic,
        "bic": results.bic,
        "kic": results.kic,
        "gamma": 1 - results.shrinkage,
        "eblup": results.eblup,
        "eblup_transformed": results.eblup,
    }


@pytest.mark.parametrize(
    "name",
    [f"fh_milk_{method}" for method in METHODS]
    + [f"fh_eusilca_{method}" for method in METHODS if method not in ("fh", "pr")]
    + ["fh_eusilca_unsampled_reml", "fh_eusilca_unsampled_ml"],
)
def test_fit_and_prasad_rao(name):
    results, values, rtol = fit_case(name)
    found = fitted_values(results) | dict(results.mspe_components().items())
    check(found | {"mspe": results.mspe("prasad-rao"), "eblup": results.predict()}, values, rtol)


@pytest.mark.parametrize(
    ("name", "backtransform"),
    [
        ("arcsin_eusilca_naive", "naive"),
        ("arcsin_eusilca_bc", "bias-corrected"),
        ("arcsin_eusilca_bc_cash", "bias-corrected"),
        ("log_eusilca_crude", "crude"),
        ("log_eusilca_slud_maiti", "bias-corrected"),
    ],
)
def test_transforms(name, backtransform):
    results, values, rtol = fit_case(name)
    found = fitted_values(results) | {"mspe_transformed": results.mspe_components()["mspe"]}
    table = results.get_prediction(backtransform=backtransform).summary_frame()
    found["estimate_clipped" if "estimate_clipped" in values else "estimate"] = table["estimate"]
    check(found | {"mspe": table["mspe"]}, values, rtol)


@pytest.mark.parametrize("method", ["jackknife", "weighted_jackknife"])
@pytest.mark.parametrize("data", ["milk", "eusilca_arcsin"])
def test_jackknives(method, data):
    results, values, rtol = fit_case(f"{method}_{data}")
    table = results.get_prediction(mspe=method, backtransform="naive").summary_frame()
    check(fitted_values(results) | dict(table[["estimate", "mspe"]].items()), values, rtol)


@pytest.mark.parametrize(
    ("method", "key"), [("difference", "raking"), ("ratio", "ratio"), ("mspe", "MSE_adj")]
)
def test_benchmark(method, key):
    results, values, rtol = fit_case("benchmark_eusilca")
    target = reference.case("area/benchmark_eusilca")["settings"]["target"]
    step = sae.Benchmark(target, size="ratio_n", method=method)
    assert_allclose(results.predict(steps=[step]), values[key], rtol=rtol)


@pytest.mark.parametrize("data", ["milk", "eusilca"])
def test_diagnostics(data):
    results, values, rtol = fit_case(f"diagnostics_{data}")
    checks = results.diagnostics()
    found = {f"brown_{name}": value for name, value in checks.brown.items()} | {
        "corr_synthetic_direct": checks.rsquared["correlation"],
        "rsquared_adj": checks.rsquared["adjusted"],
        "rsquared_fh": checks.rsquared["fay_herriot"],
    }
    found |= fitted_values(results)
    assert values.keys() <= found.keys()
    check(found, values, rtol)
