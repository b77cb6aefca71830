"""What every variant owes its users, beyond `check_model`."""

import ast
import dataclasses
import inspect
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from tests.variants.data import DATA, OPTIONS, build

every_variant = pytest.mark.parametrize("cls", OPTIONS, ids=lambda cls: cls.__name__)
COLUMNS = ["estimate", "mspe", "lower", "upper"]
NEW = pd.DataFrame({"area": [100, 101], "x": [0.5, -1.0], "x_var": [0.2, 0.3]})
islands_expected = pytest.mark.filterwarnings("ignore:neighbors lacks:saemodels.DataWarning")


def table(results, **options):
    return results.get_prediction(**options).summary_frame()[COLUMNS]


def private_names(*instances):
    names = {name for one in instances for name in [*dir(type(one)), *vars(one)]}
    return {name for name in names if name.startswith("_") and not name.endswith("__")}


@pytest.mark.parametrize("variant", [*OPTIONS, sae.morans_i], ids=lambda v: v.__name__)
def test_no_private_name_of_the_parent_is_touched(variant):
    plain = build(sae.FayHerriot).fit()
    forbidden = private_names(plain, plain.model)
    assert {"_replace", "_data", "_regression", "_predictor"} <= forbidden
    nodes = list(ast.walk(ast.parse(inspect.getsource(inspect.getmodule(variant)))))
    used = {getattr(node, key, None) for node in nodes for key in ("attr", "name", "id")}
    used |= {node.value for node in nodes if isinstance(node, ast.Constant)}
    assert not used & forbidden


@every_variant
def test_the_bootstrap_intake_and_summary_are_inherited(cls):
    for name in ("get_prediction", "predict", "mspe", "intervals", "summary", "save"):
        assert getattr(cls.results_class, name) is getattr(sae.FayHerriotResults, name)
    assert cls.fit is sae.FayHerriot.fit
    assert cls.from_formula.__func__ is sae.FayHerriot.from_formula.__func__


@every_variant
def test_row_order_does_not_matter(cls):
    shuffled = DATA.sample(frac=1, random_state=1)
    for options in ({}, {"mspe": "bootstrap", "reps": 5, "rng": 1}):
        expected = table(build(cls).fit(), **options)
        assert_allclose(table(build(cls, shuffled).fit(), **options).sort_index(), expected, 1e-5)


@every_variant
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_scale_does_not_matter(cls, unit):
    scaled = DATA.assign(y=DATA["y"] * unit, var=DATA["var"] * unit**2)
    scaled = scaled.assign(x=DATA["x"] / unit, x_var=DATA["x_var"] / unit**2)
    expected = table(build(cls).fit()) * [unit, unit**2, unit, unit]
    assert_allclose(table(build(cls, scaled).fit()), expected, 1e-5)


@every_variant
def test_a_large_level_costs_no_accuracy(cls):
    moved = build(cls, DATA.assign(y=DATA["y"] + 1e7)).fit()
    assert_allclose(table(moved) - [1e7, 0, 1e7, 1e7], table(build(cls).fit()), 1e-5)


@every_variant
def test_an_unsampled_area_is_one_with_a_useless_sample(cls):
    results = build(cls).fit()
    assert (results.shrinkage[:4] == 1).all()
    assert results.mspe()[:4].min() > results.mspe()[4:].median()
    if cls in (sae.SpatialFayHerriot, sae.BayesFayHerriot):
        vague = DATA.assign(y=DATA["y"].fillna(20), var=DATA["var"].where(DATA["y"].notna(), 1e9))
        assert_allclose(table(build(cls, vague).fit()), table(results), 1e-5)


@every_variant
@pytest.mark.parametrize("transform", ["log", "logit", "arcsine"])
def test_transforms_fit_the_transformed_data(cls, transform):
    rates = DATA.assign(y=DATA["y"] / 50, var=DATA["var"] / 2500)
    model = build(cls, rates, transform=transform)
    by_hand = rates.copy()
    by_hand.loc[model.in_sample, ["y", "var"]] = np.c_[model.endog, model.sampling_var]
    results = model.fit()
    assert_allclose(results.eblup, build(cls, by_hand).fit().predict(), 1e-6)
    found, untransformed = table(results), table(build(cls, rates).fit())
    assert_allclose(found["estimate"], untransformed["estimate"], 0.06)
    assert 0.7 < (found["mspe"] / untransformed["mspe"]).median() < 1.4


@every_variant
def test_steps_and_groups(cls):
    targets = pd.Series([19.0, 20.0, 21.0])
    steps = [sae.LimitedTranslation(), sae.Benchmark(targets, by="region", size=1)]
    results = build(cls).fit()
    found = table(results, steps=steps, reps=8, rng=1)
    assert_allclose(found["estimate"].groupby(DATA["region"]).mean(), targets)
    groups = table(results, by="region", size=1, reps=8, rng=1)
    assert (groups["mspe"] < results.mspe().mean()).all()


@every_variant
@islands_expected
def test_saved_files_predict_new_areas(cls, tmp_path):
    results = build(cls, transform="log").fit()
    expected = results.predict(NEW)
    assert_allclose(results.mspe(exog=pd.concat([NEW, DATA]))[2:], results.mspe(), 1e-6)
    for remove_data in (False, True):
        results.save(tmp_path / "fit", remove_data=remove_data)
        loaded = sae.load(tmp_path / "fit")
        assert type(loaded.model) is cls
        assert_allclose(loaded.predict(NEW), expected)
        assert_allclose(loaded.predict(), results.predict())
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(NEW), expected)


def test_files_name_no_module_and_open_in_a_fresh_process(tmp_path):
    paths = [tmp_path / cls.__name__ for cls in OPTIONS]
    for cls, path in zip(OPTIONS, paths, strict=True):
        build(cls).fit().save(path)
        assert b'{"code":' not in zipfile.ZipFile(path).read("saemodels.json")
    script = "import sys, saemodels; print(*(saemodels.load(p).mspe().sum() for p in sys.argv[1:]))"
    printed = subprocess.check_output([sys.executable, "-c", script, *paths], text=True)
    assert_allclose([*map(float, printed.split())], [build(c).fit().mspe().sum() for c in OPTIONS])


@every_variant
def test_arrays_diagnostics_and_refusals(cls):
    options = dict(OPTIONS[cls])
    if "exog_var" in options:
        options["exog_var"] = {"x1": DATA["x_var"].to_numpy()}
    exog = np.c_[np.ones(len(DATA)), DATA["x"]]
    results = cls(DATA["y"].to_numpy(), exog, sampling_var=DATA["var"].to_numpy(), **options).fit()
    assert_allclose(table(results), table(build(cls).fit()), 1e-6)
    assert 0.5 < results.resid_standardized.std() < 1.5
    assert results.diagnostics() is not None
    with pytest.raises(ValueError, match="cannot hold its parameters fixed"):
        results.model.fit(sigma2_u=1.0)
    with pytest.raises(ValueError, match="not available"):
        results.intervals("morris")
    with pytest.raises(TypeError, match="smapling"):
        build(cls, smapling=1)


@every_variant
def test_a_subclass_that_changes_the_model_loses_the_analytic_mspe(cls):
    class Wider(cls):
        def estimate(self, endog, method):
            fit = super().estimate(endog, method)
            return dataclasses.replace(fit, sigma2_u=2 * fit.sigma2_u)

    with pytest.raises(ValueError, match='overrides estimate. Use "bootstrap"'):
        build(Wider, **OPTIONS[cls]).fit().mspe(cls.mspe_methods[0])


@every_variant
@pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")
@pytest.mark.parametrize("noise", [0, 0.05])
def test_data_without_area_effects_keep_intervals_of_some_length(cls, noise):
    calm = DATA.assign(y=20 + DATA["x"] + noise * (DATA["y"] - 20 - DATA["x"]))
    results = build(cls, calm).fit()
    assert results.converged
    assert results.on_boundary or cls is sae.BayesFayHerriot
    for interval in ("normal", "bootstrap"):
        found = table(results, interval=interval, reps=39, rng=1)
        assert (found["upper"] - found["lower"] > 0.2).all()
