"""Tables with labels of several columns, from other libraries, and from files."""

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from saemodels.spree import Margins, SPREEModel, allocate, decompose, rake
from tests.spree.tables import build, example

DATA, KEY = example(areas=12), ["province", "district"]
CLEAN = build(DATA).fit().predict()
INDEX = pd.MultiIndex.from_product([["P", "Q", "R"], range(4)], names=KEY)
CENSUS, SURVEY, ROWS, TRUTH = (
    table.set_axis(INDEX) for table in (DATA.census, DATA.survey, DATA.rows, DATA.truth)
)
LONG, LONG_SURVEY = (table.stack().rename("count").reset_index() for table in (CENSUS, SURVEY))
MARGINS = {"row_margins": ROWS, "col_margins": DATA.columns}


def assert_clean(model):
    pd.testing.assert_frame_equal(model.fit().predict(), CLEAN.set_axis(INDEX), check_like=True)


def test_two_columns_label_the_areas():
    assert_clean(SPREEModel(CENSUS, SURVEY.swaplevel(), **MARGINS))
    columns = {"row_margins": ROWS.reset_index(), "col_margins": DATA.columns}
    assert_clean(SPREEModel(CENSUS.reset_index(), SURVEY.reset_index()[::-1], area=KEY, **columns))
    for formula, options in (
        ("count ~ province:district + category", {}),
        ("count ~ category", {"area": KEY}),
    ):
        assert_clean(SPREEModel.from_formula(formula, LONG, LONG_SURVEY, **options, **MARGINS))


def test_every_output_has_both_levels(tmp_path):
    regions = TRUTH.groupby("province").sum()
    columns = Margins(regions, by="province", error="none")
    results = SPREEModel(CENSUS, SURVEY, row_margins=ROWS, col_margins=columns).fit()
    results.save(tmp_path / "fit")
    names = ("eblup", "fittedvalues", "resid", "resid_pearson", "random_effects", "shrinkage")
    outputs = [getattr(results, name) for name in names] + [
        results.mspe(reps=10, rng=0),
        sae.load(tmp_path / "fit").predict(CENSUS.reset_index()),
        results.predict(by=KEY),
        results.diagnostics().areas,
        rake(CENSUS, **MARGINS).table,
        decompose(CENSUS).interactions,
        allocate(regions.sum(axis=1), size=CENSUS, by="province"),
    ]
    assert all(output.index.names == KEY for output in outputs)
    assert results.diagnostics().observations.index.names == [*KEY, "category"]
    np.testing.assert_allclose(results.predict(by="province"), regions)


def test_regions_of_two_columns():
    frame = INDEX.to_frame().assign(half=lambda d: d["district"] // 2)[["province", "half"]]
    totals = TRUTH.groupby([frame["province"], frame["half"]]).sum()
    for by in (frame, [frame["province"], frame["half"]]):
        results = SPREEModel(CENSUS, row_margins=ROWS, col_margins=Margins(totals, by=by)).fit()
        found = results.predict(by=["province", "half"])
        pd.testing.assert_frame_equal(found, totals.astype(float))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_frames_of_other_libraries(library):
    module = pytest.importorskip(library)

    def convert(frame):
        return (module.DataFrame if library == "polars" else module.table)(frame.to_dict("list"))

    census, survey = (convert(table.reset_index()) for table in (CENSUS, SURVEY))
    margins = {
        "row_margins": convert(ROWS.rename("total").reset_index()),
        "col_margins": convert(DATA.columns.rename("total").reset_index()),
    }
    assert_clean(SPREEModel(census, survey, area=KEY, **margins))
    long = convert(LONG), convert(LONG_SURVEY)
    assert_clean(SPREEModel.from_formula("count ~ category", *long, area=KEY, **margins))


def test_a_census_is_read_from_a_file_in_pieces(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr("saemodels.spree.inputs.census_table._PIECE_ROWS", 20_000)
    wide, long, units = (tmp_path / f"{name}.parquet" for name in ("wide", "long", "units"))
    CENSUS.reset_index().to_parquet(wide)
    LONG.to_parquet(long)
    LONG.loc[LONG.index.repeat(LONG["count"]), [*KEY, "category"]].to_parquet(units, index=False)
    assert_clean(SPREEModel(wide, SURVEY, area=KEY, **MARGINS))
    assert_clean(
        SPREEModel.from_formula("count ~ category", long, LONG_SURVEY, area=KEY, **MARGINS)
    )
    counted = SPREEModel.from_formula("~ category", str(units), area=KEY, **MARGINS).census
    np.testing.assert_array_equal(counted[CENSUS.columns], CENSUS)
