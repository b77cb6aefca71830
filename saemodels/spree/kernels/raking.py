"""Iterative proportional fitting, for a block of tables at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from saemodels.tools.arrays import Bools, Floats, Ints

_FREE_CYCLES = 6
_PLAIN_CYCLES = 40
_NEWTON_COLUMNS = 300
_LEAST_FACTOR = 1e-100
_TINY = 1e-250


@dataclass(frozen=True)
class Balance:
    """Raked tables as within-row ``shares``, with each one's largest relative column ``error``."""

    shares: Floats
    factors: Floats
    error: Floats
    iterations: int


def row_sums(tables: Floats) -> Floats:
    """Sum over the last axis, which a product does far faster than a short reduction."""
    return tables @ np.ones(tables.shape[-1])


def ratio(top: ArrayLike, bottom: ArrayLike) -> Floats:
    """Divide, with 0 where the divisor is 0."""
    return np.divide(top, np.where(bottom == 0, np.inf, bottom))


def to_shares(tables: Floats) -> Floats:
    """Each row over its sum. An empty row stays empty."""
    return tables * ratio(1.0, row_sums(tables))[..., None]


def balance(
    seed: Floats, rows: Floats, columns: Floats, tol: float = 1e-10, maxiter: int = 1000
) -> Balance:
    """Rake (tables, rows, columns) to margins whose totals agree.

    Only the column factors are carried, so a cycle is two matrix products and no table is formed.
    """
    if len(seed) < len(rows):
        seed = np.broadcast_to(seed, (*rows.shape, columns.shape[-1]))
    every_seed, which = seed, np.arange(len(columns))
    final, error = np.empty(columns.shape), np.empty(len(columns))
    factors, per_unit = np.sign(columns), ratio(1.0, columns)
    for cycle in range(1, maxiter + 1):
        reach = ((rows / (_apply(seed, factors) + _TINY))[:, None] @ seed)[:, 0]
        gap = np.abs((reach * factors - columns) * per_unit).max(axis=1)
        if gap.min() <= tol or cycle == maxiter:
            final[which], error[which] = factors, gap
            moving = gap > tol
            if not moving.any():
                break
            which, seed, rows, reach = which[moving], seed[moving], rows[moving], reach[moving]
            columns, per_unit = columns[moving], per_unit[moving]
        factors = columns / (reach + _TINY)
        # Impossible margins drive the factors apart, and strong association makes cycles crawl.
        if cycle > _FREE_CYCLES or not reach.all():
            factors = _rescaled(np.where(reach > 0, factors, 0))
        if cycle >= _PLAIN_CYCLES and columns.shape[1] <= _NEWTON_COLUMNS:
            factors = _newton(seed, rows, columns, factors)
    return Balance(to_shares(every_seed * final[:, None]), final, error, cycle)


def _apply(seed: Floats, factors: Floats) -> Floats:
    return (seed @ factors[..., None])[..., 0]


def _rescaled(factors: Floats) -> Floats:
    relative = ratio(factors, factors.max(axis=1, keepdims=True))
    return np.where(factors > 0, np.maximum(relative, _LEAST_FACTOR), 0)


def _newton(seed: Floats, rows: Floats, columns: Floats, factors: Floats) -> Floats:
    """One Newton step on the log factors, kept where it lowers the convex dual."""
    shares = to_shares(seed * factors[:, None])
    table = shares * rows[..., None]
    sums = table.sum(axis=1)
    diagonal = np.where(sums > 0, sums * (1 + 1e-12), 1)
    hessian = diagonal[..., None] * np.eye(sums.shape[1]) - table.transpose(0, 2, 1) @ shares
    step = np.linalg.solve(hessian, (columns - sums)[..., None])[..., 0] * (sums > 0)
    step -= ratio((step * sums).sum(axis=1), sums.sum(axis=1))[:, None]
    step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
    rise = (rows * np.log1p(_apply(shares, np.expm1(step)))).sum(axis=1)
    better = rise < (columns * step).sum(axis=1)
    return np.where(better[:, None], _rescaled(factors * np.exp(step)), factors)


def bottleneck(
    seed: Floats, rows: Floats, columns: Floats, factors: Floats
) -> tuple[Ints, Bools] | None:
    """Columns that need more than all the rows which can fill them hold, and those rows.

    Raking drives the factors of such columns above all others, so they lead when sorted.
    """
    order = np.argsort(-factors, kind="stable")
    feeding = np.logical_or.accumulate(seed[:, order] > 0, axis=1)
    excess = np.cumsum(columns[order]) - rows @ feeding
    worst = int(np.argmax(excess))
    if excess[worst] <= 1e-12 * rows.sum():
        return None
    short = order[: worst + 1]
    return np.sort(short[columns[short] > 0]), feeding[:, worst] & (rows > 0)
