"""Least squares on subsets of many columns, from one factorisation for each step of a search."""

import numpy as np

from saemodels.tools.arrays import Bools, Floats

# A column that keeps less than this share of its length is left to the general method.
_NEARLY_ALIASED = 1e-9


class _Aliased(Exception):
    """Some subset has collinear columns."""


def wide_squares(triangles: Floats, masks: Bools) -> Floats | None:
    """The squares left within the covariates' span, as (subsets, responses, weightings).

    ``triangles`` is (weightings, covariates, covariates + responses). It returns None if a subset
    has collinear columns.
    """
    base = masks.mean(axis=0) > 0.5
    mixed = (masks & ~base).any(axis=1) & (~masks & base).any(axis=1)
    try:
        if mixed.any():
            return np.concatenate([_around(triangles, mask, mask[None]) for mask in masks])
        return _around(triangles, base, masks)
    except _Aliased:
        return None


def _check(upper: Floats, lengths: Floats) -> None:
    if (np.abs(np.diagonal(upper, axis1=-2, axis2=-1)) <= _NEARLY_ALIASED * lengths).any():
        raise _Aliased


def _around(triangles: Floats, base: Bools, masks: Bools) -> Floats:
    """Each subset either adds columns to ``base`` or drops some, and so projects on only those."""
    width, size = len(base), int(base.sum())
    order = np.concatenate([np.flatnonzero(base), np.flatnonzero(~base & masks.any(axis=0))])
    basis, upper = np.linalg.qr(triangles[..., order[:size]], mode="complete")
    upper, lengths = upper[:, :size], np.linalg.norm(triangles[..., order], axis=1)
    _check(upper, lengths[:, :size])
    responses = basis.swapaxes(1, 2) @ triangles[..., width:]
    fitted, resid = responses[:, :size], responses[:, size:]
    squares = np.repeat((resid**2).sum(axis=1).T[None], len(masks), axis=0)
    adds, drops = masks[:, order[size:]], ~masks[:, order[:size]]
    if adds.any():
        others = basis[..., size:].swapaxes(1, 2) @ triangles[..., order[size:]]
        squares -= _projected(others, resid, adds, lengths[:, size:])
    if drops.any():
        # The dual basis: each of its vectors is orthogonal to all the other columns.
        dual = np.linalg.inv(upper).swapaxes(1, 2)
        squares += _projected(dual, fitted, drops, np.linalg.norm(dual, axis=1))
    return np.maximum(squares, 0)


def _projected(columns: Floats, responses: Floats, picks: Bools, lengths: Floats) -> Floats:
    """The responses' squares within the span of each pick of columns."""
    squares = np.zeros((len(picks), responses.shape[2], len(columns)))
    counts = picks.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        picked = np.nonzero(picks[alike])[1].reshape(len(alike), count)
        basis, upper = np.linalg.qr(columns[..., picked].swapaxes(1, 2))
        _check(upper, lengths[:, picked])
        along = basis.swapaxes(2, 3).reshape(len(columns), picked.size, -1) @ responses
        along = along.reshape(len(columns), *picked.shape, -1)
        squares[alike] = np.moveaxis((along**2).sum(axis=2), 0, -1)
    return squares
