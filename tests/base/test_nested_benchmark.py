import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from tests.area.helpers import make_areas, model_of
from tests.studies.ranks import nested_error

LEVELS = ["all", "region", "province"]


@pytest.fixture(scope="module")
def areas():
    areas = make_areas(36)
    weights = areas["size"] * np.random.default_rng(1).uniform(0.3, 3, 36)
    province = areas.region + (areas.index % 4).astype(str)
    return areas.assign(province=province, all="all", w=weights, side=areas.index % 2)


@pytest.fixture(scope="module")
def results(areas):
    return model_of(areas).fit("amrl")


def means(values, areas, by, weights="size"):
    weights, groups = areas[weights], areas[by]
    return (weights * np.asarray(values)).groupby(groups).sum() / weights.groupby(groups).sum()


def benchmarked(results, *targets, **options):
    step = sae.Benchmark(*targets, size="size", **options)
    return results.get_prediction(steps=step, mspe=None)


@pytest.mark.parametrize("method", ["ratio", "difference", "mspe"])
@pytest.mark.parametrize("left_out", [([], []), (["west"], ["north1", "west0", "west2"])])
def test_the_dense_formula(results, areas, method, left_out):
    targets = [means(areas.truth, areas, level) for level in LEVELS]
    targets = [targets[0], targets[1].drop(left_out[0]), targets[2].drop(left_out[1])]
    rows = np.array(
        [
            areas["size"] * (areas[level] == group)
            for level, target in zip(LEVELS, targets, strict=True)
            for group in target.index
        ]
    )
    rows, eblup = rows / rows.sum(axis=1, keepdims=True), results.predict().to_numpy()
    along = {"ratio": eblup, "difference": 1, "mspe": results.mspe().to_numpy()}[method]
    omega = np.diag(along / areas["size"])
    gap = np.concatenate(targets) - rows @ eblup
    expected = eblup + omega @ rows.T @ np.linalg.pinv(rows @ omega @ rows.T, 1e-10) @ gap
    for order in (1, -1):
        found = benchmarked(results, targets[::order], method=method)
        assert_allclose(found.estimate, expected)
    assert_allclose(found.adjustments[0].loc["province", "target"], targets[2])


def test_contradictions_are_refused_or_reconciled(results, areas, tmp_path):
    regions, provinces = (means(areas.truth, areas, level) for level in LEVELS[1:])
    provinces["south1"] += 1
    with pytest.raises(ValueError, match=r"contradict each other in \('region', 'south'\):"):
        benchmarked(results, [regions, provinces])
    found = benchmarked(results, [regions, provinces], reconcile=True)
    assert_allclose(means(found.estimate, areas, "region"), regions)
    factors = means(found.estimate, areas, "province") / provinces
    assert_allclose(factors.filter(like="south"), factors["south0"])
    assert_allclose(factors.filter(like="north"), 1)
    found.save(tmp_path / "estimates.sae")
    assert sae.load(tmp_path / "estimates.sae").adjustments[0].equals(found.adjustments[0])
    with pytest.raises(ValueError, match=r"\('all', 'all'\).*remaining areas"):
        benchmarked(results, [1.0, regions.drop("west")], bounds=(0, 20))


@pytest.mark.parametrize("total", [False, True])
def test_rounded_targets_agree_well_enough(results, areas, total):
    units = [areas.groupby(level)["size"].sum() if total else 1 for level in LEVELS]
    exact = [means(areas.truth, areas, k) * n for k, n in zip(LEVELS, units, strict=True)]
    targets = [target.round(0 if total else 2) for target in exact]
    found = benchmarked(results, targets, total=total)
    assert_allclose(means(found.estimate, areas, "all") * units[0], targets[0])
    assert_allclose(means(found.estimate, areas, "province") * units[2], targets[2], rtol=2e-3)


def test_the_survey_s_own_targets_give_way(areas):
    areas = areas.assign(y=areas.y.where(areas.province != "west0"))
    found = benchmarked(model_of(areas).fit("amrl"), [8.5, None, None], by=LEVELS)
    assert_allclose(means(found.estimate, areas, "all"), 8.5)
    direct = means(areas.y, areas, "province")
    factors = (means(found.estimate, areas, "province") / direct).filter(like="north")
    assert_allclose(factors, factors.iloc[0])
    assert_allclose(means(found.estimate, areas, "province").filter(like="west")[1:], direct[-3:])


def test_replicates_repeat_each_level_s_estimator(results, areas):
    class Check(sae.Step):
        def apply(self, estimate, context):
            if context.truth is not None:
                for published, truth, direct in zip(
                    estimate, context.truth, context.direct, strict=True
                ):
                    assert_allclose(means(published, areas, "all"), means(truth, areas, "all"))
                    wanted = means(direct, areas, "region", "w")[:2]
                    assert_allclose(means(published, areas, "region")[:2], wanted)
                seen.append(len(estimate))
            return estimate

    seen, regions = [], means(areas.y, areas, "region", "w")[:2]
    step = sae.Benchmark([8.2, regions], size="size", target_error=["none", "survey"])
    results.mspe(steps=[step, Check()], reps=5, rng=0)
    assert seen == [5]


def test_enumerated_groups_count_with_their_known_values(areas):
    known = areas.province == "north0"
    results = model_of(areas.assign(known=known), enumerated="known").fit("amrl")
    regions, provinces = (means(areas.truth, areas, level) for level in LEVELS[1:])
    with pytest.warns(sae.SAEWarning, match="'north0' were enumerated"):
        found = benchmarked(results, [regions, provinces], reconcile=True)
    assert_allclose(found.estimate[known.to_numpy()], areas.y[known])
    assert_allclose(means(found.estimate, areas, "region"), regions)


def test_several_indicators():

    halves = pd.Series(np.arange(40) // 20, name="half").rename_axis("area")
    national = pd.DataFrame({"mean": [22.0], "headcount": [0.2]}, ["all"])
    step = sae.Benchmark([national, pd.DataFrame({"headcount": [0.25]})], by=["all", halves])
    found = nested_error(np.random.default_rng(0), steps=step, mspe=None)[0]
    assert_allclose(found.estimate.mean(), [22, 0.2])
    assert_allclose(found.estimate.headcount[:20].mean(), 0.25)
    assert found.adjustments[0].loc[("half", 0, "headcount"), "target"] == 0.25


def test_refusals(results, areas):
    with pytest.raises(ValueError, match="not nested: 'north', 'south', 'west' of region"):
        benchmarked(results, [None, None], by=["region", "side"])
    with pytest.raises(ValueError, match="one entry for each level"):
        sae.Benchmark([7.0, 8.0, 9.0], by="region")
    with pytest.raises(ValueError, match="no area belongs to: 'east'"):
        benchmarked(results, [8.0, {"east": 8.0}], by=["all", "region"])
    for by in (None, ["all", "all"]):
        with pytest.raises(ValueError, match="same groups"):
            benchmarked(results, [7.0, 8.0], by=by)
