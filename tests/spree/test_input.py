"""Tables as real exports give them: the clean result, or an error that names the cause."""

import copy

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from saemodels import ConvergenceWarning, DataWarning
from saemodels.spree import Margins, SPREEModel
from tests.spree.tables import build, double_centred, example, shares

DATA = example(sd=0.3)
CLEAN = build(DATA).fit()
REGION = pd.Series(np.arange(30) % 3, DATA.census.index, name="province")
STRUCTURES = st.sampled_from(["spree", "gspree", "mspree"])


def shuffled(table, rng):
    table = table.iloc[rng.permutation(len(table))]
    return table if table.ndim == 1 else table.iloc[:, rng.permutation(table.shape[1])]


@settings(max_examples=10)
@given(st.integers(0, 1000), STRUCTURES, st.booleans())
def test_shuffling_changes_nothing_not_even_the_bootstrap(seed, structure, mixed):
    rng, data = np.random.default_rng(seed), copy.copy(DATA)
    effects = pd.Series([2.0, 1.5, 1.1], DATA.census.columns)
    options = {"structure": structure, "mixed": mixed, "design_effects": effects}
    vars(data).update({name: shuffled(table, rng) for name, table in vars(DATA).items()})
    one, other = (
        build(d, **options).fit("iwls").get_prediction(reps=10, rng=1) for d in (DATA, data)
    )
    assert other.estimate.index.equals(data.census.index)
    assert_frame_equal(
        other.summary_frame().reindex(one.summary_frame().index), one.summary_frame(), rtol=1e-4
    )


@given(st.integers(0, 1000), STRUCTURES, st.integers(2, 5), st.booleans())
def test_margins_are_met_and_spree_keeps_every_odds_ratio(seed, structure, categories, regional):
    data = example(30, categories, seed)
    columns = data.truth.groupby(REGION).sum()
    margins = Margins(columns, by=REGION) if regional else data.columns
    table = build(data, structure=structure, col_margins=margins).fit().predict()
    assert_allclose(table.sum(axis=1), data.rows, rtol=1e-12)
    assert_allclose(table.sum(), data.columns, rtol=1e-9)
    if regional:
        assert_allclose(table.groupby(REGION).sum(), columns, rtol=1e-9)
    if structure == "spree":
        for _, part in np.log(table / data.census).groupby(REGION * regional):
            assert_allclose(double_centred(part.to_numpy()), 0, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scale_changes_only_the_units(scale):
    tables = {"census": DATA.census, "survey": DATA.survey}
    tables |= {"row_margins": DATA.rows, "col_margins": DATA.columns}
    scaled = {name: table * scale for name, table in tables.items()}
    results = SPREEModel(**scaled, sample_sizes=DATA.survey.sum(axis=1)).fit()
    assert_allclose(results.predict(), scale * CLEAN.predict(), rtol=1e-8)
    assert_allclose(results.bse, CLEAN.bse, rtol=1e-6)
    assert np.isfinite(results.mspe(reps=10, rng=1)).all(axis=None)


def test_labels_types_and_empty_rows_change_nothing():
    codes = pd.Index(range(1, 31), name="code")
    census = DATA.census.set_axis(codes).astype("Int64").reset_index().reindex(range(31))
    survey = DATA.survey.set_axis(pd.Index([f" {c:03}" for c in codes], name="code"))
    survey = survey.rename(columns=str.upper).astype("Float64").iloc[:-1].reset_index()
    before = census.copy(), survey.copy()
    model = build(
        DATA,
        census=census,
        survey=survey,
        area="code",
        row_margins=DATA.rows.set_axis(codes.astype(str)),
    )
    assert_allclose(model.fit().predict(), CLEAN.predict())
    assert_frame_equal(census, before[0])
    assert_frame_equal(survey, before[1])
    arrays = {"census": DATA.census.to_numpy(), "survey": DATA.survey.to_numpy()}
    model = SPREEModel(**arrays, row_margins=DATA.rows.tolist(), col_margins=DATA.columns.tolist())
    assert_allclose(model.fit().predict(), CLEAN.predict())


def test_a_survey_area_outside_the_census_is_reported():
    survey = DATA.survey.copy()
    survey.loc["elsewhere"] = 5
    with pytest.warns(DataWarning, match="'elsewhere'"):
        results = build(DATA, survey=survey).fit()
    assert_allclose(results.beta, CLEAN.beta)
    assert "elsewhere" in str(results.summary())


def changed(table, value, row=2, column=1):
    table = table.astype(object if isinstance(value, str) else float)
    table.iloc[(row, column)[: table.ndim] if table.ndim == 2 else row] = value
    return table


NUMBERED = {
    name: getattr(DATA, name).set_axis(pd.Index(range(101, 131), name="code")).reset_index()
    for name in ("census", "survey")
}
BAD = [
    ({"census": changed(DATA.census, -1)}, r"negative cells: \('a2', 'c1'\)"),
    ({"census": changed(DATA.census, np.inf)}, "infinite at 'a2'"),
    ({"census": changed(DATA.census, "1,5")}, "text where numbers are needed: '1,5'"),
    ({"census": changed(DATA.census, 0, 2, slice(None))}, "'a2' are empty in the census"),
    ({"census": DATA.census.assign(c2=0)}, "Nobody in the census is in 'c2'"),
    ({"census": DATA.census.reset_index()}, r"set_index\('area'\)"),
    ({"census": DATA.census.iloc[[0, 1, 1]]}, "repeats 'a1'"),
    ({"census": DATA.census.iloc[:, :1]}, "at least two"),
    ({"census": DATA.census.assign(All=DATA.census.sum(axis=1))}, "column of totals"),
    (NUMBERED, "Pass area='code'"),
    ({"survey": changed(DATA.survey, np.nan)}, r"missing cells.*fillna\(0\)"),
    ({"survey": DATA.survey.rename(index={"a3": "á-3"})}, "nearly match"),
    ({"survey": DATA.survey.reset_index(drop=True)}, "No area of the survey"),
    ({"survey": DATA.survey.rename(columns={"c1": "other"})}, "no entry for 'other'"),
    ({"survey": DATA.survey.assign(c2=0)}, "Nobody in the survey is in 'c2'"),
    ({"survey": DATA.survey * 1.5}, "Pass sample_sizes"),
    ({"survey": DATA.survey * 110}, "If the table is weighted, pass sample_sizes"),
    ({"survey": DATA.survey.iloc[:3], "col_margins": DATA.columns}, "3 sampled areas cannot carry"),
    ({"survey": None, "structure": "gspree"}, "estimates beta from a survey table"),
    ({"survey": None, "mixed": True}, "need a survey table"),
    ({"survey": None, "col_margins": None}, "col_margins are needed"),
    ({"census": DATA.census.assign(c2=2 * DATA.census["c1"])}, "collinear"),
    ({"sample_sizes": changed(DATA.survey.sum(axis=1), 0)}, "sample_sizes is 0 for 'a2'"),
    ({"row_margins": DATA.rows.iloc[1:]}, "no entry for 'a0'"),
    ({"row_margins": changed(DATA.rows, np.nan)}, "missing or negative for 'a2'"),
    ({"row_margins": pd.concat([DATA.rows, pd.Series({"new": 5})])}, "not among.*'new'"),
    ({"row_margins": DATA.rows * 1.01}, "scale_margins"),
    ({"row_margins": Margins(DATA.rows, error="survey")}, "for column margins"),
    ({"col_margins": DATA.truth.groupby(REGION).sum()}, "by=regions"),
    ({"col_margins": Margins(DATA.columns, by=REGION)}, "region by category"),
    ({"col_margins": Margins(DATA.truth.groupby(REGION).sum() * 2, by=REGION)}, "of region 0"),
    ({"col_margins": Margins(by=changed(REGION, 9, -1))}, "no sample .* regions 9"),
    ({"design_effects": [1, 0, 1]}, "design_effects is 0"),
    ({"design_effects": {"none": 2, "c1": 2}}, "no entry for 'c2'"),
    ({"design_effects": 2, "sampling_cov": {}}, "not both"),
    ({"sampling_cov": dict.fromkeys(DATA.rows.index, np.eye(3) / 99)}, "rows that sum to 0"),
    ({"sampling_cov": dict.fromkeys(DATA.rows.index, np.zeros((3, 3)))}, "no variance"),
    ({"structure": "mspre"}, "Did you mean 'mspree'"),
    ({"fill_zeros": 0}, "above 0"),
    ({"bands": "x"}, "go with NestedErrorEBP"),
]


@pytest.mark.parametrize(("options", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        build(DATA, **options).fit()


def test_default_margins():
    results = SPREEModel(DATA.census, DATA.survey).fit()
    rows, sampled = DATA.census.sum(axis=1), DATA.survey.iloc[:-1]
    assert_allclose(results.predict().sum(axis=1), rows)
    expected = np.average(shares(sampled), axis=0, weights=rows.iloc[:-1])
    assert_allclose(results.predict().sum() / rows.sum(), expected)
    weighted = sampled.mul(np.arange(1.0, 30), axis=0)
    table = SPREEModel(DATA.census, weighted, sample_sizes=sampled.sum(axis=1)).fit().predict()
    assert_allclose(table.sum() / rows.sum(), weighted.sum() / weighted.sum().sum())
    table = SPREEModel(DATA.census, col_margins=DATA.columns).fit().predict()
    assert_allclose(table.sum(axis=1), rows * DATA.columns.sum() / rows.sum())


def test_empty_areas_and_one_unit_samples_work():
    rows = changed(DATA.rows, 0)
    survey = DATA.survey.copy()
    survey.iloc[3:8] = [0, 1, 0]
    census = changed(DATA.census, 0, 2, slice(None))
    model = build(
        DATA, census=census, survey=survey, row_margins=rows, col_margins=None, mixed=True
    )
    table = model.fit().get_prediction(reps=20, rng=1).summary_frame()
    assert np.isfinite(table[["estimate", "mspe"]]).all(axis=None)
    assert (table.loc["a2", "estimate"] == 0).all()


def test_rounded_percentages_are_questioned():
    with pytest.warns(DataWarning, match="as percentages do"):
        build(DATA, survey=(100 * shares(DATA.survey)).round())


def test_separation_is_reported():
    survey = DATA.survey.assign(c2=0)
    survey.loc[np.log(DATA.census["c2"] / DATA.census["none"]).iloc[:-1].idxmax(), "c2"] = 3
    with pytest.warns(ConvergenceWarning):
        results = build(DATA, survey=survey).fit()
    assert not results.converged
    assert "did not converge" in str(results.summary())


def long(table):
    return table.stack().rename("count").reset_index()


def units(table):
    cells = long(table)
    return cells.loc[cells.index.repeat(cells["count"])].drop(columns="count")


@pytest.mark.parametrize(
    ("formula", "census", "survey"),
    [
        ("count ~ area + category", long, long),
        ("count ~ C(area) * Q('category')", long, units),
        ("~ area + category", units, units),
    ],
)
def test_from_formula(formula, census, survey):
    margins = {"row_margins": DATA.rows, "col_margins": DATA.columns}
    model = SPREEModel.from_formula(
        formula, census(DATA.census), survey=survey(DATA.survey), **margins
    )
    assert_frame_equal(model.fit().predict(), CLEAN.predict(), check_like=True)


def test_from_formula_keeps_a_declared_order_and_refuses_bad_rows():
    census = long(DATA.census)
    census["category"] = pd.Categorical(census["category"], ["c2", "unused", "none", "c1"])
    model = SPREEModel.from_formula("count ~ area + category", census, col_margins=DATA.columns)
    assert model.categories.tolist() == ["c2", "none", "c1"]
    for formula, survey, message in [
        ("count ~ area", census, "must name columns"),
        ("count ~ area + category", census.rename(columns={"count": "n"}), "no column 'count'"),
        ("count ~ area + category", changed(census, "", 4, 0), "missing in rows 4"),
    ]:
        with pytest.raises(ValueError, match=message):
            SPREEModel.from_formula(formula, census, survey)


def test_weights_give_kish_effects_and_clusters_of_copies_their_size():
    survey = units(DATA.survey).reset_index(drop=True)
    survey["w"] = np.random.default_rng(0).uniform(50, 150, len(survey))
    options = {"formula": "count ~ area + category", "census": long(DATA.census), "weights": "w"}
    model = SPREEModel.from_formula(**options, survey=survey.reindex(range(-1, len(survey))))
    kish = survey.groupby("area")["w"].agg(lambda w: len(w) * (w**2).sum() / w.sum() ** 2)
    table = survey.pivot_table("w", "area", "category", "sum", fill_value=0)
    sizes = survey["area"].value_counts()
    by_hand = SPREEModel(model.census, table, sample_sizes=sizes, design_effects=kish)
    assert_allclose(model.endog, by_hand.endog)
    copies = survey.loc[survey.index.repeat(3)].reset_index(names="psu")
    clustered = SPREEModel.from_formula(**options, survey=copies, clusters="psu")
    # The design effects are estimates, from about 4,000 units.
    for found in (model, clustered):
        assert_allclose(found.fit("iwls").bse, by_hand.fit("iwls").bse, rtol=0.03)
    with pytest.raises(ValueError, match="No area has two clusters"):
        SPREEModel.from_formula(**options, survey=survey, clusters="area")
    with pytest.raises(ValueError, match="one row for each unit"):
        SPREEModel.from_formula(**options, survey=long(DATA.survey).assign(w=2))
