import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize
from statsmodels.iolib.summary2 import summary_col

import saemodels as sae
from tests.area.helpers import dense_gls, dense_loglike, make_areas, model_of

ignore_boundary = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")


@pytest.mark.parametrize(
    ("method", "sigma2_u", "first_eblup", "first_mspe"),
    [("reml", 0.01855, 1.0220, 0.01346), ("ml", 0.01552, 1.0162, 0.01358)],
)
def test_milk_agrees_with_r_sae(method, sigma2_u, first_eblup, first_mspe):
    milk = sae.datasets.load_milk()
    results = sae.FayHerriot.from_formula(
        "spending ~ C(region)", milk, sampling_var="variance", area="area"
    ).fit(method=method)
    assert results.sigma2_u == pytest.approx(sigma2_u, abs=5e-6)
    assert results.eblup[1] == pytest.approx(first_eblup, abs=5e-5)
    assert results.mspe("prasad-rao")[1] == pytest.approx(first_mspe, abs=5e-6)


def test_coefficients_are_weighted_least_squares():
    areas = make_areas()
    results = model_of(areas).fit()
    wls = sm.WLS.from_formula("y ~ x1 + x2", areas, weights=1 / (results.sigma2_u + areas["var"]))
    oracle = wls.fit(cov_type="fixed scale")
    for name in ("params", "bse", "tvalues", "pvalues"):
        assert_allclose(getattr(results, name), getattr(oracle, name), rtol=1e-9)
    assert_frame_equal(results.conf_int(0.1), oracle.conf_int(0.1), check_column_type=False)
    assert results.t_test("x1 = x2").tvalue == pytest.approx(oracle.t_test("x1 = x2").tvalue)
    joint = oracle.wald_test("x1 = 0, x2 = 0", scalar=True)
    assert results.wald_test("x1 = 0, x2 = 0").statistic == pytest.approx(joint.statistic)
    checks = results.diagnostics().observations
    influence = sm.OLS(wls.wendog, wls.wexog).fit().get_influence()
    assert_allclose(checks.leverage, influence.hat_matrix_diag)
    assert_allclose(checks.cooks_distance, influence.cooks_distance[0] * influence.results.scale)


def test_a_term_is_tested_whole():
    results = model_of(make_areas(), "y ~ x1 + region").fit()
    joint = results.wald_test("region[T.south] = 0, region[T.west] = 0")
    assert results.wald_test_terms().loc["region"].tolist() == pytest.approx(
        [joint.statistic, joint.pvalue, 2]
    )


def test_summary_col_puts_fits_side_by_side():
    areas = make_areas()
    fits = [model_of(areas, formula).fit() for formula in ("y ~ x1", "y ~ x1 + x2")]
    text = summary_col(fits, stars=True).as_text()
    assert all(f"{fit.params['x1']:.4f}" in text for fit in fits)


@ignore_boundary
@pytest.mark.parametrize("method", ["reml", "ml", "amrl", "ampl"])
def test_the_global_maximum_is_found(method):
    rng = np.random.default_rng(0)
    grid = np.append(1e-13, np.geomspace(1e-6, 1e5, 250))
    several = 0
    for _ in range(25):
        # Precise areas that agree and vague ones that do not: each kind has its own maximum.
        variances = np.repeat([10 ** rng.uniform(-3, -1), 10 ** rng.uniform(0, 1)], 6)
        y = rng.normal(size=12) * np.sqrt(variances) * np.repeat([1.5, rng.uniform(2, 6)], 6)
        exog = np.ones((12, 1))

        def height(a, y=y, exog=exog, variances=variances):
            value = dense_loglike(y, exog, variances, a, method in ("reml", "amrl"))
            return value + (np.log(a) if method.startswith("a") else 0)

        heights = np.array([height(a) for a in grid])
        rises = np.append(True, np.diff(heights) > 0)
        several += (rises[:-1] & ~rises[1:]).sum() > 1
        found = sae.FayHerriot(y, exog, sampling_var=variances).fit(method).sigma2_u
        assert height(found) >= heights.max() - 1e-8
    assert several >= 3


@pytest.mark.parametrize("method", ["reml", "ml", "fh", "pr"])
def test_a_variance_of_exactly_zero_is_a_valid_fit(method):
    areas = make_areas().assign(var=lambda frame: 50 * frame["var"])
    with pytest.warns(sae.BoundaryWarning) as caught:
        results = model_of(areas).fit(method)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert results.sigma2_u == 0 and results.on_boundary and results.converged
    assert (results.shrinkage == 1).all()
    for mspe in (
        "prasad-rao",
        "jackknife",
        "weighted-jackknife",
        "bootstrap",
        "bootstrap-corrected",
    ):
        assert (results.mspe(mspe, reps=50, rng=0) > 0).all()
    assert "is 0" in results.summary().as_text()


@pytest.mark.parametrize("method", ["amrl", "ampl", "amrl_yl", "ampl_yl"])
def test_adjusted_estimates_and_their_mspe_stay_positive(method):
    results = model_of(make_areas(12, 2).assign(var=lambda frame: 50 * frame["var"])).fit(method)
    assert results.sigma2_u > 0
    parts = results.mspe_components()
    assert (results.mspe() > parts.g2).all()


def test_an_adjusted_likelihood_without_a_maximum_is_an_error():
    with pytest.raises(ValueError, match="no maximum with 5 areas.*amrl_yl"):
        model_of(make_areas(5)).fit("amrl")


def test_own_adjustment_factor():
    class SquareRoot(sae.FayHerriot):
        def log_adjustment(self, sigma2_u):
            return np.log(sigma2_u) / 2

    model = model_of(make_areas(15), cls=SquareRoot)
    results = model.fit("amrl")
    best = optimize.minimize_scalar(
        lambda a: (
            -dense_loglike(model.endog, model.exog, model.sampling_var, a, True) - np.log(a) / 2
        ),
        bounds=(1e-6, 50),
        options={"xatol": 1e-10},
    )
    assert results.sigma2_u == pytest.approx(best.x, rel=1e-6)
    information = ((results.sigma2_u + model.sampling_var) ** -2).sum()
    bias = results.shrinkage**2 / (results.sigma2_u * information)
    assert_allclose(results.mspe_components().bias, bias, rtol=1e-6)


def test_fixed_parameters():
    model = model_of(make_areas(unsampled=3))
    held = model.fit(sigma2_u=2.0)
    assert_allclose(held.params, dense_gls(model.endog, model.exog, model.sampling_var, 2.0)[0])
    parts = held.mspe_components()
    assert_allclose(held.mspe(), parts.g1 + parts.g2)
    assert_allclose(held.mspe("bootstrap", reps=20_000, rng=0), held.mspe(), rtol=0.05)
    known = model.fit(sigma2_u=2.0, params={"x2": -1, "x1": 1, "Intercept": 10})
    assert known.params.tolist() == [10, 1, -1] and known.aic == -2 * known.llf
    assert_frame_equal(known.intervals("cox"), known.intervals("normal"))
    assert_allclose(known.mspe("bootstrap", reps=20_000, rng=0), parts.g1, rtol=0.05)
    assert model.fit().sigma2_u == model_of(make_areas(unsampled=3)).fit().sigma2_u
    with pytest.raises(ValueError, match="together with sigma2_u"):
        model.fit(params=[10, 1, -1])


def test_arrays_give_the_formula_fit():
    areas = make_areas(unsampled=2)
    exog = sm.add_constant(areas[["x1", "x2"]].to_numpy())
    plain = sae.FayHerriot(areas.y.to_numpy(), exog, sampling_var=areas["var"].tolist()).fit()
    results = model_of(areas).fit()
    assert plain.params.index.tolist() == ["const", "x1", "x2"]
    assert_allclose(plain.mspe(), results.mspe())
    assert_allclose(plain.predict([[1, 2, 3]]), results.params @ [1, 2, 3])


def test_a_model_without_coefficients():
    y = np.array([1.0, -2, 3, 0.5, -1])
    results = sae.FayHerriot("y ~ 0", {"y": y}, sampling_var=1).fit()
    assert results.sigma2_u == pytest.approx((y**2).mean() - 1)
    assert results.mspe("bootstrap", reps=50, rng=0).gt(0).all()


def test_other_areas():
    areas = make_areas(unsampled=5)
    whole, part = model_of(areas).fit(), model_of(areas[:35]).fit()
    wanted = areas.iloc[[38, 3, 36]].drop(columns=["y", "var"])
    expected = whole.get_prediction().summary_frame().loc[wanted.area]
    assert_frame_equal(part.get_prediction(wanted).summary_frame(), expected)
    assert_allclose(part.mspe("bootstrap", exog=wanted, reps=5000, rng=0), expected.mspe, rtol=0.15)
    assert not part.get_prediction(wanted.drop(columns="area")).summary_frame().in_sample.any()
    with pytest.raises(ValueError, match="other covariates.*a003"):
        part.predict(wanted.assign(x1=0.0))


@ignore_boundary
@given(
    seed=st.integers(0, 10_000),
    exponent=st.integers(-8, 8),
    covariate_exponent=st.integers(-8, 8),
    method=st.sampled_from(sae.FayHerriot.methods),
)
def test_order_labels_and_scale_change_nothing(seed, exponent, covariate_exponent, method):
    areas, scale = make_areas(20, 2, rng=seed), 10.0**exponent
    other = areas.assign(
        y=areas.y * scale,
        var=areas["var"] * scale**2,
        x1=areas.x1 * 10.0**covariate_exponent,
        area=np.arange(20)[::-1],
    ).sample(frac=1, random_state=seed)
    for options in ({}, {"mspe": "bootstrap", "interval": "bootstrap", "reps": 40, "rng": 1}):
        first, second = (
            model_of(frame).fit(method).get_prediction(**options).summary_frame()
            for frame in (areas, other)
        )
        second = second.sort_index(ascending=False)
        shown = ["estimate", "lower", "upper"]
        assert_allclose(second[shown] / scale, first[shown], rtol=1e-6)
        assert_allclose(second.mspe / scale**2, first.mspe, rtol=1e-6)


@ignore_boundary
def test_sampling_variances_over_twenty_orders_of_magnitude():
    rng = np.random.default_rng(0)
    variances = np.geomspace(1e-10, 1e10, 41)
    y = rng.normal(0, np.sqrt(1 + variances))
    model = sae.FayHerriot(y, sm.add_constant(rng.normal(size=41)), sampling_var=variances)
    heights = [
        dense_loglike(y, model.exog, variances, a, True) for a in np.geomspace(1e-3, 1e3, 500)
    ]
    assert dense_loglike(y, model.exog, variances, model.fit().sigma2_u, True) >= max(heights)
