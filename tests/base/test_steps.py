import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from tests.area.helpers import make_areas, model_of

GROUPS = {"by": "region", "size": "size"}


@pytest.fixture(scope="module")
def areas():
    return make_areas(unsampled=4)


@pytest.fixture(scope="module")
def results(areas):
    return model_of(areas).fit("amrl")


def regional(values, areas):
    weights = areas["size"].where(~np.isnan(np.asarray(values)))
    return (weights * np.asarray(values)).groupby(areas.region).sum() / weights.groupby(
        areas.region
    ).sum()


def test_limited_translation(results, areas):
    estimates = results.get_prediction(steps=[sae.LimitedTranslation(0.5)], mspe=None)
    reach = 0.5 * np.sqrt(areas["var"])
    expected = results.predict().reset_index(drop=True).clip(areas.y - reach, areas.y + reach)
    assert_allclose(estimates.estimate, expected)
    assert len(estimates.adjustments[0]) == (expected.to_numpy() != results.predict()).sum() > 0


def test_limited_translation_works_on_the_model_s_scale(areas):
    results = model_of(areas, transform="log").fit()
    reach = 0.3 * np.sqrt(results.sigma2_e)
    direct = np.log(areas.set_index("area").y.dropna())
    found = results.predict(steps=[sae.LimitedTranslation(0.3)], backtransform="naive")
    assert_allclose(found[:36], np.exp(results.eblup[:36].clip(direct - reach, direct + reach)))


def test_winsorize(results):
    plain = results.predict()
    assert_allclose(
        results.predict(steps=sae.Winsorize(0.1, 0.8)), plain.clip(*plain.quantile([0.1, 0.8]))
    )


def test_own_values_for_unsampled_areas_pay_for_their_distance(results):
    own = results.predict()[-4:] + np.array([0, 1, 2, 3])
    options = {"mspe": "bootstrap", "reps": 20_000, "rng": 0}
    filled = results.get_prediction(steps=[sae.FillUnsampled(own)], **options)
    assert_allclose(filled.estimate, [*results.predict()[:-4], *own])
    assert_allclose(
        filled.mspe[-4:],
        results.get_prediction(**options).mspe[-4:] + np.array([0, 1, 4, 9]),
        rtol=0.03,
    )
    with pytest.raises(ValueError, match="no value.*'a036'"):
        results.predict(steps=[sae.FillUnsampled(own[1:])])


@pytest.mark.parametrize("method", ["ratio", "difference", "mspe"])
def test_benchmarks_are_met_with_unsampled_areas(results, areas, method):
    targets = pd.Series({"West ": 8.5, "north": 7.0, "south": 9.0})
    estimates = results.get_prediction(
        steps=[sae.Benchmark(targets, method=method, **GROUPS)], mspe=None
    )
    assert_allclose(regional(estimates.estimate, areas), [7, 9, 8.5], rtol=1e-12)
    factor, plain = estimates.adjustments[0].factor[areas.region].to_numpy(), results.predict()
    expected = {
        "ratio": plain * factor,
        "difference": plain + factor,
        "mspe": plain + factor * results.mspe(),
    }
    assert_allclose(estimates.estimate, expected[method])


def test_benchmarking_to_totals_or_to_the_survey(results, areas):
    own = results.predict(steps=[sae.Benchmark(**GROUPS)])
    assert_allclose(regional(own, areas), regional(areas.y, areas))
    totals = regional(areas.y, areas) * areas.groupby("region")["size"].sum()
    by_area = areas.set_index("area").sample(frac=1, random_state=0)
    for groups in (
        GROUPS,
        {"by": by_area.region, "size": by_area["size"]},
        {"by": areas.region, "size": areas["size"]},
    ):
        assert_allclose(results.predict(steps=[sae.Benchmark(totals, total=True, **groups)]), own)


@pytest.mark.parametrize(
    ("method", "target"), [("ratio", 0.97), ("difference", 0.08), ("mspe", 0.95)]
)
def test_benchmarked_rates_stay_rates(areas, method, target):
    results = model_of(areas.assign(y=areas.y / 15, var=areas["var"] / 225)).fit()
    estimates = results.get_prediction(
        steps=[sae.Benchmark(target, size="size", method=method, target_error="none")],
        reps=20,
        rng=0,
    )
    assert estimates.estimate.between(0, 1).all() and estimates.adjustments[0].at_bound.iloc[0] > 0
    assert np.average(estimates.estimate, weights=areas["size"]) == pytest.approx(target, rel=1e-12)


def test_a_region_s_mspe_is_that_of_its_target(results, areas):
    targets = regional(areas.y, areas)

    def mspe(error):
        return results.mspe(
            steps=[sae.Benchmark(targets, target_error=error, **GROUPS)], reps=5000, rng=0, **GROUPS
        )

    assert_allclose(mspe("none"), 0, atol=1e-20)
    assert_allclose(mspe(0.25), 0.25, rtol=0.07)
    weights = areas["size"] / areas.groupby("region")["size"].transform("sum")
    sampled = areas["size"].where(areas.y.notna(), 0)
    sampled /= sampled.groupby(areas.region).transform("sum")
    bias = (
        ((sampled - weights) * (results.model.area_exog @ results.params))
        .groupby(areas.region)
        .sum()
    )
    variance = sampled**2 * areas["var"].fillna(0) + (sampled - weights) ** 2 * results.sigma2_u
    assert_allclose(mspe("survey"), bias**2 + variance.groupby(areas.region).sum(), rtol=0.07)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": {"north": 1, "south": 1}, **GROUPS}, "no entry for 'west'"),
        (
            {"targets": {"north": 1, "south": 1, "west": 1, "sea": 1}, **GROUPS},
            "no area belongs to: 'sea'",
        ),
        ({"targets": 5.0, **GROUPS}, "Series indexed by the groups"),
        ({"by": "region"}, "population sizes"),
        ({"by": "region", "size": "var"}, "missing or negative for areas 'a036'"),
        ({"by": "area", "size": "size"}, "survey has no area of 'a036'"),
        ({"targets": 30, "size": 1, "bounds": (0, 20)}, "outside"),
    ],
)
def test_bad_benchmarks(results, options, message):
    with pytest.raises(ValueError, match=message):
        results.predict(steps=[sae.Benchmark(**options)])


def test_own_steps_run_in_every_replicate(results):
    class Shift(sae.Step):
        def apply(self, estimate, context):
            return estimate + 2 * (context.values("region") == "west").to_numpy()

    def shift(estimate):
        return (estimate + 2 * (np.arange(40) % 3 == 2))[::-1]

    first, second = (
        results.get_prediction(steps=[s], reps=400, rng=0).summary_frame() for s in (Shift(), shift)
    )
    assert_frame_equal(first, second)
    assert (first.mspe > 3.5).tolist() == [i % 3 == 2 for i in range(40)]
    with pytest.raises(ValueError, match="left no number for 'a000'"):
        results.predict(steps=[lambda estimate: estimate[1:]])
    with pytest.raises(TypeError, match="not a step"):
        results.predict(steps=[sae.LimitedTranslation])


def test_intervals_from_before_the_steps_flag_what_falls_outside(results):
    options = {"interval": "bootstrap", "reps": 200, "rng": 0}
    table = results.get_prediction(
        steps=[lambda e: e + 1.5], repeat_steps=False, **options
    ).summary_frame()
    assert_frame_equal(table[["lower", "upper"]], results.get_prediction(**options).intervals)
    assert (table.outside == (table.estimate > table.upper)).all() and 0 < table.outside.sum() < 40


def test_a_group_s_mspe_counts_the_covariances(areas):
    results = model_of(areas).fit(sigma2_u=1.0)
    model, sampled = results.model, results.model.in_sample
    precision = np.diag(1 / (1 + model.sampling_var))
    to_params = np.linalg.solve(model.exog.T @ precision @ model.exog, model.exog.T @ precision)
    select = np.eye(40)[sampled]
    linear = model.area_exog @ to_params + select.T @ precision @ (
        np.eye(36) - model.exog @ to_params
    )
    from_effects = linear @ select - np.eye(40)
    covariance = from_effects @ from_effects.T + linear @ np.diag(model.sampling_var) @ linear.T
    weights = pd.get_dummies(areas.region).to_numpy(float).T * areas["size"].to_numpy()
    weights /= weights.sum(axis=1, keepdims=True)
    table = results.get_prediction(**GROUPS).summary_frame()
    assert_allclose(table.estimate, weights @ results.predict())
    assert_allclose(table.mspe, np.diag(weights @ covariance @ weights.T))
    assert_allclose(table.direct, regional(areas.y, areas))
    assert_allclose(results.mspe("bootstrap", reps=20_000, rng=0, **GROUPS), table.mspe, rtol=0.04)


def test_reliability_and_the_table_of_cvs(results, areas):
    estimates = results.get_prediction()
    table, cvs = estimates.summary_frame(max_cv=0.1), estimates.cv_table(max_cv=0.1)
    assert (table.reliable == (np.sqrt(table.mspe) / table.estimate <= 0.1)).all()
    assert cvs.areas.tolist() == [36, 40] and cvs.reliable["model"] == table.reliable.sum()
    assert cvs["median"]["direct"] == pytest.approx((np.sqrt(areas["var"]) / areas.y).median())
    with pytest.raises(ValueError, match="0.2 for a CV of 20%"):
        estimates.summary_frame(max_cv=20)


def test_row_numbers_are_never_taken_for_area_codes(areas):
    coded = areas.assign(area=np.arange(1, 41))
    results = model_of(coded).fit()
    assert_allclose(
        results.predict(steps=[sae.FillUnsampled(coded.truth + 0)])[-4:], coded.truth[-4:]
    )
    shuffled = coded.sample(frac=1, random_state=0).set_axis(range(1, 41))
    results = model_of(shuffled).fit()
    assert_allclose(results.predict(by=shuffled.region, size="size"), results.predict(**GROUPS))
    with pytest.raises(ValueError, match="fits both"):
        results.predict(by="region", size=1000 * shuffled["size"])


def test_benchmarking_a_part_says_so(results, areas):
    with pytest.warns(sae.SAEWarning, match="exog leaves out"):
        results.predict(areas[:9], steps=[sae.Benchmark(**GROUPS)])
    with pytest.raises(ValueError, match="no entry for 'west'"):
        results.predict(
            by="region", size=1, steps=[sae.Benchmark({"sea": 8.0}, by=["west"] * 40, size=1)]
        )


def test_guessed_bounds_that_bind_are_pointed_out(areas):
    small = areas.assign(
        y=areas.y / 15, var=areas["var"] / 225, x1=areas.x1.where(areas.index < 39, 20)
    )
    with pytest.warns(sae.SAEWarning, match="took the values for rates"):
        model_of(small).fit().predict(steps=[sae.Benchmark(size="size")])


@pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")
def test_default_intervals_after_steps_cover_with_a_small_variance():
    covered = []
    for seed in range(150):
        areas = make_areas(45, 5, sigma2_u=0.25, rng=seed)
        ends = model_of(areas).fit().intervals(steps=[sae.Benchmark(size=1)], reps=79, rng=seed)
        covered.append(areas.truth.between(*ends.to_numpy().T))
    assert 0.935 < np.mean(covered) < 0.985


def test_a_mapping_is_always_by_area(areas):
    coded = areas.assign(area=np.arange(1, 41))
    results, sizes = model_of(coded[5:]).fit(), dict(zip(coded.area, coded["size"], strict=True))
    assert_allclose(results.predict(by="region", size=sizes), results.predict(**GROUPS))
    del sizes[40]
    with pytest.raises(ValueError, match="no entry for 40"):
        results.predict(by="region", size=sizes)
    with pytest.raises(ValueError, match="fits both"):
        results.predict(by="region", size=pd.Series(sizes))
