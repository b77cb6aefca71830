"""Tables as pandas reads them from files."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import saemodels as sae

rng = np.random.default_rng(0)
CODES = pd.Index(101 + 3 * np.arange(12), name="canton")
CENSUS = pd.DataFrame(rng.integers(2_000, 90_000, (12, 3)), CODES, ["a", "b", "c"])
SURVEY = pd.DataFrame(rng.poisson(CENSUS / 1000), CODES, CENSUS.columns)
ROWS = 1.1 * CENSUS.sum(axis=1)


def predict(census=CENSUS, survey=SURVEY, **options):
    return sae.SPREEModel(census, survey, structure="gspree", **options).fit().predict()


@pytest.mark.parametrize(
    "change", [lambda f: f.sort_values("a"), lambda f: f[1:], lambda f: f.iloc[:, ::-1]]
)
def test_a_column_of_codes_is_never_a_category(change):
    with pytest.raises(ValueError, match="area='canton'"):
        predict(change(CENSUS.reset_index()), SURVEY.reset_index())


def test_nor_is_another_column_of_labels():
    with pytest.raises(ValueError, match="'year' is the same"):
        predict(CENSUS.assign(year=2011), SURVEY.assign(year=2011))


def test_codes_in_a_column_serve_for_margins_and_predictions():
    columns = CENSUS.sum() * 1.1
    expected = predict(row_margins=ROWS, col_margins=columns)
    census = CENSUS.reset_index().assign(**{"Unnamed: 4": np.nan})
    margins = {"row_margins": ROWS[::-1].reset_index(), "col_margins": columns.reset_index()}
    results = sae.SPREEModel(
        census, SURVEY.reset_index(), area="canton", structure="gspree", **margins
    ).fit()
    assert_frame_equal(results.predict(census), expected)
    assert_frame_equal(results.eblup, results.predict(proportions=True))


def test_totals_under_any_name_and_thousands_points_are_pointed_out():
    with pytest.warns(sae.DataWarning, match="'Costa Rica', that is the sum"):
        predict(pd.concat([CENSUS, CENSUS.sum().to_frame("Costa Rica").T]))
    with pytest.warns(sae.DataWarning, match="thousands"):
        predict(row_margins=ROWS.where(ROWS.index != 101, ROWS / 1000))
