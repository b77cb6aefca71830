"""The building blocks, for labelled tables: raking, the log-linear terms, and row margins."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.intake.columns import to_pandas
from saemodels.intake.compound import expand_labels
from saemodels.intake.labels import unique_labels
from saemodels.spree.inputs.tables import (
    ByLabel,
    TwoWay,
    amounts,
    plain_cells,
    read_groups,
    read_table,
)
from saemodels.spree.inputs.total_rows import without_subtotals
from saemodels.spree.kernels.raking import Balance, balance, bottleneck, ratio
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import ConvergenceWarning, few, warn
from saemodels.tools.options import check_count, check_positive, choose

_SHORT_RUN = 80


@dataclass(frozen=True)
class Raking:
    """What `rake` returns.

    Attributes
    ----------
    table : DataFrame
    converged : bool
    iterations : int
    error : float
        The largest relative gap between a column's sum and its margin. Rows are met exactly.
    """

    table: pd.DataFrame
    converged: bool
    iterations: int
    error: float


@dataclass(frozen=True)
class Decomposition:
    """What `decompose` returns. The four terms add up to the logarithm of the table.

    Attributes
    ----------
    overall : float
    rows, columns : Series
        Main effects, each summing to 0.
    interactions : DataFrame
        The association structure. Each row and each column sums to 0.
    """

    overall: float
    rows: pd.Series
    columns: pd.Series
    interactions: pd.DataFrame


def rake(
    table: TwoWay,
    *,
    row_margins: ByLabel,
    col_margins: ByLabel,
    scale_margins: str | None = None,
    tol: float = 1e-10,
    maxiter: int = 1000,
) -> Raking:
    """Scale a table's rows and columns to given totals, by iterative proportional fitting.

    Every odds ratio is kept, and so is every zero.

    Parameters
    ----------
    table : DataFrame or 2-D array
    row_margins, col_margins : Series or array
        The totals. A Series is joined by label.
    scale_margins : {"rows", "columns"}, optional
        Which margins to scale to the other's total. By default the totals must agree, to within
        rounding.
    tol : float, default 1e-10
        The largest relative gap to leave in a margin.
    maxiter : int, default 1000

    Returns
    -------
    Raking

    Raises
    ------
    ValueError
        If the table's zeros make the margins impossible. It names the rows and columns at fault.
    """
    tol, maxiter = check_positive("tol", tol), check_count("maxiter", maxiter)
    if (cells := plain_cells(table, row_margins, col_margins)) is None:
        table = without_subtotals(read_table(table, "the table"), "the table", [])
        cells = table.to_numpy(), table.index, table.columns
    values, index, header = cells
    rows, columns = reconcile(
        amounts(row_margins, index, "row_margins", "the table's rows"),
        amounts(col_margins, header, "col_margins", "the table's columns"),
        scale_margins,
    )
    raked = checked_balance(values, index, header, rows, columns, tol, maxiter)
    result = pd.DataFrame(
        raked.shares[0] * rows[:, None], expand_labels(index), expand_labels(header), copy=False
    )
    return Raking(result, bool(raked.error[0] <= tol), raked.iterations, float(raked.error[0]))


def reconcile(
    rows: Floats, columns: Floats, scale: str | None, where: str = ""
) -> tuple[Floats, Floats]:
    """Margins with one total. A gap that rounding explains is closed by scaling the columns."""
    scale = None if scale is None else choose("scale_margins", scale, ("rows", "columns"))
    across, down = rows.sum(), columns.sum()
    if not (across > 0 and down > 0):
        raise ValueError(f"row_margins or col_margins{where} are all 0. Give the totals.")
    if scale == "rows":
        return rows * (down / across), columns
    gap = abs(across - down) - 1e-6 * across
    if scale is None and gap > 0 and gap > min(_rounding(rows) + _rounding(columns), across / 100):
        raise ValueError(
            f"row_margins{where} sum to {across:,.10g} and col_margins to {down:,.10g}. Correct "
            'them, or pass scale_margins="columns" to scale the column margins to the rows\' '
            'total, or scale_margins="rows" for the reverse.'
        )
    return rows, columns * (across / down)


def _rounding(margins: Floats) -> float:
    """How far rounding to whole numbers can have moved the total."""
    return len(margins) / 2 if (margins == np.round(margins)).all() else 0.0


def checked_balance(
    values: Floats,
    index: pd.Index,
    header: pd.Index,
    rows: Floats,
    columns: Floats,
    tol: float = 1e-10,
    maxiter: int = 1000,
) -> Balance:
    """Rake one table, refusing impossible margins by name and warning if it does not converge."""
    for kind, other, labels, stuck in (
        ("Rows", "column", index, (rows > 0) & (values @ columns == 0)),
        ("Columns", "row", header, (columns > 0) & (rows @ values == 0)),
    ):
        if stuck.any():
            raise ValueError(
                f"The margins are impossible. {kind} {few(labels[stuck])} have a margin above 0, "
                f"but only zeros in each {other} that has one. Fill the zeros, or merge them."
            )
    # Impossible margins mostly show within a short run.
    for most in sorted({min(maxiter, _SHORT_RUN), maxiter}):
        raked = balance(values[None], rows[None], columns[None], tol, most)
        if raked.error[0] <= tol:
            return raked
        if blocked := bottleneck(values, rows, columns, raked.factors[0]):
            short, feeding = blocked
            raise ValueError(
                f"The margins are impossible. Columns {few(header[short])} need "
                f"{columns[short].sum():,.10g}, but are 0 outside rows {few(index[feeding])}, "
                f"which hold {rows[feeding].sum():,.10g}. Correct the margins, or fill the zeros."
            )
    warn(
        f"Raking stopped after {raked.iterations:,} iterations, with a column margin off by a "
        f"share of {raked.error[0]:.2g}.",
        ConvergenceWarning,
    )
    return raked


def decompose(table: TwoWay, *, fill_zeros: float | None = None) -> Decomposition:
    """Split the logarithm of a table into the centred terms of the saturated log-linear model.

    Parameters
    ----------
    table : DataFrame or 2-D array
    fill_zeros : float, optional
        What to put in cells of 0, such as 0.5. By default they are an error.

    Returns
    -------
    Decomposition
    """
    table = expand_labels(without_subtotals(read_table(table, "the table"), "the table", []))
    if fill_zeros is not None:
        table = table.mask(table == 0, check_positive("fill_zeros", fill_zeros))
    empty = (table == 0).any(axis=1)
    if empty.any():
        raise ValueError(
            f"Rows {few(table.index[empty])} have cells of 0, which have no logarithm. "
            "Pass fill_zeros=0.5, or merge categories."
        )
    logs = np.log(table)
    overall = float(logs.to_numpy().mean())
    rows, columns = logs.mean(axis=1) - overall, logs.mean(axis=0) - overall
    return Decomposition(overall, rows, columns, logs.sub(rows, axis=0) - columns - overall)


def allocate(
    totals: pd.Series | ArrayLike, *, size: ByLabel, by: ByLabel | None = None
) -> pd.Series:
    """Share out the current totals of regions among their areas, to make row margins.

    Parameters
    ----------
    totals : Series or float
        Current totals by region, or one total if ``by`` is None.
    size : Series or DataFrame
        What the shares are proportional to, by area. The census table, or its row sums, gives
        fixed shares. A current source, such as satellite population counts, gives dynamic ones.
        `HybridMargins` chooses between the two by region.
    by : Series, str or a list of either, optional
        Each area's region, or the parts of the areas' labels that name it.

    Returns
    -------
    Series
        Totals by area, which add up to ``totals`` within each region.
    """
    areas, sizes = read_sizes(size, "size")
    codes: Ints
    if by is None:
        if np.size(totals) != 1 or isinstance(totals, Mapping):
            raise ValueError("Totals by region need by=, a Series of each area's region.")
        codes, regions, totals = np.zeros(len(areas), np.intp), pd.Index(["all"]), np.ravel(totals)
    else:
        codes, regions = read_regions(by, areas, sizes, "size")
    wanted, held = amounts(totals, regions, "totals", "the regions"), np.bincount(codes, sizes)
    if (stuck := (held == 0) & (wanted > 0)).any():
        raise ValueError(f"size is 0 for all areas of {few(regions[stuck])}. Correct it.")
    return pd.Series(sizes * ratio(wanted, held)[codes], expand_labels(areas), name="row_margins")


def read_sizes(size: ByLabel, name: str) -> tuple[pd.Index, Floats]:
    """The areas and their sizes, from a Series or from a table's row sums."""
    if isinstance(size := to_pandas(size), pd.DataFrame):
        size = without_subtotals(read_table(size, name), name, []).sum(axis=1)
    elif isinstance(size, pd.Series) and size.dtype.kind in "iuf" and (size >= 0).all():
        size = without_subtotals(size.astype(float).to_frame(), name, []).iloc[:, 0]
    if not isinstance(size, pd.Series | Mapping):
        raise TypeError(f"{name} must be a Series indexed by area, not {type(size).__name__}.")
    areas = unique_labels(pd.Series(size).index, f"The index of {name}")
    return areas, amounts(size, areas, name, "the areas")


def read_regions(by: ByLabel, areas: pd.Index, sizes: Floats, name: str) -> tuple[Ints, pd.Index]:
    """Each area's region, where ``by`` may name no other areas."""
    codes, regions = read_groups(by, areas, "by")
    if isinstance(by, pd.Series | Mapping):
        # An area left out would pass its people to its neighbours unnoticed.
        listed = unique_labels(pd.Series(by).dropna().index, "by")
        amounts(pd.Series(sizes, expand_labels(areas)), listed, name, "by's areas")
    return codes, regions
