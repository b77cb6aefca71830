"""A census in a pyarrow table or dataset, or in a polars frame, which Arrow hands to pandas."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.census.sources.source import PARTITION_ROWS, Partition, Source
from saemodels.tools.options import require


def range_indexes(schema: Any) -> dict[str, range]:
    """Named indexes of evenly spaced numbers, which pandas stores as metadata and not as data."""
    return {
        index["name"]: range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", [])
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names)
    }


def needed_ranges(schema: Any, names: list[Any], rows: int, what: str) -> dict[str, range]:
    ranges = {name: ids for name, ids in range_indexes(schema).items() if name in names}
    for name, ids in ranges.items():
        if len(ids) != rows:
            raise ValueError(
                f"The index {name!r} is lost from {what}: pandas stored only its first and last "
                "value, and the rows were then split. Call reset_index() before writing the census."
            )
    return ranges


def to_frames(
    batches: Iterable[Any], ranges: dict[str, range], start: int = 0
) -> Iterator[pd.DataFrame]:
    for batch in batches:
        # Floats would round the long codes of a column with gaps.
        frame = batch.to_pandas(ignore_metadata=True, use_threads=False, integer_object_nulls=True)
        frame.index = pd.RangeIndex(start, start := start + batch.num_rows)
        for name, ids in ranges.items():
            frame[name] = ids.start + ids.step * np.asarray(frame.index)
        yield frame


@dataclass
class _Slice(Partition):
    names: list[Any]
    table: Any
    ranges: dict[str, range]
    start: int

    def read(self, rows: int, every_column: bool) -> Iterator[pd.DataFrame]:
        slices = (self.table.slice(at, rows) for at in range(0, self.table.num_rows, rows))
        if not every_column:
            stored = [name for name in self.names if name not in self.ranges]
            slices = (part.select(stored) for part in slices)
        return to_frames(slices, self.ranges, self.start)


class TableSource(Source):
    """A pyarrow table or record batch."""

    def __init__(self, table: Any) -> None:
        self.table = table
        self.columns = [*table.schema.names, *range_indexes(table.schema)]

    def _partitions(self, names: list[Any]) -> list[Partition]:
        table = self.table
        ranges = needed_ranges(table.schema, names, table.num_rows, "the table")
        starts = range(0, table.num_rows, PARTITION_ROWS)
        return [_Slice(names, table.slice(at, PARTITION_ROWS), ranges, at) for at in starts]


@dataclass
class _Scan(Partition):
    names: list[Any]
    dataset: Any

    def read(self, rows: int, every_column: bool) -> Iterator[pd.DataFrame]:
        # The dataset's own scanner applies its filter, which its fragments do not know.
        batches = self.dataset.to_batches(
            columns=None if every_column else self.names,
            batch_size=rows,
            batch_readahead=1,
            fragment_readahead=1,
            use_threads=False,
        )
        return to_frames(batches, {})


class DatasetSource(Source):
    """A pyarrow dataset."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self.columns = list(dataset.schema.names)

    def _partitions(self, names: list[Any]) -> list[Partition]:
        return [_Scan(names, self.dataset)]


@dataclass
class _Query(Partition):
    names: list[Any]
    query: Any

    def read(self, rows: int, every_column: bool) -> Iterator[pd.DataFrame]:
        query = self.query if every_column else self.query.select(self.names)
        if hasattr(query, "iter_slices"):
            parts = query.iter_slices(rows)
        elif hasattr(query, "collect_batches"):
            parts = query.collect_batches(chunk_size=rows)
        else:
            parts = query.collect().iter_slices(rows)
        return to_frames((part.to_arrow() for part in parts), {})


class PolarsSource(Source):
    """A polars frame, eager or lazy."""

    def __init__(self, query: Any) -> None:
        require("pyarrow", "parquet")
        self.query = query
        self.columns = list(query.collect_schema().names())

    def _partitions(self, names: list[Any]) -> list[Partition]:
        return [_Query(names, self.query)]
