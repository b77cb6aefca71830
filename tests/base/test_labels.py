"""Labels of several columns, codes as other packages store them, and names of totals."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from saemodels.intake.columns import as_frame, is_missing, numeric, per_row
from saemodels.intake.compound import expand_labels
from saemodels.intake.labels import locate_labels, match_labels, sorted_labels, unique_labels
from saemodels.intake.totals import is_total

PLACES = pd.DataFrame({"province": [2, 1, 1, None, 2], "district": ["01", "b", "01", "b", " "]})
KEY = ["province", "district"]


def test_several_columns_make_one_label():
    values = per_row(KEY, PLACES, "area")
    assert is_missing(values).tolist() == [False, False, False, True, True]
    codes, labels = sorted_labels(values, "area")
    assert codes.tolist() == [2, 1, 0, -1, -1]
    shown = expand_labels(labels)
    assert shown.names == KEY and shown.tolist() == [(1, "01"), (1, "b"), (2, "01")]
    for other in (PLACES[KEY], [PLACES[name] for name in KEY], pd.MultiIndex.from_frame(PLACES)):
        assert sorted_labels(per_row(other, PLACES, "area"), "area")[1].equals(labels)


def test_parts_match_by_name_and_spelling():
    labels = sorted_labels(per_row(KEY, PLACES, "area"), "area")[1]
    given = pd.MultiIndex.from_tuples([(1, "02"), ("B ", 1.0)], names=KEY[::-1])
    assert match_labels(given, labels, "a", "b").tolist() == [2, 1]


def test_a_list_with_a_value_for_each_row_is_values():
    assert per_row(list("abcde"), PLACES, "area").tolist() == list("abcde")
    with pytest.raises(ValueError, match="no column 'distrct'"):
        per_row(["province", "distrct"], PLACES, "area")


@pytest.mark.parametrize("indicators", [False, True])
def test_estimates_know_their_area_levels(indicators, tmp_path):
    levels = [["n", "s"], [1, 2, 3]] + [["u", "v"]] * indicators
    index = pd.MultiIndex.from_product(levels, names=[*KEY, "indicator"][: len(levels)])
    table = pd.DataFrame({"estimate": np.arange(len(index)) + 1.0, "mspe": 0.5}, index)
    sae.AreaEstimates(table, area_levels=2).save(tmp_path / "e.sae")
    before = sae.load(tmp_path / "e.sae")
    assert before.estimate.index.names == KEY
    assert before.estimate.shape == ((6, 2) if indicators else (6,))
    assert before.cv_table()["areas"].max() == 6
    after = sae.AreaEstimates(table[::-1] * 2, area_levels=2)
    assert_allclose(sae.change(before, after)["difference"].loc[index], table["estimate"])
    with pytest.raises(ValueError, match="area_levels=5"):
        sae.AreaEstimates(table, area_levels=5)


@pytest.mark.parametrize("kind", ["eager", "lazy", "arrow"])
def test_frames_of_other_libraries(kind):
    data = {"code": [2**60 + 1, None, 3], "name": ["x", None, "y"], "y": [1.5, 2.5, None]}
    if kind == "arrow":
        table = pytest.importorskip("pyarrow").table(data)
    else:
        table = pytest.importorskip("polars").DataFrame(data)
        table = table.lazy() if kind == "lazy" else table
    frame = as_frame(table, "The data")
    assert_frame_equal(frame.isna(), pd.DataFrame(data).isna())
    assert int(frame["code"][0]) == 2**60 + 1 and frame["name"][2] == "y"


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ([b"01 ", b"02"], [2, 1]),
        (["Peña".encode("latin-1"), "Évora".encode()], ["Évora", "Peña"]),
        ([Decimal("1.00"), Decimal(10**20 + 1)], [str(10**20 + 1), "01"]),
        ([Decimal("1.10"), Decimal("2.5")], ["2.5", "1.10"]),
        (np.float32([1.1, 12.03]), [12.03, 1.1]),
        (np.float32([1.1, 12.03]), ["12.03", "1.1"]),
    ],
)
def test_codes_match_however_they_are_stored(one, other):
    one, other = (unique_labels(pd.Series(values), "area") for values in (one, other))
    assert match_labels(one, other, "a", "b").tolist() == [1, 0]
    assert match_labels(other, one, "a", "b").tolist() == [1, 0]


def test_half_a_surrogate_pair_is_shown_by_its_code():
    values = pd.Series(["Pe\udcf1a", "b"], dtype=object)
    labels = unique_labels(values, "area")
    assert labels.tolist() == [r"Pe\udcf1a", "b"]
    assert match_labels(pd.Index(values, dtype=object), labels, "a", "b").tolist() == [0, 1]


def test_decimal_codes_in_text_stay_apart():
    assert match_labels(pd.Index(["1.10"]), pd.Index(["1.1"]), "a", "b").tolist() == [-1]


@pytest.mark.parametrize(
    ("start", "dtype"), [(110_100_000, "float32"), (110_100_000, "Float32"), (10**16, "float64")]
)
@pytest.mark.parametrize("categorical", [False, True])
def test_codes_that_lost_digits(start, dtype, categorical):
    codes = pd.Series(start + np.arange(20.0)).astype(dtype)
    codes = codes.astype("category") if categorical else codes
    with pytest.raises(ValueError, match="lost digits"):
        sorted_labels(codes, "area")
    with pytest.raises(ValueError, match="lost digits"):
        per_row(["a", "b"], pd.DataFrame({"a": codes, "b": 1}), "area")


def test_codes_that_may_have_lost_digits():
    spaced = pd.Series([2e8, 3e8], dtype="float32")
    widened = pd.Series(110_100_000 + np.arange(40), dtype="float32").astype(float)
    for codes in (spaced, widened):
        with pytest.warns(sae.DataWarning, match="lost digits"):
            sorted_labels(codes, "area")
    assert len(sorted_labels(pd.Series(110_100_000 + np.arange(40.0)), "area")[1]) == 40


def test_value_labels_against_codes():
    file = io.BytesIO()
    names = {"area": {1: "North", 2: "South"}}
    pd.DataFrame({"area": [1, 2]}).to_stata(file, write_index=False, value_labels=names)

    def locate(**options):
        areas = pd.read_stata(io.BytesIO(file.getvalue()), **options)["area"]
        return locate_labels(unique_labels(areas, "area"), pd.Index([2, 1]), "a", "the census")

    with pytest.raises(ValueError, match="convert_categoricals=False"):
        locate()
    assert locate(convert_categoricals=False).tolist() == [1, 0]


def test_names_of_totals():
    totals = (
        "Total Norte|Sous-total|Ensemble|Total nacional|Todos|Brasil - Total|SUBTOTAL:|Totaux|"
        "Total geral|All regions|Todas las regiones|France entière|Ensemble des communes|"
        "Todo el país|Todos os municípios|Total_2020|Grand Total|Região Sul (total)"
    )
    places = (
        "Todos Santos|Todos los Santos|All Saints|Totalán|Totolapa|Distrito Nacional|Toulouse|"
        "Porto Nacional|Sumaré|Allier|National City|Tous, Valencia|Sum, Podlaskie|Entre Ríos"
    )
    assert [name for name in totals.split("|") if not is_total(name)] == []
    assert [name for name in places.split("|") if is_total(name)] == []
    assert is_total(("Norte", "Total")) and is_total(b"Total") and not is_total(7)


def test_a_missing_label_is_placed_by_its_neighbour():
    with pytest.raises(ValueError, match="no label in 2 rows, before 'A' and after 'B'"):
        unique_labels(pd.Series([None, "A", "B", "", "C"]), "area")


def test_the_advice_for_a_yes_or_no_column_works():
    data = pd.DataFrame({"insured": ["yes", "no", None]})
    with pytest.raises(ValueError, match="first: ") as caught:
        numeric(data["insured"], "insured")
    exec(str(caught.value).partition("first: ")[2].rstrip("."), {"data": data})
    assert_allclose(numeric(data["insured"], "insured"), [1, 0, np.nan])
