"""Encoded census rows, held in memory or on disk, and handed out domain by domain.

A domain is what gets an estimate: an area, or a group of any census column.
"""

import tempfile
import weakref
from dataclasses import dataclass
from typing import IO

import numpy as np

from saemodels.tools.arrays import Floats, Ints

#: The columns of a table of rows. Named columns and then the design matrix follow.
DOMAIN, AREA, WEIGHT, LINK, CLUSTER = range(5)
FIXED_COLUMNS = 5
MEMORY_BYTES = 256 * 2**20


@dataclass(frozen=True)
class _Piece:
    """Rows in the order of their domains. ``rows`` is a table, or its place in the file."""

    rows: Floats | int
    starts: Ints


class Store:
    """Pieces of one table. Past `MEMORY_BYTES` they go to a temporary file that has no name."""

    def __init__(self) -> None:
        self.width = 0
        self._pieces: list[_Piece] = []
        self._held = 0
        self._file: IO[bytes] | None = None

    def add(self, table: Floats) -> None:
        domain, self.width = table[:, DOMAIN].astype(np.intp), table.shape[1]
        counts = np.bincount(domain)
        if (domain[1:] < domain[:-1]).any():
            # NumPy sorts 16-bit keys by radix.
            keys = domain.astype(np.uint16) if len(counts) <= 2**16 else domain
            table = table.take(np.argsort(keys, kind="stable"), axis=0)
        starts = np.append(0, np.cumsum(counts))
        self._held += table.nbytes
        if self._held <= MEMORY_BYTES:
            self._pieces.append(_Piece(table, starts))
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._pieces.append(_Piece(self._file.seek(0, 2), starts))
        self._file.write(table.data)

    def counts(self) -> Ints:
        """The number of rows of each domain."""
        counts = np.zeros(max(len(piece.starts) for piece in self._pieces) - 1, dtype=np.intp)
        for piece in self._pieces:
            counts[: len(piece.starts) - 1] += np.diff(piece.starts)
        return counts

    def load(self, first: int, stop: int) -> list[Floats]:
        """All rows of the domains numbered from ``first`` up to ``stop``."""
        tables: list[Floats] = []
        for piece in self._pieces:
            last = len(piece.starts) - 1
            begin, end = int(piece.starts[min(first, last)]), int(piece.starts[min(stop, last)])
            if begin == end:
                continue
            if isinstance(piece.rows, int):
                assert self._file is not None
                self._file.seek(piece.rows + 8 * self.width * begin)
                content = self._file.read(8 * self.width * (end - begin))
                tables.append(np.frombuffer(content).reshape(-1, self.width))
            else:
                tables.append(piece.rows[begin:end])
        return tables
