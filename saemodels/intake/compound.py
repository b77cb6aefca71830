"""Labels that several columns make together, such as a province and a district.

Inside the package they are a flat index of tuples, whose name is the tuple of the columns' names.
Users see a MultiIndex.
"""

from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from saemodels.tools.arrays import Ints

Labelled = TypeVar("Labelled", pd.Index, pd.Series, pd.DataFrame)


def is_compound(labels: pd.Index) -> bool:
    """Whether a flat index holds labels of several named parts."""
    name = labels.name
    return isinstance(name, tuple) and all(
        isinstance(label, tuple) and len(label) == len(name) for label in labels
    )


def label_depth(labels: pd.Index) -> int:
    """How many index levels the labels take in an output."""
    return len(labels.name) if is_compound(labels) else labels.nlevels


def combine_parts(parts: Sequence[tuple[Ints, pd.Index]]) -> tuple[Ints, pd.Index]:
    """Number the combinations of factorized parts, with -1 where any part is missing."""
    complete = np.logical_and.reduce([codes >= 0 for codes, _ in parts])
    rows = slice(None) if complete.all() else complete
    combined = np.zeros(np.count_nonzero(complete), dtype=np.int64)
    members: list[Ints] = []
    for codes, labels in parts:
        # Renumbering after each part keeps the product of the parts' sizes from overflowing.
        combined, seen = pd.factorize(combined * len(labels) + codes[rows])
        earlier, own = np.divmod(seen, max(len(labels), 1))
        members = [member[earlier] for member in members] + [own]
    values = (labels[at].tolist() for (_, labels), at in zip(parts, members, strict=True))
    name = tuple(labels.name for _, labels in parts)
    numbers = np.full(len(complete), -1, dtype=np.intp)
    numbers[rows] = combined
    tuples = list(zip(*values, strict=True))
    return numbers, pd.Index(tuples, dtype=object, name=name, tupleize_cols=False)


def expand_labels(labelled: Labelled) -> Labelled:
    """An index, Series or frame as users see it: each part of a compound label is a level."""
    if not isinstance(labelled, pd.Index):
        index = expand_labels(labelled.index)
        return labelled if index is labelled.index else labelled.set_axis(index)
    if not any(isinstance(name, tuple) for name in labelled.names):
        return labelled
    levels = []
    for level in map(labelled.get_level_values, range(labelled.nlevels)):
        if is_compound(level):
            levels += [
                pd.Index([label[i] for label in level], name=name, tupleize_cols=False)
                for i, name in enumerate(level.name)
            ]
        else:
            levels.append(level)
    return labelled if len(levels) == labelled.nlevels else pd.MultiIndex.from_arrays(levels)


def leading_labels(index: pd.Index, depth: int) -> pd.Index:
    """The first ``depth`` levels of an index, as one flat label for each row."""
    if depth == 1:
        return index.get_level_values(0)
    tuples = list(zip(*(index.get_level_values(i).tolist() for i in range(depth)), strict=True))
    return pd.Index(tuples, dtype=object, name=tuple(index.names[:depth]), tupleize_cols=False)


def part_names(labels: pd.Index) -> tuple[Hashable, ...]:
    """The names of the labels' parts, or their one name."""
    return labels.name if isinstance(labels.name, tuple) else tuple(labels.names)


def in_order_of(labels: pd.Index, reference: pd.Index) -> list[Hashable]:
    """The labels, with their parts in the reference's order if both name the same parts."""
    own, wanted = part_names(labels), part_names(reference)
    if own == wanted or set(own) != set(wanted) or not len(set(own)) == len(own) == len(wanted):
        return labels.tolist()
    order = [own.index(name) for name in wanted]
    return [tuple(label[i] for i in order) for label in labels.tolist()]
