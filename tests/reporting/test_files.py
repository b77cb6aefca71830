"""Files hold any label, and no survey record."""

import csv
import datetime
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from saemodels.reporting.model_plots import diagnostic_panels

LABELS = {
    "a\x01b\x1b\x7f": r"a\x01b\x1b\x7f",
    "nul\x00": r"nul\x00",
    "half\ud800": r"half\ud800",
    "end\uffff": r"end\uffff",
    "\t=1+1": "=1+1",
    r"\$x^$\frac$": r"\$x^$\frac$",
    "_x0041_": "_x0041_",
    "long" * 10_000: "longlong",
    b"Pe\xf1a ": "Peña",
    (1, "x"): "1, x",
    datetime.date(2020, 1, 2): "2020-01-02",
    pd.Timestamp("2021-01-02", tz="UTC"): "2021-01-02",
    Decimal("1.10"): "1.10",
}


def estimates_of(index, **options):
    values = np.arange(len(index)) + 1.0
    table = {"estimate": values, "mspe": 0.1, "lower": values - 1, "upper": values + 1}
    return sae.AreaEstimates(pd.DataFrame(table, index), **options)


def cells(path):
    book = pytest.importorskip("openpyxl").load_workbook(path)
    return [cell for sheet in book for row in sheet.iter_rows() for cell in row]


@pytest.mark.parametrize("as_indicators", [False, True])
def test_any_label_gives_valid_files(as_indicators, tmp_path):
    index = pd.Index(list(LABELS), dtype=object, name="=area\x02", tupleize_cols=False)
    if as_indicators:
        index = pd.MultiIndex([["a"], index], [[0] * len(index), range(len(index))])
    estimates = estimates_of(index, notes=["odd \x01 \ud800"])
    summary = estimates.summary()
    texts = [summary.as_text(), summary.as_html(), summary.as_latex()]
    assert all(shown in texts[0] and shown in texts[1] for shown in LABELS.values())
    assert max(map(len, texts[2].splitlines())) < 1000
    estimates.to_csv(tmp_path / "e.csv")
    with open(tmp_path / "e.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert len(rows) == len(LABELS) + 1
    assert not any(cell.lstrip().startswith("=") for row in rows for cell in row)
    estimates.to_atlas(tmp_path / "a.html", title="\ud800\x01")
    texts.append((tmp_path / "a.html").read_text(encoding="utf-8"))
    pytest.importorskip("matplotlib")
    pytest.importorskip("openpyxl")
    estimates.to_excel(tmp_path / "e.xlsx")
    written = cells(tmp_path / "e.xlsx")
    assert {"Peña", "1, x", "1.10"} <= {cell.value for cell in written}
    assert not any(cell.data_type == "f" for cell in written)
    estimates.to_report(tmp_path / "e.html", title="\ud800\x01")
    texts.append((tmp_path / "e.html").read_text(encoding="utf-8"))
    assert not re.search("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff\uffff]", "".join(texts))


def test_areas_of_several_columns_in_plots_and_files(tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    index = pd.MultiIndex.from_product([["n", "s"], ["01", "02"]], names=["province", "district"])
    estimates = estimates_of(index, area_levels=2)
    ticks = estimates.plot_ranked().axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["n, 01", "n, 02", "s, 01", "s, 02"]
    squares = [shapely.box(i, 0, i + 1, 1) for i in range(4)]
    shapes = geopandas.GeoDataFrame(
        {"district": [2, 1, 2, 1], "province": list("ssnn")}, geometry=squares
    )
    for area in (None, ["district", "province"]):
        drawn = estimates.plot_map(shapes, area=area).axes[0].collections[0].get_array()
        assert drawn.tolist() == [4, 3, 2, 1]
    estimates.to_report(tmp_path / "e.html", shapes=shapes)
    assert "4 areas" in (tmp_path / "e.html").read_text(encoding="utf-8")
    estimates.to_csv(tmp_path / "e.csv")
    assert list(pd.read_csv(tmp_path / "e.csv").columns[:3]) == [*index.names, "estimate"]


@pytest.fixture(scope="module")
def unit_fit():
    country = sae.datasets.make_country(households=3000, areas=20, rng=1)
    survey = country.survey.set_axis([f"HH-{i}" for i in range(len(country.survey))])
    survey = survey.drop(survey.index[survey["area"] == survey["area"].iloc[0]][1:])
    survey.loc["HH-0", "income"] = 4321.0
    return sae.NestedErrorEBP("income ~ age", survey, area="area", population=country.census).fit()


@pytest.mark.parametrize("records", [False, True])
def test_files_hold_records_only_on_request(unit_fit, records, tmp_path):
    pytest.importorskip("matplotlib")
    pytest.importorskip("openpyxl")
    estimates = unit_fit.get_prediction()
    estimates.to_excel(tmp_path / "e.xlsx", records=records)
    estimates.to_report(tmp_path / "e.html", records=records)
    values = [cell.value for cell in cells(tmp_path / "e.xlsx")]
    page = (tmp_path / "e.html").read_text(encoding="utf-8")
    assert any(str(value).startswith("HH-") for value in values) == ("HH-" in page) == records
    assert (4321 in values) == (">4321.0" in page) == records
    assert 4321 in estimates.summary_frame()["direct"].tolist()


def test_pooled_plots_have_no_point_for_a_record(unit_fit):
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots(2, 2)
    diagnostic_panels(unit_fit, ax=axes, pooled=True)
    drawn = [axes[0, 0].collections[0].get_offsets()[:, 1], axes[1, 1].lines[0].get_ydata()]
    for values in drawn:
        assert 2 <= len(values) <= unit_fit.nobs / 10
        assert not np.isin(values, unit_fit.resid_standardized).any()


@pytest.mark.filterwarnings("ignore::saemodels.SAEWarning")
def test_direct_estimates_of_one_or_two_respondents(tmp_path):
    data = pd.DataFrame({"area": list("abbccc"), "y": [4321.0, 10, 20, 1, 2, 6]})
    estimates = sae.survey.direct(data, "y", area="area")
    with pytest.warns(sae.DataWarning, match="records=True"):
        estimates.to_csv(tmp_path / "e.csv")
    table = pd.read_csv(tmp_path / "e.csv", index_col="area")
    assert "4321" not in (tmp_path / "e.csv").read_text(encoding="utf-8")
    assert table["estimate"].tolist()[1:] == [15, 3]
    assert table.loc["b", ["mspe", "cv", "lower", "direct_se", "raw_variance"]].isna().all()
    assert table.loc["c", "mspe"] == pytest.approx(estimates.mspe["c"])
    estimates.to_csv(tmp_path / "e.csv", records=True)
    assert pd.read_csv(tmp_path / "e.csv")["estimate"][0] == 4321
