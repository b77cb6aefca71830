"""What all sources share: partitions that are read alone, piece by piece."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.columns import absent_column, column_names, empty_rows
from saemodels.tools.workers import Outcome, Run

CENSUS = "the census"
# A worker hands back the outcomes of all its rows at once, so it takes no more than these.
_PARTITION_ROWS = 2**22


class Partition:
    """Some columns of a part of a census. It can be pickled, and read without the other parts."""

    names: list[str]

    def size(self) -> float:
        """Roughly the number of rows, if a worker should read them itself."""
        return math.inf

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

    def _partitions(self, names: list[str]) -> Sequence[Partition]:
        raise NotImplementedError

    def _checked(self, names: Sequence[Any]) -> list[Any]:
        flat: list[Any] = []
        for name in names:
            flat += name if isinstance(name, list | tuple) and name not in self.columns else [name]
        check_present(flat, self.columns)
        return list(dict.fromkeys(flat))

    def partitions(self, names: Sequence[Hashable | list[str]]) -> Sequence[Partition]:
        """The parts in order. An entry of ``names`` is a column's name, or several names."""
        return self._partitions(self._checked(names))

    def pieces(self, names: Sequence[Hashable | list[str]], rows: int) -> Iterator[pd.DataFrame]:
        """Frames of about ``rows`` rows at most, with these columns at least."""
        groups = _groups(self.partitions(names), rows)
        return (piece for group in groups for piece in _pieces(group, rows))

    def map(
        self,
        work: Callable[[pd.DataFrame], Outcome],
        names: Sequence[Hashable | list[str]],
        rows: int,
        run: Run,
    ) -> Iterator[Outcome]:
        """Yield ``work(piece)`` for the `pieces` in order, with the workers of ``run``."""
        groups = _groups(self.partitions(names), rows)

        def tasks() -> Iterator[list[Partition] | pd.DataFrame]:
            for group in groups:
                if run.n_jobs != 1 and len(groups) > 1 and group[0].size() <= _PARTITION_ROWS:
                    yield group
                else:
                    yield from _pieces(group, rows)

        each = functools.partial(_outcomes, work, rows)
        return itertools.chain.from_iterable(run.map(each, tasks(), "census", ahead=2))

    def with_column(self, name: str, option: object) -> tuple["Source", Any]:
        """The source, and the name or list of names of the columns that hold a per-row option."""
        if column_names(option) is not None:
            return self, option
        raise TypeError(f"{name} must name a column, because the census is read in pieces.")


def check_present(names: Iterable[Hashable], columns: list[str], what: str = CENSUS) -> None:
    for name in names:
        if name not in columns:
            raise ValueError(absent_column(columns, name, what))


def _groups(partitions: Sequence[Partition], rows: int) -> list[list[Partition]]:
    """Runs of partitions that fit in one piece together. A larger one stands alone."""
    groups: list[list[Partition]] = []
    size = math.inf
    for partition in partitions:
        size += partition.size()
        if size > rows:
            groups.append([])
            size = partition.size()
        groups[-1].append(partition)
    return groups


def _outcomes(
    work: Callable[[pd.DataFrame], Outcome], rows: int, task: list[Partition] | pd.DataFrame
) -> list[Outcome]:
    return list(map(work, _pieces(task, rows) if isinstance(task, list) else [task]))


def _pieces(group: list[Partition], rows: int) -> Iterator[pd.DataFrame]:
    """Join small frames, since each piece has a fixed cost to its reader."""
    frames = itertools.chain.from_iterable(partition.pieces(rows) for partition in group)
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


def places(file: str, unit: str, numbers: np.ndarray) -> pd.MultiIndex:
    """Row labels that print as ``('north.csv', 'line', 12)``, without a string for each."""
    first = np.zeros(len(numbers), dtype=np.int8)
    codes = [first, first, np.arange(len(numbers))]
    return pd.MultiIndex([[file], [unit], numbers], codes, verify_integrity=False)


def numbered(frames: Iterable[pd.DataFrame], file: str, before: int = 0) -> Iterator[pd.DataFrame]:
    """Label a file's rows from 1, as its own program does."""
    for frame in frames:
        frame.index = places(file, "row", np.arange(before, before := before + len(frame)) + 1)
        yield frame
