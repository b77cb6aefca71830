"""What all sources share."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from saemodels.base.columns import absent_column

CENSUS = "the census"


class Source:
    """A table that is read piece by piece, without its wholly empty rows."""

    columns: list[Any]

    def _pieces(self, names: list[Any], rows: int) -> Iterator[pd.DataFrame]:
        raise NotImplementedError

    def pieces(self, names: Sequence[Any], rows: int) -> Iterator[pd.DataFrame]:
        """Frames of about ``rows`` rows at most, with these columns at least."""
        for name in names:
            if name not in self.columns:
                raise ValueError(absent_column(self.columns, name, CENSUS))
        return (piece for piece in self._pieces(list(dict.fromkeys(names)), rows) if len(piece))

    def with_column(self, name: str, option: Any) -> tuple["Source", str]:
        """The source and the name of a column that holds a per-row option."""
        if isinstance(option, str):
            return self, option
        raise TypeError(f"{name} must name a column, because the census is read in pieces.")
