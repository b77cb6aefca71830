"""Weighted least squares with weights 1 / (A + D), for a block of data sets at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from saemodels.tools.arrays import Bools, Floats

# Up to this many values, the products of all pairs of columns are kept.
_MOST_PAIR_VALUES = 4_000_000


@dataclass(frozen=True)
class WeightedFit:
    """Fits with a leading replicate axis. Coefficients refer to `AreaRegression.basis`."""

    weights: Floats
    coefficients: Floats
    inverse_gram: Floats
    resid: Floats


def row_products(left: Floats, right: Floats) -> Floats:
    """The inner product of each pair of rows."""
    if left.shape == right.shape and left.shape[:-1] == (1,):
        return left.dot(right[0])
    return np.einsum("...i,...i->...", left, right)


def quadratic_forms(rows: Floats, matrix: Floats) -> Floats:
    """x'Mx for each row x, and for each matrix of a stack."""
    return row_products(rows @ matrix, rows)


def project(exog: Floats, endog: Floats) -> tuple[Floats, Floats, Floats]:
    """Least squares: an orthonormal basis, the residuals, and one less the leverages."""
    basis = np.linalg.qr(exog)[0]
    return basis, endog - basis @ (basis.T @ endog), 1 - row_products(basis, basis)


def _orthonormalise(matrix: Floats) -> tuple[Floats, Floats]:
    """Q and the inverse of R. On a small problem the usual wrappers cost more than LAPACK."""
    width = matrix.shape[1]
    if not width:
        return matrix, np.empty((0, 0))
    packed, reflectors = lapack.dgeqrf(matrix, lwork=64 * width)[:2]
    inverse, singular = lapack.dtrtri(packed[:width])
    if singular:
        raise np.linalg.LinAlgError("The covariates are collinear.")
    return lapack.dorgqr(packed, reflectors, lwork=64 * width)[0], np.triu(inverse)


def _invert(grams: Floats) -> Floats:
    if len(grams) == 1 and grams.size:
        inverse, singular = lapack.dgetri(*lapack.dgetrf(grams[0])[:2])
        if not singular:
            return inverse[None]
    return np.linalg.inv(grams)


class AreaRegression:
    """The covariates and sampling variances of the sampled areas.

    The covariates are replaced by an orthonormal basis, so their scale has no effect on accuracy.
    ``known`` marks the areas whose variance only stands in for 0.
    """

    def __init__(self, exog: Floats, sampling_var: Floats, known: Bools | None = None) -> None:
        self.known = np.zeros(len(exog), dtype=bool) if known is None else known
        self.exog, self.sampling_var = exog, sampling_var
        self.areas, self.width = exog.shape
        self.least_var = float(sampling_var.min())
        ordered = np.sort(sampling_var)
        median = (ordered[self.areas // 2] + ordered[(self.areas - 1) // 2]) / 2
        root = np.sqrt(sampling_var + median)[:, None]
        orthonormal, self._to_params = _orthonormalise(exog / root)
        self.basis = np.asfortranarray(orthonormal * root)
        self._projector = orthonormal / root
        self._log_determinant = -2 * np.log(np.abs(self._to_params.diagonal())).sum()

    @cached_property
    def spike(self) -> float:
        """The A below which a maximum comes only from passing the regression through known areas.

        The ordinary likelihood has no bound there, whatever the other areas say.
        """
        return 1e3 * float(self.sampling_var[self.known].max(initial=0))

    @cached_property
    def telling(self) -> Bools:
        """The areas that tell of a small A. The coefficients absorb as many known ones."""
        return ~self.known | (np.cumsum(self.known) > self.width)

    @cached_property
    def _pairs(self) -> Floats:
        columns = self.basis.T
        return (columns[:, None] * columns[None]).reshape(self.width**2, self.areas).T

    @cached_property
    def ols_basis(self) -> Floats:
        """An orthonormal basis of the covariates."""
        return np.linalg.qr(self.basis)[0]

    @cached_property
    def ols_leverage(self) -> Floats:
        return row_products(self.ols_basis, self.ols_basis)

    def gram(self, weights: Floats) -> Floats:
        """X'WX for each row of weights."""
        if len(weights) > 1 and self.areas * self.width**2 <= _MOST_PAIR_VALUES:
            return (weights @ self._pairs).reshape(len(weights), self.width, self.width)
        if len(weights) == 1:
            return (self.basis.T * weights).dot(self.basis)[None]
        return np.array([(self.basis.T * row) @ self.basis for row in weights])

    def centre(self, endog: Floats) -> Floats:
        """Remove a regression, which changes no likelihood and spares it from cancellation."""
        return endog - (endog @ self._projector) @ self.basis.T

    def solve(self, endog: Floats, sigma2_u: Floats) -> WeightedFit:
        """Fit each row of ``endog``, or its one row, at each variance."""
        weights = np.add(sigma2_u[:, None], self.sampling_var)
        np.reciprocal(weights, out=weights)
        inverse = _invert(self.gram(weights))
        moments = (weights * endog).dot(self.basis)
        alone = len(inverse) == 1
        coefficients = (
            moments.dot(inverse[0].T) if alone else (inverse @ moments[..., None])[..., 0]
        )
        resid = coefficients.dot(self.basis.T)
        return WeightedFit(weights, coefficients, inverse, np.subtract(endog, resid, out=resid))

    def params(self, fit: WeightedFit) -> Floats:
        """The coefficients of the original covariates."""
        return fit.coefficients @ self._to_params.T

    def cov_params(self, fit: WeightedFit) -> Floats:
        return self._to_params @ fit.inverse_gram @ self._to_params.T

    def loglike(self, fit: WeightedFit, restricted: bool) -> Floats:
        """The ordinary or the restricted log-likelihood."""
        squares = row_products(fit.weights * fit.resid, fit.resid)
        value = np.log(fit.weights).sum(axis=1) - squares - self.areas * np.log(2 * np.pi)
        if restricted:
            value += np.linalg.slogdet(fit.inverse_gram)[1] - self._log_determinant
            value += self.width * np.log(2 * np.pi)
        return value / 2
