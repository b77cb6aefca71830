"""A census in a Dask frame."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from saemodels.census.sources.source import Partition, Source, cut


@dataclass
class _Part(Partition):
    names: list[Any]
    frame: Any

    def read(self, rows: int, every_column: bool) -> Iterator[pd.DataFrame]:
        frame = self.frame
        if not every_column:
            frame = frame[[name for name in self.names if name in frame.columns]]
        for delayed in frame.to_delayed():
            yield from cut(delayed.compute(), rows)


class DaskSource(Source):
    """A Dask frame, computed one partition at a time on whichever scheduler is active."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.columns = [*frame.columns, *([] if frame.index.name is None else [frame.index.name])]

    def _partitions(self, names: list[Any]) -> list[Partition]:
        return [_Part(names, self.frame.partitions[i]) for i in range(self.frame.npartitions)]
