"""Maximum likelihood for many subsets of covariates, from least squares at a few variances.

In t = log(1 + A / least D), the logarithm of a subset's weighted residual squares is analytic
within pi of the real axis. Its values at some twenty Chebyshev points therefore determine it to
about ten digits, and each subset's own variance is found on that interpolant.
"""

from dataclasses import dataclass

import numpy as np

from saemodels.area.kernels.gls import project
from saemodels.numerics.roots import falling_roots
from saemodels.selection.subsets import Subsets
from saemodels.selection.units.sums import UnitSums
from saemodels.tools.arrays import Bools, Floats, Ints

_LOG_ACCURACY = 21
_LEAST_SPAN = 0.5
_LARGEST_RATIO = 1e3
_BLOCK_VALUES = 2**19


@dataclass(frozen=True)
class SubsetFits:
    """By subset and response: -2 log-likelihood at its best variance and at 0, and the variance.

    The variance is infinite where the likelihood still rises at the end of the range.
    """

    deviance: Floats
    deviance_at_zero: Floats
    variance: Floats


class _Nodes:
    """Chebyshev points from 0 to ``span``, with barycentric interpolation."""

    def __init__(self, span: float) -> None:
        span = max(span, _LEAST_SPAN)
        degree = int(_LOG_ACCURACY / np.arcsinh(2 * np.pi / span)) + 2
        self.points = span * np.sin(np.linspace(0, np.pi / 2, degree + 1)) ** 2
        self.weights = (-1.0) ** np.arange(degree + 1)
        self.weights[[0, -1]] /= 2
        gaps = self.points[:, None] - self.points
        np.fill_diagonal(gaps, np.inf)
        derivative = self.weights / self.weights[:, None] / gaps
        #: Turns rows of values into rows of slopes.
        self.slopes = (derivative - np.diag(derivative.sum(axis=1))).T

    def shares(self, at: Floats) -> Floats:
        """The weight of each node's value in the value at each point."""
        gaps = at[:, None] - self.points
        gaps[gaps == 0] = 1e-100
        shares = np.divide(self.weights, gaps, out=gaps)
        return np.divide(shares, shares.sum(axis=1, keepdims=True), out=shares)


class _Profile:
    """A deviance that is a function of the residual squares, plus the sum of log(A + D)."""

    subsets: Subsets

    def __init__(self, sampling_var: Floats, largest: float, constant: float) -> None:
        self.least = sampling_var.min()
        self.nodes = _Nodes(np.log1p(max(largest, 0) / self.least))
        totals = self.least * np.expm1(self.nodes.points)[:, None] + sampling_var
        self.scales = totals**-0.5
        self.determinant = np.log(totals).sum(axis=1) + constant

    def _misfit(self, log_squares: Floats) -> tuple[Floats, Floats | float]:
        """The squares' part of the deviance, and its derivative in their logarithm."""
        raise NotImplementedError

    def maxima(self, masks: Bools) -> SubsetFits:
        """Fit each subset to each response."""
        size = max(1, _BLOCK_VALUES // self.subsets.outside.size)
        blocks = []
        for start in range(0, len(masks), size):
            squares = self.subsets.squares(masks[start : start + size])
            log_squares = np.log(np.maximum(squares, 1e-100)).reshape(-1, squares.shape[-1])
            blocks.append(self._minimise(log_squares).reshape(3, *squares.shape[:2]))
        return SubsetFits(*np.concatenate(blocks, axis=1))

    def _minimise(self, log_squares: Floats) -> Floats:
        nodes = self.nodes
        slopes, growth = log_squares @ nodes.slopes, self.determinant @ nodes.slopes
        descent = -self._misfit(log_squares)[1] * slopes - growth
        rows, cells = np.nonzero((descent[:, :-1] > 0) & (descent[:, 1:] <= 0))

        def descent_at(at: Floats, which: Ints) -> Floats:
            shares, picked = nodes.shares(at), rows[which]
            value, slope = (np.einsum("ij,ij->i", shares, v[picked]) for v in (log_squares, slopes))
            return -self._misfit(value)[1] * slope - shares @ growth

        ends = nodes.points[cells], nodes.points[cells + 1]
        roots = falling_roots(
            descent_at, *ends, descent[rows, cells], descent[rows, cells + 1], 1e-7
        )
        shares = nodes.shares(roots)
        depth = self._misfit(np.einsum("ij,ij->i", shares, log_squares[rows]))[0]
        depth = depth + shares @ self.determinant
        at_zero = self._misfit(log_squares[:, 0])[0] + self.determinant[0]
        deviance, variance = at_zero.copy(), np.zeros(len(at_zero))
        np.minimum.at(deviance, rows, depth)
        deepest = depth == deviance[rows]
        variance[rows[deepest]] = self.least * np.expm1(roots[deepest])
        variance[descent[:, -1] > 0] = np.inf
        return np.array([deviance, at_zero, variance])


class AreaProfile(_Profile):
    """The Fay-Herriot likelihood of the columns of ``endog``. All subsets contain ``common``."""

    def __init__(self, exog: Floats, endog: Floats, sampling_var: Floats, common: Bools) -> None:
        mean_square = (project(exog[:, common], endog)[1] ** 2).sum(axis=0).max() / len(exog)
        # The score is negative once (A + least D)^2 exceeds the mean square times (A + mean D).
        spread = max(sampling_var.mean() - sampling_var.min(), 0)
        largest = 1.1 * (mean_square + np.sqrt(mean_square * spread)) - sampling_var.min()
        super().__init__(sampling_var, largest, len(exog) * np.log(2 * np.pi))
        self.subsets = Subsets.from_rows(exog, endog, self.scales)

    def _misfit(self, log_squares: Floats) -> tuple[Floats, Floats]:
        squares = np.exp(log_squares)
        return squares, squares


class UnitProfile(_Profile):
    """The nested error likelihood, whose A is the ratio of the variances and whose D is 1 / n."""

    def __init__(self, sums: UnitSums, largest: float = _LARGEST_RATIO) -> None:
        self.units = int(sums.sizes.sum())
        constant = np.log(sums.sizes).sum() + self.units * (1 + np.log(2 * np.pi / self.units))
        super().__init__(1 / sums.sizes, largest, constant)
        stack = np.vstack([sums.within, sums.means])
        scales = np.hstack([np.ones((len(self.scales), len(sums.within))), self.scales])
        self.subsets = Subsets.from_rows(stack[:, : sums.width], stack[:, sums.width :], scales)

    def _misfit(self, log_squares: Floats) -> tuple[Floats, float]:
        return self.units * log_squares, self.units
