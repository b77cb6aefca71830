"""The fit and the analytic MSPE, against dense formulas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.regression.mixed_linear_model import MixedLM

import saemodels as sae
from tests.unit.data import fit, tables


def dense(res):
    """The design, the areas' dummies, the covariance matrix and the response."""
    model = res.model
    z = np.eye(len(model.areas))[model.area_codes]
    v = res.sigma2_u * z @ z.T + res.sigma2_e * np.eye(len(z))
    return model.exog, z, v, res.transform.forward(model.endog)


def crops(**options):
    return sae.NestedErrorEBP.from_formula(
        "corn ~ corn_pixels + soybeans_pixels",
        options.pop("survey", sae.datasets.load_crops()),
        area="county",
        population_means=sae.datasets.load_crop_means(),
        **options,
    )


def test_crops_figures():
    res = crops(size="population").fit("REML")
    assert_allclose(res.params, [17.96398, 0.3663352, -0.0303638], rtol=1e-5)
    assert_allclose([res.sigma2_u, res.sigma2_e], [63.3149, 297.7128], rtol=1e-5)
    assert_allclose(res.predict()["mean"][:2], [122.5825, 123.5274], rtol=1e-6)
    assert_allclose(crops().fit().mspe()["mean"][:2], [85.4954, 85.6489], rtol=1e-5)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_against_mixedlm(method):
    res = fit(method=method)
    x, _, v, t = dense(res)
    peer = MixedLM(t, x, res.model.area_codes).fit(reml=method == "reml", gtol=1e-9)
    assert_allclose(res.params, peer.fe_params, rtol=1e-5)
    assert_allclose([res.sigma2_u, res.sigma2_e], [peer.cov_re[0, 0], peer.scale], rtol=1e-4)
    assert (res.llf_restricted if method == "reml" else res.llf) == pytest.approx(peer.llf)
    assert res.llf == pytest.approx(stats.multivariate_normal(x @ res.params, v).logpdf(t))
    assert_allclose(res.cov_params(), np.linalg.inv(x.T @ np.linalg.solve(v, x)))
    assert_allclose(res.fittedvalues, peer.fittedvalues, rtol=1e-5)


def test_the_maximum_is_global_in_unbalanced_samples():
    rng, area = np.random.default_rng(0), np.arange(6).repeat([1, 1, 1, 2, 30, 40])
    x = np.column_stack([np.ones(75), rng.normal(size=75)])
    y = rng.normal(size=(200, 75)) + (rng.normal(size=(200, 6)) * [3, 3, 3, 1, 0, 0])[:, area]
    regression = sae.NestedErrorEBP(y[0], x, area=area)._linear.regression
    order = np.lexsort((y[0], area))
    sums, likelihood = regression.responses(y[:, order]).sums, regression.likelihood
    grid = [likelihood.profile(sums, np.full(200, r), False) for r in np.geomspace(1e-5, 1e3, 300)]
    assert (likelihood.maximum(sums, False) >= np.max(grid, axis=0) - 1e-9).all()


def test_subsets_from_sums():
    res = fit(method="ml")
    engine = res.model._linear
    responses = engine.regression.responses(np.log(res.model.endog)[None, engine.survey.order])
    smaller = res.model.with_formula("y ~ x").fit("ml")
    assert engine.regression.subset_llf(responses, [0, 3])[0] == pytest.approx(smaller.llf)
    pd.testing.assert_frame_equal(smaller.predict(), fit(formula="y ~ x", method="ml").predict())


def test_weighted_fit_against_dense_equations():
    res = fit(weights="w")
    (x, z, v, t), w = dense(res), res.model.weights
    shares = (z.T * w) / (z.T @ w)[:, None]
    gamma = res.sigma2_u / (res.sigma2_u + res.sigma2_e * (shares**2).sum(axis=1))
    scores = (x - z @ (gamma[:, None] * shares @ x)).T * w
    linear = np.linalg.solve(scores @ x, scores)
    assert_allclose(res.params, linear @ t)
    assert_allclose(res.cov_params(), linear @ v @ linear.T)
    assert res.llf == pytest.approx(stats.multivariate_normal(x @ res.params, v).logpdf(t))


@pytest.mark.parametrize("by", [None, "region", "kind"])
def test_first_order_mspe_of_a_finite_population_is_the_dense_one(by):
    survey, census = tables()
    res = fit(transform=None, unit_id="id")
    options = {"by": by, "population_weights": "members"}
    x, z = res.model.design.matrix(census, ""), pd.get_dummies(census.area).to_numpy(float)
    v = res.sigma2_u * z @ z.T + res.sigma2_e * np.eye(len(z))
    s = census.id.isin(survey.id).to_numpy()
    target = pd.get_dummies(census[by or "area"]).to_numpy(float).T * census.members.to_numpy()
    target /= target.sum(axis=1, keepdims=True)
    kriging = target @ np.linalg.solve(v[np.ix_(s, s)], v[s]).T
    gap = target @ x - kriging @ x[s]
    assert_allclose(res.predict(**options)["mean"], kriging @ survey.y + gap @ res.params)
    first = np.diag(target @ v @ target.T - kriging @ v[s] @ target.T)
    first = first + np.diag(gap @ res.cov_params().to_numpy() @ gap.T)
    added = res.mspe(**options)["mean"] / first - 1
    assert added.between(-1e-9, 0.2).all()
    if by is None:
        assert_allclose(added[-3:], 0, atol=1e-9)


def test_ml_bias_term_is_the_mean_error_of_ml():
    res = fit(transform=None, method="ml")
    (_, z, _, _), rng, engine = dense(res), np.random.default_rng(0), res.model._linear
    y = rng.normal(size=(20_000, 12)) @ z.T + rng.normal(size=(20_000, len(z)))
    responses = engine.regression.responses(y[:, engine.survey.order])
    ml, reml = (np.mean(engine.regression.variances(responses, r), axis=1) for r in (False, True))
    assert_allclose(ml - reml, engine.regression.likelihood.ml_bias(1, 1), rtol=0.1)
    assert (res.mspe_components()["bias"] < 0).all()


def test_standardised_residuals_against_dense_formulas():
    res = fit()
    x, z, v, t = dense(res)
    inverse = np.linalg.inv(v)
    p = inverse - inverse @ x @ res.cov_params().to_numpy() @ x.T @ inverse
    assert_allclose(res.resid_standardized, p @ t / np.sqrt(np.diag(p)))
    assert_allclose(res.effects_standardized, z.T @ p @ t / np.sqrt(np.diag(z.T @ p @ z)))
    checks = res.diagnostics()
    assert_allclose(checks.observations["leverage"], 1 - res.sigma2_e * np.diag(p))
    rest = np.arange(1, len(t))
    weights = x[rest].T @ np.linalg.inv(v[1:, 1:])
    moved = res.params - np.linalg.solve(weights @ x[rest], weights @ t[rest])
    cook = moved @ np.linalg.solve(res.cov_params(), moved) / x.shape[1]
    assert checks.observations["cooks_distance"].iloc[0] == pytest.approx(cook)
    assert checks.brown["df"] == 11
    assert "R-squared (conditional)" in str(checks)


@pytest.mark.parametrize("family", [sae.BoxCox, sae.DualPower])
def test_the_power_maximises_the_scaled_likelihood(family):
    survey = tables()[0].assign(y=lambda frame: np.log(frame.y) ** 2)

    def deviance(power):
        transform = family(power)
        scale = np.exp(np.log(transform.derivative(survey.y)).mean())
        scaled = survey.assign(y=transform.forward(survey.y) / scale)
        return -sae.NestedErrorEBP("y ~ x + kind", scaled, area="area").fit().llf_restricted

    best = optimize.minimize_scalar(deviance, bounds=(0.01, 2), options={"xatol": 1e-6}).x
    assert fit(survey, transform=family()).transform.power == pytest.approx(best, abs=1e-4)


def test_a_variance_of_zero_is_not_over_confident():
    survey, census = tables()
    survey["y"] -= survey.groupby("area").y.transform("mean")
    with pytest.warns(sae.BoundaryWarning):
        res = fit(survey, census, "y ~ 1", transform=None)
    assert res.on_boundary
    assert (res.shrinkage == 1).all()
    n = survey.groupby("area").size()
    for method in ("prasad-rao", "bootstrap"):
        estimates = res.get_prediction(mspe=method, rng=1)
        assert (estimates.mspe["mean"][-3:] > res.sigma2_e * (2 / (n @ (n - 1))) ** 0.5).all()
        assert "standard error" in " ".join(estimates.notes)
    assert np.isfinite(res.effects_standardized).all()


def test_statsmodels_tools_and_arrays():
    res, (survey, census) = fit(formula="y ~ x + members"), tables()
    assert "members" in str(summary_col([res, fit()]))
    assert res.t_test("x = members").effect[0] == pytest.approx(res.params.x - res.params.members)
    assert "Unsampled areas" in res.summary().as_text()
    exog = survey[["x", "members"]].assign(const=1.0)
    model = sae.NestedErrorEBP(survey.y, exog, area=survey.area, population=census, transform="log")
    pd.testing.assert_frame_equal(model.fit().predict(), res.predict())
    assert_allclose(model.with_columns([0, 2]).fit().predict(), fit(formula="y ~ x").predict())
