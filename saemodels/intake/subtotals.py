"""Rows that are the sums of other rows, whatever they are called.

A row is compared with runs of rows: next to it, elsewhere in the table, and among those next in
size. Small counts add up by accident, so each match gets the number of matches as good that chance
would give, and only those too good for chance are reported.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats, Ints

#: Matches that chance gives less often than this are reported.
SUSPECT = 1e-3
_MOST_PAIRS = 20_000
_UNITS = [step * 10.0**power for power in range(6, -7, -1) for step in (5, 1)]


@dataclass(frozen=True)
class Subtotal:
    """A row, the rows that add up to it, and how often chance would give such a match."""

    row: int
    members: Ints
    chance: float


def rounding_unit(values: Floats) -> float:
    """The largest round number of which all values are multiples."""
    least, largest = values[values > 0].min(), values.max()
    for unit in _UNITS:
        if 1e-9 * largest < unit <= least * (1 + 1e-9):
            ratios = values / unit
            if np.abs(ratios - np.round(ratios)).max() < 1e-6:
                return unit
    # Single precision, as in many statistical files.
    return float(1e-7 * largest)


def find_subtotals(values: Floats) -> list[Subtotal]:
    """The rows of a table of counts that hold totals, at any depth of nesting."""
    rows, found = np.flatnonzero(values.any(axis=1)), list[Subtotal]()
    if len(rows) < 3:
        return found
    units = values / rounding_unit(values)
    while len(rows) >= 3:
        matches = list(_matches(units[rows]))
        # Where some rows are totals, another match is less of a surprise.
        level = beyond_chance(matches, 0.05 if found else SUSPECT)
        if not level:
            break
        least = min(match.chance for match in (*found, *level))
        found += [
            Subtotal(int(rows[m.row]), rows[m.members], least if m.chance < SUSPECT else m.chance)
            for m in level
        ]
        rows = np.delete(rows, [match.row for match in level])
    return sorted([*found, *_of_one_member(values, found, rows)], key=lambda match: match.row)


def beyond_chance(matches: list[Subtotal], limit: float = SUSPECT) -> list[Subtotal]:
    """The best match of each row, as far as they are together rarer than the limit."""
    best: dict[int, Subtotal] = {}
    for match in sorted(matches, key=lambda match: match.chance):
        if match.chance < 0.2:
            best.setdefault(match.row, match)
    ranked = list(best.values())
    # Rows that match the same members, as when the largest add up to the rest, are one coincidence.
    seen: dict[bytes, int] = {}
    events = [seen.setdefault(match.members.tobytes(), len(seen) + 1) for match in ranked]
    together = special.gammainc(events, [m.chance for m in ranked])
    if not (together < limit).any():
        return []
    ranked = ranked[: np.flatnonzero(together < limit)[-1] + 1]
    # A match that would be no surprise alone does not borrow the others' certainty.
    return [m if m.chance > 0.01 else replace(m, chance=float(together.min())) for m in ranked]


def adjacent_runs(totals: Floats) -> tuple[Ints, Ints, Ints]:
    """Rows, with the start and stop of the run just below or above whose sum is nearest theirs."""
    sums, rows = np.zeros(len(totals) + 1), np.arange(len(totals))
    totals.cumsum(out=sums[1:])
    halfway = (sums[1:] + sums[:-1]) / 2
    starts = np.concatenate([rows + 1, halfway.searchsorted(sums[:-1] - totals)])
    stops = np.concatenate([halfway.searchsorted(sums[1:] + totals), rows])
    several = stops - starts >= 2
    return np.concatenate([rows, rows])[several], starts[several], stops[several]


def _nearest(ordered: Floats, targets: Floats) -> Ints:
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, targets)


def _distant_runs(totals: Floats) -> tuple[Ints, Ints, Ints]:
    """The same for the largest rows, and runs that start anywhere."""
    sums, size = np.append(0, totals.cumsum()), len(totals)
    largest = np.argsort(-totals, kind="stable")[: max(min(size // 2, _MOST_PAIRS // size), 1)]
    rows, starts = np.repeat(largest, size), np.tile(np.arange(size), len(largest))
    stops = _nearest(sums, sums[starts] + totals[rows])
    apart = (stops - starts >= 2) & ((rows < starts - 1) | (rows > stops))
    return rows[apart], starts[apart], stops[apart]


def _matches(units: Floats) -> Iterator[Subtotal]:
    totals, given = units.sum(axis=1), np.arange(len(units))
    yield from _judged(units, given, *adjacent_runs(totals))
    yield from _judged(units, given, *_distant_runs(totals))
    # In any order of the rows, the largest may be the sum of the next, or add up to the rest.
    by_size = np.argsort(-totals, kind="stable")
    rows, starts, stops = adjacent_runs(totals[by_size])
    first = rows == 0
    yield from _judged(units, by_size, rows[first], starts[first], stops[first])
    top = int(_nearest(totals[by_size].cumsum(), totals.sum(keepdims=True) / 2)[0]) + 1
    if 2 <= top <= len(units) // 3:
        merged = np.vstack([units[by_size[:top]].sum(axis=0), units[by_size[top:]]])
        run = np.array([[0], [1], [len(merged)]])
        for match in _judged(merged, np.arange(len(merged)), *run):
            yield from (Subtotal(int(row), by_size[top:], match.chance) for row in by_size[:top])


def _judged(
    units: Floats, order: Ints, rows: Ints, starts: Ints, stops: Ints
) -> Iterator[Subtotal]:
    """The comparisons that hold in every cell, to within rounding."""
    table, width = units[order], units.shape[1]
    totals, terms = table.sum(axis=1), stops - starts + 1
    slack = np.minimum(terms / 2, 1.5 * np.sqrt(terms)) + 1e-6
    running = np.append(0, totals.cumsum())
    close = np.abs(running[stops] - running[starts] - totals[rows]) <= width * slack
    if not close.any():
        return
    sums = np.vstack([np.zeros(width), table.cumsum(axis=0)])
    # How far the rows' compositions differ. In a table of equal ones, only the total tells.
    expected = np.outer(totals, table.sum(axis=0) / totals.sum())
    spread = np.sort(np.sqrt(((table - expected) ** 2).sum(axis=0) / (totals @ totals)))[:-1]
    for at in np.flatnonzero(close):
        row, start, stop = rows[at], starts[at], stops[at]
        gap = np.abs(sums[stop] - sums[start] - table[row]).max()
        if gap <= slack[at]:
            window, size = 2 * np.round(gap) + 1, totals[row]
            in_cells = window / np.maximum(window, spread * size)
            in_total = min(window * (stop - start) / size, 1)
            chance = len(rows) * in_total * in_cells.prod()
            yield Subtotal(int(order[row]), order[start:stop], float(chance))


def _of_one_member(values: Floats, found: list[Subtotal], rows: Ints) -> list[Subtotal]:
    """Where groups have totals, a group of one shows as the same row twice."""
    below = sum(match.row == match.members[-1] + 1 for match in found)
    above = sum(match.row == match.members[0] - 1 for match in found)
    if not (below or above):
        return []
    chance = min(match.chance for match in found)
    grouped = [row for match in found if len(match.members) < len(rows) for row in match.members]
    twins = rows[:-1][(np.diff(rows) == 1) & (values[rows[1:]] == values[rows[:-1]]).all(axis=1)]
    return [
        Subtotal(int(first + (below >= above)), np.array([first + (below < above)]), chance)
        for first in twins
        if grouped and not np.isin([first, first + 1], grouped).any()
    ]
