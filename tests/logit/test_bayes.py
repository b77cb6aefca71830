"""The Bayesian index, against integration on a grid, the EBP and a truth from the prior."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import saemodels as sae
from saemodels.unit.logit.kernels.posterior import BinomialPosterior
from saemodels.unit.multidimensional.bayes import BayesMultidimensional
from tests.logit.helpers import BOTH, WEIGHTS, country
from tests.logit.surveys import survey
from tests.logit.test_regression import GRID, PRIOR, on_grid
from tests.studies import bayes_multidimensional as study


def bayes(data=None, model=BayesMultidimensional, **options):
    defaults = {"area": "area", "population": country().census, "deprivations": WEIGHTS}
    return model(BOTH, country().survey if data is None else data, cutoff=0.5, **defaults | options)


@cache
def fitted():
    return bayes().fit()


def test_the_posterior_is_the_integral_on_a_grid():
    cases, size = np.array([0, 1, 2, 3, 5, 8]), 10
    y = (np.arange(size) < cases[:, None]).ravel() * 1
    data = pd.DataFrame({"area": np.arange(6).repeat(size), "y": y})
    census = pd.DataFrame({"area": range(7), "n": 50})
    options = {"area": "area", "deprivations": ["y"], "cutoff": 1, "counts": "n"}
    results = BayesMultidimensional("y ~ 1", data, population=census, **options).fit()
    level, sigma = np.meshgrid(np.linspace(-6, 5, 80), np.arange(0.025, 5, 0.05))
    chance = special.expit(level[..., None] + sigma[..., None] * GRID)[..., None]
    areas = stats.binom.pmf([*cases, 0], [*[size] * 6, 0], chance) * PRIOR[:, None]
    joint = areas.sum(axis=2).prod(axis=2) * stats.norm.pdf(level / 2.5) * stats.norm.pdf(sigma)
    joint /= joint.sum()
    mean = (joint * level).sum()
    sd = np.sqrt((joint * (level - mean) ** 2).sum())
    assert results.params.item() == pytest.approx(mean, abs=0.1 * sd)
    assert results.bse.item() == pytest.approx(sd, rel=0.1)
    assert results.sigma2_u.item() == pytest.approx((joint * sigma**2).sum(), rel=0.1)
    weights = joint[..., None, None] * areas / areas.sum(axis=2, keepdims=True)
    rate, square = ((weights * chance**power).sum(axis=(0, 1, 2)) for power in (1, 2))
    variance = square - rate**2 + (rate - square) / 50
    found = results.get_prediction(indicators="incidence", reps=4000, rng=0)
    assert (np.abs(found.estimate["incidence"] - rate) < 0.1 * np.sqrt(variance)).all()
    assert found.mspe["incidence"].to_numpy() == pytest.approx(variance, rel=0.12)


def test_effects_are_drawn_from_their_posteriors():
    shape, theta, reps = (4, 3, 3), np.array([-1.5, 0.5, 1.5, 1.0]), 4000
    data = survey(1, 1, 1, shape=shape, width=2, level=-1.5)
    _, posterior, joint, shift = on_grid(data, theta, shape)
    rows = np.hsplit(np.tile(theta, (reps, 1)), 2)
    u, v = BinomialPosterior(data.model(), data.y).draw_effects(*rows, np.random.default_rng(0))
    for draws, weights, values in (
        (u, posterior, theta[2] * GRID),
        (u.repeat(3, axis=1) + v, joint.reshape(12, -1), shift.ravel()),
    ):
        mean = weights @ values
        sd = np.sqrt(weights @ values**2 - mean**2)
        assert (np.abs(draws.mean(axis=0) - mean) < 4 * sd / np.sqrt(reps)).all()
        assert draws.std(axis=0) == pytest.approx(sd, rel=0.05)


def test_a_truth_from_the_prior_has_uniform_ranks():
    assert study.uniformity(study.ranks(12, count=3, cells=True))[1] < 4


def test_large_samples_agree_with_the_ebp():
    table = study.against_ebp(500, reps=100, count=2)
    assert (table["in_errors"] < 0.2).all() and table["ratio"].between(0.7, 1.4).all()


@pytest.mark.parametrize("by", [None, "region"])
def test_the_table_summarises_the_draws(by):
    request = {"by": by, "reps": 79, "rng": 1, "population_weights": "members"}
    estimates, draws = fitted().get_prediction(**request), fitted().posterior_draws(**request)
    np.testing.assert_allclose(draws["index"], draws["incidence"] * draws["intensity"])
    point, table = estimates.estimate, estimates.summary_frame().xs("index", level="indicator")
    np.testing.assert_allclose(point["index"], point["incidence"] * point["intensity"])
    np.testing.assert_allclose(table["mspe"], ((draws["index"] - point["index"]) ** 2).mean())
    np.testing.assert_allclose(
        table[["lower", "upper"]].T, np.sort(draws["index"], axis=0)[[1, -2]]
    )
    assert estimates.settings["mspe"] == "posterior"


def test_steps_ranks_and_totals():
    request = {"indicators": "incidence", "reps": 50, "rng": 0}
    plain = fitted().get_prediction(**request)
    stepped = fitted().get_prediction(steps=[sae.LimitedTranslation(0.1)], **request)
    draws = fitted().posterior_draws(**request)["incidence"]
    expected = ((draws - stepped.estimate["incidence"]) ** 2).mean()
    np.testing.assert_allclose(stepped.mspe["incidence"], expected)
    assert (plain.ranks().eval("lower <= rank <= upper")).all()
    total = fitted().predict(indicators="incidence", by="all", total=True).to_numpy().item()
    sizes = country().census.groupby("area").size()
    assert total == pytest.approx(plain.estimate["incidence"] @ sizes, rel=1e-6)


def test_no_order_of_rows_or_number_of_workers_matters():
    data, census = (x.sample(frac=1, random_state=0) for x in (country().survey, country().census))
    other = bayes(data, population=census).fit().posterior_draws(reps=5, rng=0, n_jobs=2)
    np.testing.assert_allclose(other, fitted().posterior_draws(reps=5, rng=0))


def test_the_prior_carries_a_separated_deprivation():
    data = country().survey
    results = bayes(data.assign(food_insecure=data["food_insecure"] * (data["zone"] == "rural")))
    rates = results.fit().predict(indicators="food_insecure", by="zone")["food_insecure"]
    assert 0 < rates["urban"] < 0.01 < rates["rural"]


def test_saved_results(tmp_path):
    fitted().save(path := tmp_path / "fit.sae")
    draws = sae.load(path).posterior_draws(country().census, reps=5, rng=0)
    pd.testing.assert_frame_equal(draws, fitted().posterior_draws(reps=5, rng=0))
    with pytest.raises(ValueError, match="needs the census"):
        sae.load(path).posterior_draws()
    fitted().save(path, remove_data=True)
    np.testing.assert_allclose(sae.load(path).predict(), fitted().predict())
    with pytest.raises(ValueError, match="needs the survey"):
        sae.load(path).predict(country().census)


def test_refusals():
    with pytest.raises(ValueError, match="coef_scale.*above 0"):
        bayes(coef_scale=0)
    with pytest.raises(ValueError, match="past the limit of 4"):
        bayes(sigma_scale=100)
    with pytest.raises(ValueError, match="takes no poverty_line"):
        fitted().posterior_draws(poverty_line=1)
    for call in (fitted().predict, fitted().posterior_draws):
        with pytest.raises(ValueError, match="misfit"):
            call(misfit="correct")

    class Own(BayesMultidimensional):
        def simulate_effects(self, fit, count, rng):
            return np.zeros((count, 2))

    with pytest.raises(TypeError, match="overrides simulate_effects"):
        bayes(model=Own)
