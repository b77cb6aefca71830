"""Reading two-way tables and their margins, and joining them by label."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.intake.columns import (
    column,
    column_names,
    empty_rows,
    has_column,
    is_missing,
    numeric,
    per_row,
    reading_hint,
    to_pandas,
)
from saemodels.intake.compound import expand_labels, is_compound
from saemodels.intake.kinds import Frame, PerArea
from saemodels.intake.labels import locate_labels, plain_index, sorted_labels, unique_labels
from saemodels.spree.inputs.total_rows import (
    may_hold_sums,
    refuse_grand_totals,
    without_extra_totals,
)
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few

TwoWay: TypeAlias = Frame | ArrayLike
#: A Series or mapping by label, a frame of labels and values, or values in the labels' order.
ByLabel: TypeAlias = PerArea | Frame


def read_table(table: Any, what: str, area: Any = None, gaps: bool = False) -> pd.DataFrame:
    """A new frame of non-negative floats. ``gaps`` lets whole rows be missing."""
    subject = what.replace("the ", "The ", 1)
    table = to_pandas(table)
    if not isinstance(table, pd.DataFrame):
        if not isinstance(table, Mapping) and np.ndim(table) != 2:
            raise TypeError(
                f"{subject} must be a DataFrame with a row for each area and a column for each "
                f"category, not {type(table).__name__}. For long data, use from_formula."
            )
        table = pd.DataFrame(table)
    if isinstance(area, list | tuple) and not (isinstance(area, tuple) and area in table.columns):
        if has_column(table, list(area)) or not (gaps and table.index.nlevels == len(area)):
            table = table[~empty_rows(table)]
            parts = [column(table, name, what) for name in area]
            index = pd.MultiIndex.from_arrays(parts) if len(parts) > 1 else pd.Index(parts[0])
            table = table.drop(columns=list(area), errors="ignore").set_axis(index)
    elif area is not None and (area in table.columns or not gaps):
        labels = column(table, area, what)
        table = table.drop(columns=area, errors="ignore").set_axis(pd.Index(labels))
    if table.isna().to_numpy().any() or any(t.kind not in "iuf" for t in table.dtypes):
        table = table[~(empty_rows(table) & is_missing(table.index.to_series()))]
    header = [name for name in (*table.index.names, *table.columns) if name is not None]
    if hint := reading_hint(header):
        raise ValueError(f"{subject} has the header {few(header)}. {hint}")
    if table.columns.dtype.kind not in "iuf":
        # A separator at the end of each line leaves a column with no name and no values.
        unnamed = table.columns.map(str).str.startswith("Unnamed: ")
        table = table.loc[:, ~(unnamed & table.isna().all().to_numpy())] if unnamed.any() else table
    if not table.size:
        raise ValueError(f"{subject} is empty.")
    rows = unique_labels(table.index, f"The index of {what}")
    columns = unique_labels(table.columns, f"The header of {what}")
    values = _numbers(table, what, rows)
    missing = np.isnan(values)
    if gaps:
        missing &= ~missing.all(axis=1, keepdims=True)
    for invalid, problem, remedy in (
        (missing, "missing", "Fill them in, with fillna(0) if they are cells that nobody is in"),
        (values < 0, "negative", "Correct them; codes for missing values are not counts"),
    ):
        if invalid.any():
            cells = zip(
                *(
                    labels[at].tolist()
                    for labels, at in zip((rows, columns), np.nonzero(invalid), strict=True)
                ),
                strict=True,
            )
            raise ValueError(f"{subject} has {problem} cells: {few(cells)}. {remedy}.")
    refuse_grand_totals(values, rows, f"{subject} has a row")
    refuse_grand_totals(values.T, columns, f"{subject} has a column")
    return pd.DataFrame(values, rows, columns)


def plain_cells(table: Any, *margins: Any) -> tuple[Floats, pd.Index, pd.Index] | None:
    """The values and axes of a clean table whose margins need no join, or else None.

    For a small table, reading the labels one by one takes longer than the raking.
    """
    if isinstance(table, np.ndarray) and table.ndim == 2:
        values, axes = table, [pd.RangeIndex(size) for size in table.shape]
    elif isinstance(table, pd.DataFrame):
        values, axes = table.to_numpy(), table.axes
    else:
        return None
    aligned = all(
        isinstance(margin, np.ndarray)
        or (isinstance(margin, pd.Series) and margin.index.equals(axis))
        for margin, axis in zip(margins, axes, strict=True)
    )
    if not (aligned and values.size and values.dtype.kind in "iuf"):
        return None
    values = values.astype(float)
    if not (values.min() >= 0 and values.max() < np.inf):
        return None
    if abs(2 * values[-1].sum() - values.sum()) <= 1e-3 * values[-1].sum():
        return None  # The last row may hold totals.
    if isinstance(table, pd.DataFrame) and (may_hold_sums(values) or may_hold_sums(values.T)):
        return None
    return values, axes[0], axes[1]


def _numbers(table: pd.DataFrame, what: str, rows: pd.Index) -> Floats:
    if all(isinstance(t, np.dtype) and t.kind in "iuf" for t in table.dtypes):
        values = np.array(table.to_numpy(), dtype=float, order="C")
        if not np.isinf(values).any():
            return values
    read = []
    for position, (name, cells) in enumerate(table.items()):
        try:
            read.append(numeric(cells, f"Column {name!r} of {what}", rows))
        except ValueError as error:
            if position or not isinstance(table.index, pd.RangeIndex):
                raise
            option = f"pass area={name!r}, or " if what == "the census table" else ""
            raise ValueError(
                f"{error} If it names the areas, {option}use pandas' set_index({name!r})."
            ) from None
    return np.column_stack(read)


def labelled_column(values: Any, labels: pd.Index) -> Any:
    """A frame of labels and values, as read from a file, as a Series. Anything else as it is."""
    values = to_pandas(values)
    if isinstance(values, pd.DataFrame) and is_compound(labels):
        parts = list(labels.name)
        if values.shape[1] == len(parts) + 1 and set(parts) < set(values.columns):
            return values.set_index(parts).iloc[:, 0]
    if isinstance(values, pd.DataFrame) and values.shape[1] == 2:
        for key, other in (values.columns, values.columns[::-1]):
            text = values[key].dtype.kind not in "iuf" and values[other].dtype.kind in "iuf"
            if key == labels.name or text:
                return values.set_index(key)[other]
    return values


def by_label(values: Any, labels: pd.Index, name: str, of: str, extra: bool = False) -> pd.Series:
    """One value for each label, from a Series or mapping, or from an array in their order.

    ``extra`` allows entries for other labels too.
    """
    if isinstance(values, str):
        raise TypeError(f"{name} must be a Series indexed by {of}, not the text {values!r}.")
    values = labelled_column(values, labels)
    if isinstance(values, pd.DataFrame) and 1 in values.shape:
        values = values.iloc[:, 0] if values.shape[1] == 1 else values.iloc[0]
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if not isinstance(values, pd.Series):
        if np.shape(values) != (len(labels),):
            raise ValueError(
                f"{name} has shape {np.shape(values)}. Pass a Series indexed by {of}, "
                f"{few(labels)}, or {len(labels):,} values in that order."
            )
        return pd.Series(values, labels)
    if values.index.equals(labels):
        return values
    values = values[~(is_missing(values) & is_missing(values.index.to_series()))]
    if not extra:
        values = without_extra_totals(values.to_frame(), labels, name).iloc[:, 0]
    return values.iloc[positions(labels, values.index, name, of, extra)].set_axis(labels)


def positions(labels: pd.Index, index: pd.Index, name: str, of: str, extra: bool = False) -> Ints:
    """Where each label stands in an index that must hold them all."""
    given = unique_labels(index, f"The index of {name}")
    found = locate_labels(labels, given, of, f"the argument {name}")
    if not extra and len(given) > len(found):
        raise ValueError(
            f"{name} has entries that are not among {of}: {few(given.delete(found))}. "
            "Remove them, or add them to the table."
        )
    return found


def amounts(values: Any, labels: pd.Index, name: str, of: str, extra: bool = False) -> Floats:
    """As `by_label`, for numbers of 0 or more."""
    numbers = numeric(by_label(values, labels, name, of, extra), name)
    invalid = ~(numbers >= 0)
    if invalid.any():
        raise ValueError(
            f"{name} is missing or negative for {few(labels[invalid])}. Give a number of 0 or more."
        )
    return numbers


def table_by_label(
    table: Any, rows: pd.Index, categories: pd.Index, name: str, of: str, extra: bool = False
) -> Floats:
    """A table of numbers of 0 or more, in the order of the given rows and categories."""
    table = to_pandas(table)
    if not isinstance(table, pd.DataFrame):
        table = pd.DataFrame(table, rows, categories)
    if (parts := column_names(rows.name)) and set(parts) < set(table.columns):
        table = table.set_index(parts)
    if not extra:
        table = without_extra_totals(table, rows, name)
        table = without_extra_totals(table.T, categories, name).T
    table = table.iloc[positions(rows, table.index, name, of, extra)]
    table = table.iloc[:, positions(categories, table.columns, name, "the categories")]
    return read_table(table, name).to_numpy()


def _groups(by: Any, areas: pd.Index, name: str) -> pd.Series:
    """Parts of the areas' own labels by name, or one or several Series by area."""
    own = pd.DataFrame(index=expand_labels(areas))
    if (names := column_names(by)) and has_column(own, names):
        return column(own, names, "the areas' labels")
    if not (isinstance(by, pd.DataFrame) and areas.name == plain_index(by.index).name):
        by = labelled_column(by, areas)
    if isinstance(by, pd.DataFrame):
        by = [values for _, values in by.items()]
    if isinstance(by, list) and by and all(isinstance(part, pd.Series) for part in by):
        parts = [by_label(part, areas, name, "the areas", extra=True) for part in by]
        return per_row([part.set_axis(own.index) for part in parts], own, name)
    return by_label(by, areas, name, "the areas", extra=True)


def read_groups(by: Any, areas: pd.Index, name: str) -> tuple[Ints, pd.Index]:
    """Each area's group number, and the groups' labels."""
    codes, labels = sorted_labels(_groups(by, areas, name), name)
    if (codes < 0).any():
        raise ValueError(
            f"{name} is missing for areas {few(areas[codes < 0])}. Give every area its region."
        )
    return codes, labels
