import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import saemodels as sae
from saemodels.area.counts import BetaBinomial, PoissonGamma
from saemodels.area.counts.kernels.laws import BetaLaw, GammaLaw
from saemodels.area.counts.kernels.rising import log_rising
from tests.counts.helpers import KINDS, build, frame
from tests.studies import counts as study


@pytest.mark.parametrize("step", [0, 1e-12, 1e-5, 1e-3, 0.033, 0.034, 1, 500])
def test_rising_factorials_match_their_sums(step):
    for order in (0, 2, 7, 3000):
        j = np.arange(order)
        shares = j / (1 + j * step)
        expected = np.log1p(j * step).sum(), shares.sum(), -(shares**2).sum()
        found = np.ravel(log_rising(np.array([float(order)]), np.array([float(step)])))
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize("law", [BetaLaw(), GammaLaw()])
@pytest.mark.parametrize("dispersion", [1e-4, 0.02, 2.0])
def test_derivatives_match_differences(law, dispersion):
    count, size, h = np.array([0, 0.4, 6.5, 12.2]), np.array([9, 3.3, 40, 12.2]), 1e-6

    def at(a, b):
        return np.array(law.terms(count, size, np.full(4, -1.2 + a), np.array(dispersion + b)))

    in_eta, in_dispersion = (at(h, 0) - at(-h, 0)) / (2 * h), (at(0, h) - at(0, -h)) / (2 * h)
    expected = [in_eta[0], in_dispersion[0], in_eta[1], in_eta[2], in_dispersion[2]]
    np.testing.assert_allclose(at(0, 0)[1:], expected, rtol=1e-4, atol=1e-5)


def test_poisson_gamma_is_the_negative_binomial_of_statsmodels():
    data = frame("gamma").dropna()
    res = build("gamma", data).fit()
    peer = sm.NegativeBinomial(data["y"], res.model.exog, exposure=data["n"])
    peer = peer.fit([0, 0.4, 0.2], method="newton", disp=0)
    np.testing.assert_allclose([*res.params, res.sigma2_u], peer.params, rtol=1e-5)
    assert res.aic == pytest.approx(peer.aic)
    assert res.shape == pytest.approx(1 / res.sigma2_u)


def test_fractional_counts_maximise_the_likelihood_of_beta_functions():
    data = frame("beta").dropna().assign(n=lambda d: d["n"] / 1.37)
    res, y = build("beta", data).fit(), data["y"] * data["n"]

    def loss(point):
        mean, precision = special.expit(point[0] + point[1] * data["x"]), np.exp(point[2])
        a, b = mean * precision, (1 - mean) * precision
        return (special.betaln(a, b) - special.betaln(a + y, b + data["n"] - y)).sum()

    best = optimize.minimize(loss, [-1, 0, 2], method="Nelder-Mead", tol=1e-9).x
    np.testing.assert_allclose([*res.params, np.log(res.precision)], best, rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_no_effects_give_the_glm(kind):
    data = frame(kind).dropna()
    res = build(kind, data).fit(sigma2_u=0)
    family = {"family": sm.families.Binomial(), "var_weights": data["n"]}
    if kind == "gamma":
        family = {"family": sm.families.Poisson(), "exposure": data["n"]}
    glm = sm.GLM(data["y"], res.model.exog, **family).fit(tol=1e-12)
    np.testing.assert_allclose([res.params, res.bse], [glm.params, glm.bse], rtol=1e-5)


def test_the_default_mspe_is_near_a_dense_integral():
    data = frame("gamma", 15).dropna()
    res = build("gamma", data, "y ~ 1").fit()
    y, n = data["y"].to_numpy(), data["n"].to_numpy()
    dispersion = np.linspace(0.005, 4, 400)[:, None, None]
    mean = np.exp(res.params.iloc[0] + np.linspace(-1.5, 1.5, 61))[:, None]
    shape, unit = 1 / dispersion, n.sum() / (np.median(n) * y.sum())
    weights = stats.nbinom.pmf(y, shape, shape / (shape + n * mean)).prod(axis=-1, keepdims=True)
    weights /= np.sqrt(dispersion + unit)
    centre = (y + shape) / (n + shape / mean)
    squares = centre**2 / (y + shape) + (centre - res.predict().to_numpy()) ** 2
    np.testing.assert_allclose(res.mspe(), (weights * squares).sum((0, 1)) / weights.sum(), 0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_on_the_boundary_the_uncertainty_allows_for_effects(kind):
    data = frame(kind).assign(n=50.0, y=lambda d: 0 * d["y"] + (0.2 if kind == "beta" else 10))
    with pytest.warns(sae.BoundaryWarning, match="allow for a larger"):
        res = build(kind, data).fit()
    assert res.on_boundary
    np.testing.assert_allclose(res.predict(), 0.2)
    plain = res.model.fit(sigma2_u=0).mspe().mean()
    assert res.mspe().mean() > 1.5 * plain
    assert res.mspe("bootstrap", reps=100, rng=0).mean() > 1.5 * plain
    with pytest.warns(sae.SAEWarning, match="jackknife is too small"):
        res.mspe("jackknife")


@pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")
def test_one_case_does_not_make_the_other_areas_certain():
    data = pd.DataFrame({"y": [0, 1, 0], "n": [50, 60, 70]})
    with pytest.warns(sae.SAEWarning, match="Fewer than 5 areas have a case"):
        upper = PoissonGamma("y ~ 1", data, exposure="n").fit().intervals()["upper"]
    assert (upper > 3 / 180).all()


def test_the_unit_of_exposure_does_not_matter():
    data = frame("gamma")
    one, other = (build("gamma", data.assign(n=data["n"] * k)).fit() for k in (1, 1e7))
    np.testing.assert_allclose(other.intervals() * 1e7, one.intervals(), rtol=1e-5)


@pytest.mark.parametrize("size", [1e4, 1e7, 1e9])
def test_huge_counts_converge(size):
    for kind in KINDS:
        model, truth = study.under_model(kind, 40, 0.2, size, 0.3, np.random.default_rng(1))
        res = model.fit()
        assert res.converged
        errors = ((res.predict() - truth) ** 2 / res.mspe())[model.in_sample]
        assert 0.4 < errors.mean() < 2


@pytest.mark.parametrize(
    ("kind", "column", "value", "message"),
    [
        ("beta", "y", 1.2, "outside 0 to 1 in 'a03'.*trials="),
        ("beta", "y", -0.1, "outside 0 to 1 in 'a03'"),
        ("gamma", "y", -1, "negative in 'a03'"),
        ("gamma", "y", np.inf, "'a03'"),
        ("gamma", "n", np.inf, "infinite in 'a03'"),
        *[(k, "n", v, "negative or missing in 'a03'") for k in KINDS for v in (0, -2, np.nan)],
    ],
)
def test_impossible_values_name_their_areas(kind, column, value, message):
    data = frame(kind)
    data.loc[3, "y"] = 1
    data.loc[3, column] = value
    with pytest.raises(ValueError, match=message):
        build(kind, data)


def test_counts_out_of_trials():
    data = pd.DataFrame({"y": [0, 9, 2, 0, 1], "n": [20, 25, 30, 0, 18]}, list("abcde"))
    model = BetaBinomial("y ~ 1", data, trials="n", effective_n=data["n"] / 2)
    assert model.endog.tolist() == [0, 9 / 25, 2 / 30, 1 / 18]
    assert model.sample_size.tolist() == [10, 12.5, 15, 9]
    assert "trials of 0: 'd'" in model.notes[0]
    with pytest.raises(ValueError, match=r"is above .* in 'b'"):
        BetaBinomial("y ~ 1", data.assign(n=8), trials="n")
    with pytest.raises(ValueError, match="looks like a rate"):
        BetaBinomial("y ~ 1", data.assign(y=data["y"] / 30), trials="n")
    for cls, option in ((BetaBinomial, "effective_n="), (PoissonGamma, "exposure=")):
        with pytest.raises(TypeError, match=option):
            cls("y ~ 1", data)


@pytest.mark.parametrize("kind", KINDS)
def test_data_that_fix_no_rate_are_refused(kind):
    data = frame(kind)
    with pytest.raises(ValueError, match="0 in every sampled area"):
        build(kind, data.assign(y=0.0)).fit()
    data.loc[data["group"] == 1, "y"] *= 0
    with pytest.raises(ValueError, match="set apart the areas 'a01', 'a06'"):
        build(kind, data, "y ~ x + C(group)").fit()


@pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")
def test_coverage_in_a_small_study():
    found = study.models(25, 0, [study.SETTINGS[1], study.SETTINGS[7]])
    assert found["cover"].between(92, 98).all()
    assert found["mspe"].between(0.8, 1.25).all()
    assert 92 < study.surveys(10, 0, ["small"], ["lognormal"])["cover"].item() < 98.5
