"""A census in a pandas frame."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from saemodels.base.columns import empty_rows, per_row
from saemodels.census.sources.source import CENSUS, Source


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
