"""Tables with names, sizes and counts, and what suppression leaves of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from tests.reporting.grid import (
    CODES,
    NAMES,
    POPULATION,
    grid_estimates,
    grid_over_time,
    grid_table,
)


def read(path, **options):
    return pd.read_csv(path, dtype={"code": str}, **options)


def test_csv_with_names_sizes_and_decimal_commas(tmp_path):
    names = NAMES.replace("Town 9", "St. Ives; 1.5").iloc[::-1]
    options = {"sep": ";", "decimal": ","}
    grid_estimates().to_csv(
        tmp_path / "e.csv", names=names, population=POPULATION, max_cv=0.25, **options
    )
    table = read(tmp_path / "e.csv", **options).set_index(["code", "indicator"])
    assert_allclose(table["estimate"], grid_table()["estimate"], rtol=1e-14)
    row = table.loc["009", "headcount"]
    assert row["name"] == "St. Ives; 1.5"
    assert_allclose(
        row[["se", "n", "population", "count", "max_cv"]].tolist(), [0.008, 10, 900, 81, 0.25]
    )
    assert table.xs("mean", level=1)["count"].isna().all()
    with pytest.raises(ValueError, match='sep=";"'):
        grid_estimates().to_csv(tmp_path / "e.csv", decimal=",")


def test_a_unit_level_model_supplies_the_sizes(tmp_path):
    country = sae.datasets.make_country(households=3000, areas=10, rng=1)
    fit = sae.NestedErrorEBP(
        "income ~ age", country.survey, area="area", population=country.census, transform="log"
    ).fit()
    estimates = fit.get_prediction(indicators="headcount", poverty_line=300, reps=20, rng=1)
    estimates.save(tmp_path / "e.sae")
    sae.load(tmp_path / "e.sae").to_csv(tmp_path / "e.csv")
    table = read(tmp_path / "e.csv").set_index("area").sort_index()
    assert list(table.columns[1:4]) == list(estimates.summary_frame().columns[:3])
    assert table["population"].tolist() == country.areas["households"].tolist()
    assert table["n"][table["n"] > 0].to_dict() == country.survey["area"].value_counts().to_dict()
    assert_allclose(table["count"], table["estimate"] * table["population"])


def test_names_and_populations_over_time(tmp_path):
    population = pd.concat({2020: POPULATION, 2026: 2 * POPULATION}, names=["year"])
    with pytest.warns(sae.DataWarning, match="names lacks 1 area, shown by label: '030'"):
        grid_over_time().to_csv(
            tmp_path / "e.csv", names=NAMES[:-1].to_dict(), population=population
        )
    rows = read(tmp_path / "e.csv").query("indicator == 'mean' and code == '007'")
    assert rows[["year", "name", "population"]].to_numpy().tolist() == [
        [2020, "Town 7", 700],
        [2026, "Town 7", 1400],
    ]


def test_suppression_leaves_no_trace_in_any_file(estimates, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    whole = estimates.summary_frame()
    limit = whole["cv"].median()
    hidden = whole[whole["cv"] > limit]
    estimates.to_csv(tmp_path / "e.csv", suppress_cv=limit)
    estimates.to_excel(tmp_path / "e.xlsx", suppress_cv=limit)
    table = read(tmp_path / "e.csv")
    assert table["suppressed"].tolist() == (whole["cv"] > limit).tolist()
    book = openpyxl.load_workbook(tmp_path / "e.xlsx")
    cells = [v for sheet in book for row in sheet.values for v in row] + table.stack().tolist()
    numbers = np.array([v for v in cells if isinstance(v, float)])
    secrets = hidden[["estimate", "lower", "upper", "direct", "unadjusted"]].stack().dropna()
    assert not np.isclose(numbers[:, None], secrets.to_numpy(), rtol=1e-12, atol=0).any()
    assert estimates.summary_frame().equals(whole)


@pytest.mark.parametrize("annex", [True, False])
def test_a_sheet_for_each_indicator(tmp_path, annex):
    openpyxl = pytest.importorskip("openpyxl")
    grid_estimates().to_excel(
        tmp_path / "e.xlsx",
        names=NAMES,
        population=POPULATION,
        labels={"mean": "Model"},
        max_cv=0.333,
        suppress_cv=0.5,
        annex=annex,
    )
    book = openpyxl.load_workbook(tmp_path / "e.xlsx")
    assert book.sheetnames == ["estimates", "model", "diagnostics"] * annex + [
        "Poverty rate",
        "Model (2)",
    ]
    sheet = book["Poverty rate"]
    assert (sheet.auto_filter.ref, sheet.freeze_panes) == ("A1:K31", "C2")
    assert (sheet["C21"].value, sheet["C21"].number_format) == (0.2, "#,##0.0%")
    table = pd.read_excel(tmp_path / "e.xlsx", "Poverty rate", nrows=30, dtype={"code": str})
    assert table["code"].tolist() == list(CODES) and table["Name"].tolist() == NAMES.tolist()
    assert table["Remarks"].dropna().to_dict() == {
        0: "Not published",
        1: "Low precision",
        19: "Not in the survey",
    }
    notes = " ".join(str(cell.value) for cell in sheet["A"][31:])
    assert "above 33.3%" in notes and "above 50%" in notes
