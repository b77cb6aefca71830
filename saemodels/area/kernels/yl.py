"""Yoshimori and Lahiri's intervals: Cox's, at each area's own adjusted REML estimate.

The likelihood and the regression are tabulated once over A and interpolated, so all areas cost
about as much as a hundred fits.
"""

import numpy as np

from saemodels.area.kernels.gls import AreaRegression, quadratic_forms
from saemodels.area.kernels.variance import grid_span, likelihood_score
from saemodels.numerics.roots import falling_roots
from saemodels.tools.arrays import Bools, Floats, Ints

_STEP = 0.125
_POINTS = 8
# The adjustment moves an estimate up, and far up in an area whose maximum barely exists.
_EXTRA_SPAN = 8


def has_maximum(regression: AreaRegression) -> Bools:
    """Where the adjusted likelihood falls in the end."""
    return regression.areas * (1 - regression.ols_leverage) > 4 + regression.width + 1e-9


def _interpolate(table: Floats, position: Floats, columns: Ints) -> Floats:
    """Each of a table's chosen columns at its own fractional row, by a local polynomial."""
    first = np.clip(position.astype(int) - _POINTS // 2 + 1, 0, len(table) - _POINTS)
    values = [table[first + offset, columns] for offset in range(_POINTS)]
    at = position - first
    for degree in range(1, _POINTS):
        values = [
            ((i + degree - at) * values[i] + (at - i) * values[i + 1]) / degree
            for i in range(_POINTS - degree)
        ]
    return values[0]


def yl_predictions(
    regression: AreaRegression, endog: Floats, z: float, ols: bool
) -> tuple[Floats, Floats]:
    """Each sampled area's centre and g1. They are NaN where no maximum exists."""
    least, sampling_var = regression.least_var, regression.sampling_var
    centred = regression.centre(endog[None])
    grid = least * np.expm1(np.arange(0, grid_span(regression, centred) + _EXTRA_SPAN, _STEP))
    fits = regression.solve(centred, grid)
    score, information = (values[:, None] for values in likelihood_score(regression, fits, True))
    resid: Floats
    if ols:
        basis = regression.ols_basis
        fixed_part = quadratic_forms(basis, (basis.T * sampling_var) @ basis)
        fitted_var = fixed_part + grid[:, None] * regression.ols_leverage
        resid = np.broadcast_to(centred - (centred @ basis) @ basis.T, fitted_var.shape)
    else:
        fitted_var = np.array([quadratic_forms(regression.basis, q) for q in fits.inverse_gram])
        resid = fits.resid
    # A times the adjusted score, which is finite at 0.
    own = (4 * grid[:, None] + (1 + z**2) * sampling_var / 2) * fits.weights
    scaled = grid[:, None] * (score + information * fitted_var) + own
    falls = (scaled[:-1] > 0) & (scaled[1:] <= 0)
    height = np.cumsum(scaled[1:] * (1 + least / grid[1:, None]), axis=0)
    height -= scaled[1:] * (1 + least / grid[1:, None])
    found = np.flatnonzero(falls.any(axis=0) & has_maximum(regression))
    cell = np.where(falls, height, -np.inf).argmax(axis=0)[found]
    position = falling_roots(
        lambda at, which: _interpolate(scaled, at, found[which]),
        cell.astype(float),
        cell + 1.0,
        scaled[cell, found],
        scaled[cell + 1, found],
    )
    sigma2_u = least * np.expm1(position * _STEP)
    shrinkage = sampling_var[found] / (sigma2_u + sampling_var[found])
    centre, variance = np.full((2, len(endog)), np.nan)
    centre[found] = endog[found] - shrinkage * _interpolate(resid, position, found)
    variance[found] = sigma2_u * shrinkage
    return centre, variance
