"""The group lasso along a falling penalty, for several sets of rows at once."""

from dataclasses import dataclass

import numpy as np

from saemodels.tools.arrays import Bools, Floats

_POINTS = 80
# Whitened errors have unit variance, so penalties and tolerances are in standard errors.
_LEAST_PENALTY, _TOLERANCE = 0.1, 1e-4
_MOST_STEPS, _CHECK_EVERY = 20_000, 5
_ALIASED = 1e-9


@dataclass(frozen=True)
class Groups:
    """The columns of each free term, those of its free parts, and those that are always there."""

    columns: Bools
    parts: Bools
    kept: Bools


def _span(columns: Floats) -> Floats:
    """An orthonormal basis of columns that began with unit length, padded with zeros."""
    if not columns.shape[1]:
        return columns
    basis, values, _ = np.linalg.svd(columns, full_matrices=False)
    return basis * (values > _ALIASED)


def _standardised(triangle: Floats, groups: Groups) -> tuple[Floats, Floats]:
    """Each term as orthonormal columns, clear of its parts, so that no coding or unit matters."""
    lengths = np.linalg.norm(triangle[:, :-1], axis=0)
    exog = triangle[:, :-1] / np.where(lengths > 0, lengths, 1)
    kept = _span(exog[:, groups.kept])
    exog = exog - kept @ (kept.T @ exog)
    blocks = []
    for columns, parts in zip(groups.columns, groups.parts, strict=True):
        below = _span(exog[:, parts])
        blocks.append(_span(exog[:, columns] - below @ (below.T @ exog[:, columns])))
    design = np.hstack(blocks)
    return design.T @ design, design.T @ triangle[:, -1]


class GroupLasso:
    """Each of ``triangles`` stands for a set of whitened rows: the covariates, then the response.

    ``shares`` are their parts of the survey, and the first set is the whole of it.

    Attributes
    ----------
    penalties : ndarray
        From the least that leaves out every term, down to 0.
    sizes : ndarray, shape (sets, penalties, terms)
        The length of each term's part of the fit.
    converged : bool
    """

    def __init__(self, triangles: Floats, shares: Floats, groups: Groups) -> None:
        grams, products = zip(*(_standardised(t, groups) for t in triangles), strict=True)
        self._gram, self._products = np.array(grams), np.array(products)
        self._widths = groups.columns.sum(axis=1)
        self._starts = np.cumsum(self._widths) - self._widths
        self._step = 1 / np.maximum(np.linalg.eigvalsh(self._gram)[:, -1:], 1)
        top = max((self._lengths(self._products)[0] / np.sqrt(self._widths)).max(), 1e-6)
        falling = np.geomspace(top * (1 + 1e-9), min(_LEAST_PENALTY, top / 100), _POINTS)
        self.penalties, self.converged = np.append(falling, 0), True
        weights, params, sizes = np.sqrt(np.outer(shares, self._widths)), 0 * self._products, []
        for penalty in falling:
            params = self._solve(params, penalty * weights)
            sizes.append(self._lengths(params))
        inverse = np.linalg.pinv(self._gram, 1e-13, hermitian=True)
        sizes.append(self._lengths((inverse @ self._products[..., None])[..., 0]))
        self.sizes = np.stack(sizes, axis=1)

    def _lengths(self, values: Floats) -> Floats:
        return np.sqrt(np.add.reduceat(values**2, self._starts, axis=1))

    def _solve(self, params: Floats, charges: Floats) -> Floats:
        """Accelerated proximal gradient steps, whose momentum restarts when it leads uphill."""
        ahead, age, cut = params, np.zeros((len(params), 1)), self._step * charges
        for number in range(_MOST_STEPS):
            moved = ahead + self._step * (self._products - (self._gram @ ahead[..., None])[..., 0])
            kept = 1 - cut / np.maximum(self._lengths(moved), cut)
            new = moved * kept.repeat(self._widths, axis=1)
            change = new - ahead
            if not number % _CHECK_EVERY and (np.abs(change) <= _TOLERANCE * self._step).all():
                return new
            age = (age + 1) * ((change * (new - params)).sum(axis=1, keepdims=True) >= 0)
            params, ahead = new, new + age / (age + 3) * (new - params)
        self.converged = False
        return params
