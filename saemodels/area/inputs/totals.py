"""Rows of totals among the areas, which their sizes give away."""

import numpy as np
import pandas as pd

from saemodels.intake.subtotals import Subtotal, adjacent_runs, beyond_chance, rounding_unit
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import DataWarning, few, warn

_MOST_COLUMNS = 40
# Stricter than for tables, because sizes and responses depend on each other in unknown ways.
_SUSPECT = 1e-4


def warn_of_sums(frame: pd.DataFrame, direct: Floats, areas: pd.Index) -> list[str]:
    """Warn of rows whose counts are the sums of the next rows', and return that as a note."""
    matches: dict[tuple[int, int, int], dict[object, tuple[float, Floats]]] = {}
    compared = 0
    for name, sizes in _counts(frame):
        sizes = sizes / rounding_unit(sizes)
        rows, starts, stops = adjacent_runs(sizes)
        sums, filled = np.append(0, sizes.cumsum()), np.append(0, (sizes > 0).cumsum())
        compared += len(rows)
        exact = (sums[stops] - sums[starts] == sizes[rows]) & (filled[stops] - filled[starts] >= 2)
        if exact.any():
            for row, start, stop in zip(rows[exact], starts[exact], stops[exact], strict=True):
                # Sizes that are drawn from a few values add up often.
                if np.count_nonzero(sizes == sizes[row]) > 2:
                    continue
                chance = (filled[stop] - filled[start]) / sizes[row]
                members = start + np.flatnonzero(sizes[start:stop])
                key = (row, members[0], members[-1] + 1)
                matches.setdefault(key, {})[name] = (chance, sizes)
    if not matches:
        return []
    judged = [
        Subtotal(row, np.arange(start, stop), compared * _chance(row, start, stop, by, direct))
        for (row, start, stop), by in matches.items()
    ]
    if not (found := {match.row for match in beyond_chance(judged, _SUSPECT)}):
        return []
    columns = dict.fromkeys(name for key, by in matches.items() if key[0] in found for name in by)
    note = (
        f"In {few(columns)}, the rows {few(areas[sorted(found)])} are the sums of the rows next to "
        "them. If they hold totals, drop them: they would count as areas in the fit, in "
        "benchmarks and in groups."
    )
    warn(note, DataWarning)
    return [note]


def _counts(frame: pd.DataFrame) -> list[tuple[object, Floats]]:
    """The columns that may hold sizes, with 0 where they are missing."""
    if not frame.columns.is_unique:
        return []
    if frame.shape[1] > _MOST_COLUMNS or (values := frame.to_numpy().T).dtype.kind not in "iuf":
        numbers = [at for at, kind in enumerate(frame.dtypes) if kind.kind in "iuf"]
        frame = frame.iloc[:, numbers[:_MOST_COLUMNS]]
        values = frame.to_numpy(dtype=float, na_value=np.nan).T
    if not (values >= 20).any():
        return []
    values = np.where(values < np.inf, values, 0.0)
    whole = ((values >= 0) & (values == np.round(values))).all(axis=1)
    return [(frame.columns[at], values[at]) for at in np.flatnonzero(whole & (values >= 20).any(1))]


def _chance(
    row: int, start: int, stop: int, columns: dict[object, tuple[float, Floats]], direct: Floats
) -> float:
    """Of one comparison. A total's response is also the weighted mean of its members'."""
    chance, in_response, seen = 1.0, 1.0, list[Floats]()
    spread = np.nanstd(direct) if np.isfinite(direct[row]) else 0.0
    ties = (np.count_nonzero(direct == direct[row]) - 1) / len(direct)
    for own, sizes in columns.values():
        shares = sizes[start:stop] / sizes[row]
        # A column that follows from another is no further evidence.
        if not any(np.corrcoef(sizes, other)[0, 1] > 0.99 for other in seen):
            chance *= own
        seen.append(sizes)
        if spread:
            gap = abs(shares @ np.nan_to_num(direct[start:stop]) - direct[row])
            in_response = min(in_response, 3 * gap / spread + ties + 1e-3)
    return chance * in_response
