"""Sums by whole-number keys, which add up over the pieces of a census in any order."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.tools.arrays import Floats, Ints


def number_rows(keys: Sequence[Ints]) -> tuple[Ints, Ints]:
    """Number the distinct combinations of keys in sorted order, and give a row of each."""
    code, span = np.zeros(len(keys[0]), dtype=np.int64), 1
    for position, key in enumerate(keys if len(code) else ()):
        # The domains are usually the areas, and a key that repeats would square the span.
        if position == 1 and np.array_equal(key, keys[0]):
            continue
        low, high = int(key.min()), int(key.max())
        if span * (high - low + 1) >= 2**62:
            code, found = pd.factorize(code, sort=True)
            span = len(found)
        if low < high:
            code, span = code * (high - low + 1) + (key - low), span * (high - low + 1)
    if span <= 4 * len(code) or not len(code):
        code = (np.cumsum(np.bincount(code) > 0) - 1)[code]
        rows = np.empty(code.max(initial=-1) + 1, dtype=np.intp)
        rows[code] = np.arange(len(code))
        return code, rows
    if span * len(code) < 2**62:
        # With the row in its last bits, a plain sort gives the order, which is faster.
        bits = len(code).bit_length()
        order = np.sort(code << bits | np.arange(len(code))) & (1 << bits) - 1
    else:
        order = np.argsort(code)
    opens = np.diff(code[order], prepend=-1) != 0
    code[order] = np.cumsum(opens) - 1
    return code, order[opens]


@dataclass(frozen=True)
class Sums:
    """``keys`` is (keys, cells) and sorted, and ``values`` is (quantities, cells)."""

    keys: Ints
    values: Floats

    @classmethod
    def of(cls, keys: Sequence[Ints], values: Iterable[Floats | None]) -> "Sums":
        """Add up rows. A value of None counts them."""
        code, rows = number_rows(keys)
        ones = np.ones(len(code))
        # Unlike bincount, a sparse product leaves the interpreter to other threads.
        adder = sparse.csc_array((ones, code, np.arange(len(code) + 1)), (len(rows), len(code)))
        sums = [adder @ (ones if each is None else each) for each in values]
        return cls(np.array([key[rows] for key in keys]), np.array(sums, dtype=float))

    @classmethod
    def merge(cls, parts: Sequence["Sums"]) -> "Sums":
        keys = np.hstack([part.keys for part in parts])
        return cls.of(list(keys), np.hstack([part.values for part in parts]))

    def renumbered(self, *numbers: Ints) -> "Sums":
        """With other numbers for the leading keys, of which -1 stays. Merging sorts them again."""
        leading = [np.append(new, -1)[old] for new, old in zip(numbers, self.keys, strict=False)]
        return Sums(np.vstack([*leading, self.keys[len(numbers) :]]), self.values)
