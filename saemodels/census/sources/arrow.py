"""A census in a pyarrow table or dataset, or in a polars frame, which Arrow hands to pandas."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.census.sources.source import Partition, Source
from saemodels.tools.options import require


def range_indexes(schema: Any) -> dict[str, range]:
    """Named indexes of evenly spaced numbers, which pandas stores as metadata and not as data."""
    return {
        index["name"]: range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", [])
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names)
    }


def needed_ranges(schema: Any, names: list[str], rows: int, what: str) -> dict[str, range]:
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


def _batches(table: Any, names: list[Any] | None, rows: int) -> Iterable[Any]:
    """These columns, or all, of any kind of table."""
    if hasattr(table, "get_fragments"):
        # The dataset's own scanner applies its filter, which its fragments do not know.
        return table.to_batches(
            columns=names,
            batch_size=rows,
            batch_readahead=1,
            fragment_readahead=1,
            use_threads=False,
        )
    if hasattr(table, "num_rows"):
        parts = (table.slice(at, rows) for at in range(0, table.num_rows, rows))
        return parts if names is None else (part.select(names) for part in parts)
    table = table if names is None else table.select(names)
    if hasattr(table, "iter_slices"):
        parts = table.iter_slices(rows)
    elif hasattr(table, "collect_batches"):
        parts = table.collect_batches(chunk_size=rows)
    else:
        parts = table.collect().iter_slices(rows)
    return (part.to_arrow() for part in parts)


@dataclass
class _Table(Partition):
    names: list[str]
    table: Any
    ranges: dict[str, range]

    def read(self, rows: int, every_column: bool) -> Iterator[pd.DataFrame]:
        stored = None if every_column else [name for name in self.names if name not in self.ranges]
        return to_frames(_batches(self.table, stored, rows), self.ranges)


class ArrowSource(Source):
    """A pyarrow table, record batch or dataset, or a polars frame, eager or lazy."""

    def __init__(self, table: Any) -> None:
        require("pyarrow", "parquet")
        self.table = table
        names = table.collect_schema() if hasattr(table, "collect_schema") else table.schema.names
        self.ranges = range_indexes(table.schema) if hasattr(table, "num_rows") else {}
        self.columns = [*names, *self.ranges]

    def _partitions(self, names: list[Any]) -> list[Partition]:
        table = self.table
        ranges = self.ranges and needed_ranges(table.schema, names, table.num_rows, "the table")
        return [_Table(names, table, ranges)]
