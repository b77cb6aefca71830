"""Direct estimates against formulas written out, enumeration and other libraries."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import saemodels as sae
from saemodels.survey import ReplicateWeights, direct, replicate_weights
from saemodels.unit import IncomeBands, ShareOfMedian
from tests.studies.survey_common import DESIGN

WITH_REPLACEMENT = {"weights": "person_weight", "strata": "stratum", "clusters": "cluster"}
SHOWN = ["estimate", "mspe", "lower", "upper", "deff", "effective_n"]


def frame(*args, **options):
    return direct(*args, **options).summary_frame()


def test_variance_is_the_cluster_robust_one_of_statsmodels(households):
    dummies = pd.get_dummies(households["zone"], dtype=float)
    fit = sm.WLS(households["income"], dummies, households["weight"]).fit(
        cov_type="cluster", cov_kwds={"groups": households["cluster"], "use_correction": False}
    )
    found = direct(households, "income", area="zone", weights="weight", clusters="cluster")
    clusters = households["cluster"].nunique()
    assert_allclose(found.estimate, fit.params)
    assert_allclose(found.mspe, fit.bse**2 * clusters / (clusters - 1))


def test_three_stage_variance_of_a_total_is_unbiased_over_all_samples():
    y = np.random.default_rng(0).normal(5, 2, (3, 1, 3))
    pairs = list(itertools.combinations(range(3), 2))
    found = []
    for drawn, *within in itertools.product(pairs, pairs, pairs):
        cells = itertools.product(drawn, [0])
        rows = [(a, b, y[a, b, c]) for (a, b), cs in zip(cells, within, strict=True) for c in cs]
        data = pd.DataFrame(rows, columns=["a", "b", "y"]).assign(A=3, B=1, C=3)
        total = direct(data, "y", clusters=["a", "b"], fpc=["A", "B", "C"], total=True)
        found.append((total.estimate["all"], total.mspe["all"]))
    estimates, variances = np.transpose(found)
    assert_allclose([estimates.mean(), variances.mean()], [y.sum(), estimates.var()])


def test_inflation_removes_the_bias_for_independent_rows():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"area": rng.integers(3, size=24), "w": rng.uniform(1, 5, 24)})
    options = {"area": "area", "weights": "w", "clusters": np.arange(24) // 2}
    # The expectation of a quadratic form in independent unit variables is its trace.
    tables = [frame(data, y, strata=np.arange(24) // 8, **options) for y in np.eye(24)]
    expected = sum(t["raw_variance"] * t["inflation"] for t in tables)
    assert_allclose(expected, sum(t["estimate"] ** 2 for t in tables))


def test_simple_random_samples_get_the_textbook_intervals():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"area": np.repeat([1, 2], [7, 30]), "y": rng.normal(size=37)})
    means = frame(data, "y", area="area", alpha=0.1)
    rates = frame(data, data["y"] > 0, area="area", strata="area")
    for area, y in data.groupby("area")["y"]:
        ends = stats.t.interval(0.9, len(y) - 1, y.mean(), y.sem())
        assert_allclose(means.loc[area, ["lower", "upper"]].tolist(), ends)
        n, p = len(y), (y > 0).mean()
        ends = proportion_confint((n - 1) * p, n - 1, method="beta")
        assert_allclose(rates.loc[area, ["lower", "upper"]].tolist(), ends)


def test_lines_by_household(households):
    options = {"area": "area", **DESIGN}
    names = ["headcount", "poverty_gap"]
    gap = np.maximum(0, 1 - households["income"] / households["poverty_line"])
    line = households["poverty_line"]
    for option in ("poverty_line", line[::-1], line.to_numpy()):
        found = direct(households, "income", indicators=names, poverty_line=option, **options)
        for name, column in zip(names, ("poor", gap), strict=True):
            assert_allclose(found.mspe[name], direct(households, column, **options).mspe)


def test_bands_totals_and_a_relative_line(households):
    bands = IncomeBands(["extreme_line", "poverty_line"])
    found = direct(households, "income", area="region", indicators=bands, total=True, **DESIGN)
    table = pd.crosstab(
        households.region, households.status, households.person_weight, aggfunc="sum"
    )
    assert_allclose(found.estimate, table)
    found = direct(households, "income", poverty_line=ShareOfMedian(0.5))
    assert_allclose(found.estimate, (households.income < households.income.median() / 2).mean())
    assert any("taken as fixed" in note for note in found.notes)


def test_a_ratio_to_household_size_is_a_mean_over_people(households):
    options = DESIGN | {"area": "area"}
    people = frame(households, "income", **options)
    top, options["weights"] = households["income"] * households["members"], "weight"
    found = frame(households, top, denominator="members", **options)
    assert_allclose(found[["estimate", "mspe"]], people[["estimate", "mspe"]])


def test_thin_areas_never_pass_on_a_variance_of_zero():
    data = pd.DataFrame(
        {
            "area": list("abbbccccdddddd"),
            "cluster": [1, 2, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7],
            "y": [1, 0, 1, 1, 0, 0, 0, 0, 1, 1, 0, 1, 0, 0],
        }
    )
    found = direct(data, "y", area="area", clusters="cluster")
    table = found.summary_frame(max_cv=0.9)
    assert list(table["flag"]) == ["one unit", "one cluster", "zero variance", ""]
    assert list(table["mspe"].isna()) == list(~table["reliable"]) == [True, True, True, False]
    assert table["effective_n"].between(0.5, table["n"]).all()
    assert (table["upper"] - table["lower"] > 0.5).all()
    assert len(found.notes) == 3
    constant = frame(data, data["y"] * 0 + 0.1, weights=np.linspace(1, 3, 14))
    assert constant["flag"].item() == "zero variance"


def test_an_enumerated_area_is_exact():
    data = pd.DataFrame({"area": [1, 1, 2, 2, 3], "y": [1.0, 2, 3, 5, 7], "N": [2, 2, 9, 9, 1]})
    table = frame(data, "y", area="area", strata="area", fpc="N")
    assert list(table["flag"]) == ["enumerated", "", "enumerated"]
    assert_allclose(table["mspe"], [0, 1 - 2 / 9, 0])


def test_a_certain_cluster_has_the_variance_of_its_second_stage():
    data = pd.DataFrame({"y": [1.0, 2, 4, 9], "cluster": 1, "clusters": 1, "rows": 10})
    table = frame(data, "y", clusters="cluster", fpc=["clusters", "rows"])
    assert_allclose(table[["mspe", "df", "sum_weights"]].iloc[0], [0.6 * data.y.var() / 4, 3, 10])


def test_lonely_strata():
    data = pd.DataFrame({"h": list("aaab"), "y": [1.0, 2, 3, 6]})
    with pytest.raises(ValueError, match=r"strata 'b'.*lonely="):
        direct(data, "y", strata="h")
    assert_allclose(direct(data, "y", strata="h", lonely="certainty").mspe, 3 / 16)
    assert_allclose(direct(data, "y", strata="h", lonely="center").mspe, (3 + 9) / 16)


def test_group_design_effect_is_that_of_the_region(households, country):
    regions = frame(households, "poor", area="region", **DESIGN)["deff"]
    table = frame(households, "poor", area="area", deff="group", deff_by="region", **DESIGN)
    assert_allclose(
        table["effective_n"], table["n"] / regions[country.areas.region[table.index]].values
    )


def test_pooled_design_effect_follows_each_areas_cluster_size():
    rng = np.random.default_rng(3)
    cluster = np.repeat(np.arange(6000), np.tile([2, 10], 3000))
    y = rng.normal(size=6000)[cluster] * 0.2**0.5 + rng.normal(size=len(cluster)) * 0.8**0.5
    data = pd.DataFrame({"y": y, "cluster": cluster, "area": cluster % 1500})
    found = frame(data, "y", area="area", clusters="cluster", deff="pooled")["deff"]
    assert_allclose(found[:2], [1 + 0.2 * 1, 1 + 0.2 * 9], rtol=0.06)


def test_dropped_rows_stay_in_the_design(households):
    lost = households["cluster"] % 3 == 0
    data = households.assign(income=households["income"].mask(lost))
    with pytest.warns(sae.DataWarning, match="Dropped"):
        found = direct(data, "income", missing="drop", **DESIGN)
    assert_allclose(found.mspe, direct(households, "income", area=lost, **DESIGN).mspe.iloc[0])


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([1e-8, 1e8]))
def test_order_labels_types_and_scale_change_nothing(country, seed, scale):
    data = country.survey[country.survey["area"] < 6]
    options = {"area": "area", "indicators": ["mean", "median", "gini"], **DESIGN}
    other = data.sample(frac=1, random_state=seed).assign(
        area=lambda d: "a" + d["area"].astype(str),
        income=lambda d: d["income"] * scale,
        cluster=lambda d: d.groupby("stratum")["cluster"].rank("dense"),
    )
    other = other.reset_index(drop=True).reindex(range(len(data) + 2)).convert_dtypes()
    found = frame(other.set_axis([0] * len(other)), "income", **options)[SHOWN]
    unit = np.where(found.index.get_level_values(1) == "gini", 1, scale)[:, None]
    assert_allclose(
        found / unit ** [1, 2, 1, 1, 0, 0], frame(data, "income", **options)[SHOWN], rtol=1e-7
    )


@pytest.mark.parametrize("values", [[0, 0, 0, 0, 0], [0, 0, 0, 0, 9], [-3, -1, 0, 2, 2], [4] * 5])
def test_degenerate_incomes_give_flags_and_no_numerical_warnings(values):
    data = pd.DataFrame({"y": [*values, 1], "area": [1] * 5 + [2]})
    names = ["mean", "poverty_gap", "gini", "theil", "quintile_share", "median", "quantile_90"]
    names += ["atkinson", "p90_p10"]
    table = frame(data, "y", area="area", indicators=names, poverty_line=1)
    assert ((table["mspe"] > 0) == (table["flag"] == "")).all()
    assert not ((table["lower"] > table["estimate"]) | (table["upper"] < table["estimate"])).any()


def test_jackknife_equals_linearisation_for_totals_and_recomputes_ratios(households):
    data = households[households["area"] < 8]
    replicates = replicate_weights(data, method="jackknife", **WITH_REPLACEMENT)
    options = {"area": "area", "weights": "person_weight", "replicates": replicates}
    assert_allclose(
        direct(data, "income", total=True, **options).mspe,
        direct(data, "income", area="area", total=True, **WITH_REPLACEMENT).mspe,
    )
    both = {"mean": "mean", "own": lambda y, w: np.average(y, weights=w)}
    found = direct(data, "income", indicators=both, **options).mspe
    assert_allclose(found["mean"], found["own"])
    assert_allclose(
        direct(data, "income", area="area", **WITH_REPLACEMENT).mspe, found["own"], rtol=0.25
    )


def test_bootstrap_agrees_with_linearisation(households):
    replicates = replicate_weights(households, reps=1000, rng=1, **WITH_REPLACEMENT)
    options = {"area": "region", "indicators": ["mean", "gini", "median"], **WITH_REPLACEMENT}
    found = direct(households, "income", replicates=replicates, **options)
    assert_allclose(found.mspe, direct(households, "income", **options).mspe, rtol=0.2)


@pytest.mark.parametrize("rho", [None, 0.3])
def test_balanced_half_samples_are_exact_for_totals(rho):
    data = pd.DataFrame({"h": [1, 1, 2, 2, 3, 3], "y": [1.0, 4, 2, 7, 3, 9], "w": 10})
    signs = np.kron([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], [[1], [-1]])
    data[list("abcd")] = 10 * (1 + (1 - (rho or 0)) * signs)
    replicates = ReplicateWeights(list("abcd"), method="fay" if rho else "brr", rho=rho)
    found = direct(data, "y", weights="w", replicates=replicates, total=True)
    assert_allclose(found.mspe, 100 * (9 + 25 + 36))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"w": -1}, {}, "weights.*negative in 4 rows"),
        ({"w": 0}, {}, "No row has both"),
        ({"y": [1, None, 2, 3]}, {}, r"'y'\) is missing in 1 row \(1\).*drop"),
        ({"y": ["1,5", "2", "3", "4"]}, {}, "holds text"),
        ({"y": np.inf}, {}, "infinite"),
        ({"a": ["x", "X", "y", "y"]}, {}, "letter case"),
        ({"a": ["x", "", "y", "y"]}, {}, "area.*missing"),
        ({"h": [1, 1, 1, None]}, {"strata": "h"}, "strata.*missing"),
        ({"N": [9, 9, 9, 8]}, {"fpc": "N"}, "varies within"),
        ({"N": 3}, {"fpc": "N"}, "below the number"),
        ({"N": 9}, {"fpc": ["N", "N"]}, "fpc has 2 stages"),
        ({"r": [1, 2, 2, 2]}, {"deff_by": "r"}, "varies within the areas 'x'"),
        ({}, {"clusters": "psu"}, "no column 'psu'"),
        ({}, {"weights": None, "total": True}, "Totals need weights"),
        ({}, {"indicators": "gini", "total": True}, "has no total"),
        ({}, {"indicators": "gini", "poverty_line": 2}, "plays no part"),
        ({}, {"indicators": "headcount"}, "needs a line"),
        ({}, {"indicators": lambda y, w: y.max()}, "needs replicates"),
        ({}, {"denominator": "w", "total": True}, "ratio of two totals"),
        ({}, {"replicates": ReplicateWeights(np.ones((4, 3)), scale=1)}, "if they are factors"),
    ],
)
def test_bad_input(change, options, message):
    data = pd.DataFrame({"a": list("xxyy"), "y": [1.0, 2, 3, 5], "w": 5}).assign(**change)
    with pytest.raises(ValueError, match=message):
        direct(data, "y", **({"area": "a", "weights": "w"} | options))


def test_estimates_print_and_save_and_leave_the_data_alone(households, tmp_path):
    before = households.copy(deep=True)
    found = direct(households, "poor", area="area", **DESIGN)
    pd.testing.assert_frame_equal(households, before)
    assert "Synthetic" in found.summary().as_text()
    found.save(tmp_path / "direct.sae")
    pd.testing.assert_frame_equal(
        sae.load(tmp_path / "direct.sae").summary_frame(), found.summary_frame()
    )
