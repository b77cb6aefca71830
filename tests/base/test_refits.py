"""The protocol by which any model is fitted again, on other rows or with other terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from tests.variants.data import DATA, OPTIONS, build

FAMILY = [sae.FayHerriot, *OPTIONS]


def table(model):
    return model.fit().get_prediction().summary_frame()


@pytest.mark.parametrize("cls", FAMILY, ids=lambda cls: cls.__name__)
def test_areas_that_are_left_out_become_unsampled(cls):
    model = build(cls)
    keep = np.arange(len(model.endog)) % 7 > 0
    blanked = DATA.copy()
    blanked.loc[np.flatnonzero(model.in_sample)[~keep], ["y", "var"]] = np.nan
    assert_frame_equal(table(model.with_rows(keep)), table(build(cls, blanked)))
    assert len(model.endog) == len(keep)


@pytest.mark.parametrize("formula", ["y ~ x + region", "y~x + region", "x + region", "~x + region"])
def test_other_terms_give_the_model_of_that_formula(formula):
    other = build(sae.FayHerriot).with_formula(formula)
    expected = sae.FayHerriot("y ~ x + region", DATA, sampling_var="var", area="area")
    assert_frame_equal(table(other), table(expected))
    assert other.formula.replace(" ", "") == "y~x+region"


def test_other_columns_give_the_model_of_those_arrays():
    exog = np.c_[np.ones(len(DATA)), DATA["region"], DATA["x"]]
    full = sae.FayHerriot(DATA["y"].to_numpy(), exog, sampling_var=DATA["var"].to_numpy())
    assert_allclose(full.with_columns([0, 2]).fit().params, build(sae.FayHerriot).fit().params)
    with pytest.raises(ValueError, match="Use with_columns"):
        full.with_formula("y ~ 1")


@pytest.mark.parametrize("cls", [sae.NestedErrorEBP, sae.LogitEBP], ids=lambda cls: cls.__name__)
def test_units_that_are_left_out_give_the_model_of_the_others(cls):
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": np.repeat(range(12), 60), "x": rng.normal(size=720)})
    latent = census["x"] + rng.normal(size=12)[census["area"]] + rng.normal(size=720)
    survey = census.assign(y=(latent > 0) * 1.0)[::3]
    keep = (survey["area"] != 3) & (survey.index % 5 > 0)
    full, rest = (cls("y ~ x", s, area="area", population=census) for s in (survey, survey[keep]))
    found, expected = (
        model.fit().get_prediction(reps=5, rng=0).summary_frame()
        for model in (full.with_rows(keep), rest)
    )
    assert_frame_equal(found, expected)


def test_refusals():
    model = build(sae.FayHerriot).with_formula("x + C(region)")
    with pytest.raises(ValueError, match="another response"):
        model.with_formula("var ~ x")
    with pytest.raises(ValueError, match="Use with_formula"):
        model.with_columns([0])
    with pytest.raises(ValueError, match="each of the 36 fitted rows"):
        model.with_rows([0, 1, 2])
    with pytest.raises(ValueError, match="region"):
        model.with_rows(DATA["region"][model.in_sample] != 1)


def test_changed_hooks_follow_the_class_and_the_instance():
    model = build(sae.FayHerriot)
    assert model.changed_hooks == ()
    model.loglike = lambda fit, endog: 0.0
    assert model.changed_hooks == ("loglike",)
    assert "predict_areas" in build(sae.RobustFayHerriot).changed_hooks
