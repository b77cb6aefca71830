"""Moran's test for spatial correlation in the residuals of a Fay-Herriot fit."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from saemodels.area import FayHerriotResults
from saemodels.area.kernels.gls import project
from saemodels.area.spatial.model import SpatialFayHerriot
from saemodels.intake.neighbors import read_neighbors, row_standardized
from saemodels.tools.arrays import Floats


def morans_i(results: FayHerriotResults, neighbors: object) -> pd.Series:
    """Test whether neighbouring areas have similar residuals.

    A small p-value speaks for `SpatialFayHerriot`. The residuals are the sampled areas' direct
    estimates less the regression, over their standard deviations. The statistic's mean and
    variance allow for the regression, as in Cliff and Ord (1972).

    Parameters
    ----------
    results : FayHerriotResults
        A fit with independent area effects.
    neighbors : GeoDataFrame, DataFrame, libpysal weights, dict or matrix
        As in `SpatialFayHerriot`. Only links between sampled areas count.

    Returns
    -------
    Series
        The ``statistic``; its ``expected`` value and ``std_err`` without spatial correlation;
        ``z``; and the two-sided ``pvalue``.
    """
    if not isinstance(results, FayHerriotResults) or isinstance(results.model, SpatialFayHerriot):
        raise TypeError(
            "morans_i takes the results of an area-level model with independent effects, such as "
            "FayHerriot(...).fit()."
        )
    model = results.model
    sampled = np.flatnonzero(model.in_sample)
    area_map = read_neighbors(neighbors, model.areas, model.area_column is not None)
    links = area_map.weights[sampled][:, sampled]
    if not links.count_nonzero():
        raise ValueError("No two sampled areas are neighbours, so there is nothing to test.")
    spread = np.sqrt(results.sigma2_u + model.sampling_var)
    endog = (results.fittedvalues + results.resid).to_numpy()
    values = _test(endog / spread, model.exog / spread[:, None], row_standardized(links))
    return pd.Series(values, ["statistic", "expected", "std_err", "z", "pvalue"], name="morans_i")


def _test(endog: Floats, exog: Floats, weights: sparse.csr_array) -> list[float]:
    basis, resid, _ = project(exog, endog)
    symmetric = (weights + weights.T) * (len(endog) / weights.sum() / 2)
    statistic = resid @ (symmetric @ resid) / (resid @ resid)
    moved = symmetric @ basis
    inner, spare = basis.T @ moved, len(endog) - basis.shape[1]
    expected = -np.trace(inner) / spare
    squares = symmetric.power(2).sum() - 2 * np.sum(moved**2) + np.sum(inner**2)
    variance = 2 * (squares - spare * expected**2) / (spare * (spare + 2))
    if variance < 1e-12 * symmetric.power(2).sum() / spare**2:
        raise ValueError(
            "With these neighbours and covariates Moran's I is the same for any data, as when "
            "all areas of a region are neighbours and the formula has the region."
        )
    z = (statistic - expected) / np.sqrt(variance)
    return [statistic, expected, np.sqrt(variance), z, 2 * special.ndtr(-abs(z))]
