"""WiSE for the nested error model, with one multiplier for each area."""

import numpy as np

from saemodels.area.kernels.gls import row_products
from saemodels.selection.wise import Held, shifted_variance
from saemodels.tools.arrays import Floats, Ints


class HeldUnits(Held):
    """The full model at given variances. Its whitened rows are in the order of the areas."""

    variance_names = ("sigma2_u", "sigma2_e")

    def __init__(
        self, endog: Floats, exog: Floats, codes: Ints, sigma2_u: float, sigma2_e: float
    ) -> None:
        self.sigma2_u, self.sigma2_e = sigma2_u, sigma2_e
        self.rows, self.sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
        self.areas, self.starts = codes[self.rows], np.cumsum(self.sizes) - self.sizes
        self.weights = 1 / (sigma2_u + sigma2_e / self.sizes)
        self.endog = self.whiten(endog[:, None])[:, 0]
        self.exog = self.whiten(exog)
        self.full = self.reduce(self.exog)
        self.resid = self.endog - self.full[0] @ (self.endog @ self.full[0])

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=0)

    def whiten(self, columns: Floats) -> Floats:
        """Fuller and Battese's transform, which takes off a share of each area's mean."""
        ordered = columns[self.rows]
        share = 1 - np.sqrt(self.weights * self.sigma2_e / self.sizes)
        ordered -= (self._sums(ordered) * (share / self.sizes)[:, None])[self.areas]
        return np.divide(ordered, np.sqrt(self.sigma2_e), out=ordered)

    def factors(self, exog: Floats) -> tuple[Floats, Floats]:
        whitened = self.whiten(exog)
        return self.full if np.array_equal(whitened, self.exog) else self.reduce(whitened)

    def noise(self, basis: Floats) -> Floats:
        """A row for each area's residuals, and then rows for what the fit took out of them.

        An area's residuals have the covariance I - H, so its block of the hat matrix is added.
        The fit is of the whole basis, since a listed candidate may have more than the full model.
        """
        resid, absorbed = self.endog - basis @ (self.endog @ basis), 0 * np.eye(basis.shape[1])
        for rows in np.split(basis, self.starts[1:]):
            products = rows.T @ rows
            absorbed += products @ products
        values, vectors = np.linalg.eigh(absorbed)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return np.vstack([self._sums(basis * resid[:, None]), root])

    def variance_influence(self) -> Floats:
        """Each area's terms of the scores within areas and between them, over the information."""
        full = self.full[0]
        leverage = (self._sums(full) ** 2).sum(axis=1) / self.sizes
        between = self._sums(self.resid) ** 2 / self.sizes
        within = self._sums(self.resid**2) - between
        df = self.sizes - 1 - (self._sums(row_products(full, full)) - leverage)
        of_errors = self.sigma2_e * (within - df * within.sum() / df.sum()) / df.sum()
        information = self.weights**2 * (1 - leverage)
        of_effects = self.weights * (between - (1 - leverage))
        of_effects -= of_errors * (information @ (1 / self.sizes))
        return np.column_stack([of_effects / information.sum(), of_errors])

    def shifted_variances(self, shifts: Floats) -> Floats:
        of_effects = shifted_variance(self.sigma2_u, self.weights, shifts[:, 0])
        return np.column_stack([of_effects, self.sigma2_e * np.exp(shifts[:, 1] / self.sigma2_e)])
