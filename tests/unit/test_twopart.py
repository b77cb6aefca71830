"""The two-part model."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import saemodels as sae
from saemodels.testing import check_model
from saemodels.testing.trial import contents
from saemodels.unit import TwoPartEBP
from tests.studies import unit_extensions as study

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.SAEWarning")
FORMULA, LINE = "y ~ x", 15.0
EVERYTHING = {"clusters": "psu", "link_clusters": True, "weights": "w", "errors": "empirical"}
EVERYTHING |= {"variance": "~ x", "area_variances": True}


@functools.cache
def tables():
    """The first area has only zeros, and the last two are unsampled."""
    rng, area, psu = np.random.default_rng(3), np.arange(14).repeat(120), np.arange(168).repeat(10)
    census = pd.DataFrame({"id": np.arange(len(area)), "area": area, "psu": psu})
    census = census.assign(x=rng.normal(size=len(area)), w=rng.uniform(1, 3, len(area)))
    u, b = rng.normal(0, [[0.3], [0.7]], (2, 14))[:, area] + rng.normal(0, 0.2, (2, 168))[:, psu]
    positive = (rng.random(len(area)) < special.expit(1 + 0.6 * census.x + b)) & (census.id > 9)
    y = positive * np.exp(3 + 0.3 * census.x + u + rng.normal(0, 0.4, len(area)))
    chosen = (psu % 12 < np.where(area, 5, 1)) & (census.id % 10 < np.where(area, 6, 2))
    return census.assign(y=y)[chosen & (area < 12)], census


def model(survey=None, formula=FORMULA, **options):
    survey = tables()[0] if survey is None else survey
    return TwoPartEBP(formula, survey, **{"area": "area", "population": tables()[1], **options})


def table(results, exog=None, **options):
    options = {"indicators": ["mean", "headcount", "gini", "median"], "reps": 6, **options}
    found = results.get_prediction(exog, poverty_line=LINE, draws=4, rng=1, **options)
    return found.summary_frame()


@pytest.mark.parametrize("options", [{}, {"clusters": "psu", "weights": "w"}])
def test_the_parts_are_fitted_apart(options):
    survey, results = tables()[0], model(**options).fit()
    amount = sae.NestedErrorEBP(
        FORMULA, survey[survey.y > 0], area="area", transform="log", **options
    ).fit()
    positive = sae.LogitEBP(FORMULA, survey.assign(y=1 * (survey.y > 0)), area="area", **options)
    parts = amount, positive.fit()
    np.testing.assert_allclose(results.params, np.hstack([x.params for x in parts]), rtol=1e-5)
    np.testing.assert_allclose(results.bse, np.hstack([x.bse for x in parts]), rtol=1e-4)
    np.testing.assert_allclose(results.sigma2_u, [x.sigma2_u for x in parts], rtol=1e-4)
    np.testing.assert_allclose(results.resid["amount"].dropna(), amount.resid, atol=1e-6)
    assert results.random_effects.loc[0, "amount"] == 0 > results.random_effects.loc[0, "positive"]
    assert results.k_params == sum(x.k_params for x in parts)


def test_predictions_match_dense_formulas():
    (survey, census), results = tables(), model().fit()
    beta, theta = results.params.to_numpy().reshape(2, 2)
    (s2u, s2b), s2e, grid = results.sigma2_u, results.sigma2_e, np.linspace(-7, 7, 401)[:, None]
    expected = []
    for area, units in census.groupby("area"):
        own, x = survey[survey.area == area], units.x.to_numpy()
        chance = special.expit(theta[0] + theta[1] * own.x.to_numpy() + grid)
        density = np.where(own.y > 0, chance, 1 - chance).prod(axis=1)
        density *= stats.norm.pdf(grid[:, 0], scale=s2b**0.5)
        pi = density @ special.expit(theta[0] + theta[1] * x + grid) / density.sum()
        own = own[own.y > 0]
        gain = s2u * np.linalg.solve(s2u + s2e * np.eye(len(own)), np.ones(len(own)))
        mu = beta[0] + beta[1] * x + gain @ (np.log(own.y) - beta[0] - beta[1] * own.x)
        sd = np.sqrt(s2e + s2u * (1 - gain.sum()))
        a, mean = (np.log(LINE) - mu) / sd, np.exp(mu + sd**2 / 2)
        gap = special.ndtr(a) - mean / LINE * special.ndtr(a - sd)
        expected.append(np.mean([pi * mean, 1 - pi * special.ndtr(-a), 1 - pi * (1 - gap)], axis=1))
    np.testing.assert_allclose(results.predict(poverty_line=LINE), expected, rtol=1e-4)


def test_simulated_indicators_agree_with_exact_ones():
    asked = ["mean", "headcount", sae.Indicator(lambda y, w: y.mean(), name="drawn mean")]
    asked.append(sae.Indicator(lambda y, w: (y < LINE).mean(), name="drawn headcount"))
    found = model(**EVERYTHING).fit().predict(indicators=asked, poverty_line=LINE, draws=300, rng=1)
    np.testing.assert_allclose(found.iloc[:, 2:], found.iloc[:, :2], rtol=0.04)


@pytest.mark.parametrize(
    ("options", "request_"),
    [
        (EVERYTHING | {"transform": "ordered-quantile"}, {"interval": "bootstrap"}),
        ({"transform": "box-cox", "unit_id": "id"}, {"population_weights": "w"}),
        ({"clusters": "psu"}, {"indicators": "mean", "steps": [sae.Benchmark()]}),
    ],
)
def test_the_bootstrap_with_the_options(options, request_):
    results = model(**options).fit()
    found = table(results, **request_)
    assert np.isfinite(found[["estimate", "mspe", "lower", "upper"]]).all(axis=None)
    assert "positive:x" in str(results.summary())
    assert results.diagnostics() and results.diagnostics("positive")
    assert results.wald_test_terms().loc[("amount", "x"), "pvalue"] < 0.01


def test_a_replicate_may_lose_a_level_from_its_amounts():
    survey, census = (x.assign(rare=x.id.isin([120, 121, 122, 123])) for x in tables())
    survey.loc[survey.rare, "y"] = [0, 0, 0, 20.0]
    results = model(survey, "y ~ x + rare", population=census).fit()
    found, plain = (table(x, indicators="headcount", reps=30) for x in (results, model().fit()))
    assert (found.mspe < 3 * plain.mspe).all()


def test_the_contract():
    check_model(model(), reps=50)


def test_saving(tmp_path):
    results = model(**EVERYTHING).fit()
    results.save(tmp_path / "fit.sae")
    pd.testing.assert_frame_equal(
        table(sae.load(tmp_path / "fit.sae"), tables()[1]), table(results)
    )
    results.save(tmp_path / "fit.sae", remove_data=True)
    loaded = sae.load(tmp_path / "fit.sae")
    pd.testing.assert_frame_equal(loaded.predict(), results.predict())
    sizes = {np.size(value) for _, value in contents(loaded, "results")}
    assert not sizes & {results.nobs, len(results.cluster_effects)}


def test_correlated_effects_are_pointed_out():
    rng, area = np.random.default_rng(0), np.arange(30).repeat(40)
    effect, x = rng.normal(size=30)[area], rng.normal(size=len(area))
    y = np.exp(0.4 * effect + rng.normal(0, 0.4, len(x))) * (rng.logistic(effect) > 0)
    with pytest.warns(sae.SAEWarning, match="two parts have a correlation of 0.[7-9]"):
        model(pd.DataFrame({"area": area, "x": x, "y": y}), population=None).fit()


def test_bad_input():
    survey = tables()[0]
    with pytest.raises(ValueError, match="use TwoPartEBP"):
        sae.NestedErrorEBP(FORMULA, survey, area="area", transform="log")
    for y, message in [
        (survey.y - 1, "negative"),
        (survey.y + 1, "never 0"),
        (survey.y > 0, "Logit"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(survey.assign(y=1.0 * y))
    with pytest.raises(ValueError, match="first"):
        model(survey.assign(first=survey.area == 0), "y ~ x + first", population=None)
    with pytest.raises(ValueError, match="chance of a zero"):
        model(population=None, population_means=survey.groupby("area")[["x"]].mean())
    with pytest.raises(ValueError, match="no residuals"):
        model().fit().mspe(bootstrap="residual")


def test_mspe_and_coverage():
    part = study.Part({}, {"Two parts": study.Setting(two_parts=True)}, zeros=True)
    size = {"households": 6_000, "areas": 30, "sample": 900}
    found = study.simulate(part, 8, 25, size=size).xs("sampled", level="areas")
    # 216 errors leave a standard error of about 14% in a ratio.
    assert found.ratio.between(0.65, 1.5).all()
    assert (found.cover > 0.88).all()
    assert (found.bias.abs() < 0.05).all()
