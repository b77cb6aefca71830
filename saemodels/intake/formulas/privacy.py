"""Which parts of a design could hold a record, and must stay out of a saved file."""

import numbers
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from saemodels.storage.screening import MOST_CONSTANTS, MOST_ROWS_PER_AREA
from saemodels.tools.arrays import Bools, Ints

_FEW_LEVELS = 20
# A value that this many rows have is not one record's.
_CROWD = 3


def could_identify(distinct: int, rows: int) -> bool:
    """Whether a column with so many distinct values may name units, rather than sort them."""
    return distinct > MOST_CONSTANTS or distinct > max(_FEW_LEVELS, rows / 2)


def is_table_by_area(table: object, areas: int) -> bool:
    """Whether a table in which the rows of so many areas are looked up has one value for each."""
    if not isinstance(table, Mapping | pd.Series) or len(table) > MOST_ROWS_PER_AREA * areas:
        return False
    return all(pd.api.types.is_scalar(value) for _, value in table.items())


def shared_values(counts: Ints) -> Bools:
    """Which values of a text column belong to more rows than a household has."""
    return counts >= (_CROWD if len(counts) <= _FEW_LEVELS else 30)


def _contents(value: object, seen: set[int]) -> Iterator[Any]:
    """Every number and piece of text in an object, however deep."""
    if np.isscalar(value) or value is None:
        yield value
        return
    if id(value) in seen or isinstance(value, type | ModuleType):
        return
    seen.add(id(value))
    if isinstance(value, np.ndarray | pd.DataFrame):
        yield from np.asarray(value).flat
    elif isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        yield from value
    elif isinstance(value, Mapping):
        for item in value.values():
            yield from _contents(item, seen)
    elif isinstance(value, list | tuple | set | frozenset):
        for item in value:
            yield from _contents(item, seen)
    elif hasattr(value, "__dict__") and not callable(value):
        yield from _contents(vars(value), seen)
    else:
        yield value


def is_large(value: object, most: float = MOST_CONSTANTS) -> bool:
    """Whether an object holds more than a few constants."""
    return any(number >= most for number, _ in enumerate(_contents(value, set())))


def remembers_a_record(state: Mapping[str, Any], inputs: list[Any], given: list[Any]) -> bool:
    """Whether a transform's state holds a value of its inputs that only a row or two have.

    ``given`` are the arguments that the formula states, such as knots.
    """
    held = {v for v in _contents(state, set()) if isinstance(v, numbers.Real | str)}
    held -= {v for v in _contents(given, set()) if isinstance(v, numbers.Real | str)}
    for values in inputs:
        flat = pd.Series(np.asarray(values).ravel())
        if (flat[flat.isin(held)].value_counts() < _CROWD).any():
            return True
    return False
