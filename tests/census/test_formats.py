"""Stata, SPSS, SAS, Parquet, Arrow and polars give what the same rows in a frame give."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from saemodels.census.sources import CensusFile, read_source, statistical
from saemodels.unit.inputs import population as reading
from tests.census.test_text import values
from tests.unit.data import fit, tables

CODES = pd.DataFrame({"zone": [2, 1, 2, 1], "years": [0, 5, 12, 7]})
LABELS = {"zone": {1: "rural", 2: "urbana"}, "years": {0: "none", 12: "12 or more"}}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(reading, "PIECE_VALUES", 2500)
    monkeypatch.setattr(statistical, "_VALUES_AT_ONCE", 2000)


def write(frame, path, labels=None):
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False, value_labels=labels, version=118)
    elif path.suffix == ".sav":
        pytest.importorskip("pyreadstat").write_sav(frame, path, variable_value_labels=labels)
    else:
        pytest.importorskip("pyreadstat").write_xport(frame, path)
    return path


def check(census):
    found, expected = (fit(census=each, unit_id="id").predict() for each in (census, None))
    assert_frame_equal(found, expected, rtol=1e-9, check_index_type=False)
    last = pickle.loads(pickle.dumps(read_source(census).partitions(["id"])[-1]))
    assert pd.concat(last.pieces(500))["id"].iloc[-1] == len(tables()[1]) - 1


def with_empty_row():
    census = tables()[1]
    return census.reindex([*range(900), -1, *range(900, len(census))]).reset_index(drop=True)


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_statistical_files(tmp_path, suffix):
    check(write(with_empty_row().fillna({"region": "", "kind": ""}), tmp_path / f"c.{suffix}"))


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_follow_the_survey(tmp_path, suffix):
    path = write(CODES, tmp_path / f"c.{suffix}", LABELS)
    by_pandas = (pd.read_stata if suffix == "dta" else pd.read_spss)(path)
    assert values(path) == values(path, like=by_pandas) == by_pandas.to_dict("list")
    coded = CODES.to_dict("list")
    assert values(path, like=CODES) == values(CensusFile(path, value_labels=False)) == coded
    assert values(CensusFile(path, value_labels=["zone"]))["years"] == coded["years"]
    with pytest.raises(ValueError, match="sep= does not apply"):
        values(CensusFile(path, sep=";"))


def test_two_codes_with_one_label_are_not_merged(tmp_path):
    path = write(CODES, tmp_path / "c.dta", {"zone": {1: "San José", 2: "San José"}})
    with pytest.raises(ValueError, match="'San José' to several codes.*value_labels=False"):
        values(path)


def test_special_missing_values_are_missing(tmp_path):
    readstat = pytest.importorskip("pyreadstat")
    stata, spss = tmp_path / "c.dta", tmp_path / "c.sav"
    frame = pd.DataFrame({"a": [1, 2], "x": [1.0, "a"]})
    readstat.write_dta(frame, stata, missing_user_values={"x": ["a"]})
    readstat.write_sav(frame.assign(x=[1.0, 99.0]), spss, missing_ranges={"x": [99]})
    for path in (stata, spss):
        np.testing.assert_array_equal(values(path, ["x"])["x"], [1, np.nan])


def test_an_old_stata_file_in_a_code_page(tmp_path):
    stored = "Łódź".encode("cp1250").decode("latin-1")
    pd.DataFrame({"a": [stored]}).to_stata(tmp_path / "c.dta", write_index=False, version=114)
    assert values(CensusFile(tmp_path / "c.dta", encoding="cp1250")) == {"a": ["Łódź"]}


def test_a_file_that_is_cut_short_is_named(tmp_path):
    path = write(tables()[1], tmp_path / "c.dta")
    path.write_bytes(path.read_bytes()[:30_000])
    with pytest.raises(ValueError, match="c.dta cannot be read"):
        values(path)


def test_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    (tmp_path / "c.sas7bdat").touch()
    with pytest.raises(ImportError, match=r"saemodels\[readstat\]"):
        read_source(tmp_path / "c.sas7bdat")


def test_polars_and_arrow(tmp_path):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    with_empty_row().to_parquet(path := tmp_path / "c.parquet")
    check(polars.read_parquet(path))
    check(polars.scan_parquet(path))
    check(arrow.Table.from_pandas(with_empty_row()))
    dataset = pytest.importorskip("pyarrow.dataset").dataset(path)
    check(dataset)
    assert set(values(dataset.filter(arrow.dataset.field("area") == 3))["area"]) == {3}


def test_an_index_in_parquet_metadata_beside_stray_files(tmp_path):
    arrow = pytest.importorskip("pyarrow")
    census = tables()[1].drop(columns="id").rename_axis("id")
    census.iloc[:700].to_parquet(tmp_path / "a.parquet", row_group_size=300)
    census.iloc[700:].to_parquet(tmp_path / "b.parquet")
    for name in ("_SUCCESS", ".a.parquet.crc", "Thumbs.db", "desktop.ini", "README.md"):
        (tmp_path / name).write_text("stray")
    check(tmp_path)
    check(arrow.Table.from_pandas(census))
    with pytest.raises(ValueError, match="reset_index"):
        values(arrow.Table.from_pandas(census).slice(5))


def test_several_columns_as_one_option(tmp_path):
    for census in (CODES, write(CODES, tmp_path / "c.dta")):
        source, names = read_source(census).with_column("by", ["zone", "years"])
        assert values(source, [names]) == CODES.to_dict("list")
