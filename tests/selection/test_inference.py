"""Intervals and distributions after a choice."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import saemodels as sae
from saemodels.selection import select
from tests.selection.helpers import hat, make_areas, model_of

Z = stats.norm.ppf(0.975)


def test_default_intervals_are_the_full_models_with_t():
    selection = select(model_of(make_areas()))
    model, weights = selection.model, 1 / (selection.full.sigma2_u + selection.model.sampling_var)
    fit = sm.WLS(model.endog, model.exog, weights).fit(cov_type="fixed scale", use_t=True)
    np.testing.assert_allclose(selection.conf_int(0.1), fit.conf_int(0.1))
    assert list(selection.conf_int().index) == model.exog_names


def test_wise_distribution_has_the_sandwich_covariance_of_its_intervals():
    selection = select(model_of(make_areas()))
    model, exog = selection.model, selection.best.model.exog
    weights = 1 / (selection.full.sigma2_u + model.sampling_var)
    room = np.eye(60) - hat(model.exog, weights)
    solver = np.linalg.solve(exog.T * weights @ exog, exog.T * weights)
    errors = np.sqrt(solver**2 @ ((room @ model.endog) ** 2 / np.diag(room)))
    limits, quantile = selection.conf_int(method="wise"), stats.t.ppf(0.975, 54)
    expected = solver @ model.endog + np.outer([-quantile, quantile], errors)
    np.testing.assert_allclose(limits[:-1].T, expected)
    draws = selection.wise_distribution(reps=40_000, rng=0)
    assert list(draws.columns) == [*selection.best.params.index, "sigma2_u"]
    tails = draws.quantile(stats.norm.cdf([-quantile, quantile])).T.to_numpy()
    assert (np.abs(tails - limits).max(axis=1) < 0.02 * (limits[1] - limits[0])).all()
    assert draws.sigma2_u.median() == pytest.approx(selection.full.sigma2_u, rel=0.01)


def full_mspe(model):
    fit = model.fit("amrl")
    variances = np.full(len(model.areas), np.inf)
    variances[model.in_sample] = model.sampling_var
    weights, shrinkage = 1 / (fit.sigma2_u + variances), fit.shrinkage
    leverage = np.diag(model.area_exog @ fit.cov_params().to_numpy() @ model.area_exog.T)
    spread = leverage + 4 * weights / (weights**2).sum()
    return fit, fit.sigma2_u * shrinkage + shrinkage**2 * spread


@pytest.mark.parametrize("transform", [None, "log"])
def test_area_intervals_add_the_distance_to_the_full_model(transform):
    selection = select(model_of(make_areas(unsampled=5), transform=transform))
    fit, mspe = full_mspe(selection.model)
    centre, frame = selection.best.eblup, selection.get_prediction().summary_frame()
    mspe += (centre - fit.eblup) ** 2
    back = np.exp if transform else np.asarray
    np.testing.assert_allclose(frame.estimate, selection.best.predict())
    np.testing.assert_allclose(frame.lower, back(centre - Z * np.sqrt(mspe)))
    np.testing.assert_allclose(frame.upper, back(centre + Z * np.sqrt(mspe)))
    if not transform:
        np.testing.assert_allclose(frame.mspe, mspe)


def test_other_areas_groups_and_steps():
    areas = make_areas(unsampled=5)
    selection = select(model_of(areas))
    own = selection.get_prediction().summary_frame()
    sampled = select(model_of(areas[:55]))
    pd.testing.assert_frame_equal(sampled.get_prediction(areas[50:]).summary_frame(), own[50:])
    singles = selection.get_prediction(by="area", size=1).summary_frame()
    np.testing.assert_allclose(singles.mspe, own.mspe)
    groups = selection.get_prediction(by="g", size=1).summary_frame()
    np.testing.assert_allclose(groups.estimate, own.estimate.groupby(areas.g.to_numpy()).mean())
    step = sae.Benchmark(groups.estimate * 1.01, by="g", size=1)
    moved = selection.get_prediction(steps=[step]).summary_frame()
    np.testing.assert_allclose(moved.mspe, own.mspe + (moved.estimate - own.estimate) ** 2)


def test_intervals_allow_for_an_area_effect_that_was_dropped():
    selection = select(model_of(make_areas()), area_effect="drop")
    assert (selection.best.sigma2_u, selection.area_effect) == (0, False)
    assert (selection.get_prediction().mspe > full_mspe(selection.model)[1]).all()
    assert not selection.wise_distribution(reps=5, rng=0).sigma2_u.any()


def test_only_the_chosen_model_warns_of_a_variance_of_zero():
    areas = make_areas(sigma2_u=0)
    selection = select(model_of(areas.assign(var=4 * areas["var"])), "bic")
    with pytest.warns(sae.BoundaryWarning) as caught:
        selection.summary()
    assert len(caught) == 1
    assert selection.full.on_boundary


def test_too_few_areas_for_the_mspe():
    with pytest.raises(ValueError, match="needs 9 sampled areas"):
        select(model_of(make_areas(8)), area_effect="drop").get_prediction()
    assert (select(model_of(make_areas(9)), area_effect="drop").get_prediction().mspe > 0).all()
