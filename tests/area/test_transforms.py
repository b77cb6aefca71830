import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import saemodels as sae
from saemodels.transforms import Arcsine


@pytest.fixture
def rates():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=30), "n": rng.integers(40, 200, 30)})
    frame["p"] = (
        rng.binomial(frame.n, special.expit(-1 + frame.x / 2 + rng.normal(0, 0.4, 30))) / frame.n
    )
    frame["var"] = frame.p * (1 - frame.p) / frame.n
    return frame


def efron_morris():
    return sae.Transform(
        lambda y, n: np.sqrt(n) * np.arcsin(2 * y - 1),
        lambda t, n: (np.sin(t / np.sqrt(n)) + 1) / 2,
        bounds=(0, 1),
        args="n",
    )


def test_logit_is_the_plain_model_on_the_log_odds(rates):
    results = sae.FayHerriot("p ~ x", rates, sampling_var="var", transform="LOGIT").fit()
    by_hand = sae.FayHerriot(
        "special.logit(p) ~ x", rates, sampling_var=1 / (rates.n**2 * rates["var"])
    ).fit()
    assert_allclose(results.predict(backtransform="naive"), special.expit(by_hand.predict()))
    assert_allclose(results.intervals("yl"), special.expit(by_hand.intervals("yl")))
    posterior = stats.norm(by_hand.eblup[0], np.sqrt(by_hand.mspe_components().g1[0]))
    assert results.predict()[0] == pytest.approx(posterior.expect(special.expit))


@pytest.mark.parametrize(("mean", "sd"), [(0.7, 0.1), (0.02, 0.1), (-0.2, 0.2), (1.6, 0.05)])
def test_the_arcsine_mean_counts_the_truncated_tails(mean, sd):
    def integrand(t):
        return np.sin(np.clip(t, 0, np.pi / 2)) ** 2 * stats.norm.pdf(t, mean, sd)

    expected = integrate.quad(integrand, -2, 3, points=[0, mean, np.pi / 2], epsabs=1e-13)[0]
    assert Arcsine().inverse_mean(np.array([mean]), np.array([sd**2]))[0] == pytest.approx(expected)


@pytest.mark.parametrize("backtransform", ["naive", "bias-corrected"])
def test_rates_of_zero_and_one(rates, backtransform):
    rates.loc[:3, ["p", "x"]] = [[0, -9], [0, -3.5], [1, 9], [1, 8]]
    results = sae.FayHerriot("p ~ x", rates, effective_n="n", transform="arcsine").fit()
    table = results.get_prediction(backtransform=backtransform).summary_frame()
    assert table[["estimate", "lower", "upper"]].stack().between(0, 1).all()
    assert (table.mspe > 1e-7).all()
    assert table.direct_se[:4].isna().all()
    with pytest.raises(ValueError, match="arcsine"):
        sae.FayHerriot("p ~ x", rates, effective_n="n", transform="logit")
    with pytest.raises(ValueError, match="effective_n"):
        sae.FayHerriot("p ~ x", rates, sampling_var="var", transform="arcsine")


def test_a_transform_that_differs_by_area(rates, tmp_path):
    rates.loc[29, "p"] = np.nan
    results = sae.FayHerriot("p ~ x", rates, effective_n="n", transform=efron_morris()).fit()
    root = np.sqrt(rates.n.to_numpy())
    by_hand = sae.FayHerriot(
        "I(root * np.arcsin(2 * p - 1)) ~ x", rates.assign(root=root), sampling_var=1
    ).fit()
    assert_allclose(results.sigma2_e, 1, rtol=1e-7)
    assert_allclose(results.predict(backtransform="naive"), (np.sin(by_hand.eblup / root) + 1) / 2)
    assert_allclose(results.intervals(), (np.sin(by_hand.intervals().div(root, axis=0)) + 1) / 2)
    new = pd.DataFrame({"x": rates.x[29], "n": rates.n[29]}, index=["new"])
    results.save(tmp_path / "fit", remove_data=True)
    for copy in (sae.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert_allclose(copy.predict(new), results.predict()[29])
    options = {"steps": [sae.LimitedTranslation(0.2)], "reps": 99, "rng": 0}
    part = results.intervals("bootstrap", exog=rates.iloc[[7, 2]], **options)
    assert_allclose(part, results.intervals("bootstrap", **options).iloc[[7, 2]])


def test_a_decreasing_transform(rates):
    minus_log = sae.Transform(lambda y: -np.log(y), lambda t: np.exp(-t), bounds=(0, np.inf))
    own, log = (
        sae.FayHerriot("p ~ x", rates, sampling_var="var", transform=t).fit()
        for t in (minus_log, "log")
    )
    assert_allclose(own.predict(), log.predict(), rtol=1e-6)
    assert_allclose(own.intervals(), log.intervals(), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"p": lambda f: 100 * f.p}, {"effective_n": "n"}, "Divide percentages by 100"),
        ({"p": lambda f: f.p - 0.2}, {"sampling_var": "var", "transform": "log"}, "shift"),
        ({}, {"sampling_var": "var", "transform": sae.Transform(np.log, np.sqrt)}, "does not undo"),
        ({}, {"sampling_var": "var", "transform": "sqrt"}, "Choose from"),
        ({}, {}, "sampling_var="),
        (
            {"var": lambda f: f["var"].where(f.index != 4, 0)},
            {"sampling_var": "var"},
            "in 4.*Smooth",
        ),
        ({"var": lambda f: f["var"].where(f.index != 4, 1e-33)}, {"sampling_var": "var"}, "in 4"),
        ({"var": lambda f: f["var"].where(f.index != 4)}, {"sampling_var": "var"}, "missing in 4"),
        ({"n": -1}, {"effective_n": "n"}, "column 'n'.*negative"),
    ],
)
def test_bad_responses_and_variances(rates, change, options, message):
    with pytest.raises(ValueError, match=message):
        sae.FayHerriot("p ~ x", rates.assign(**change), **options)


def test_tiny_samples_get_a_binomial_bootstrap_through_any_path(rates):
    class Hooked(sae.FayHerriot):
        def estimate_variance(self, endog, method):
            return super().estimate_variance(endog, method)

    rates["n"] = [2.5, *rates.n[1:]]
    batched, shuffled, hooked = (
        cls("p ~ x", frame, effective_n="n", transform="arcsine")
        .fit()
        .get_prediction(mspe="bootstrap", reps=300, rng=0)
        for cls, frame in ((sae.FayHerriot, rates), (sae.FayHerriot, rates[::-1]), (Hooked, rates))
    )
    assert "binomial" in batched.notes[1] and "under 10 in 1 area" in batched.notes[0]
    assert_allclose(shuffled.mspe[::-1], batched.mspe)
    assert (hooked.mspe / batched.mspe).mean() == pytest.approx(1, abs=0.1)


def test_an_own_simulation_is_not_replaced_by_the_binomial(rates):
    class Noisy(sae.FayHerriot):
        def simulate(self, fit, rng):
            draw = super().simulate(fit, rng)
            return sae.AreaDraw(truth=draw.truth, endog=draw.endog + rng.normal(0, 0.3, 30))

    rates.loc[0, "n"] = 9
    plain, noisy = (
        cls("p ~ x", rates, effective_n="n", transform="arcsine").fit()
        for cls in (sae.FayHerriot, Noisy)
    )
    assert noisy.mspe(reps=30, rng=0).mean() > 10 * plain.mspe().mean()
    with pytest.raises(ValueError, match="override simulate"):
        noisy.mspe(bootstrap="binomial")


@pytest.mark.parametrize("method", ["normal", "cox", "bootstrap"])
def test_a_prediction_outside_the_range_keeps_an_interval(rates, method):
    rates.loc[0, ["p", "x"]] = [np.nan, -15]
    lower, upper = (
        sae.FayHerriot("p ~ x", rates, effective_n="n")
        .fit()
        .intervals(method, reps=99, rng=0)
        .iloc[0]
    )
    assert lower == 0 and upper > 0.05


def test_an_outcome_too_rare_for_the_arcsine_is_pointed_out(rates):
    rare = rates.assign(p=rates.p.where(rates.index > 19, 0))
    with pytest.warns(sae.SAEWarning, match="67% of the direct rates"):
        sae.FayHerriot("p ~ x", rare, effective_n="n", transform="arcsine").fit().predict()
