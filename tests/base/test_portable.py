"""Values come back as they were, whatever their type, and code names nothing that may move."""

import io
import json
import struct
import sys
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal

import saemodels as sae
from saemodels.storage.codec import Reader, Writer
from saemodels.storage.portable import read_array
from tests.area.helpers import make_areas, model_of
from tests.saved.cases import columns


def written(value):
    writer = Writer(remove_data=False)
    return json.dumps(writer.write(value)), writer.members


def round_trip(value):
    text, members = written(value)
    return Reader(members.__getitem__, {}, 2).read(json.loads(text))


def test_columns_keep_their_types_without_a_pickle():
    frame = columns(24)
    assert_frame_equal(round_trip(frame), frame)
    assert not [name for name in written(frame)[1] if name.endswith("pickle")]


@pytest.mark.parametrize("name", columns(3).columns.drop(["mixed", "half"]), ids=str)
def test_and_so_do_labels(name):
    index = pd.Index(columns(6)[name], name=("a", 1))
    assert_index_equal(round_trip(index), index)
    both = pd.MultiIndex.from_arrays([index[1:], list("abcde")], names=[("a", 1), None])
    assert_index_equal(round_trip(both), both)


def test_tuples_stay_flat_labels():
    index = pd.Index([(1, "a"), (2, "b")], name=("p", "d"), tupleize_cols=False)
    assert_index_equal(round_trip(index), index)


def test_arrow_columns_and_geometry_need_no_pickle(tmp_path, monkeypatch):
    pa, geopandas = pytest.importorskip("pyarrow"), pytest.importorskip("geopandas")
    plain = columns(24)
    arrays = {
        "int": pa.array([None, *range(2**62, 2**62 + 23)]),
        "bool": pa.array([None, *[True] * 23]),
        "float": pa.array([None, *np.arange(23.0)]),
        "string": pa.array([None, *"x" * 23]),
        "dictionary": pa.array(list("ab") * 12).dictionary_encode(),
        "list": pa.array([[1, 2]] * 24),
        "struct": pa.array([{"a": 1}] * 24),
        "date": pa.array(plain["day"].dt.date),
        "null": pa.nulls(24),
    } | {name: pa.array(plain[name]) for name in ("zoned", "wait", "amount", "code")}
    areas = make_areas(24, sigma2_u=3).assign(
        **{name: pd.arrays.ArrowExtensionArray(array) for name, array in arrays.items()},
        sparse=pd.arrays.SparseArray([0, 1] * 12),
    )
    areas = geopandas.GeoDataFrame(areas, geometry=geopandas.points_from_xy(areas.x1, areas.x2))
    model_of(areas).fit().save(tmp_path / "fit")
    loaded = sae.load(tmp_path / "fit").model.area_data
    for name, values in areas.items():
        assert loaded[name].dropna().tolist() == values.dropna().tolist(), name
    assert not [name for name in written(areas)[1] if name.endswith("pickle")]
    monkeypatch.setitem(sys.modules, "shapely", None)
    assert sae.load(tmp_path / "fit").model.area_data["geometry"][0] == areas.geometry[0].wkb


def test_no_type_is_tied_to_a_platform():
    assert round_trip(np.array([1.5], np.longdouble)).dtype == np.dtype("<f8")
    assert round_trip(np.array([1.5], ">f4")).dtype == np.dtype("<f4")
    assert type(round_trip(np.longdouble(1.5))) is float
    assert round_trip(PurePosixPath("a/b")) == Path("a/b")
    fields = np.array([(1, 2.5)], [("a", "i4"), ("b", np.longdouble)])
    assert round_trip(fields).dtype == np.dtype([("a", "<i4"), ("b", "<f8")])


@pytest.mark.parametrize("processor", ["intel", "arm"])
def test_extended_precision_is_read_without_that_type(processor):
    numbers = [0.0, 1.0, -3.0, 0.1, -123456.789e10, 1e-30]

    def encode(number):
        (bits,) = struct.unpack("<Q", struct.pack("<d", number))
        head = (bits >> 63) << 15 | ((bits >> 52 & 0x7FF) - 1023 + 16383 if number else 0)
        fraction = bits & (2**52 - 1)
        if processor == "arm":
            return (head << 112 | fraction << 60).to_bytes(16, "little")
        padding = 0x7F12_3456
        return (padding << 80 | head << 64 | bool(number) << 63 | fraction << 11).to_bytes(
            16, "little"
        )

    stream = io.BytesIO()
    header = {"descr": "<f16", "fortran_order": False, "shape": (2, 3)}
    np.lib.format.write_array_header_1_0(stream, header)
    content = stream.getvalue() + b"".join(map(encode, numbers))
    assert_array_equal(read_array(content), np.reshape(numbers, (2, 3)))


def test_code_refers_to_our_objects_and_to_data_in_lasting_forms():
    from saemodels.tools import messages
    from saemodels.tools.messages import few

    held = [
        sae,
        sae.survey,
        sae.survey.direct,
        sae.FayHerriotResults.predict,
        sae.DataWarning,
        sae.Quantile(0.3),
        sae.Benchmark(by="region", size="size"),
        sae.Indicator(lambda y: sae.Log().name, name="own"),
        sae.BoxCox(),
        messages,
        few,
        Path("a"),
        np.float32(2),
        np.random.default_rng(0),
        pd.Series([1.0], pd.period_range("2020", periods=1, freq="Y")),
    ]

    def function():
        return held

    text, members = written(function)
    for content in (text.encode(), *members.values()):
        for banned in (b"saemodels.", b"pandas", b"numpy.", b"PosixPath"):
            assert banned not in content
    back = round_trip(function)()
    assert back[:5] == held[:5] and back[9].few is back[10] is few
    assert back[7].function(0) == sae.Log().name
    assert [type(item) for item in back[5:9] + back[11:]] == list(map(type, held[5:9] + held[11:]))
    assert back[13].random() == held[13].random() and back[14].equals(held[14])
