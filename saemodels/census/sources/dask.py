"""A census in a Dask frame."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import pandas as pd

from saemodels.census.sources.source import Source, cut, filled
from saemodels.intake.columns import empty_rows
from saemodels.tools.workers import Outcome, Run

_IN_FLIGHT = 16


def _outcomes(
    work: Callable[[pd.DataFrame], Outcome],
    names: list[str],
    rows: int,
    whole: bool,
    frame: pd.DataFrame,
) -> list[Outcome] | None:
    """None if a row may be wholly empty, which only all columns can tell."""
    if whole:
        frame = filled(frame)[names].infer_objects()
    elif empty_rows(frame).any():
        return None
    return list(map(work, cut(frame, rows)))


class DaskSource(Source):
    """A Dask frame, computed a few partitions at a time on whichever scheduler is active."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.columns = [*frame.columns, *([] if frame.index.name is None else [frame.index.name])]

    def pieces(self, names: Sequence[Hashable | list[str]], rows: int) -> Iterator[pd.DataFrame]:
        return self._map(lambda piece: piece, names, rows, 1)

    def map(
        self,
        work: Callable[[pd.DataFrame], Outcome],
        names: Sequence[Hashable | list[str]],
        rows: int,
        run: Run,
    ) -> Iterator[Outcome]:
        """The work is done where the partitions are, and only its outcomes come back."""
        return self._map(work, names, rows, _IN_FLIGHT)

    def _map(
        self, work: Callable[[pd.DataFrame], Outcome], names: Sequence[Any], rows: int, step: int
    ) -> Iterator[Outcome]:
        import dask

        stored = [name for name in self._checked(names) if name in self.frame.columns]
        task = dask.delayed(functools.partial(_outcomes, work, stored, rows), pure=False)
        parts = self.frame[stored].to_delayed()
        whole = functools.cache(self.frame.to_delayed)
        for start in range(0, len(parts), step):
            done = dask.compute(*(task(False, part) for part in parts[start : start + step]))
            for at, outcomes in enumerate(done, start):
                yield from task(True, whole()[at]).compute() if outcomes is None else outcomes
