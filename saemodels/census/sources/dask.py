"""A census in a Dask frame."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from saemodels.base.columns import empty_rows
from saemodels.census.sources.frame import _cut, _filled
from saemodels.census.sources.source import Source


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
