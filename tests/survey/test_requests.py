"""Subpopulations, several variables, categories, compound areas and other libraries' tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from saemodels.survey import area_table, composite, direct, synthetic, trim_weights
from tests.studies.survey_common import DESIGN

SHOWN = ["estimate", "mspe", "lower", "upper", "n"]


def frame(*args, **options):
    return direct(*args, **options).summary_frame()


@pytest.mark.parametrize("total", [False, True])
def test_a_subpopulation_is_a_domain_of_the_whole_design(households, total):
    large = households["members"] > 5
    right = frame(households, "income", area=large, total=total, **DESIGN).loc[True, SHOWN]
    data = households.assign(large=large, income=households["income"].where(large, "not asked"))
    for where in ("members > 5", "large", large[::-1], large.to_numpy()):
        found = frame(data, "income", where=where, total=total, **DESIGN)
        assert_allclose(found[SHOWN].iloc[0], right.astype(float))
    with pytest.raises(ValueError, match="picks no row"):
        direct(households, "income", where="members > 99")


def test_a_relative_line_is_the_whole_populations(households):
    large, relative = households["members"] > 4, sae.ShareOfMedian(0.6)
    line = 0.6 * households["income"].median()
    found = direct(households, "income", where=large, poverty_line=relative)
    assert_allclose(found.estimate, (households["income"][large] < line).mean())
    with pytest.warns(sae.DataWarning, match="weight 0.*where="):
        direct(households, "income", weights=1.0 * large, poverty_line=relative)
    with pytest.raises(ValueError, match="gives the line, is missing"):
        direct(households, households["income"].where(large), where=large, poverty_line=relative)


def test_several_variables_each_keep_their_own_rows(households):
    gone = households["area"].min()
    data = households.assign(income=households["income"].mask(households["area"] == gone))
    options = {"area": "area", "missing": "drop", **DESIGN}
    with pytest.warns(sae.DataWarning):
        found = direct(data, ["income", "poor"], **options)
        alone = {name: frame(data, name, **options) for name in ("income", "poor")}
    for name, right in alone.items():
        assert_frame_equal(found.summary_frame().xs(name, level=1).loc[right.index], right)
    assert found.summary_frame().loc[(gone, "income"), "flag"] == "no rows"
    named = direct(households, {"a": "income", "b": "members"}, indicators=["mean", "gini"])
    assert list(named.estimate) == ["a: mean", "a: gini", "b: mean", "b: gini"]


def test_shares_of_categories(households, country):
    options = {"area": "area", **DESIGN}
    zone = households["zone"].astype(str)
    found = direct(households, zone, **options)
    for name in zone.unique():
        right = frame(households, f"zone == {name!r}", **options)
        assert_frame_equal(found.summary_frame().xs(name, level=1), right)
    counts = pd.crosstab(households.region, households.members, households.weight, aggfunc="sum")
    for column, indicators in (("C(members)", None), ("members", "shares")):
        options = {"area": "region", "weights": "weight", "indicators": indicators}
        totals = direct(households, column, total=True, **options)
        assert_allclose(totals.estimate, counts.fillna(0))
    table = area_table(
        direct(households, "C(members)", area="area"), country.areas, indicator=2
    ).dropna(subset="direct")
    assert_allclose(table["direct"], (households.members == 2).groupby(households.area).mean())


def test_categories_keep_their_order_and_their_gaps():
    level = pd.Categorical(["low", "high", None, "low"], ["low", "high"])
    data = pd.DataFrame({"level": level, "text": ["1", "2", "3+", "1"]}, list("pqrs"))
    for column, right in (("level", [2 / 3, 1 / 3]), ("I(level == 'low')", [2 / 3])):
        with pytest.warns(sae.DataWarning, match=r"Dropped 1 row.*\('r'\)"):
            found = direct(data, column, missing="drop")
        assert_allclose(np.ravel(found.estimate), right)
        assert not any("'r'" in note for note in found.notes)
    with pytest.raises(ValueError, match='indicators="shares"'):
        direct(data, "text")
    assert_allclose(direct(data, "text", indicators="shares").estimate, [[0.5, 0.25, 0.25]])


def test_a_code_for_missing_draws_a_warning_inside_the_subpopulation_only(households):
    data = households.assign(income=households["income"].mask(households.index < 5, 9_999_999))
    with pytest.warns(sae.DataWarning, match="9,?999,?999"):
        direct(data, "income")
    direct(data, "income", where="income < 9999999")


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_two_columns_as_the_area_in_any_table(country, households, library):
    def table(data):
        module, data = pytest.importorskip(library), data.to_dict("list")
        return module.table(data) if library == "pyarrow" else module.DataFrame(data)

    def split(data):
        return data.assign(p=data["area"] // 7, d=data["area"] % 7)

    key, rows = ["p", "d"], table(split(households))
    options = {"indicators": ["mean", "gini"], **DESIGN}
    right = direct(households, "income", area="area", **options)
    found = direct(rows, "income", area=key, **options)
    assert found.estimate.index.names == key
    assert_allclose(found.mspe, right.mspe)
    areas = table(split(country.areas.reset_index()[["area"]]).drop(columns="area"))
    assert_allclose(
        area_table(found, areas, indicator="gini")["direct"],
        area_table(right, country.areas, indicator="gini")["direct"],
    )
    assert direct(rows, "income", area=key, deff_by=["region", "p"]).estimate.index.names == key
    census = split(country.census)
    counts = pd.crosstab([census.p, census.d], census.dwelling.astype(str))
    options = {"poststrata": "dwelling", "weights": "weight"}
    found = composite(rows, "poor", area=key, population=table(counts.reset_index()), **options)
    right = composite(
        households,
        "poor",
        area="area",
        population=counts.set_axis(sorted(set(census.area))),
        **options,
    )
    assert found.estimate.index.names == key
    assert_allclose(found.mspe, right.mspe)
    assert_allclose(
        trim_weights(rows, "weight", by=key, column="poor").weights,
        trim_weights(households, "weight", by="area", column="poor").weights,
    )


def test_synthetic_totals_of_a_subpopulation(country, households):
    census = country.census.query("members > 2")
    counts = pd.crosstab(census["area"], census["dwelling"])
    options = {"area": "area", "poststrata": "dwelling", "population": counts}
    found = synthetic(households, "poor", where="members > 2", total=True, **options)
    rates = households.query("members > 2").groupby("dwelling", observed=True)["poor"].mean()
    assert_allclose(found.estimate, counts.to_numpy() @ rates[list(counts)])


@pytest.mark.parametrize("options", [{}, {"interval": "t"}, {"interval": "normal"}])
def test_intervals_at_another_level(households, options, tmp_path):
    names = ["mean", "headcount", "poverty_gap", "gini", "p90_p10"]
    options = options | {"area": "area", "poverty_line": "poverty_line", **DESIGN}
    found = direct(households, "income", indicators=names, **options)
    right = frame(households, "income", indicators=names, alpha=0.13, **options)
    assert_frame_equal(found.summary_frame(alpha=0.13), right)
    found.save(tmp_path / "direct.sae")
    assert_frame_equal(sae.load(tmp_path / "direct.sae").conf_int(0.1), found.conf_int(0.1))


def test_quantiles_have_the_usual_levels_and_baselines_all(country, households):
    options = {"area": "area", "indicators": ["mean", "median"], **DESIGN}
    found = direct(households, "income", **options)
    right = direct(households, "income", alpha=0.1, **options)
    assert_frame_equal(found.conf_int(1 - 0.9), right.intervals)
    with pytest.raises(ValueError, match=r"again with alpha=0\.13"):
        found.conf_int(0.13)
    counts = pd.crosstab(country.census["area"], country.census["dwelling"])
    options = {"area": "area", "poststrata": "dwelling", "population": counts, "total": True}
    assert_frame_equal(
        synthetic(households, "poor", **options).conf_int(0.13),
        synthetic(households, "poor", alpha=0.13, **options).intervals,
    )
