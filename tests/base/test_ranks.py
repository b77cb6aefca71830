import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import saemodels as sae
from saemodels.area.predictor import AreaPredictor
from saemodels.prediction import joint
from tests.area.helpers import dense_gls, make_areas, model_of
from tests.studies import ranks as studies

FAST = {"reps": 200, "rng": 1}
REQUESTS = [
    {},
    {"interval": "bootstrap"},
    {"mspe": "bootstrap"},
    {"steps": [sae.Benchmark(by="region", size="size")]},
    {"steps": [sae.Winsorize()], "repeat_steps": False, "mspe": "bootstrap"},
    {"by": "region", "size": "size"},
    {"total": True, "size": "size"},
]


@pytest.fixture(scope="module")
def areas():
    return make_areas(30, unsampled=3)


@pytest.fixture(scope="module")
def results(areas):
    return model_of(areas).fit("amrl")


def table_of(estimate, mspe, index=None, **options):
    return sae.AreaEstimates(pd.DataFrame({"estimate": estimate, "mspe": mspe}, index), **options)


def test_ranks_match_draws_from_the_dense_posterior():
    # Two groups, one with only two sampled areas, whose unsampled areas err together.
    rng, count = np.random.default_rng(0), 40
    group = np.arange(count) % 2
    areas = pd.DataFrame(
        {"area": range(count), "g": group, "var": 1.0, "z": rng.normal(size=count)}
    )
    areas["y"] = (areas.z + rng.normal(size=count)).where((group == 0) | (areas.area < 4))
    fit = model_of(areas, "y ~ g + z").fit(sigma2_u=0.02)
    exog, seen = fit.model.area_exog, areas.y.notna().to_numpy()
    cov = dense_gls(areas.y[seen].to_numpy(), exog[seen], np.ones(seen.sum()), 0.02)[1]
    shrink = np.where(seen, 1 / 1.02, 1)
    cov = np.diag(0.02 * shrink) + (exog * shrink[:, None]) @ cov @ (exog * shrink[:, None]).T

    def limits(cov):
        draws = stats.rankdata(rng.multivariate_normal(fit.predict(), cov, 10_000), axis=1)
        return np.quantile(draws, [0.025, 0.975], axis=0, method="nearest").T

    found = fit.get_prediction().ranks()[["lower", "upper"]].to_numpy(float)
    assert np.abs(found - limits(cov)).mean() < 0.5
    assert np.abs(found - limits(np.diag(np.diag(cov)))).mean() > 1


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("options", REQUESTS)
def test_answers_agree_with_the_intervals(areas, transform, options):
    estimates = model_of(areas, transform=transform).fit("amrl").get_prediction(**FAST, **options)
    lower, upper = estimates.intervals.lower, estimates.intervals.upper
    assert_allclose(estimates.prob_above(upper), 0.025)
    assert_allclose(estimates.prob_above(lower), 0.975)
    together = estimates.conf_int(simultaneous=True)
    assert (together.lower < lower).all() and (together.upper > upper).all()
    ranks, at_once = estimates.ranks(draws=200), estimates.ranks(simultaneous=True)
    assert (ranks["rank"] == estimates.estimate.rank(method="min")).all()
    assert (at_once.lower <= ranks.lower).all() and (at_once.upper >= ranks.upper).all()


def test_exceedance_is_normal_on_the_model_s_scale(areas):
    estimates = model_of(areas, transform="log").fit("amrl").get_prediction()
    low, high = np.log(estimates.intervals).to_numpy().T
    expected = stats.norm.sf(np.log(8), (low + high) / 2, (high - low) / 2 / stats.norm.isf(0.025))
    assert_allclose(estimates.prob_above(8), expected, atol=0.005)


def test_nothing_is_drawn_until_asked_and_then_always_the_same(results, areas, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(AreaPredictor, "replicates", None)
        estimates = results.get_prediction()
        estimates.prob_above(8)
        resampled = pickle.loads(pickle.dumps(estimates))
    shuffled = model_of(areas.sample(frac=1, random_state=0)).fit("amrl").get_prediction()
    assert_frame_equal(estimates.ranks(), shuffled.ranks().sort_index())
    assert_frame_equal(estimates.ranks(), pickle.loads(pickle.dumps(estimates)).ranks())
    with pytest.warns(sae.SAEWarning, match="taken as independent"):
        resampled.ranks()


def test_saved_estimates_give_the_same_answers(results, areas, tmp_path):
    survey = areas.dropna()
    for estimates in (
        results.get_prediction(size="size"),
        results.get_prediction(interval="bootstrap", **FAST),
        sae.survey.direct(survey, "y", area="region"),
    ):
        ranks = estimates.ranks()
        estimates.save(tmp_path / "estimates.sae")
        loaded = sae.load(tmp_path / "estimates.sae")
        assert_frame_equal(loaded.ranks(), ranks)
        assert_frame_equal(
            loaded.conf_int(simultaneous=True), estimates.conf_int(simultaneous=True)
        )
        assert_allclose(loaded.prob_above(8), estimates.prob_above(8))
        assert np.array_equal(loaded.population, estimates.population)


def test_bounds_and_known_areas(areas):
    rates = areas.assign(y=(areas.y - 5).clip(0) / 30, n=np.where(areas.index < 2, np.inf, 30))
    model = sae.FayHerriot("y ~ x1", rates, effective_n="n", area="area", transform="arcsine")
    for interval in ("normal", "bootstrap"):
        estimates = model.fit("amrl").get_prediction(interval=interval, **FAST)
        together = estimates.conf_int(simultaneous=True)
        assert together.lower.min() >= 0 and together.upper.max() <= 1
        assert_allclose(together.iloc[:2], np.tile(rates.y[:2], (2, 1)).T)
        assert estimates.prob_above(rates.y[0] - 1e-6).iloc[0] == 1
        assert estimates.prob_above(rates.y[0]).iloc[0] == 0
        with pytest.warns(sae.DataWarning, match="rates as shares"):
            assert not estimates.prob_above(20).any()


def test_ties_direction_and_gaps():
    estimates = table_of([1, 1, 5, 9, np.nan, 7], [0, 0, 1e-4, 1e-4, np.nan, np.nan])
    expected = [[1, 1, 3], [1, 1, 3], [3, 3, 4], [5, 4, 5], [0, 0, 0], [4, 1, 5]]
    assert estimates.ranks().fillna(0).to_numpy().tolist() == expected
    assert estimates.ranks(ascending=False).iloc[3].tolist() == [1, 1, 2]
    assert_allclose(estimates.prob_above(5), [0, 0, 0.5, 1, np.nan, np.nan])


def test_independent_estimates_get_sidak_s_intervals():
    upper = table_of(np.zeros(60), 1.0).conf_int(simultaneous=True).upper
    assert_allclose((1 - 2 * stats.norm.sf(upper)).prod(), 0.95)


def test_direct_ranks_count_the_clear_differences():
    estimate, error = np.array([0, 1, 3.0, 6]), np.ones(4)
    lower, upper = joint.ranks_by_pairs(estimate, estimate - 1.96 * error, estimate + 1.96 * error)
    assert (lower.tolist(), upper.tolist()) == ([1, 1, 2, 4], [2, 3, 3, 4])


def test_each_date_and_indicator_is_ranked_apart():
    names = ["area", "year", "indicator"]
    index = pd.MultiIndex.from_product([list("abc"), [2020, 2021], ["mean", "gap"]], names=names)
    values = np.random.default_rng(0).permutation(12)
    estimates = table_of(values, 1e-6, index, settings={"time": "year"})
    expected = pd.Series(values, index).groupby(names[1:]).rank()
    assert estimates.ranks().eq(expected, axis=0).all(axis=None)
    above = estimates.prob_above({"gap": 5.5})
    assert above["mean"].isna().all() and above["gap"].equals(1.0 * (estimates.estimate.gap > 5.5))
    assert_allclose(estimates.prob_above(estimates.estimate.iloc[::-1, ::-1]), 0.5)
    with pytest.raises(ValueError, match="'gini'"):
        estimates.prob_above({"gap": 1, "gini": 1})


def test_refusals(results):
    with pytest.raises(ValueError, match="without mspe=None"):
        results.get_prediction(mspe=None).ranks()
    with pytest.raises(ValueError, match="'a001'"):
        results.get_prediction().prob_above({"a000": 1})
    with pytest.raises(ValueError, match="missing value"):
        results.get_prediction().prob_above(np.nan)


def test_populations_stay_with_the_estimates(results, areas):
    plain, sized = results.get_prediction(), results.get_prediction(size="size")
    assert plain.population is None and results.get_prediction(by="all", size=1).population is None
    assert_allclose(sized.population, areas["size"])
    assert_frame_equal(sized.summary_frame(), plain.summary_frame())
    regions = results.get_prediction(by="region", size="size")
    assert_allclose(regions.population, areas.groupby("region")["size"].sum())
    assert studies.nested_error(np.random.default_rng(0), mspe=None)[0].population.min() == 200


def test_ranks_after_selection(areas):
    estimates = sae.selection.select(model_of(areas)).get_prediction()
    assert (estimates.ranks()["rank"] == estimates.estimate.rank(method="min")).all()
    assert estimates.joint_errors is not None


@pytest.mark.parametrize(
    ("case", "samples"),
    [
        (studies.fay_herriot, 30),
        (studies.nested_error, 15),
        (studies.spree, 8),
        (studies.direct, 30),
    ],
)
def test_coverage(case, samples):
    found = studies.study(case, samples, draws=400)
    assert found["rank"] > 0.92 and found["span"] < 0.9
    assert found["all values"] >= 0.8 and found["all ranks"] >= 0.95
    if case is not studies.direct:
        assert abs(found["expected above"] - found["truly above"]) < 0.05
