"""The hierarchical Bayes model against brute-force integration."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import saemodels as sae
from tests.variants.data import DATA, build

Bayes = sae.BayesFayHerriot
SMALL = DATA[2:14]


def brute_force(prior, low, high, ends):
    """Sum the joint density over a grid of the mean, and integrate it over A.

    It uses neither the restricted likelihood nor the coefficient's normal posterior.
    """
    y, var = SMALL["y"].to_numpy(), SMALL["var"].to_numpy()
    seen = ~np.isnan(y)

    def integrand(log_a):
        a = np.exp(log_a)
        mu = np.nanmean(y) + np.sqrt((a + 1) / 10) * np.linspace(-10, 10, 161)[:, None]
        total = (a + var)[seen]
        density = np.exp(-(np.log(total) + (y[seen] - mu) ** 2 / total).sum(axis=1) / 2)
        gain = seen * a / (a + var)
        mean, spread = mu + gain * (np.nan_to_num(y) - mu), np.sqrt(a * (1 - gain))
        below = [special.ndtr((end - mean) / spread) for end in ends.T]
        values = np.c_[mu**0, mu**0 * a, mu, mu**2, mean, mean**2 + spread**2, *below]
        return density @ values * (mu[1, 0] - mu[0, 0]) * a * prior(a)

    sums = integrate.quad_vec(integrand, np.log(low), np.log(high), 0, 1e-10)[0]
    return sums[1:4] / sums[0], sums[4:].reshape(4, -1) / sums[0]


def half_cauchy(a):
    return -np.log(a) / 2 - np.log1p(a)


@pytest.mark.parametrize(
    ("prior", "low", "high"),
    [
        ("flat", 1e-9, 1e8),
        (stats.invgamma(3, scale=2), 1e-3, 1e5),
        (stats.uniform(0.5, 2), 0.5, 2.5),
        (stats.lognorm(0.002, scale=1.7), 1.65, 1.75),
        (stats.gamma(0.5, scale=3), 1e-14, 1e3),
        (stats.pareto(1, scale=20), 20, 1e7),
        (half_cauchy, 1e-14, 1e6),
    ],
    ids=["flat", "invgamma", "bounded", "narrow", "peak at 0", "far off", "function"],
)
def test_brute_force(prior, low, high):
    results = build(Bayes, SMALL, "y ~ 1", prior=prior).fit()
    ends = results.intervals("credible", alpha=0.1).to_numpy()
    density = getattr(prior, "pdf", lambda a: 1 if prior == "flat" else np.exp(prior(a)))
    (a, mu, mu_square), (mean, square, *below) = brute_force(density, low, high, ends)
    assert results.converged
    assert_allclose(results.sigma2_u, a, 1e-6)
    assert_allclose(
        [results.params.iloc[0], results.bse.iloc[0] ** 2], [mu, mu_square - mu**2], 1e-6
    )
    assert_allclose(results.predict(), mean, 1e-7)
    assert_allclose(results.mspe(), square - mean**2, 1e-6)
    assert_allclose(below, np.outer([0.05, 0.95], np.ones(12)), atol=1e-6)


def test_with_equal_variances_it_has_the_closed_form():
    """The shrinkage B then has a gamma posterior, cut off at 1."""
    for areas in (7, 36):
        data = DATA[4 : 4 + areas].assign(var=2.0)
        exog = np.c_[np.ones(areas), data["x"]]
        rate, shape = np.linalg.lstsq(exog, data["y"], rcond=None)[1][0] / 4, (areas - 4) / 2
        expected = shape / rate * special.gammainc(shape + 1, rate) / special.gammainc(shape, rate)
        assert_allclose(build(Bayes, data).fit().shrinkage, expected, 1e-7)


def test_a_prior_that_is_nearly_a_point_gives_the_blup():
    results = build(Bayes, prior=stats.uniform(2, 1e-7)).fit()
    plain = build(sae.FayHerriot).fit(sigma2_u=2)
    assert_allclose(results.cov_params(), plain.cov_params(), 1e-6)
    assert_allclose(results.intervals("credible"), plain.intervals("normal"), 1e-6)


@pytest.mark.parametrize("transform", [None, "log"])
def test_draws_agree_with_the_quadrature(transform):
    results = build(Bayes, transform=transform).fit()
    draws, ends = results.posterior_draws(reps=20_000, rng=1), results.intervals("credible")
    assert_allclose(draws.mean(), results.predict(), 0.003)
    assert_allclose(draws.var(), results.mspe(), 0.06)
    assert_allclose([(draws < ends["lower"]).mean(), (draws > ends["upper"]).mean()], 0.025, 0.2)
    assert draws.equals(results.posterior_draws(reps=20_000, rng=1))


def test_draws_share_the_error_in_the_coefficients():
    results = build(Bayes, SMALL, "y ~ 1").fit()
    draws = results.posterior_draws(reps=40_000, rng=1)
    assert draws[2].cov(draws[3]) == pytest.approx(results.bse.iloc[0] ** 2, rel=0.2)


@pytest.mark.parametrize("prior", [stats.invgamma(3, scale=2), lambda a: -a])
def test_priors_survive_saving_and_pickling(prior, tmp_path):
    results = build(Bayes, prior=prior).fit()
    results.save(tmp_path / "fit")
    for copy in (sae.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert copy.model.fit().sigma2_u == pytest.approx(results.sigma2_u)


def test_a_function_with_a_jump_is_still_near():
    jump = build(Bayes, prior=lambda a: np.where(a < 3, 0, -np.inf)).fit()
    assert_allclose(jump.mspe(), build(Bayes, prior=stats.uniform(0, 3)).fit().mspe(), 2e-3)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("jeffreys", "not available"),
        (0.5, "not float"),
        (stats.invgamma, "its parameters"),
        (stats.uniform(-2, 1), "no weight"),
        (stats.invgamma(-1), "Check its parameters"),
        (lambda a: -np.log(a), "improper"),
        (lambda a: a * np.nan, "log density"),
        (lambda a: a[:2], "log density"),
        (lambda a: a - np.inf, "0 or undefined"),
    ],
)
def test_bad_priors(prior, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(Bayes, prior=prior).fit()


def test_too_few_areas_for_the_flat_prior():
    with pytest.raises(ValueError, match="needs 5 more areas than coefficients"):
        build(Bayes, DATA[4:10]).fit()
    assert build(Bayes, DATA[4:10], prior=stats.expon()).fit().converged
