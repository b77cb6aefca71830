"""The lasso's path, and its folds of whole areas."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from saemodels.selection import select
from saemodels.selection.checks import held_fit
from saemodels.selection.lasso.search import draw_folds
from tests.selection import helpers
from tests.selection.test_unit import make_units, model_of


def held_of(model):
    return held_fit(model, True, "", (), "")


def test_the_path_is_that_of_statsmodels():
    survey = make_units()[0]
    model = model_of(survey.assign(x2=survey.x2 + survey.x1), "x1 + x2 + z")
    held = held_of(model)
    constant, *others = held.exog.T
    exog = np.column_stack([sm.OLS(x, constant).fit().resid for x in others])
    regression = sm.OLS(held.endog, exog / np.linalg.norm(exog, axis=0))
    sizes = select(model, search="lasso").lasso_sizes
    assert (sizes.iloc[0] == 0).all() and sizes.iloc[1].any()
    for penalty, row in sizes.iloc[5::15].iterrows():
        fit = regression.fit_regularized(alpha=penalty / model.nobs, maxiter=500)
        np.testing.assert_allclose(row, np.abs(fit.params), atol=2e-3)


def test_factors_stay_whole_and_their_coding_does_not_matter():
    survey = make_units()[0]
    survey = survey.assign(y=survey.y + 2 * survey.x2 * survey.g.map({"a": -1, "b": 1, "c": 0}))
    first, second = (
        select(model_of(survey, f"{g} * x2 + x1 + z"), "lasso", keep="z", rng=0)
        for g in ("g", "C(g, Helmert)")
    )
    np.testing.assert_allclose(first.lasso_sizes, second.lasso_sizes, atol=1e-3)
    assert list(first.lasso_sizes) == ["g", "x2", "g:x2", "x1"]
    included = first.included
    assert included.z.all() and included[included["g:x2"]][["g", "x2"]].all(axis=None)
    assert "+ g + x2 + g:x2" in list(first.lasso_path.change)


def test_errors_are_those_of_refits_without_whole_areas():
    model = model_of(make_units()[0])
    held, choice = held_of(model), select(model, "lasso", folds=16, rng=0)
    path = choice.lasso_path
    squares = 0
    for area in range(16):
        out = held.areas == area
        params = sm.OLS(held.endog[~out], held.exog[~out]).fit().params
        squares += ((held.endog[out] - held.exog[out] @ params) ** 2).sum()
    assert path.error[0.0] == pytest.approx(squares / model.nobs)
    within = path[path.error <= path.error.min() + path.se]
    assert within.chosen.iloc[0] and path.chosen.sum() == 1
    assert within.terms.iloc[0] == choice.table.terms[1] == "g + x1"
    assert "Folds" in pickle.loads(pickle.dumps(choice)).summary().as_text()


def test_folds_are_whole_areas_and_of_like_size():
    held = held_of(model_of(make_units()[0]))
    folds = draw_folds(held, 4, np.random.default_rng(0))
    assert (pd.Series(folds).groupby(held.areas).nunique() == 1).all()
    assert np.ptp(np.bincount(folds)) <= held.sizes.max()


def test_a_level_that_one_area_has_is_not_predicted_from_the_others():
    survey = make_units()[0]
    survey = survey.assign(own=survey.area == 15, y=survey.y + 5 * (survey.area == 15))
    path = select(model_of(survey, "x1 + own"), "lasso", rng=0).lasso_path
    assert path.error[0.0] == pytest.approx(path.error.iloc[-20], rel=0.02)
    assert path.error.between(1, 10).all()


@pytest.mark.parametrize("criterion", ["wise", "bic", "fence", "lasso"])
def test_any_criterion_scores_the_path_of_either_family(criterion):
    for model in (helpers.model_of(helpers.make_areas(unsampled=5)), model_of(make_units()[0])):
        choice = select(model, criterion, search="lasso", rng=0)
        assert choice.selected[:2] == ["g", "x1"] and "x2" not in choice.selected
        assert choice.selected == select(model, criterion, rng=0).selected
        assert set(choice.table.terms) == set(choice.lasso_path.terms)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 17}, "16 sampled areas"),
        ({"search": "stepwise"}, "own path"),
        ({"candidates": ["x1"]}, "own path"),
        ({"keep": ["g", "x1", "x2", "z"]}, "no term to choose"),
        ({"penalty": 1}, "no penalty"),
        ({"criterion": "bic", "folds": 5}, 'goes with criterion="lasso"'),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        select(model_of(make_units()[0]), **{"criterion": "lasso"} | options)
