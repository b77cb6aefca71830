"""Sampling variances that are estimates, and areas with small populations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

import saemodels as sae
from tests.area.helpers import dense_gls, make_areas, model_of
from tests.studies import area_estimated_variances as study


def test_moderation_and_its_term_follow_the_formulas():
    areas = make_areas(60)
    areas["var"] = np.exp(areas.x2) / np.random.default_rng(1).chisquare(3, 60)
    results = model_of(areas, sampling_df=6, variance="~ x2").fit()
    logs = np.log(areas["var"]) - special.digamma(3) + np.log(3)
    line = sm.OLS(logs, sm.add_constant(areas.x2)).fit()
    excess = line.scale - special.polygamma(1, 3)
    half = optimize.brentq(lambda h: special.polygamma(1, h) - excess, 1e-3, 1e4)
    function = np.exp(line.fittedvalues + special.digamma(half) - np.log(half))
    expected = ((half * function + 3 * areas["var"]) / (half + 3)).to_numpy()
    assert_allclose(results.sigma2_e, expected)
    plain = model_of(areas.assign(var=expected)).fit()
    a = plain.sigma2_u
    term = 4 * expected**2 * a**2 / ((6 + 2 * half) * (a + expected) ** 3)
    for method in ("prasad-rao", "jackknife"):
        assert_allclose(results.mspe(method), plain.mspe(method) + term)
    assert_allclose(results.mspe_components()["g4"], term)
    assert "moderated" in str(results.summary())


@pytest.mark.parametrize("transform", [None, "log"])
def test_areas_without_a_variance_get_the_function(transform):
    areas = make_areas(unsampled=2).assign(df=5.0)
    areas.loc[:2, "var"], areas.loc[1:2, "df"] = [0, np.nan, 1e-3], [np.nan, 0]
    model = model_of(areas, sampling_df="df", transform=transform)
    assert_allclose(model.sampling_var[:3], model.sampling_var[0])
    assert model.sampling_var[0] > model.sampling_var[3:].min()
    assert "'a000', 'a001', 'a002'" in " ".join(model.notes)
    assert (model.fit().mspe() > 0).all()


def test_infinite_degrees_of_freedom_change_nothing():
    areas = make_areas()
    assert_allclose(model_of(areas, sampling_df=np.inf).fit().mspe(), model_of(areas).fit().mspe())


def test_moderated_variances_cover_where_plugged_in_ones_do_not():
    found = study.estimated_variances(samples=40)
    assert found.loc["Plugged in", "cover"] < 91 < 92.5 < found.loc["sampling_df", "cover"]
    assert 0.88 < found.loc["sampling_df", "mspe_ratio"] < 1.12


def sized(unsampled=4):
    areas = make_areas(30, unsampled=unsampled).assign(n=10)
    return areas.assign(size=np.resize([12, 20, 50, 1000], 30))


def test_sizes_give_the_blup_of_a_model_with_unequal_effect_variances():
    areas = sized()
    results = model_of(areas, size="size", sample_size="n").fit(sigma2_u=0.7)
    sampled = areas.y.notna().to_numpy()
    exog = np.column_stack([np.ones(30), areas.x1, areas.x2])
    own = (areas["var"].fillna(areas["var"].mean()) * 10 / areas["size"]).to_numpy()
    effects, errors = 0.7 + own, np.where(sampled, areas["var"] - own, np.inf)
    params, cov = dense_gls(areas.y[sampled], exog[sampled], (effects + errors)[sampled], 0)
    gain = effects / (effects + errors)
    expected = gain * areas.y.fillna(0) + (1 - gain) * (exog @ params)
    mspe = effects * (1 - gain) + (1 - gain) ** 2 * np.diag(exog @ cov @ exog.T)
    for found in (results.predict(), results.eblup):
        assert_allclose(found, expected)
    for found in (results.mspe(), results.mspe_components()["mspe"]):
        assert_allclose(found, mspe)
    assert_allclose(results.shrinkage, 1 - gain)
    assert_allclose(results.mspe("bootstrap", reps=4000, rng=1), mspe, rtol=0.1)
    assert_allclose(
        results.intervals("cox").upper, expected + 1.959964 * np.sqrt(effects * (1 - gain))
    )
    pivots = results.intervals("bootstrap", reps=4000, rng=1)
    assert_allclose(pivots.upper - pivots.lower, 3.92 * np.sqrt(mspe), rtol=0.08)
    whole = results.get_prediction(by="all", reps=4000, rng=1, mspe="bootstrap")
    assert_allclose(whole.estimate, np.average(expected, weights=areas["size"]))
    assert_allclose(whole.mspe, results.mspe(by="all"), rtol=0.1)


def test_sizes_cover_small_populations():
    found = study.small_populations(samples=120)
    assert found.loc["No sizes, unsampled", "cover"] < 85
    for areas in ("sampled", "unsampled"):
        assert 92 < found.loc[f"size, {areas}", "cover"] < 98


def test_new_areas_bring_their_sizes_also_after_saving(tmp_path):
    areas, options = sized(), {"size": "size", "sample_size": "n", "sampling_df": 9}
    whole = model_of(areas, **options).fit().get_prediction().summary_frame()
    model_of(areas[:26], **options).fit().save(tmp_path / "fit.sae", remove_data=True)
    loaded = sae.load(tmp_path / "fit.sae")
    columns = ["estimate", "mspe", "lower"]
    assert_allclose(loaded.get_prediction(areas).summary_frame()[columns], whole[columns])
    assert (loaded.mspe("bootstrap", reps=20, rng=1) > 0).all()
    with pytest.warns(sae.DataWarning, match="no population size for 'a026'"):
        loaded.predict(areas.drop(columns="size"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling_df": -1}, "sampling_df.* negative in 'a000'"),
        ({"sampling_df": 0}, "0 areas with a sampling variance above 0"),
        ({"sampling_df": 3, "sampling_var": -1}, "negative"),
        ({"sampling_df": 3, "variance": "var ~ x1"}, "right side alone"),
        ({"variance": "~ x1"}, "sampling_df"),
        ({"size": "size"}, "go together"),
        ({"size": "size", "sample_size": 15}, "below the sample size in 'a000'"),
        ({"size": np.nan, "sample_size": 5}, "size.* missing"),
        ({"size": "size", "sample_size": 0}, "sample_size.* under 1"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        model_of(sized(), **options)


def test_variances_smoothed_before_the_logarithm_warn():
    country = sae.datasets.make_country(households=20_000, areas=40, rng=1)
    direct = sae.survey.direct(country.survey, "income", area="area", clusters="cluster")
    table = sae.survey.area_table(direct, country.areas)

    def build(variances, **options):
        frame = table.assign(given=variances)
        sae.FayHerriot("direct ~ schooling", frame, sampling_var="given", **options)

    smoothed = sae.survey.smooth_variances("sampling_var ~ np.log(n)", table, weights="df")
    with pytest.warns(sae.DataWarning, match="biases all estimates upwards"):
        build(smoothed, transform="log")
    build(smoothed)
    build(table.sampling_var, transform="log", sampling_df="df")
    relative = sae.survey.smooth_variances("I(sampling_var / direct**2) ~ np.log(n)", table)
    build(relative * table.direct**2, transform="log")


@pytest.mark.parametrize("spread", [1, 10, 40])
def test_smoothing_reaches_its_maximum_however_wild_the_variances(spread):
    rng = np.random.default_rng(spread)
    for _ in range(10):
        table = pd.DataFrame({"x": rng.standard_cauchy(25), "df": rng.integers(1, 200, 25)})
        table["v"] = np.exp(spread * rng.normal(size=25))
        excess = table.df * (
            table.v / sae.survey.smooth_variances("v ~ x", table, weights="df") - 1
        )
        assert abs(excess.sum()) < 1e-5 * table.df.sum()
        assert abs(excess @ table.x) < 1e-5 * (table.df @ table.x.abs())
