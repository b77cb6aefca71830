"""Trimming, smoothing, the area table and the baselines."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import saemodels as sae
from saemodels import survey
from tests.studies.survey_common import DESIGN


@given(
    st.integers(0, 999),
    st.sampled_from(["proportional", "equal"]),
    st.sampled_from([0, 0.5, 0.99, 1]),
    st.sampled_from([1, 1.01, 2, 50]),
    st.sampled_from([1e-8, 1, 1e8]),
)
def test_trimming_keeps_totals_and_bounds(seed, method, low, high, scale):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"w": scale * rng.lognormal(size=60), "g": rng.integers(9, size=60)})
    groups = data.groupby("g")["w"]
    lower, upper = low * groups.mean(), high * groups.mean()
    options = {"by": "g", "lower": lower, "upper": upper[::-1], "method": method}
    found = survey.trim_weights(data, "w", **options)
    new = found.weights.groupby(data["g"])
    assert_allclose(new.sum(), groups.sum(), rtol=1e-11)
    assert ((new.min() >= lower * (1 - 1e-11)) & (new.max() <= upper * (1 + 1e-11))).all()
    assert found.table["trimmed"].sum() == (data["w"] > data["g"].map(upper)).sum()
    once = survey.trim_weights(data, "w", strict=False, **options).weights
    assert_allclose(once.groupby(data["g"]).sum(), groups.sum(), rtol=1e-11)


def test_trimming_by_hand():
    data = pd.DataFrame({"w": [1, 2, 0, 5, 12]}, index=list("aabbc"))
    found = survey.trim_weights(data, "w", upper=7)
    assert_allclose(found.weights, [2, 4, 0, 7, 7])
    assert found.weights.index.equals(data.index)
    assert_allclose(found.table[["trimmed", "share_moved"]], [[1, 5 / 20]])
    assert (survey.trim_weights(data, "w", upper=12).weights == data["w"]).all()


def test_the_chosen_cutoff_minimises_the_estimated_mse(households):
    design = {"strata": "stratum", "clusters": "cluster"}
    by = ["region", "zone"]
    found = survey.trim_weights(households, "weight", by=by, column="poor", **design).table
    group = households.groupby(by, observed=True).ngroup()

    def rmse(cutoff):
        weights = survey.trim_weights(households, "weight", by=by, upper=cutoff).weights
        mean = survey.direct(households, "poor", area=group, weights=weights, **design)
        return np.sqrt(mean.mspe + (mean.estimate - found["estimate_before"].to_numpy()) ** 2)

    others = [rmse(found["max"] * (found["mean"] / found["max"]) ** (k / 24)) for k in range(24)]
    assert_allclose(found["rmse_after"], np.min(others, axis=0))
    assert_allclose(found["rmse_after"], rmse(found["cutoff"]))


def test_weights_that_matter_are_trimmed_less():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"w": rng.lognormal(size=3000), "noise": rng.normal(size=3000)})
    idle, telling = (
        survey.trim_weights(data, "w", column=c).table for c in ("noise", np.log(data.w))
    )
    assert telling["share_moved"].item() < 0.02 < idle["share_moved"].item()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs the variable"),
        ({"upper": 2}, "total cannot be kept"),
        ({"upper": {"a": 9}, "by": "g"}, "no entry for 'b'"),
        ({"upper": "best"}, "Choose from 'mse'"),
    ],
)
def test_impossible_trimming(options, message):
    with pytest.raises(ValueError, match=message):
        survey.trim_weights({"w": [1, 2, 9], "g": list("aab")}, "w", **options)


def test_area_table_matches_labels_and_marks_unsampled_areas(households, country):
    found = survey.direct(households, "income", area="area", indicators=["mean", "gini"], **DESIGN)
    areas = country.areas.reset_index().assign(area=lambda d: d["area"].map("{:03}".format))[::-1]
    table = survey.area_table(found, areas, indicator="gini")
    assert_allclose(table["direct"], found.estimate["gini"].reindex(country.areas.index[::-1]))
    assert table["effective_n"].isna().sum() == 4
    with pytest.raises(ValueError, match="Choose from 'mean', 'gini'"):
        survey.area_table(found, areas)
    with pytest.raises(ValueError, match="only numbers the rows"):
        survey.area_table(found, country.areas.reset_index(drop=True), indicator="mean")
    with pytest.raises(ValueError, match="already has"):
        survey.area_table(found, table, indicator="mean")
    with pytest.warns(sae.DataWarning, match="areas lacks"):
        survey.area_table(found, areas[10:], indicator="mean")


@pytest.mark.parametrize("scale", [1e-16, 1, 1e16])
def test_smoothing_is_a_gamma_regression_that_fills_gaps(scale):
    milk = sae.datasets.load_milk()
    exog = sm.add_constant(np.log(milk["n"]))
    gamma = sm.families.Gamma(sm.families.links.Log())
    fit = sm.GLM(milk["variance"][3:], exog[3:], gamma, var_weights=milk["n"][3:]).fit(tol=1e-12)
    milk.loc[:2, "variance"] = [np.nan, np.nan, 0]
    milk["n"], milk["variance"] = milk["n"].mask(milk.index == 0), milk["variance"] * scale

    def own_log(x):
        return np.log(x)

    found = survey.smooth_variances("variance ~ own_log(n)", milk, weights="n")
    assert np.isnan(found[0])
    assert_allclose(found[1:] / scale, fit.predict(exog)[1:], rtol=1e-5)
    assert_allclose(found.attrs["params"]["own_log(n)"], fit.params["n"], rtol=1e-5)


def test_smoothing_refuses_what_it_cannot_fit():
    milk = sae.datasets.load_milk()
    with pytest.raises(ValueError, match="logarithm itself"):
        survey.smooth_variances("np.log(variance) ~ n", milk)
    with pytest.raises(ValueError, match="negative"):
        survey.smooth_variances("variance ~ n", milk.assign(variance=-1))
    with pytest.raises(ValueError, match="0 areas with a variance"):
        survey.smooth_variances("variance ~ n", milk.assign(variance=0))


def test_baselines_match_by_label_and_meet_their_limits(households, country):
    counts = pd.crosstab(country.census["area"], country.census["zone"])
    options = DESIGN | {"area": "area", "weights": "weight"}
    own = survey.direct(households, "income", **options).estimate
    means = survey.direct(households, "income", **options | {"area": "zone"}).estimate
    options |= {"poststrata": "zone", "population": counts.iloc[::-1, ::-1]}
    found = survey.synthetic(households, "income", **options)
    assert_allclose(found.estimate.sort_index(), counts.values @ means / counts.sum(axis=1))
    near = survey.composite(households, "income", delta=1e-3, **options).estimate
    assert_allclose(near[own.index], own)
    assert_allclose(survey.composite(households, "income", delta=1e9, **options).mspe, found.mspe)
    for change, message in [
        ({"weights": None, "fpc": None}, "count the same units"),
        ({"population": counts.assign(camp=1)}, "no row in the post-strata 'camp'"),
        ({"population": counts[["urban"]]}, "no entry for 'rural'"),
        ({"population": -counts}, "negative counts"),
    ]:
        with pytest.raises(ValueError, match=message):
            survey.composite(households, "income", **options | change)
