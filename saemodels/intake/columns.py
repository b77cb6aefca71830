"""Columns of real exports: finding them, and reading them as numbers or as levels."""

import decimal
import difflib
import numbers
import re
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from saemodels.intake.labels import compound_labels, is_blank, tidy
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import few

MISSING_MARKS = frozenset(
    ["n/a", "na", "n.a.", "nan", "null", "none", "missing", "#n/a", ".", "..", "...", "-", ":"]
)
NUMBER = numbers.Real | decimal.Decimal
# A longer list of text is taken for values, not for the columns of one label.
_MOST_PARTS = 12


def as_frame(data: object, what: str) -> pd.DataFrame:
    """Accept a frame of pandas or polars, a pyarrow table, or a mapping of columns."""
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame(dict(data))
    kind = f"{type(data).__module__.split('.')[0]}.{type(data).__name__}".removeprefix("builtins.")
    raise TypeError(
        f"{what} must be a pandas DataFrame, a polars frame or a pyarrow table, not {kind}."
    )


def to_pandas(data: object) -> Any:
    """A table or column of polars or pyarrow as pandas holds it. Anything else is unchanged."""
    # Whoever holds such an object has imported its library.
    polars, arrow = sys.modules.get("polars"), sys.modules.get("pyarrow")
    if polars is not None:
        if isinstance(data, polars.LazyFrame):
            data = data.collect()
        if isinstance(data, polars.DataFrame):
            return pd.DataFrame({part.name: _from_polars(part, polars) for part in data})
        if isinstance(data, polars.Series):
            return _from_polars(data, polars)
    if arrow is not None:
        if isinstance(data, arrow.RecordBatchReader):
            data = data.read_all()
        if isinstance(data, arrow.Table | arrow.RecordBatch):
            frame = data.to_pandas()
            for name, part in zip(data.schema.names, data.columns, strict=True):
                if part.null_count and arrow.types.is_integer(part.type) and name in frame:
                    frame[name] = _with_gaps(frame[name], part.drop_null().to_numpy()).array
            return frame
        if isinstance(data, arrow.Array | arrow.ChunkedArray):
            return to_pandas(arrow.table({"values": data}))["values"].rename(None)
    return data


def _from_polars(values: Any, polars: Any) -> pd.Series:
    """Without polars' own conversion, which needs pyarrow."""
    name = values.name or None
    if values.dtype in (polars.String, polars.Categorical, polars.Enum):
        if values.dtype == polars.Enum:
            levels = values.dtype.categories
        else:
            levels = values.cast(polars.String).drop_nulls().unique().sort()
        numbers = values.cast(polars.String).cast(polars.Enum(levels)).to_physical()
        codes = numbers.cast(polars.Int64).fill_null(-1).to_numpy()
        if values.dtype == polars.String:
            return pd.Series(np.array([*levels, None], dtype=object)[codes], name=name)
        return pd.Series(pd.Categorical.from_codes(codes, levels.to_list()), name=name)
    result = pd.Series(values.to_numpy(), name=name)
    if values.dtype.is_integer() and values.null_count():
        return _with_gaps(result, values.drop_nulls().to_numpy())
    return result


def _with_gaps(floats: pd.Series, present: np.ndarray) -> pd.Series:
    """Integers with missing values: as floats, unless those would round long codes."""
    if not (np.abs(floats) >= 2**53).any():
        return floats
    gaps, whole = floats.isna().to_numpy(), np.zeros(len(floats), dtype=present.dtype)
    whole[~gaps] = present
    return pd.Series(pd.arrays.IntegerArray(whole, gaps.copy()), floats.index, name=floats.name)


def column_names(option: object, frame: pd.DataFrame | None = None) -> list[str] | None:
    """The columns that an option names, or None if it holds values.

    A list of text as long as the frame holds one value for each row.
    """
    if isinstance(option, str):
        return [option]
    if not isinstance(option, list | tuple) or not option:
        return None
    if (frame is not None and len(option) == len(frame)) or len(option) > _MOST_PARTS:
        return None
    return list(option) if all(isinstance(name, str) for name in option) else None


def _combined(parts: list[pd.Series]) -> pd.Series:
    if len(parts) == 1:
        return parts[0]
    codes, labels = compound_labels(parts)
    values = pd.Categorical.from_codes(codes, labels.rename(None))
    return pd.Series(values, index=parts[0].index, name=labels.name)


def _is_several(frame: pd.DataFrame, name: object) -> bool:
    if isinstance(name, tuple):
        return len(name) > 0 and name not in frame.columns and name not in list(frame.index.names)
    return isinstance(name, list) and len(name) > 0


def has_column(frame: pd.DataFrame, name: Hashable | list[str]) -> bool:
    """Whether a column or an index level has this name, or each of these names."""
    if _is_several(frame, name):
        return all(has_column(frame, part) for part in cast(list[str], name))
    return name in frame.columns or (name is not None and name in frame.index.names)


def column(frame: pd.DataFrame, name: Hashable | list[str], what: str) -> pd.Series:
    """A column or index level of ``what``, or an error that guesses why it is absent.

    Several names give one categorical column of tuples, named by the tuple of the names.
    """
    if _is_several(frame, name):
        names = list(cast(list[str], name))
        if len(set(names)) < len(names):
            raise ValueError(f"{names} names a column of {what} twice. Name each once.")
        return _combined([column(frame, part, what) for part in names])
    if name in frame.columns:
        values = frame[name]
        if isinstance(values, pd.DataFrame):
            raise ValueError(f"There are several columns named {name!r} in {what}. Keep one.")
        return values
    if has_column(frame, name):
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    raise ValueError(absent_column(list(frame.columns), name, what))


def reading_hint(columns: Sequence[Hashable]) -> str | None:
    """Advice for a header that shows its file to have been read wrongly."""
    if len(columns) <= 2 and any(re.search(r"[;\t|,]", str(label)) for label in columns):
        return "The file seems to use another separator: read it with sep=';' or the like."
    if 2 * sum(str(label).startswith("Unnamed: ") for label in columns) >= max(len(columns), 1):
        return "If the file has a title above its header, read it with skiprows=."
    return None


def absent_column(columns: Sequence[Hashable], name: object, what: str) -> str:
    """The message for a column that is not there."""
    names = {tidy(str(label)).casefold(): label for label in columns}
    wanted = str(name).casefold()
    similar = [label for key, label in names.items() if len(wanted) > 2 and wanted in key]
    similar = similar or [names[key] for key in difflib.get_close_matches(wanted, names, 2, 0.75)]
    longer = [label for label in similar if re.match(rf"{re.escape(str(name))}[.\-]", str(label))]
    hint = "Names must match exactly: correct the name, or rename the column."
    if longer:
        hint = f'In a formula, write Q("{longer[0]}").'
    elif similar:
        hint = f"Did you mean {' or '.join(map(repr, similar[:3]))}? {hint}"
    hint = reading_hint(columns) or hint
    return f"There is no column {name!r} in {what}, whose columns are {few(columns, 12)}. {hint}"


def is_missing(values: pd.Series) -> Bools:
    """Missing values, and text that is blank."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
        return pd.isna(values.to_numpy())
    if values.dtype.kind in "iufbM":
        # Arrow keeps NaN apart from null.
        return pd.isna(values.astype(object).to_numpy())
    try:
        codes, found = pd.factorize(values)
    except TypeError:
        return values.isna().to_numpy()
    blank = list(map(is_blank, found.tolist()))
    return np.array([*blank, True])[codes]


def empty_rows(frame: pd.DataFrame) -> Bools:
    """Rows with nothing in them, as spreadsheets leave behind."""
    empty = np.zeros(len(frame), dtype=bool)
    if not frame.shape[1]:
        return empty
    rows = np.flatnonzero(is_missing(frame.iloc[:, 0]))
    for position in range(1, frame.shape[1]):
        if not len(rows):
            return empty
        rows = rows[is_missing(frame.iloc[rows, position])]
    for name in frame.index.names:
        # A row with a named label, such as an area in the index, is not empty.
        if name is not None and len(rows):
            rows = rows[is_missing(pd.Series(frame.index.get_level_values(name)[rows]))]
    empty[rows] = True
    return empty


def numeric(values: pd.Series, what: str, labels: pd.Index | None = None) -> Floats:
    """A column as a new float array, with NaN where missing. Text and infinities are errors.

    ``labels`` names the rows in an error; the default is the index.
    """
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
        result = values.to_numpy().astype(float)
    elif values.dtype.kind in "iufb":
        result = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        codes, found = pd.factorize(values)
        items = [np.nan if is_blank(v) else v for v in found.tolist()]
        others = [item for item in items if not isinstance(item, NUMBER | np.bool_)]
        if others:
            raise ValueError(text_message(what, others, values.name))
        result = np.array([*items, np.nan], dtype=float)[codes]
    if np.isinf(result).any():
        where = (values.index if labels is None else labels)[np.isinf(result)]
        raise ValueError(f"{what} is infinite at {few(where)}. Correct or remove those values.")
    return result


def text_message(what: str, values: list[Any], name: Hashable = None) -> str:
    """The message for text in a column of numbers, with advice that suits any caller."""

    def parses(value: Any) -> bool:
        try:
            return bool(np.isfinite(float(value)))
        except (TypeError, ValueError):
            return False

    offenders = [value for value in values if not parses(value)] or values
    remedy = (
        "Convert it with pandas.to_numeric, or read it with decimal=, thousands= or na_values=."
    )
    words = [v for v in offenders if str(v).isalpha() and str(v).casefold() not in MISSING_MARKS]
    if len(words) == len(values) == 2:
        source = "column" if name is None else f"data[{name!r}]"
        coding = {word: number for number, word in enumerate(sorted(words, key=str))}
        remedy = f"For a rate, code it as 0 and 1 first: {source} = {source}.map({coding})."
    return f"{what} holds text where numbers are needed: {few(offenders)}. {remedy}"


def per_row(option: Any, frame: pd.DataFrame, name: str, what: str = "the data") -> pd.Series:
    """One value for each row, from a column name, a Series (by index), an array or a number.

    Several columns, as a list of names or of Series, a frame or a MultiIndex, make one label.
    """
    if type(option) is np.ndarray and option.shape == (len(frame),):
        return pd.Series(option.copy(), frame.index, copy=False)
    if (names := column_names(option, frame)) is not None:
        return column(frame, names, what)
    if (converted := to_pandas(option)) is not option and len(converted) == len(frame):
        # Other libraries have no index, so their rows go by position.
        option = converted.set_axis(frame.index)
    if isinstance(option, pd.MultiIndex) and len(option) == len(frame):
        levels = map(option.get_level_values, range(option.nlevels))
        option = [pd.Series(level, index=frame.index) for level in levels]
    if isinstance(option, pd.DataFrame):
        option = [values for _, values in option.items()]
    if isinstance(option, list) and option and all(isinstance(v, pd.Series) for v in option):
        return _combined([per_row(part, frame, name, what) for part in option])
    if isinstance(option, pd.Series):
        if option.index.equals(frame.index):
            return option
        if not (option.index.is_unique and frame.index.is_unique):
            raise ValueError(
                f"{name} cannot be aligned with {what}: their indexes differ and have repeats. "
                "Pass a column name, or an array in the order of the rows."
            )
        found = option.index.get_indexer(frame.index)
        absent = (found < 0) & ~empty_rows(frame)
        if absent.any():
            raise ValueError(
                f"{name} is aligned with {what} by index, and lacks rows "
                f"{few(frame.index[absent])}. Pass a column name, or an array in the rows' order."
            )
        return option.reindex(frame.index)
    if isinstance(option, numbers.Real):
        return pd.Series(option, index=frame.index)
    if np.ndim(option) != 1 or len(option) != len(frame):
        raise ValueError(
            f"{name} has shape {np.shape(option)}, and {what} has {len(frame):,} rows. "
            "Pass one value for each row, or a column name."
        )
    return pd.Series(option).set_axis(frame.index)


def describe(option: object, name: str) -> str:
    """How an error refers to an option: with its column's name, if it has one."""
    label = option if isinstance(option, str) else getattr(option, "name", None)
    if (names := column_names(option) or column_names(label)) and len(names) > 1:
        return f"{name} (columns {few(names, _MOST_PARTS)})"
    return name if label in (None, name) else f"{name} (column {label!r})"
