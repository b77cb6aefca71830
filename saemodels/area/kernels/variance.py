"""Estimators of the variance A of the area effects, for a block of data sets at once.

The likelihood can have several maxima. Its score is tabulated on a grid that covers every
possible one, each fall through 0 is refined, and the highest maximum is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saemodels.area.kernels.adjustments import Adjustment, YoshimoriLahiri
from saemodels.area.kernels.gls import AreaRegression, WeightedFit, row_products
from saemodels.numerics.roots import falling_roots
from saemodels.tools.arrays import Floats, Ints

METHODS = ("reml", "ml", "fh", "pr", "amrl", "ampl", "amrl_yl", "ampl_yl")
ADJUSTED = METHODS[4:]

# In log(A + least D) the score has no feature narrower than about 1.
_GRID_STEP = 0.4
_GRID_EXTENSIONS = (0, 10, 60)
_MOST_GRID_VALUES = 250_000


def likelihood_score(
    regression: AreaRegression, fit: WeightedFit, restricted: bool
) -> tuple[Floats, Floats]:
    """Twice the score of the restricted or the profile likelihood, and twice the information."""
    scaled, squared = fit.weights * fit.resid, fit.weights**2
    score = row_products(scaled, scaled) - fit.weights.sum(axis=1)
    if restricted:
        score += (fit.inverse_gram * regression.gram(squared)).sum(axis=(1, 2))
    return score, squared.sum(axis=1)


def grid_span(regression: AreaRegression, centred: Floats) -> float:
    """The log(1 + A / least D) beyond which the likelihood of each centred row only falls."""
    mean_square = row_products(centred, centred).max() / (regression.areas - regression.width)
    spread = regression.sampling_var.max() - regression.least_var
    return float(np.log1p(2 * (mean_square + np.sqrt(mean_square * spread)) / regression.least_var))


@dataclass(frozen=True)
class _Grid:
    """What the score needs at each A of a grid, apart from the data."""

    weights: Floats
    squared: Floats
    inverse_gram: Floats
    squared_gram: Floats


class VarianceEstimator:
    """One method, on one set of covariates and sampling variances."""

    def __init__(
        self,
        regression: AreaRegression,
        method: str,
        log_adjustment: Callable[[Floats], Floats] = np.log,
    ) -> None:
        self.regression, self.method = regression, method
        self.restricted = method in ("reml", "amrl", "amrl_yl")
        self.adjustment: Adjustment | None = None
        if method in ADJUSTED:
            plain = method in ("amrl", "ampl")
            # A known area would hold this factor up as A falls to 0.
            uncertain = regression.sampling_var[~regression.known | regression.known.all()]
            self.adjustment = Adjustment(log_adjustment) if plain else YoshimoriLahiri(uncertain)
        self._grids: dict[tuple[int, int], _Grid] = {}

    def __call__(self, endog: Floats) -> Floats:
        """The estimate for each row of ``endog``."""
        regression = self.regression
        centred = regression.centre(endog)
        if self.method == "pr":
            resid = centred - (centred @ regression.ols_basis) @ regression.ols_basis.T
            excess = row_products(resid, resid) - regression.sampling_var @ (
                1 - regression.ols_leverage
            )
            return np.maximum(excess / (regression.areas - regression.width), 0)
        grid, values = self._scan(centred)
        cells, rows = np.nonzero((values[:-1] > 0) & (values[1:] <= 0))

        def equation(sigma2_u: Floats, which: Ints) -> Floats:
            return self._equation(centred[rows[which]], sigma2_u)

        at_ends = values[cells, rows], values[cells + 1, rows]
        roots = falling_roots(equation, grid[cells], grid[cells + 1], *at_ends, 1e-9)
        at_zero = np.flatnonzero(values[0] <= 0)
        if len(endog) == len(roots) == 1 and not len(at_zero):
            return roots
        rows, roots = np.append(rows, at_zero), np.append(roots, np.zeros(len(at_zero)))
        height = np.zeros(len(rows))
        contested = np.bincount(rows)[rows] > 1
        if contested.any():
            height[contested] = self.objective(
                centred[rows[contested]], np.maximum(roots[contested], grid[0])
            )
            if not self.restricted:
                height[roots < regression.spike] = -np.inf
        order = np.lexsort((-height, rows))
        return roots[order[np.searchsorted(rows[order], np.arange(len(endog)))]]

    def objective(self, endog: Floats, sigma2_u: Floats) -> Floats:
        """The log-likelihood that the method maximises, with its adjustment."""
        value = self.regression.loglike(self.regression.solve(endog, sigma2_u), self.restricted)
        return value if self.adjustment is None else value + self.adjustment.log(sigma2_u)

    def _equation(self, centred: Floats, sigma2_u: Floats) -> Floats:
        fit = self.regression.solve(centred, sigma2_u)
        if self.method == "fh":
            return self._moment_step(
                row_products(fit.weights * fit.resid, fit.resid), fit.weights.sum(axis=1)
            )
        return self._scoring_step(
            *likelihood_score(self.regression, fit, self.restricted), sigma2_u
        )

    def _moment_step(self, squares: Floats, total_weight: Floats) -> Floats:
        return (squares - (self.regression.areas - self.regression.width)) / total_weight

    def _scoring_step(self, score: Floats, information: Floats, sigma2_u: Floats) -> Floats:
        """The score on a scale where it is nearly linear in A, and finite at 0. A comes last."""
        if self.adjustment is None:
            return score / information
        damping = sigma2_u / (sigma2_u + self.regression.least_var)
        return (score + 2 * self.adjustment.slope(sigma2_u)) * damping / information

    def _scan(self, centred: Floats) -> tuple[Floats, Floats]:
        """A grid that ends where every row's equation is negative, and the values on it."""
        regression = self.regression
        needed = int(grid_span(regression, centred) / _GRID_STEP) + 2
        piece = max(2, _MOST_GRID_VALUES // regression.areas)
        for extension in _GRID_EXTENSIONS:
            grid = regression.least_var * np.expm1(_GRID_STEP * np.arange(needed + extension))
            if self.adjustment is not None:
                grid[0] = 1e-12 * regression.least_var
            products = (regression.basis.T[:, None] * centred).reshape(-1, regression.areas)
            values = np.concatenate(
                [
                    self._tabulate(centred, products, grid[at : at + piece], at)
                    for at in range(0, len(grid), piece)
                ]
            )
            if np.isnan(values).any():
                raise ValueError(
                    "The likelihood is not a number. log_adjustment must be finite for A > 0."
                )
            if (values[-1] <= 0).all():
                return grid, values
        raise ValueError(
            f"The {self.method} likelihood has no maximum with {regression.areas} areas and "
            f'{regression.width} coefficients. Use fewer covariates, or method="amrl_yl".'
        )

    def _tabulate(self, centred: Floats, products: Floats, grid: Floats, start: int) -> Floats:
        """The equation at (grid, rows), from moments that are matrix products."""
        regression, table = self.regression, self._grid(grid, start)
        shape = (len(grid), regression.width, len(centred))
        moments = (table.weights @ products.T).reshape(shape)
        coefficients = table.inverse_gram @ moments
        total_weight = table.weights.sum(axis=1)
        if self.method == "fh":
            squares = table.weights @ (centred**2).T - (coefficients * moments).sum(axis=1)
            return self._moment_step(squares, total_weight[:, None])
        second = table.squared_gram @ coefficients - 2 * (table.squared @ products.T).reshape(shape)
        score = (
            table.squared @ (centred**2).T + (coefficients * second).sum(axis=1)
        ).T - total_weight
        if self.restricted:
            score += (table.inverse_gram * table.squared_gram).sum(axis=(1, 2))
        return self._scoring_step(score, table.squared.sum(axis=1), grid).T

    def _grid(self, grid: Floats, start: int) -> _Grid:
        key = (start, len(grid))
        if key in self._grids:
            return self._grids[key]
        regression = self.regression
        weights = 1 / (grid[:, None] + regression.sampling_var)
        squared = weights**2
        table = _Grid(
            weights, squared, np.linalg.inv(regression.gram(weights)), regression.gram(squared)
        )
        if start == 0:
            self._grids[key] = table
        return table

    def moments(self, sigma2_u: Floats) -> tuple[Floats, Floats]:
        """The estimator's variance and bias, to order 1 / areas, at each A."""
        regression, areas = self.regression, self.regression.areas
        weights = 1 / (sigma2_u[:, None] + regression.sampling_var)
        first, second = weights.sum(axis=1), row_products(weights, weights)
        bias, telling = np.zeros(len(sigma2_u)), weights[:, regression.telling]
        if self.method == "pr":
            return 2 * (weights**-2).sum(axis=1) / areas**2, bias
        if self.method == "fh":
            return 2 * areas / telling.sum(axis=1) ** 2, 2 * (areas * second - first**2) / first**3
        if not self.restricted:
            ratio = np.linalg.solve(regression.gram(weights), regression.gram(weights**2))
            bias -= np.trace(ratio, axis1=1, axis2=2) / second
        if self.adjustment is not None and self.adjustment.biases:
            positive = np.maximum(sigma2_u, 1e-12 * regression.least_var)
            bias += 2 * self.adjustment.slope(positive) / second
        return 2 / row_products(telling, telling), bias


def likelihood_curves(
    estimators: list[VarianceEstimator], endog: Floats
) -> tuple[Floats, dict[str, tuple[Floats, float]]]:
    """A grid around the estimates, and on it each method's objective, with its estimate."""
    best = np.concatenate([estimator(endog[None]) for estimator in estimators])
    error = np.sqrt(estimators[0].moments(best)[0].max())
    low, high = max(best.min() - 4 * error, 0), best.max() + 5 * error
    grid = np.linspace(max(low, 1e-9 * high), high, 300)
    return grid, {
        estimator.method: (estimator.objective(endog[None], grid), float(found))
        for estimator, found in zip(estimators, best, strict=True)
    }
