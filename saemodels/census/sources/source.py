"""What all sources share: partitions that are read alone, piece by piece."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.columns import absent_column, column_names, empty_rows

CENSUS = "the census"


class Partition:
    """Some columns of a part of a census. It can be pickled, and read without the other parts."""

    names: list[Any]

    def read(self, rows: int, every_column: bool) -> Iterator[pd.DataFrame]:
        """All rows in order, with the columns in ``names`` at least."""
        raise NotImplementedError

    def pieces(self, rows: int) -> Iterator[pd.DataFrame]:
        """Frames of about ``rows`` rows at most, without the wholly empty rows."""
        done = 0
        for frame in self.read(rows, every_column=False):
            if empty_rows(frame).any():
                break
            done += len(frame)
            yield frame
        else:
            return
        # Only all columns can tell whether a row is wholly empty.
        for frame in self.read(rows, every_column=True):
            rest, done = filled(frame.iloc[done:]), max(0, done - len(frame))
            yield rest[[name for name in self.names if name in rest.columns]].infer_objects()


class Source:
    """A table that is read piece by piece, without its wholly empty rows."""

    columns: list[Any]

    def _partitions(self, names: list[Any]) -> Sequence[Partition]:
        raise NotImplementedError

    def _parts(self, name: Any) -> Sequence[Any]:
        return name if isinstance(name, list | tuple) and name not in self.columns else [name]

    def partitions(self, names: Sequence[Any]) -> Sequence[Partition]:
        """The parts in order. An entry of ``names`` is a column's name, or several names."""
        flat = [one for name in names for one in self._parts(name)]
        for name in flat:
            if name not in self.columns:
                raise ValueError(absent_column(self.columns, name, CENSUS))
        return self._partitions(list(dict.fromkeys(flat)))

    def pieces(self, names: Sequence[Any], rows: int) -> Iterator[pd.DataFrame]:
        """Frames of about ``rows`` rows at most, with these columns at least."""
        parts = (partition.pieces(rows) for partition in self.partitions(names))
        return _gathered(itertools.chain.from_iterable(parts), rows)

    def with_column(self, name: str, option: Any) -> tuple["Source", Any]:
        """The source, and the name or list of names of the columns that hold a per-row option."""
        if column_names(option) is not None:
            return self, option
        raise TypeError(f"{name} must name a column, because the census is read in pieces.")


def _gathered(frames: Iterable[pd.DataFrame], rows: int) -> Iterator[pd.DataFrame]:
    """Join small frames, since each piece has a fixed cost to its reader."""
    held: list[pd.DataFrame] = []
    size = 0
    for frame in filter(len, frames):
        if held and (size + len(frame) > rows or not frame.dtypes.equals(held[0].dtypes)):
            yield _joined(held)
            held, size = [], 0
        held.append(frame)
        size += len(frame)
        if 4 * size >= rows:
            yield _joined(held)
            held, size = [], 0
    if held:
        yield _joined(held)


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return frames[0] if len(frames) == 1 else pd.concat(frames)


def cut(frame: pd.DataFrame, rows: int) -> Iterator[pd.DataFrame]:
    return (frame.iloc[start : start + rows] for start in range(0, len(frame), rows))


def filled(frame: pd.DataFrame) -> pd.DataFrame:
    empty = empty_rows(frame)
    return frame[~empty] if empty.any() else frame


def places(file: str, unit: str, numbers: Any) -> pd.MultiIndex:
    """Row labels that print as ``('north.csv', 'line', 12)``, without a string for each."""
    first = np.zeros(len(numbers), dtype=np.int8)
    codes = [first, first, np.arange(len(numbers))]
    return pd.MultiIndex([[file], [unit], numbers], codes, verify_integrity=False)


def numbered(frames: Iterable[pd.DataFrame], file: str, before: int = 0) -> Iterator[pd.DataFrame]:
    """Label a file's rows from 1, as its own program does."""
    for frame in frames:
        frame.index = places(file, "row", np.arange(before, before := before + len(frame)) + 1)
        yield frame
