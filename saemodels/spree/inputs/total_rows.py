"""Rows and columns of totals in published tables and margins."""

import numpy as np
import pandas as pd

from saemodels.intake.labels import match_labels
from saemodels.intake.subtotals import adjacent_runs, find_subtotals, rounding_unit
from saemodels.intake.totals import is_total
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import DataWarning, few, warn

# A match that chance gives less often than this is acted on, and any other only pointed out.
CERTAIN = 1e-5


def refuse_grand_totals(values: Floats, labels: pd.Index, subject: str) -> None:
    """Refuse a row that is named as a total, and is the sum of all others."""
    if len(labels) < 3:
        return
    sums = np.nansum(values, axis=1)
    for position in np.flatnonzero((np.abs(2 * sums - sums.sum()) <= 1e-3 * sums) & (sums > 0)):
        if is_total(labels[position]):
            raise ValueError(f"{subject} of totals, {few(labels[[position]])}. Drop it.")


def may_hold_sums(values: Floats) -> bool:
    """A quick screen: whether any row is within a thousandth of the sum of those next to it."""
    totals = values @ np.ones(values.shape[1])
    rows, starts, stops = adjacent_runs(totals)
    # A few projections rule nearly all runs out, at less cost than comparing every cell.
    for line in (totals, values @ np.cos(np.arange(values.shape[1])), values[:, 0]):
        if not len(rows):
            return False
        sums = np.concatenate([[0], line.cumsum()])
        close = np.abs(sums[stops] - sums[starts] - line[rows]) <= 1e-3 * totals[rows]
        rows, starts, stops = rows[close], starts[close], stops[close]
    return any(
        np.abs(values[start:stop].sum(axis=0) - values[row]).sum() <= 1e-3 * totals[row]
        for row, start, stop in zip(rows, starts, stops, strict=True)
    )


def without_subtotals(
    table: pd.DataFrame, subject: str, notes: list[str], drop: bool = True
) -> pd.DataFrame:
    """Leave out the rows and columns that certainly hold totals, and warn of any that may."""
    for axis, kind in ((1, "column"), (0, "row")):
        labels, values = table.axes[axis], np.nan_to_num(table.to_numpy())
        values = values.T if axis else values
        named = np.zeros(len(labels), dtype=bool)
        if labels.dtype.kind not in "iufbM":
            named[:] = [is_total(label) for label in labels.tolist()]
        certain, possible = np.zeros((2, len(labels)), dtype=bool)
        if named.any():
            certain = _are_sums(values, named)
        rest = np.flatnonzero(~certain)
        for match in find_subtotals(values[rest]):
            row = rest[match.row]
            (certain if match.chance < CERTAIN or named[row] else possible)[row] = True
        if not drop:
            certain, possible = np.zeros_like(certain), certain | possible
        # A category may well be called "total disability"; a place is hardly called a total.
        unconfirmed = named & ~certain & ~possible & (axis == 0)
        for which, text in (
            (certain, "is the sum of others, and is left out as a total."),
            (possible, "is the sum of others. If it holds totals, drop it."),
            (unconfirmed, "is named like a total. If it holds totals, drop it."),
        ):
            if which.any():
                what = f"{kind}s" if which.sum() > 1 else f"a {kind}"
                each = "each of which" if which.sum() > 1 else "that"
                opening = subject.replace("the ", "The ", 1)
                notes.append(f"{opening} has {what}, {few(labels[which])}, {each} {text}")
                warn(notes[-1], DataWarning)
        if certain.any():
            table = table.iloc[:, ~certain] if axis else table.iloc[~certain]
    return table


def without_extra_totals(values: pd.DataFrame, labels: pd.Index, name: str) -> pd.DataFrame:
    """Leave out the rows that are not among the labels and are sums of rows that are."""
    if len(values) <= len(labels) or not values.index.is_unique:
        return values
    if any(kind.kind not in "iuf" for kind in values.dtypes):
        return values
    extra = match_labels(values.index, labels, name, "the table") < 0
    sums = _are_sums(np.nan_to_num(values.to_numpy(dtype=float, na_value=np.nan)), extra, True)
    if sums.any():
        warn(f"Left out of {name}, as totals: {few(values.index[sums])}.", DataWarning)
    return values.iloc[~sums]


def _are_sums(values: Floats, suspects: Bools, anywhere: bool = False) -> Bools:
    """Which suspects equal a run of the other rows: one next to them, or of two rows anywhere."""
    found = np.zeros(len(values), dtype=bool)
    if not (values > 0).any():
        return found
    sums = np.vstack([np.zeros(values.shape[1]), values[~suspects].cumsum(axis=0)])
    totals, unit, places = sums.sum(axis=1), rounding_unit(values), np.cumsum(~suspects)
    halfway, ends = (totals[1:] + totals[:-1]) / 2, np.arange(len(sums))
    for row in np.flatnonzero(suspects & values.any(axis=1)):
        stops = np.searchsorted(halfway, totals + values[row].sum())
        members, beside = stops - ends, (ends == places[row]) | (stops == places[row])
        rounding = unit * np.minimum((members + 1) / 2, 1.5 * np.sqrt(np.abs(members) + 1))
        # Rounding cannot be told from a difference in small counts, or in a distant run.
        slack = np.minimum(rounding * beside, 0.01 * values[row].sum()) + 1e-6 * unit
        equal = np.abs(sums[stops] - sums - values[row]).max(axis=1) <= slack
        found[row] = (equal & (beside | (anywhere & (members >= 2)))).any()
    return found
