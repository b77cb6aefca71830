"""A census in Parquet files."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from saemodels.base.columns import empty_rows
from saemodels.base.options import require
from saemodels.census.sources.source import Source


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
