"""The Ybarra-Lohr model against its equations and against known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from tests.variants.data import DATA, build

Noisy = sae.MeasurementErrorFayHerriot
TWO = DATA.assign(z=np.random.default_rng(1).normal(0, 2, 40), both=0.3 * DATA["x_var"])
ERRORS = {"x": "x_var", "z": 0.5, ("z", "x"): "both"}


def covariances(data):
    return np.array(
        [[[0, 0, 0], [0, v, c], [0, c, 0.5]] for v, c in data[["x_var", "both"]].values]
    )


def test_the_estimating_equations_hold_with_correlated_errors():
    results = build(Noisy, TWO, "y ~ x + z", exog_var=ERRORS).fit()
    x, y, var = results.model.exog, results.model.endog, results.model.sampling_var
    beta, errors = results.params.to_numpy(), covariances(TWO)[4:]
    known = var + errors @ beta @ beta
    weights = 1 / (results.sigma2_u + known)
    assert_allclose(((x.T * weights) @ x - errors.T @ weights) @ beta, x.T @ (weights * y))
    assert_allclose(results.sigma2_u, np.sum((y - x @ beta) ** 2 - known) / (36 - 3))
    assert_allclose(results.predict()[4:], y - var * weights * (y - x @ beta))


def test_simulated_covariates_have_the_given_covariance():
    results, rng = build(Noisy, TWO, "y ~ x + z", exog_var=ERRORS).fit(), np.random.default_rng(0)
    model = results.model
    noise = np.array([model.simulate(results.fit, rng).area_exog for _ in range(2000)])
    noise -= model.area_exog
    assert_allclose(np.einsum("rai,raj->aij", noise, noise) / 2000, covariances(TWO), atol=0.06)


def test_exact_covariates_give_the_plain_model_at_that_variance():
    results = build(Noisy, exog_var={"x": 0}).fit()
    plain = build(sae.FayHerriot).fit(sigma2_u=results.sigma2_u)
    assert_allclose(results.predict(), plain.predict())
    assert_allclose(results.bse, plain.bse)
    assert_allclose(results.llf, plain.llf)


def test_the_slope_is_not_attenuated_and_its_standard_error_is_right():
    rng, slopes = np.random.default_rng(0), []
    x, var = rng.normal(0, 1.5, 200), rng.uniform(0.5, 1.5, 200)
    for _ in range(400):
        exog = np.c_[np.ones(200), x + rng.normal(0, 1, 200)]
        y = 2 * x + rng.normal(0, np.sqrt(4 + var))
        fit = Noisy(y, exog, sampling_var=var, exog_var={"x1": 1.0}).estimate(y, "ybarra-lohr")
        slopes.append([fit.params[1], np.sqrt(fit.cov_params[1, 1]), fit.state["bse_naive"][1]])
    slope, error, naive = np.transpose(slopes)
    assert slope.mean() == pytest.approx(2, rel=0.03)
    assert error.mean() == pytest.approx(slope.std(), rel=0.12)
    assert naive.mean() < 0.75 * slope.std()


def test_a_covariate_that_is_mostly_noise_is_reported():
    with pytest.warns(sae.SAEWarning) as caught:
        results = build(Noisy, exog_var={"x": 10.0}).fit()
    assert any("corrected only in part" in str(one.message) for one in caught)
    assert np.isfinite(results.mspe()).all()


def test_new_areas_take_their_own_variances():
    results = build(Noisy).fit()
    new = pd.DataFrame({"x": 1.0, "x_var": [0.0, 2.0], "area": ["a", "b"]})
    mspe = results.mspe(exog=new)
    assert mspe["b"] - mspe["a"] == pytest.approx(2 * results.params["x"] ** 2, rel=0.1)
    with pytest.raises(ValueError, match="x_var"):
        results.predict(new.drop(columns="x_var"))
    with pytest.raises(ValueError, match="as a column name"):
        build(Noisy, exog_var={"x": DATA["x_var"]}).fit().predict(new)


def test_variances_follow_the_rows_that_are_kept():
    gappy = DATA.assign(x=DATA["x"].where(DATA["area"] != 9))
    with pytest.warns(sae.DataWarning, match="Dropped 1 row"):
        model = build(Noisy, gappy, exog_var={"x": DATA["x_var"][::-1]}, missing="drop")
    assert_allclose(model.fit().predict(), build(Noisy, DATA.drop(9)).fit().predict())


@pytest.mark.parametrize(
    ("formula", "exog_var", "message"),
    [
        ("y ~ x", "x_var", "must map each"),
        ("y ~ x", {"z": "x_var"}, "no covariate"),
        ("y ~ x", {"x": "x_va"}, "Did you mean 'x_var'"),
        ("y ~ x", {"x": -1}, "missing or negative in 0, 1"),
        ("y ~ x", {"x": DATA["x_var"].where(DATA["y"].notna())}, "sampled or not"),
        ("y ~ x", {"x": 1, ("x", "x"): 1}, "twice"),
        ("y ~ x + z", {"x": 1, ("x", "z"): 0.1}, "covariance for 'z'"),
        ("y ~ x + z", {"x": 1, "z": 1, ("x", "z"): 1.1}, "too large"),
        ("y ~ x + z", {"x": 1, "z": 0, ("x", "z"): 0.1}, "too large"),
        ("y ~ x * z", {"x": 1}, "'x:z' would inherit"),
    ],
)
def test_bad_variances(formula, exog_var, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(Noisy, TWO, formula, exog_var=exog_var)
