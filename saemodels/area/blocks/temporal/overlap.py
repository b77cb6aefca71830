"""The option ``sampling_corr`` of a panel: how overlapping samples correlate an area's errors."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from saemodels.intake.columns import column, numeric
from saemodels.intake.dates import lags_between
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import DataWarning, few, warn

ByLag: TypeAlias = Sequence[float | str] | Mapping[float, float | str] | pd.Series | Floats


def read_overlap(
    option: ByLag | None, frame: pd.DataFrame, labels: pd.Index, times: Floats
) -> tuple[Floats, Floats, list[str]]:
    """The lags, each row's correlation with the row that much earlier, and notes."""
    entries = _entries(option)
    table = np.empty((len(frame), len(entries)))
    for at, (lag, entry) in enumerate(entries.items()):
        what = f"sampling_corr at lag {lag:g}"
        if isinstance(entry, str):
            table[:, at] = numeric(column(frame, entry, "the data"), what, labels)
        elif isinstance(entry, numbers.Real) and not np.isnan(float(entry)):
            table[:, at] = float(entry)
        else:
            raise ValueError(f"{what} is {entry!r}. Give a number, or the name of a column.")
        if (invalid := np.abs(table[:, at]) > 1).any():
            where = f" in {few(labels[invalid])}" if isinstance(entry, str) else ""
            raise ValueError(
                f"{what} is {table[invalid, at][0]:g}{where}, so the covariance of the sampling "
                "errors is not positive definite. Give correlations, between -1 and 1."
            )
    lags = np.array(list(entries), dtype=float).round(9)
    used = np.isin(lags, lags_between(times)) & (np.nan_to_num(table) != 0).any(axis=0)
    if len(times) == 1 or used.any() or not np.nan_to_num(table).any():
        return lags, table, []
    gap = np.diff(times).min()
    note = (
        f"sampling_corr has no effect: it gives the lags {few(lags.tolist())}, and the nearest "
        f"dates are {gap:g} apart. Give it by lag, as in {{{gap:g}: 0.4}}."
    )
    warn(note, DataWarning)
    return lags, table, [note]


def _entries(option: ByLag | None) -> dict[float, object]:
    if option is None:
        return {}
    by_lag = isinstance(option, pd.Series) and option.index.name == "lag"
    if by_lag or isinstance(option, Mapping):
        entries = dict(option.items())  # type: ignore[union-attr]
        if all(isinstance(lag, numbers.Real) and float(lag) > 0 for lag in entries):
            return entries
    elif np.ndim(option) == 1:
        return dict(enumerate(option, 1))
    raise ValueError(
        "sampling_corr must list the correlations at lags 1, 2 and so on, as in [0.45, 0.2], or "
        "give them by lag, as in {2: 0.3}. Leave out lag 0."
    )


def overlap_matrices(
    lags: Floats, table: Floats, block: Ints, slot: Ints, times: Floats, blocks: int
) -> Floats:
    """Each area's correlations between dates. NaN where a column has none."""
    apart = lags_between(times)
    lower = np.zeros((blocks, len(times), len(times)))
    for lag, values in zip(lags, table.T, strict=True):
        on_grid = np.zeros((blocks, len(times)))
        on_grid[block, slot] = values
        later, earlier = np.nonzero(np.tril(apart == lag))
        lower[:, later, earlier] = on_grid[:, later]
    return lower + lower.swapaxes(1, 2) + np.eye(len(times))
