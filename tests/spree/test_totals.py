"""Totals and subtotals in published tables give the clean result."""

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from saemodels.spree import SPREEModel, allocate, rake
from tests.spree.tables import build, example
from tests.studies import spree_subtotals

DATA = example(areas=12)
CLEAN = build(DATA).fit().predict()
GROUPS = {"North": slice(0, 4), "Centre": slice(4, 9), "South": slice(9, 12)}


def published(table, above=False, nested=False, groups=GROUPS):
    def with_total(parts, members, name):
        total = pd.DataFrame([members.sum()], [name])
        return pd.concat([total, *parts] if above else [*parts, total])

    parts = [with_total([table[rows]], table[rows], name) for name, rows in groups.items()]
    sheet = with_total(parts, table, "Ruritania") if nested else pd.concat(parts)
    return sheet.rename_axis("area")


def updated(match="'North'", **options):
    with pytest.warns(sae.DataWarning) as caught:
        model = build(DATA, **options)
    assert any(match in str(warning.message) for warning in caught)
    return model.fit().predict()


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("unit", [1, 10])
def test_subtotal_rows_are_left_out_everywhere(above, nested, unit):
    def rounded(table):
        return (table / unit).round() * unit

    found = updated(
        census=rounded(published(DATA.census, above, nested)),
        survey=published(DATA.survey, above, nested),
        row_margins=published(DATA.rows.to_frame(), above, nested)[0],
    )
    pd.testing.assert_frame_equal(found, build(DATA, census=rounded(DATA.census)).fit().predict())


def test_subtotals_apart_from_their_members_and_of_one_member():
    sheet = published(DATA.census)
    at_end = sheet.loc[[*DATA.census.index, *GROUPS]]
    alone = published(DATA.census, groups=GROUPS | {"South": slice(9, 11), "Isle": slice(11, 12)})
    for census in (at_end, alone):
        pd.testing.assert_frame_equal(updated(census=census), CLEAN)


def test_subtotal_columns():
    def with_poor(table):
        return table.assign(poor=table["c1"] + table["c2"])

    found = updated(
        "'poor'",
        census=with_poor(DATA.census),
        survey=with_poor(DATA.survey),
        col_margins=with_poor(DATA.truth).sum(),
    )
    pd.testing.assert_frame_equal(found, CLEAN)


def test_long_tables_raking_and_allocation():
    sheet, margins = published(DATA.census), {"row_margins": DATA.rows, "col_margins": DATA.columns}
    long = sheet.stack().rename("count").reset_index()
    with pytest.warns(sae.DataWarning, match="'North', 'Centre', 'South'"):
        model = SPREEModel.from_formula("count ~ area + category", long, **margins)
        raked, rows = rake(sheet, **margins), allocate(100.0, size=sheet)
    expected = rake(DATA.census, **margins).table
    pd.testing.assert_frame_equal(model.fit().predict(), expected, check_like=True)
    pd.testing.assert_frame_equal(raked.table, expected)
    pd.testing.assert_series_equal(rows, allocate(100.0, size=DATA.census))
    assert any("'North'" in note for note in model.fit().notes)


def test_a_name_counts_where_the_sums_cannot_tell():
    small = pd.DataFrame([[2, 1], [1, 3], [3, 4], [2, 5]], ["A", "B", "Sous-total", "C"])
    with pytest.warns(sae.DataWarning, match="'Sous-total'.*left out"):
        assert SPREEModel(small, col_margins=[50, 50]).areas.tolist() == ["A", "B", "C"]
    with pytest.warns(sae.DataWarning, match="named like a total"):
        assert len(SPREEModel(small + 5, col_margins=[50, 50]).areas) == 4
    categories = DATA.census.set_axis(["ninguna", "parcial", "incapacidad total"], axis=1)
    assert len(SPREEModel(categories, col_margins=[1e4, 2e4, 3e4]).categories) == 3


def test_chance_is_seldom_taken_for_a_subtotal():
    rates = spree_subtotals.simulate(tables=600, seed=0)
    assert rates.loc["no totals", "warned"] < 0.006 and rates.loc["no totals", "left out"] == 0
    assert rates.loc["subtotals", "warned"] > 0.95
    for table in (np.arange(1, 25).reshape(8, 3), np.outer(range(1, 9), [100, 300, 700])):
        assert len(SPREEModel(table, col_margins=table.sum(axis=0)).areas) == 8
