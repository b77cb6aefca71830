"""Where a census comes from: a data frame, Parquet files or a Dask frame, read in pieces."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from saemodels.base.columns import absent_column, as_frame, empty_rows, per_row
from saemodels.base.options import require

CENSUS = "the census"


class Source:
    """A table that is read piece by piece, without its wholly empty rows."""

    columns: list[Any]

    def _pieces(self, names: list[Any], rows: int) -> Iterator[pd.DataFrame]:
        raise NotImplementedError

    def pieces(self, names: Sequence[Any], rows: int) -> Iterator[pd.DataFrame]:
        """Frames of about ``rows`` rows at most, with these columns at least."""
        for name in names:
            if name not in self.columns:
                raise ValueError(absent_column(self.columns, name, CENSUS))
        return (piece for piece in self._pieces(list(dict.fromkeys(names)), rows) if len(piece))

    def with_column(self, name: str, option: Any) -> tuple["Source", str]:
        """The source and the name of a column that holds a per-row option."""
        if isinstance(option, str):
            return self, option
        raise TypeError(f"{name} must name a column, because the census is read in pieces.")


def _cut(frame: pd.DataFrame, rows: int) -> Iterator[pd.DataFrame]:
    return (frame.iloc[start : start + rows] for start in range(0, len(frame), rows))


def _filled(frame: pd.DataFrame) -> pd.DataFrame:
    empty = empty_rows(frame)
    return frame[~empty] if empty.any() else frame


class FrameSource(Source):
    """A pandas frame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame.copy(deep=False)
        self.columns = [*frame.columns, *(name for name in frame.index.names if name is not None)]

    def _pieces(self, names: list[Any], rows: int) -> Iterator[pd.DataFrame]:
        return map(_filled, _cut(self.frame, rows))

    def with_column(self, name: str, option: Any) -> tuple[Source, str]:
        if isinstance(option, str):
            return self, option
        values = per_row(option, self.frame, name, CENSUS)
        # A column of the census keeps its name, so that the survey's can be found too.
        if values.name in self.frame.columns and values.equals(self.frame[values.name]):
            return self, values.name
        extended, label = FrameSource(self.frame), f"{name} values"
        extended.frame[label] = values.array
        extended.columns.append(label)
        return extended, label


def _partition_schema(folder: Path, files: list[str]) -> Any:
    """The ``column=value`` subfolders. A column is numeric only if no code would be changed."""
    arrow = require("pyarrow", "parquet")
    values: dict[str, set[str]] = defaultdict(set)
    for file in files:
        for name, equals, value in (
            p.partition("=") for p in Path(file).parts[len(folder.parts) : -1]
        ):
            if equals:
                values[unquote(name)] |= {value} - {"__HIVE_DEFAULT_PARTITION__"}

    def kind(texts: set[str]) -> Any:
        for parse, numeric in ((int, arrow.int64()), (float, arrow.float64())):
            with contextlib.suppress(ValueError):
                if all(
                    text in (str(parse(text)), str(parse(text)).removesuffix(".0"))
                    for text in texts
                ):
                    return numeric
        return arrow.string()

    return arrow.schema([(name, kind(texts)) for name, texts in values.items()])


def _common_schema(schemas: list[Any], keys: list[str]) -> tuple[Any, dict[str, list[str]]]:
    """Types that hold every file's values, and the columns that have no such type."""
    arrow = require("pyarrow", "parquet")
    kinds: dict[str, list[Any]] = defaultdict(list)
    for field in (field for schema in schemas for field in schema):
        kinds[field.name].append(field.type)
    fields, conflicts = [], {}
    for name, found in kinds.items():
        distinct = found[-1:] if name in keys else list(dict.fromkeys(found))
        if len(distinct) > 1:
            plain = [t.value_type if arrow.types.is_dictionary(t) else t for t in distinct]
            try:
                parts = [arrow.schema([(name, t)]) for t in plain]
                distinct = arrow.unify_schemas(parts, promote_options="permissive").types
            except (arrow.ArrowInvalid, arrow.ArrowTypeError):
                conflicts[name] = list(map(str, distinct))
        fields.append((name, distinct[0]))
    return arrow.schema(fields), conflicts


class ParquetSource(Source):
    """A Parquet file, or a folder of them, which may be partitioned as ``column=value``."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        if not self.path.exists():
            raise FileNotFoundError(f"The census {self.path} does not exist. Check the path.")
        self.columns = self._dataset().schema.names

    def _dataset(self) -> Any:
        arrow, datasets = require("pyarrow", "parquet"), require("pyarrow.dataset", "parquet")
        try:
            found = datasets.dataset(self.path, format="parquet")
            keys = _partition_schema(self.path, found.files)
            schemas = [fragment.physical_schema for fragment in found.get_fragments()]
            schema, self.conflicts = _common_schema([*schemas, keys], keys.names)
            partitioning = datasets.partitioning(keys, flavor="hive") if keys.names else None
            return datasets.dataset(self.path, schema, format="parquet", partitioning=partitioning)
        except (arrow.ArrowInvalid, OSError) as error:
            raise ValueError(
                f"{self.path} is not a Parquet file or a folder of them. Read other formats with "
                f"pandas, and pass the frame. ({error})"
            ) from error

    def _tables(self, dataset: Any, names: list[Any], rows: int) -> Iterator[Any]:
        arrow, datasets = require("pyarrow", "parquet"), require("pyarrow.dataset", "parquet")
        held: list[Any] = []
        # Reading ahead would hold a whole file in memory while its rows wait to be encoded.
        for fragment in dataset.get_fragments():
            for group in fragment.split_by_row_group():
                scanner = datasets.Scanner.from_fragment(
                    group, schema=dataset.schema, columns=names, batch_size=rows, use_threads=False
                )
                for batch in scanner.to_batches():
                    held.append(batch)
                    if 2 * sum(map(len, held)) >= rows:
                        yield arrow.Table.from_batches(held)
                        held = []
        if held:
            yield arrow.Table.from_batches(held)

    def _pieces(self, names: list[Any], rows: int) -> Iterator[pd.DataFrame]:
        dataset, start = self._dataset(), 0
        for name in self.conflicts.keys() & set(names):
            raise ValueError(
                f"Column {name!r} has the types {self.conflicts[name]} in different files of "
                f"{self.path}. Write it with one type."
            )
        for table in self._tables(dataset, names, rows):
            frame = table.to_pandas(ignore_metadata=True, use_threads=False)
            frame.index = pd.RangeIndex(start, start := start + len(frame))
            suspects = frame.index[empty_rows(frame)]
            if len(suspects):
                whole = dataset.take(np.asarray(suspects)).to_pandas(ignore_metadata=True)
                frame = frame.drop(suspects[empty_rows(whole)])
            yield frame


class DaskSource(Source):
    """A Dask frame, computed one partition at a time on whichever scheduler is active."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.columns = [*frame.columns, *([] if frame.index.name is None else [frame.index.name])]

    def _pieces(self, names: list[Any], rows: int) -> Iterator[pd.DataFrame]:
        narrow = self.frame[[name for name in names if name in self.frame.columns]]
        done = 0
        for partition in narrow.to_delayed():
            frame = partition.compute()
            if empty_rows(frame).any():
                break
            done += len(frame)
            yield from _cut(frame, rows)
        else:
            return
        # Only all columns can tell whether a row is wholly empty.
        for partition in self.frame.to_delayed():
            frame = partition.compute()
            frame, done = _filled(frame.iloc[done:]), max(0, done - len(frame))
            yield from _cut(frame, rows)


def read_source(population: Any) -> Source:
    """The source that an option gives."""
    if isinstance(population, Source):
        return population
    if isinstance(population, str | os.PathLike):
        return ParquetSource(population)
    if hasattr(population, "npartitions") and hasattr(population, "columns"):
        return DaskSource(population)
    try:
        return FrameSource(as_frame(population, "The census"))
    except TypeError:
        raise TypeError(
            "The census must be a pandas or Dask DataFrame, or the path of Parquet data, "
            f"not {type(population).__name__}."
        ) from None
