"""The choice among transforms."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import saemodels as sae
from saemodels.selection import compare_transforms, select
from tests.selection import helpers
from tests.selection.test_unit import make_units, model_of


def skewed():
    return (frame.assign(y=np.exp(frame.y / 2)) for frame in make_units())


def test_scores_are_those_of_mixedlm_with_the_jacobian():
    survey, _ = skewed()
    table = compare_transforms(model_of(survey, "g + x1", transform="dual"))
    assert set(table.index) == {"none", "log", "log-shift", "Box-Cox", "dual power"}
    assert table.index[0] == "log" and table.index[-1] == "none"
    logged = smf.mixedlm("np.log(y) ~ g + x1", survey, groups="area").fit(reml=False)
    assert table.score["log"] == pytest.approx(logged.bic + 2 * np.log(survey.y).sum(), abs=1e-3)
    assert 0 < table.delta["Box-Cox"] <= np.log(len(survey)) + 0.1
    assert abs(table.skewness["log"]) < 0.3 < 1 < table.skewness["none"]


def test_the_terms_are_chosen_on_the_chosen_scale():
    survey, census = skewed()
    model = model_of(survey, population=census)
    choice = select(model, "wise", transforms=[None, "log", sae.BoxCox(0.5)])
    expected = select(model_of(survey, population=census, transform="log"), "wise")
    assert choice.settings["transform"] == "log" and model.transform.name == "none"
    np.testing.assert_allclose(choice.table.score, expected.table.score)
    found, wanted = (c.get_prediction(reps=10, rng=0).summary_frame() for c in (choice, expected))
    assert found.equals(wanted)
    assert "Box-Cox(0.5)" in choice.summary().as_text()


@pytest.mark.filterwarnings("ignore::saemodels.SAEWarning")
def test_a_table_of_means_predicts_on_the_chosen_scale():
    survey, census = skewed()
    options = {"population_means": census.groupby("area")[["x1"]].mean().reset_index()}
    choice = select(model_of(survey, "x1", **options), transforms=[None, "log"])
    expected = model_of(survey, "x1", transform="log", **options).fit().predict()
    for results in (choice.best, choice.full):
        np.testing.assert_allclose(results.predict(), expected)


def test_bad_requests():
    survey = make_units()[0]
    model = model_of(survey.assign(y=survey.y - 10), "x1")
    assert set(compare_transforms(model).index) == {"none", "log-shift"}
    for transforms, message in [
        (["log"], "outside the domain"),
        ("log", "a list"),
        ([], "a list"),
        ([None, "none"], "twice"),
        (["ordered-quantile"], "no likelihood"),
        (["sqrt"], "'box-cox'"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare_transforms(model, transforms)
    for other, message in [
        (helpers.model_of(helpers.make_areas()), "not FayHerriot"),
        (model_of(survey.assign(y=1.0 * (survey.y > 10)), "x1", sae.LogitEBP), "LogitEBP"),
    ]:
        with pytest.raises(ValueError, match=message):
            select(other, transforms="all")
