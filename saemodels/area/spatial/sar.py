"""The likelihood of simultaneously autoregressive area effects, and its maximum.

The effects have covariance A C^-1, with C = (I - rho W)'(I - rho W). With P the diagonal of
sampling precisions, 0 where unsampled, everything follows from the sparse M = C + A P: the direct
estimates have inverse covariance P M^-1 C, and given them the effects have covariance A M^-1.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from saemodels.area.kernels.gls import AreaRegression
from saemodels.area.kernels.records import AreaFit
from saemodels.area.spatial.banded import BandedCholesky, lower_band
from saemodels.numerics.newton import maximize_in_rectangle
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.options import check_limit

MOST_RHO = 0.999

_START_RHO = (-0.95, -0.6, 0.0, 0.5, 0.8, 0.97)
# Shares of the residual variance, for the effects to explain.
_START_SHARES = (0.01, 0.12, 0.6)
_LOG_RANGE = 25


class SarMap:
    """Row-standardised weights, reordered into a band. ``rank`` is each place's new position."""

    def __init__(self, weights: sparse.csr_array) -> None:
        self.size = weights.shape[0]
        # The areas that neighbour one area are all linked in the precision matrix.
        most = int(np.diff(sparse.csr_array(weights).indptr).max())
        self._check_width(most // 2)
        identity = sparse.csr_array(sparse.identity(self.size))
        pattern = sparse.csr_array((identity + weights).T @ (identity + weights))
        order = reverse_cuthill_mckee(sparse.csr_matrix(pattern), symmetric_mode=True)
        self.rank: Ints = np.argsort(order)
        self.weights = weights[order][:, order]
        self.linear = sparse.csr_array(-self.weights - self.weights.T)
        self.quadratic = sparse.csr_array(self.weights.T @ self.weights)
        entries = pattern.tocoo()
        width = int(np.abs(self.rank[entries.row] - self.rank[entries.col]).max())
        self._check_width(width)
        self._bands = lower_band(self.linear, width), lower_band(self.quadratic, width)

    def _check_width(self, width: int) -> None:
        alike = int(2 * np.sqrt(self.size * width))
        check_limit(
            "spatial_areas",
            alike if alike > self.size else 0,
            f"Some areas have so many neighbours that the map costs as much as {alike:,} areas",
            "Keep only each area's nearest neighbours",
        )

    def times(self, rho: float, values: Floats) -> Floats:
        """C times values, from its factors, which spares it from cancellation near rho = 1."""
        filtered = values - rho * (self.weights @ values)
        return filtered - rho * (self.weights.T @ filtered)

    def factor(self, rho: float, diagonal: Floats | float = 0.0) -> BandedCholesky:
        """The factor of C plus a diagonal."""
        band = self._bands[1] * rho
        band += self._bands[0]
        band *= rho
        band[0] += 1 + diagonal
        return BandedCholesky(band)

    def correlate(self, rho: float, noise: Floats) -> Floats:
        """(I - rho W)^-1 times independent noise."""
        return self.factor(rho).solve(noise - rho * (self.weights.T @ noise))

    def scatter(self, places: Ints, values: Floats) -> Floats:
        """Rows of values at their places, and 0 elsewhere."""
        full = np.zeros((self.size, *values.shape[1:]), order="F")
        full[places] = values
        return full


class SarLikelihood:
    """One data set, whose sampled areas lie at ``places`` of a map."""

    def __init__(
        self, area_map: SarMap, places: Ints, regression: AreaRegression, endog: Floats
    ) -> None:
        self.map, self.regression = area_map, regression
        self.precision = area_map.scatter(places, 1 / regression.sampling_var)
        centred = regression.centre(endog)
        self.scale = float(np.mean(centred**2) + np.median(regression.sampling_var) / 10)
        self._removed = endog - centred
        columns = area_map.scatter(places, np.column_stack([regression.basis, centred]))
        self._weighted = columns.T * self.precision
        self._powers = columns, area_map.linear @ columns, area_map.quadratic @ columns
        self._prior_log_determinant = cache(lambda rho: area_map.factor(rho).log_determinant)

    def _moments(self, sigma2_u: float, rho: float) -> tuple[Floats, float]:
        """The weighted products of covariates and response, and log |V| less a constant."""
        factor = self.map.factor(rho, sigma2_u * self.precision)
        plain, linear, quadratic = self._powers
        moments = self._weighted @ factor.solve(plain + rho * (linear + rho * quadratic))
        return moments, factor.log_determinant - self._prior_log_determinant(rho)

    def profile(self, sigma2_u: float, rho: float, restricted: bool) -> float:
        """The log-likelihood at the best coefficients, less a constant."""
        moments, log_determinant = self._moments(sigma2_u, rho)
        root, failed = lapack.dpotrf(moments)
        pivots = root.diagonal()
        if 0 < failed < len(pivots):
            return -np.inf
        if restricted:
            log_determinant += 2 * np.log(pivots[:-1]).sum()
        return -(log_determinant + (0 if failed else pivots[-1] ** 2)) / 2

    def fit(self, restricted: bool, log_adjustment: Callable[[float], float] | None) -> AreaFit:
        """Climb from each peak of a coarse grid, in log A and atanh rho."""

        def objective(log_share: float, angle: float) -> float:
            sigma2_u = self.scale * np.exp(log_share)
            value = self.profile(sigma2_u, np.tanh(angle), restricted)
            return value if log_adjustment is None else value + log_adjustment(sigma2_u)

        limits = np.array([_LOG_RANGE, np.arctanh(MOST_RHO)])
        climbs = [
            maximize_in_rectangle(objective, start, -limits, limits) for start in _starts(objective)
        ]
        spike = 0.0 if restricted else self.regression.spike
        proper = [climb for climb in climbs if self.scale * np.exp(climb[0][0]) >= spike]
        point, height, converged = max(proper or climbs, key=lambda climb: climb[1])
        sigma2_u, rho = self.scale * np.exp(point[0]), np.tanh(point[1])
        may_vanish = log_adjustment is None and not (spike and proper)
        if may_vanish and height <= self.profile(0.0, 0.0, restricted) + 1e-7:
            # Without effects there is no correlation to estimate.
            sigma2_u, rho, converged = 0.0, 0.0, True
        return self._at(float(sigma2_u), float(rho), converged)

    def _at(self, sigma2_u: float, rho: float, converged: bool) -> AreaFit:
        moments, regression = self._moments(sigma2_u, rho)[0], self.regression
        inverse = np.linalg.inv((moments + moments.T)[:-1, :-1] / 2)
        # The plain fit at A = 0 carries the basis, and what was removed, back to the covariates.
        plain = regression.solve(np.vstack([regression.basis.T, self._removed]), np.zeros(1))
        carried = regression.params(plain)
        to_params, removed = carried[:-1].T, carried[-1]
        return AreaFit(
            params=removed + to_params @ inverse @ moments[:-1, -1],
            cov_params=to_params @ inverse @ to_params.T,
            sigma2_u=sigma2_u,
            extra={"rho": rho},
            converged=converged,
        )


def _starts(objective: Callable[[float, float], float]) -> list[Floats]:
    """The best grid point at each rho that beats the rho on either side."""
    best = []
    for rho in _START_RHO:
        # The same A gives larger effects as rho leaves 0.
        points = [(np.log(share * (1 - rho**2)), np.arctanh(rho)) for share in _START_SHARES]
        best.append(max((objective(*point), point) for point in points))
    heights = np.array([-np.inf, *(height for height, _ in best), -np.inf])
    peaks = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:])
    return [np.array(best[at][1]) for at in np.flatnonzero(peaks)]
