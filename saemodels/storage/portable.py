"""Labels, arrays and tables in forms that every platform and every pandas reads alike.

`take_apart` gives a value's tag and its simpler parts, and `BUILDERS` puts them together again.
A builder stays for as long as any released format has its tag.
"""

import ast
import datetime
import io
import pathlib
import re
import uuid
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.storage.screening import MOST_CONSTANTS

Parts = tuple[str, Any]
_MASKED = pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray
_PERIOD_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def array_bytes(array: np.ndarray) -> bytes:
    """An array in NumPy's format: little-endian, and no wider than double precision."""
    dtype = array.dtype.newbyteorder("<")
    dtype = {"g": np.dtype("<f8"), "G": np.dtype("<c16")}.get(dtype.char, dtype)
    stream = io.BytesIO()
    np.save(stream, array.astype(dtype, copy=False), allow_pickle=False)
    return stream.getvalue()


def read_array(content: bytes) -> np.ndarray:
    """The inverse of `array_bytes`, which also reads the extended precision of format 1."""
    if b"'descr': '<f16'" not in content[:40]:
        return np.load(io.BytesIO(content), allow_pickle=False)
    end = 10 + int.from_bytes(content[8:10], "little")
    header = ast.literal_eval(content[10:end].decode())
    numbers = [extended_float(content[at : at + 16]) for at in range(end, len(content), 16)]
    return np.array(numbers).reshape(header["shape"], order="F" if header["fortran_order"] else "C")


def extended_float(content: bytes) -> float:
    """A long double of Linux: Intel's 80 bits and padding, or else ARM's 128 bits."""
    bits = int.from_bytes(content, "little")
    sign, exponent, digits = bits >> 79 & 1, bits >> 64 & 0x7FFF, bits & (2**64 - 1)
    wide_exponent = bits >> 112 & 0x7FFF
    intel = digits >> 63 and (abs(exponent - 16383) < 1023 or exponent == 0x7FFF)
    if intel and exponent == 0x7FFF:
        return np.nan if digits != 2**63 else (-1) ** sign * np.inf
    if intel:
        return (-1) ** sign * float(digits * Fraction(2) ** (exponent - 16383 - 63))
    if abs(wide_exponent - 16383) >= 1023:
        return 0.0
    digits = 2**112 + (bits & (2**112 - 1))
    return (-1) ** (bits >> 127) * float(digits * Fraction(2) ** (wide_exponent - 16383 - 112))


def take_apart(value: object) -> Parts | None:
    """A tag and simpler values, or None if this is no kind of data that we know."""
    return _container(value) or _label(value) or _time(value) or _array(value) or _table(value)


def _container(value: Any) -> Parts | None:
    if type(value) in (tuple, set, frozenset):
        return type(value).__name__, list(value)
    if type(value) is range:
        return "range", [value.start, value.stop, value.step]
    if type(value) is np.random.Generator:
        return "generator", value.bit_generator.state
    if type(value).__module__.startswith("scipy.stats.") and hasattr(value, "kwds"):
        from scipy import stats

        family = getattr(stats, getattr(getattr(value, "dist", None), "name", ""), None)
        if family is not None and type(family) is type(value.dist):
            return "distribution", [family, value.args, value.kwds]
    return None


def _label(value: Any) -> Parts | None:
    if value is pd.NA or value is pd.NaT:
        return "absent", "NA" if value is pd.NA else "NaT"
    if isinstance(value, np.generic):
        return "scalar", np.asarray(value)
    if type(value) in (bytes, bytearray):
        return type(value).__name__, value.hex()
    if type(value) in (Decimal, Fraction, complex, uuid.UUID):
        return type(value).__name__.lower(), str(value)
    if isinstance(value, pathlib.PurePath):
        return "path", value.as_posix()
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if type(value).__module__.startswith("shapely.") and hasattr(value, "wkb"):
        return "geometry", value.wkb
    return None


def _time(value: object) -> Parts | None:
    if isinstance(value, pd.Timestamp):
        return "timestamp", [value.to_datetime64(), _zone(value.tzinfo)]
    if isinstance(value, datetime.datetime | datetime.time):
        kind = "datetime" if isinstance(value, datetime.datetime) else "clock"
        return kind, [value.isoformat(), _zone(value.tzinfo)]
    if isinstance(value, datetime.date):
        return "date", value.isoformat()
    if isinstance(value, pd.Timedelta):
        return "duration", value.to_timedelta64()
    if isinstance(value, datetime.timedelta):
        return "timedelta", [value.days, value.seconds, value.microseconds]
    if isinstance(value, pd.Period):
        return "nth period", [value.ordinal, value.freqstr]
    return None


def _zone(zone: Any) -> str | float | None:
    """A time zone's name, or its offset in seconds. One with neither becomes UTC."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or getattr(zone, "_filename", "").partition("zoneinfo/")[2]
    return name or (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


def _in_zone(utc: Any, zone: str | float | None) -> Any:
    if zone is None:
        return utc
    named = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    return utc.tz_localize("UTC").tz_convert(named)


def _datetime(text: str, zone: str | float | None) -> datetime.datetime:
    moment = datetime.datetime.fromisoformat(text)
    if isinstance(zone, str):
        return moment.astimezone(pd.Timestamp(0, tz=zone).tzinfo)
    return moment


def _frequency(alias: str) -> str:
    """A period's frequency in the spelling of this pandas. Release 2.2 changed it."""
    units = _PERIOD_UNITS
    if pd.__version__.startswith("2.1."):
        units = {new: old for old, new in units.items()}
    return re.sub(r"[A-Za-z]+", lambda unit: units.get(unit[0], unit[0]), alias, count=1)


def _array(value: object) -> Parts | None:
    """Arrays other than the plain ones that `array_bytes` takes."""
    if isinstance(value, np.ma.MaskedArray):
        return "masked array", [value.data, np.ma.getmaskarray(value)]
    if isinstance(value, np.ndarray) and value.dtype.names:
        return "fields", [{name: value[name] for name in value.dtype.names}, list(value.shape)]
    if isinstance(value, np.ndarray) and (value.dtype.hasobject or value.dtype.kind == "T"):
        return "objects", [value.ravel().tolist(), list(value.shape)]
    if sparse.issparse(value):
        rows = sparse.csr_array(value)
        return "sparse", [rows.data, rows.indices, rows.indptr, list(rows.shape)]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _extension(value)
    return None


def _extension(values: Any) -> Parts:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        # A survey that was cut from a census may have other households' codes as categories.
        used = values.remove_unused_categories()
        if not values.ordered or len(values.categories) - len(used.categories) > MOST_CONSTANTS:
            values = used
        return "categorical", [values.codes, values.categories, bool(values.ordered)]
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", [values.tz_convert(None).to_numpy(), _zone(dtype.tz)]
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", [values.asi8, values.freqstr]
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", [values.left, values.right, values.closed]
    if isinstance(values, _MASKED) or (isinstance(dtype, pd.ArrowDtype) and dtype.kind in "iufb"):
        numbers = values.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return "nullable", [numbers, np.asarray(values.isna())]
    if isinstance(dtype, pd.SparseDtype):
        return "same", values.to_dense()
    absent = np.asarray(values.isna())
    items = [None if gone else item for item, gone in zip(values, absent, strict=True)]
    if dtype.type is str:
        return "text", [items, dtype.na_value is pd.NA]
    if dtype.kind in "mM" and dtype.type is not datetime.date:
        return "same", _values(pd.Series(items))
    return "objects", [items, [len(items)]]


def _table(value: object) -> Parts | None:
    if isinstance(value, pd.MultiIndex):
        return "levels", [value.get_level_values(i) for i in range(value.nlevels)]
    if isinstance(value, pd.RangeIndex):
        return "index", [range(value.start, value.stop, value.step), value.name]
    if isinstance(value, pd.Index):
        return "index", [_values(value), value.name]
    if isinstance(value, pd.Series):
        return "series", [_values(value), value.index, value.name]
    if isinstance(value, pd.DataFrame):
        return "frame", [[_values(item) for _, item in value.items()], value.index, value.columns]
    if type(value).__module__.startswith(("pyarrow", "polars")) and hasattr(value, "to_pandas"):
        return None if isinstance(value, type) else ("same", value.to_pandas())
    return None


def _values(labelled: Any) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _boxed(values: object) -> Any:
    """The dtype that stops pandas from guessing another for an array of objects."""
    return object if isinstance(values, np.ndarray) and values.dtype.hasobject else None


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    series = {at: pd.Series(values, dtype=_boxed(values)) for at, values in enumerate(columns)}
    return pd.DataFrame(series, index=range(len(index))).set_axis(index).set_axis(names, axis=1)


def _nullable(numbers: np.ndarray, absent: np.ndarray) -> Any:
    if numbers.dtype.kind == "f":
        return pd.arrays.FloatingArray(numbers.astype(np.result_type(numbers, "f4")), absent)
    kind = pd.arrays.BooleanArray if numbers.dtype.kind == "b" else pd.arrays.IntegerArray
    return kind(numbers, absent)


def _text(items: list[str | None], nullable: bool) -> Any:
    usual = pd.Series([""]).dtype
    return _values(pd.Series(items, dtype="string" if nullable else usual))


def _fields(fields: dict[str, np.ndarray], shape: list[int]) -> np.ndarray:
    array = np.empty(shape, [(k, v.dtype, v.shape[len(shape) :]) for k, v in fields.items()])
    for name, values in fields.items():
        array[name] = values
    return array


def _generator(state: dict[str, Any]) -> np.random.Generator:
    bits = getattr(np.random, state["bit_generator"])()
    bits.state = state
    return np.random.Generator(bits)


def _geometry(content: bytes) -> Any:
    try:
        import shapely  # type: ignore[import-untyped]
    except ImportError:
        return content
    return shapely.from_wkb(content)


BUILDERS: dict[str, Callable[[Any], Any]] = {
    "same": lambda value: value,
    "tuple": tuple,
    "set": set,
    "frozenset": frozenset,
    "range": lambda parts: range(*parts),
    "generator": _generator,
    "distribution": lambda parts: parts[0](*parts[1], **parts[2]),
    "absent": lambda name: pd.NA if name == "NA" else pd.NaT,
    "scalar": lambda array: array[()],
    "bytes": bytes.fromhex,
    "bytearray": bytearray.fromhex,
    "decimal": Decimal,
    "fraction": Fraction,
    "complex": complex,
    "uuid": uuid.UUID,
    "path": pathlib.Path,
    "interval": lambda parts: pd.Interval(*parts),
    "geometry": _geometry,
    "timestamp": lambda parts: _in_zone(pd.Timestamp(parts[0]), parts[1]),
    "datetime": lambda parts: _datetime(*parts),
    "clock": lambda parts: datetime.time.fromisoformat(parts[0]),
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "timedelta": lambda parts: datetime.timedelta(*parts),
    "nth period": lambda parts: pd.Period(ordinal=parts[0], freq=_frequency(parts[1])),
    "masked array": lambda parts: np.ma.MaskedArray(*parts),
    "fields": lambda parts: _fields(*parts),
    "objects": lambda parts: np.fromiter(parts[0], dtype=object).reshape(parts[1]),
    "sparse": lambda parts: sparse.csr_array(tuple(parts[:3]), shape=tuple(parts[3])),
    "categorical": lambda parts: pd.Categorical.from_codes(*parts),
    "zoned": lambda parts: _in_zone(pd.DatetimeIndex(parts[0]), parts[1]).array,
    "periods": lambda parts: pd.arrays.PeriodArray(
        parts[0], dtype=pd.PeriodDtype(_frequency(parts[1]))
    ),
    "intervals": lambda parts: pd.arrays.IntervalArray.from_arrays(*parts),
    "nullable": lambda parts: _nullable(*parts),
    "text": lambda parts: _text(*parts),
    "levels": pd.MultiIndex.from_arrays,
    "index": lambda parts: pd.Index(parts[0], _boxed(parts[0]), name=parts[1], tupleize_cols=False),
    "series": lambda parts: pd.Series(parts[0], parts[1], _boxed(parts[0]), parts[2]),
    "frame": lambda parts: _frame(*parts),
    # Format 1 alone
    "missing": lambda _: None,
    "time": pd.Timestamp,
    "period": lambda parts: pd.Period(parts[0], _frequency(parts[1])),
}
