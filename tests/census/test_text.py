"""Text files as people save them give the right values, or an error whose advice works."""

import bz2
import gzip
import lzma
import pickle
import zipfile

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from saemodels import DataWarning
from saemodels.census.sources import CensusFile, delimited, read_source
from tests.unit.data import fit, tables

CLEAN = "code,name,x,n\n01,Peña,1234.5,3\n02,São Tomé,0.25,4\n10,Évry,-2.0,5\n"
VALUES = {
    "code": ["01", "02", "10"],
    "name": ["Peña", "São Tomé", "Évry"],
    "x": [1234.5, 0.25, -2.0],
    "n": [3, 4, 5],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(params=[8, 2**20], autouse=True)
def block_size(request, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", request.param)


def values(census, names=None, like=None):
    source = read_source(census, like)
    return pd.concat(source.pieces(names or source.columns, 2)).to_dict("list")


@pytest.fixture
def read(tmp_path):
    def read(content, names=None, like=None, **options):
        path = tmp_path / "census.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return values(CensusFile(path, **options), names, like and pd.DataFrame(like))

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(packer.compress(CLEAN.encode()) for packer in (gzip, bz2, lzma)),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n,,,\n")),
        *(CLEAN.replace(",", sep) for sep in ("\t", "|", ";", " , ")),
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace("1234", "1.234"),
        EUROPEAN.replace("1234", "1\xa0234").replace("-", "\u2212"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("01,", '="01",'),
        "Census, 2020\n\n" + CLEAN,
        "Census,,,\nSource:,INE,,\n" + CLEAN,
        CLEAN.replace("10,", "code,name,x,n\n10,"),
    ],
    ids=lambda content: "",
)
def test_what_a_file_settles(read, content):
    assert read(content) == VALUES


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.encode("cp1252"), "Line 2 .*encoding='cp1252'", {"encoding": "cp1252"}),
        (CLEAN + "Total,,1232.75,12\n", "line 5.*skipfooter=1", {"skipfooter": 1}),
        (CLEAN + "\nSource: INE\nProvisional,,,\n", "line 6.*skipfooter=2", {"skipfooter": 2}),
    ],
)
def test_advice_works(read, content, message, options):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **options) == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("São ", "São, "), "Line 3 of census.csv has 5 fields"),
        (CLEAN.replace("0.25,", ""), "Line 3 of census.csv has 3 fields"),
        (CLEAN.replace("Peña", '"Peña').replace("Évry", '"Évry'), "Line 2 .* quotation mark"),
        (CLEAN.replace("0.25", '"0,25"'), "more than one way"),
        (CLEAN.replace(",n", ",x"), "several columns named 'x'"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (CLEAN.replace("10,", "Subtotal,Sur,1234.75,7\n10,"), "Line 4 .* holds totals"),
        ("\n", "is empty"),
    ],
    ids=lambda content: "",
)
def test_damage_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_mark_that_may_be_either_is_never_guessed(read):
    content = "a;x\n1;12\n2;1.234\n"
    with pytest.raises(ValueError, match=r"'1.234' on line 3.*decimal='.'.*thousands='.'"):
        read(content)
    assert read(content, decimal=".")["x"] == [12, 1.234]
    assert read(content, thousands=".")["x"] == [12, 1234]
    assert read(content + "3;0.125\n")["x"] == [12, 1.234, 0.125]
    assert read("a;x\n0,5;12\n2;1.234\n", ["x"])["x"] == [12, 1234]


def test_a_column_has_one_type_in_all_pieces(read):
    found = read("a,b,c\n10,1,True\n11,2,False\n12,3,TRUE\n2A,04,False\n")
    assert found["a"] == ["10", "11", "12", "2A"]
    assert found["b"] == ["1", "2", "3", "04"]
    assert found["c"] == [True, False, True, False]
    assert read("a,x\n01.10,1\n01.1,2\n")["a"] == ["01.10", "01.1"]


def test_long_codes_keep_their_digits(read):
    found = read(f"a,b\n{2**53 + 1},{10**20 + 1}\n,{10**20 + 2}\n")
    assert (found["a"][0], found["b"]) == (2**53 + 1, [str(10**20 + 1), str(10**20 + 2)])


def test_the_survey_says_what_is_a_code(read):
    content, expected = "age,area\n07,1.1\n12,1.10\n", {"age": [7, 12], "area": ["1.1", "1.10"]}
    assert read(content, like={"age": [30], "area": ["1.1"]}) == expected
    assert read(content, dtype={"age": float, "area": str}) == expected
    with pytest.raises(ValueError, match="'5 kg' on line 3"):
        read("a,x\n1,0.5\n2,5 kg\n", like={"x": [0.1]})


def test_na_is_a_name_only_if_something_says_so(read):
    content = "area,x\nNA,1\nZA,NA\n"
    with pytest.raises(ValueError, match=r"'NA' on line 2.*na_values=\[\]"):
        read(content)
    for found in (read(content, like={"area": ["NA"]}), read(content, ["area"], na_values=[])):
        assert found["area"] == ["NA", "ZA"]
    assert pd.isna(read(content, ["x"])["x"][1])


def test_unused_columns_may_hold_anything(read):
    content = 'a,note,x\n1,"Peña, two\nlines",2\n2,5" pipe,3\n'.encode("cp1252")
    assert read(content, ["x", "a"]) == {"x": [2, 3], "a": [1, 2]}


def test_a_model_reads_a_path_and_names_the_line(tmp_path, block_size, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 20_000)
    census, path = tables()[1], tmp_path / "census.csv"
    census.to_csv(path, sep=";", decimal=",")
    assert_frame_equal(fit(census=path, unit_id="id").predict(), fit(unit_id="id").predict())
    census.loc[700, "x"] = None
    census.to_csv(path)
    with pytest.raises(ValueError, match=r"missing at \('census.csv', 'line', 702\)"):
        fit(census=path)


def test_folders_lists_and_archives(tmp_path):
    header, *rows = CLEAN.splitlines(keepends=True)
    (tmp_path / "a.csv").write_bytes((header + rows[0] + rows[1]).encode())
    with zipfile.ZipFile(tmp_path / "b.csv.zip", "w") as archive:
        archive.writestr("b.csv", "n;x;name;code\n5;-2,0;Évry;10\n")
        archive.writestr("__MACOSX/._b.csv", "\0")
    for name in (".DS_Store", "Thumbs.db", "desktop.ini", "._a.csv", "~$a.csv", "README.txt"):
        (tmp_path / name).write_bytes(b"\0\1")
    assert values(tmp_path) == values([tmp_path / "a.csv", tmp_path / "b.csv.zip"]) == VALUES
    last = pickle.loads(pickle.dumps(read_source(tmp_path).partitions([("code", "x")])[1]))
    assert next(last.pieces(9)).to_dict("list") == {"code": ["10"], "x": [-2.0]}
    with pytest.raises(ValueError, match="more than once"):
        values([tmp_path, tmp_path / "a.csv"])
    (tmp_path / "_c.csv").write_text(header)
    with pytest.warns(DataWarning, match="_c.csv"):
        values(tmp_path)
    (tmp_path / "c.xlsx").touch()
    with pytest.raises(ValueError, match="c.xlsx .* Move it out"):
        values(tmp_path)


def test_subfolders_give_columns(tmp_path):
    for area in ("01", "02"):
        (tmp_path / f"area={area}").mkdir()
        (tmp_path / f"area={area}" / "part.csv").write_text("x,y\n1,2\n")
    assert values(tmp_path, ["area", "x"]) == {"area": ["01", "02"], "x": [1, 1]}


@pytest.mark.parametrize(
    "options",
    [{"sep": ";;"}, {"decimal": ",", "thousands": ","}, {"encoding": "ansi-ish"}, {"dtype": str}],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        CensusFile("census.csv", **options)
