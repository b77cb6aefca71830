"""Replicate weights as offices publish them, against their formulas written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from saemodels.survey import ReplicateWeights, direct, replicate_weights

DRAWN = np.array([2, 3, 5, 2, 4])
STRATUM = np.repeat(range(5), DRAWN)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    cluster = np.repeat(range(16), 25)
    rows = pd.DataFrame({"cluster": cluster, "h": STRATUM[cluster], "w": rng.uniform(20, 90, 400)})
    rows["size"] = rng.choice([1, 2, 3], 400, p=[0.7, 0.2, 0.1])
    return rows.assign(y=rng.normal(size=400) + rng.normal(size=16)[cluster] - rows["size"])


def formula(y, weights, table, scale):
    moves = np.asarray(y) @ table / table.sum(axis=0) - np.average(y, weights=weights)
    return np.sum(scale * moves**2)


def variance(data, table, *, design=None, **options):
    design = {"weights": "w"} | (design or {})
    return direct(data, "y", replicates=ReplicateWeights(table, **options), **design).mspe.item()


def halves(data, reps=80):
    return np.random.default_rng(1).choice([0.5, 1.5], (400, reps)) * data[["w"]].to_numpy()


def jkn(data):
    raised = np.where(data[["h"]].to_numpy() == STRATUM, (DRAWN / (DRAWN - 1))[STRATUM], 1)
    return raised * (data[["cluster"]].to_numpy() != np.arange(16)) * data[["w"]].to_numpy()


def test_negative_weights_multipliers_and_scales(data):
    table = halves(data)
    table[[3, 90], [5, 7]] = -4, -11
    right = formula(data.y, data.w, table, 4 / 80)
    assert_allclose(variance(data, table, method="sdr"), right)
    factors = table / data[["w"]].to_numpy()
    assert_allclose(variance(data, factors, method="sdr", multipliers=True), right)
    with pytest.raises(ValueError, match="multipliers=True"):
        variance(data, factors, method="sdr")
    scale = np.linspace(0, 1, 80)
    assert_allclose(variance(data, table, scale=scale), formula(data.y, data.w, table, scale))


def test_stratified_jackknife(data):
    table, scale = jkn(data), (1 - 1 / DRAWN)[STRATUM]
    assert_allclose(variance(data, table, method="JKn"), formula(data.y, data.w, table, scale))
    with pytest.warns(sae.DataWarning, match='method="jkn"'):
        variance(data, table, method="jackknife")
    calibrated = table * data.w.sum() / table.sum(axis=0)
    right = formula(data.y, data.w, calibrated, scale)
    assert_allclose(variance(data, calibrated, method="jkn", strata=STRATUM), right)
    assert_allclose(variance(data, calibrated, method="jkn", design={"strata": "h"}), right)
    with pytest.raises(ValueError, match="stratum of each replicate"):
        variance(data, calibrated, method="jkn")


def test_paired_jackknife_is_exact_for_totals(data):
    zone, sign = data[["cluster"]].to_numpy() // 2, data[["cluster"]].to_numpy() % 2 * 2 - 1
    table = (1 + sign * (zone == np.arange(8))) * data[["w"]].to_numpy()
    options = {"weights": "w", "total": True}
    found = direct(data, "y", replicates=ReplicateWeights(table, method="jk2"), **options)
    right = direct(data, "y", strata=zone[:, 0], clusters="cluster", **options)
    assert_allclose(found.mspe, right.mspe)
    with pytest.raises(ValueError, match='method="jk2"'):
        variance(data, table, method="jkn")


@pytest.mark.parametrize("change", ["size", "size > 1", "1 + (size > 2)", "size / size.mean()"])
@pytest.mark.parametrize("make", [halves, jkn])
def test_replicates_of_other_weights(data, make, change):
    table, factor = make(data), data.eval(change, engine="python").to_numpy(dtype=float)
    design = {"weights": data.w * factor}
    right = formula(data.y, data.w * factor, table * factor[:, None], 0.1)
    assert_allclose(variance(data, table, scale=0.1, weights="w", design=design), right)
    with pytest.warns(sae.DataWarning, match="belong to the column 'w'"):
        assert_allclose(variance(data, table, scale=0.1, design=design), right)
    # A slight mismatch in few replicates is a warning, which the suite turns into an error.
    with pytest.raises((ValueError, sae.DataWarning), match="weights that they were made from"):
        variance(data.drop(columns="w"), table, scale=0.1, design=design)


def test_our_replicates_follow_other_weights(data):
    design = {"strata": "h", "clusters": "cluster"}
    made = replicate_weights(data, weights="w", method="jackknife", **design)
    options = {"weights": data.w * data["size"], "total": True}
    assert_allclose(
        direct(data, "y", replicates=made, **options).mspe,
        direct(data, "y", **design, **options).mspe,
    )


@pytest.mark.parametrize("reps", [4, 20, 200])
def test_true_bootstrap_weights_raise_no_alarm(data, reps):
    for seed in range(15):
        made = replicate_weights(data, weights="w", clusters="h", reps=reps, rng=seed)
        table = made.columns.to_numpy()
        assert_allclose(
            variance(data, table, method="bootstrap"), formula(data.y, data.w, table, 1 / reps)
        )


def test_bad_requests(data):
    with pytest.raises(ValueError, match="include the full-sample weights"):
        variance(data.assign(w1=data.w, w2=data.w), ["w", "w1", "w2"], method="sdr")
    with pytest.raises(ValueError, match="limit"):
        replicate_weights(data, reps=10**8)
