"""Selection for the nested error model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import saemodels as sae
from saemodels.selection import area_effect_test, select, variance_inflation

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")


def make_units(sigma_u=0.5, rng=0):
    """A census of 20 areas, and a survey of unequal sizes in 16 of them. g and x1 matter."""
    rng = np.random.default_rng(rng)
    census = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["x1", "x2"])
    census["area"] = np.arange(2000) % 20
    census["g"] = rng.choice(["a", "b", "c"], 2000)
    census["z"] = rng.normal(size=20)[census.area]
    census["y"] = 10 + census.x1 + (census.g == "c") + rng.normal(0, sigma_u, 20)[census.area]
    census["y"] += rng.normal(size=2000)
    census["w"] = rng.uniform(1, 5, 2000)
    return census[(rng.random(2000) < (census.area + 1) / 50) & (census.area < 16)], census


def model_of(survey, terms="g + x1 + x2 + z", cls=sae.NestedErrorEBP, **options):
    return cls(f"y ~ {terms}", survey, area="area", **options)


@pytest.mark.parametrize("sigma_u", [0, 0.5, 20, 500])
@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_scores_are_those_of_single_fits(criterion, sigma_u):
    survey = make_units(sigma_u)[0]
    for row in select(model_of(survey, "g + x1 + z"), criterion).table.itertuples():
        assert row.score == pytest.approx(
            getattr(model_of(survey, row.terms).fit("ml"), criterion), abs=1e-5
        )


def test_the_best_score_is_that_of_mixedlm():
    survey = make_units()[0]
    best = select(model_of(survey), "bic").table.loc[1]
    expected = smf.mixedlm(f"y ~ {best.terms}", survey, groups="area").fit(reml=False)
    assert best.score == pytest.approx(expected.bic, abs=1e-4)


def test_stepwise_gives_a_model_that_predicts_the_census():
    survey, census = make_units()
    options = {"population": census, "transform": "log"}
    selection = select(model_of(survey, "g * x1 + x2 + z", **options), "bic", search="stepwise")
    assert selection.selected == ["g", "x1"]
    expected = model_of(survey, "g + x1", **options).fit()
    restored = pickle.loads(pickle.dumps(selection))
    pd.testing.assert_frame_equal(restored.best.predict(), expected.predict())
    assert selection.table.score[1] == pytest.approx(expected.model.fit("ml").bic)
    assert "NestedErrorEBP" in selection.summary().as_text()
    assert (selection.conf_int()[0] < selection.full.conf_int()[0]).all()


def test_population_means_and_arrays():
    survey, census = make_units()
    means = census.groupby("area")[["x1", "x2", "z"]].mean().reset_index()
    expected = model_of(survey, "x1", population_means=means).fit().predict()
    exog = sm.add_constant(survey[["x1", "x2", "z"]])
    for model in (
        model_of(survey, "x1 + x2 + z", population_means=means),
        sae.NestedErrorEBP(survey.y, exog, area=survey.area, population_means=means),
        sae.NestedErrorEBP(survey.y, exog, area=survey.area, population=census),
    ):
        np.testing.assert_allclose(select(model, "bic").best.predict(), expected, rtol=1e-6)


def test_an_estimated_transform_is_held_and_weights_wait_for_the_chosen_fit():
    survey = make_units()[0]
    full = model_of(survey, "g + x1", transform="box-cox", weights="w")
    selection, held = select(full, "aic"), sae.BoxCox(full.fit().transform.power)
    for row in selection.table.itertuples():
        assert row.score == pytest.approx(model_of(survey, row.terms, transform=held).fit("ml").aic)
    assert len(selection.notes) == 2
    pd.testing.assert_series_equal(selection.best.params, full.fit().params)


def test_overridden_hooks_are_called():
    class Wide(sae.NestedErrorEBP):
        def estimate_variance(self, endog, method):
            return 9.0, super().estimate_variance(endog, method)[1]

    survey, census = make_units()
    for row in select(
        model_of(survey, "x1 + z", Wide, population=census), "aic"
    ).table.itertuples():
        assert row.score == pytest.approx(model_of(survey, row.terms, Wide).fit("ml").aic)


def test_what_is_for_area_models_is_refused():
    model = model_of(make_units()[0])
    with pytest.raises(ValueError, match="'caic' is for Fay-Herriot.*bic.*wise"):
        select(model, "caic")
    with pytest.raises(ValueError, match="keeps its area effect"):
        select(model, "bic", area_effect="select")
    with pytest.raises(ValueError, match="for Fay-Herriot models"):
        area_effect_test(model)


def test_the_default_criterion_is_bic():
    assert select(model_of(make_units()[0])).settings["criterion"] == "bic"


def test_variance_inflation_is_from_the_regression_on_the_other_terms():
    survey = make_units()[0]
    survey = survey.assign(x2=survey.x2 + 3 * survey.x1)
    rsquared = smf.ols("x2 ~ g + x1 + z", survey).fit().rsquared
    assert variance_inflation(model_of(survey)).vif["x2"] == pytest.approx(1 / (1 - rsquared))
