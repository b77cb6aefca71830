"""A census in Parquet files."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from saemodels.census.sources.arrow import needed_ranges, range_indexes, to_frames
from saemodels.census.sources.files import File
from saemodels.census.sources.source import Partition, Source, numbered
from saemodels.tools.options import require

_ROWS_TOGETHER = 2**20


def _key_types(files: list[File]) -> dict[str, Any]:
    """The types of ``column=value`` subfolders: numeric only if no code would be changed."""
    values: dict[str, set[str]] = defaultdict(set)
    for file in files:
        for name, value in file.keys.items():
            values[name] |= set() if value is None else {value}

    def kind(texts: set[str]) -> type:
        for parse in (int, float):
            with contextlib.suppress(ValueError):
                if all(t in (str(parse(t)), str(parse(t)).removesuffix(".0")) for t in texts):
                    return parse
        return str

    return {name: kind(texts) for name, texts in values.items()}


def _common_schema(schemas: list[Any]) -> tuple[Any, dict[str, list[str]]]:
    """Types that hold every file's values, and the columns that have no such type."""
    arrow = require("pyarrow", "parquet")
    kinds: dict[str, list[Any]] = defaultdict(list)
    for field in (field for schema in schemas for field in schema):
        kinds[field.name].append(field.type)
    fields, conflicts = [], {}
    for name, found in kinds.items():
        distinct = list(dict.fromkeys(found))
        if len(distinct) > 1:
            plain = [t.value_type if arrow.types.is_dictionary(t) else t for t in distinct]
            try:
                parts = [arrow.schema([(name, t)]) for t in plain]
                distinct = arrow.unify_schemas(parts, promote_options="permissive").types
            except (arrow.ArrowInvalid, arrow.ArrowTypeError):
                conflicts[name] = list(map(str, distinct))
        fields.append((name, distinct[0]))
    return arrow.schema(fields), conflicts


def _fragment(file: File) -> Any:
    arrow, datasets = require("pyarrow", "parquet"), require("pyarrow.dataset", "parquet")
    try:
        return next(iter(datasets.dataset(file.path, format="parquet").get_fragments()))
    except (arrow.ArrowInvalid, OSError) as error:
        raise ValueError(
            f"{file.path} is not a Parquet file, or is damaged. If it has another format, give "
            f"its name that format's ending, such as .csv. ({error})"
        ) from error


def _runs(metadata: Any) -> Iterator[tuple[range, range]]:
    """A file's row groups in runs that one worker reads, and the rows of each run."""
    first = start = stop = 0
    for group in range(metadata.num_row_groups):
        stop += metadata.row_group(group).num_rows
        if stop - start >= _ROWS_TOGETHER or group == metadata.num_row_groups - 1:
            yield range(first, group + 1), range(start, stop)
            first, start = group + 1, stop


@dataclass
class _RowGroups(Partition):
    names: list[str]
    file: File
    schema: Any
    keys: dict[str, Any]
    groups: range
    rows: range

    def size(self) -> float:
        return len(self.rows)

    def read(self, rows: int, every_column: bool) -> Iterator[pd.DataFrame]:
        fragment = _fragment(self.file)
        own = fragment.physical_schema
        ranges = needed_ranges(own, self.names, fragment.metadata.num_rows, self.file.name)
        stored = [
            name
            for name in self.schema.names
            if (every_column or name in self.names) and name not in ranges | self.keys
        ]
        # Reading ahead would hold a whole file in memory while its rows wait to be encoded.
        batches = (
            batch
            for group in self.groups
            for batch in fragment.subset(row_group_ids=[group]).to_batches(
                self.schema, columns=stored, batch_size=rows, use_threads=False
            )
        )
        frames = to_frames(batches, ranges, self.rows.start)
        for frame in numbered(frames, self.file.name, self.rows.start):
            for name, value in self.keys.items():
                if every_column or name in self.names:
                    frame[name] = value
            yield frame


class ParquetSource(Source):
    """Parquet files, which may lie in ``column=value`` subfolders."""

    def __init__(self, files: list[File]) -> None:
        self.files, self.key_types = files, _key_types(files)
        self.schemas = [_fragment(file).physical_schema for file in files]
        self.schema, self.conflicts = _common_schema(self.schemas)
        indexes = [name for schema in self.schemas for name in range_indexes(schema)]
        self.columns = list(dict.fromkeys([*self.schema.names, *self.key_types, *indexes]))

    def _partitions(self, names: list[str]) -> list[Partition]:
        arrow = require("pyarrow", "parquet")
        for name in (self.conflicts.keys() - self.key_types.keys()) & set(names):
            raise ValueError(
                f"Column {name!r} has the types {self.conflicts[name]} in different files of "
                "the census. Write it with one type."
            )
        partitions: list[Partition] = []
        for file, own in zip(self.files, self.schemas, strict=True):
            keys = {k: v if v is None else self.key_types[k](v) for k, v in file.keys.items()}
            file.check_columns([*own.names, *keys, *range_indexes(own)], names)
            fields = [f if f.name in self.conflicts else self.schema.field(f.name) for f in own]
            for run in _runs(_fragment(file).metadata):
                partitions.append(_RowGroups(names, file, arrow.schema(fields), keys, *run))
        return partitions
