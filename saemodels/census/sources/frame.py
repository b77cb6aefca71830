"""A census in a pandas frame."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from saemodels.census.sources.source import CENSUS, Partition, Source, cut, filled
from saemodels.intake.columns import column_names, per_row


@dataclass
class _Rows(Partition):
    frame: pd.DataFrame

    def pieces(self, rows: int) -> Iterator[pd.DataFrame]:
        return map(filled, cut(self.frame, rows))


class FrameSource(Source):
    """A pandas frame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame.copy(deep=False)
        self.columns = [*frame.columns, *(name for name in frame.index.names if name is not None)]

    def _partitions(self, names: list[str]) -> list[Partition]:
        return [_Rows(self.frame)]

    def with_column(self, name: str, option: object) -> tuple[Source, Any]:
        if column_names(option, self.frame) is not None:
            return self, option
        values = per_row(option, self.frame, name, CENSUS)
        # A column of the census keeps its name, so that the survey's can be found too.
        if values.name in self.frame.columns and values.equals(self.frame[values.name]):
            return self, values.name
        extended, label = FrameSource(self.frame), f"{name} values"
        extended.frame[label] = values.array
        extended.columns.append(label)
        return extended, label
