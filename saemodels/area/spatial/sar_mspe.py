"""The second-order MSPE of the spatial EBLUP, in the notation of `sar`.

With G the effects' covariance, L = M^-1 C the weight on the regression, and subscripts for
derivatives in (A, rho), each term is the diagonal of a product such as L G_j V^-1 G_k L'. These
come from sparse solutions for a few columns at a time, so no dense square matrix is held.
"""

import numpy as np

from saemodels.area.kernels.blup import corrected
from saemodels.area.kernels.gls import quadratic_forms
from saemodels.area.spatial.sar import SarMap
from saemodels.tools.arrays import Floats, Ints

_COLUMNS = 192


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)


class SarExpansion:
    """The model at one value of A and rho."""

    def __init__(self, area_map: SarMap, precision: Floats, sigma2_u: float, rho: float) -> None:
        self.map, self.sigma2_u, self.rho = area_map, sigma2_u, rho
        self.precision = precision[:, None]
        self.prior = area_map.factor(rho).solve
        self.posterior = area_map.factor(rho, sigma2_u * precision).solve
        # The derivative of G in rho is A C^-1 turn C^-1.
        self.turn = -area_map.linear - 2 * rho * area_map.quadratic

    def _inverse_covariance(self, values: Floats) -> Floats:
        return self.precision * self.posterior(self.map.times(self.rho, values))

    def _columns(self, places: Ints) -> tuple[Floats, ...]:
        """For each place: g1, its slopes, g3's and g4's matrices, and its share of the traces."""
        a, precision = self.sigma2_u, self.precision
        units = np.zeros((self.map.size, len(places)))
        units[places, np.arange(len(places))] = 1
        by_a = self.posterior(units)
        filtered, turned = self.map.times(self.rho, by_a), self.turn @ by_a
        by_rho = a * self.prior(turned)
        slope_a, twist = _dots(by_a, filtered), _dots(by_a, turned)
        weighted_a = precision * self.posterior(filtered)
        weighted_rho = a * precision * self.posterior(turned)
        mixed = _dots(by_rho, weighted_a)
        g3 = [[_dots(by_a, weighted_a), mixed], [mixed, _dots(by_rho, weighted_rho)]]
        bend = 2 * _dots(turned, by_rho) - 2 * a * _dots(by_a, self.map.quadratic @ by_a)
        g4 = [[np.zeros(len(places)), twist], [twist, bend]]
        transposed = a * self.posterior(self.turn @ self.prior(units))
        scaled = precision * by_a
        both = _dots(scaled, by_rho)
        traces = [[_dots(scaled, by_a), both], [both, _dots(precision * by_rho, transposed)]]
        return (
            a * _dots(units, by_a),
            np.array([slope_a, a * twist]),
            np.array(g3),
            np.array(g4) / 2,
            np.array(traces) * precision[places, 0],
        )

    def _coefficient_terms(self, exog: Floats, cov_params: Floats) -> tuple[Floats, Floats]:
        """What estimating the coefficients adds to the traces, and twice the ML score's mean."""
        weighted = self._inverse_covariance(exog)
        by_a = self.prior(weighted)
        moved = [by_a, self.sigma2_u * self.prior(self.turn @ by_a)]
        small = [cov_params @ weighted.T @ one for one in moved]
        back = [self._inverse_covariance(one) @ cov_params for one in moved]
        traces = [
            [np.trace(small[j] @ small[k]) - 2 * np.sum(moved[j] * back[k]) for k in (0, 1)]
            for j in (0, 1)
        ]
        return np.array(traces), -np.array([np.trace(one) for one in small])

    def mspe(
        self, exog: Floats, cov_params: Floats, restricted: bool, adjustment_slope: float = 0.0
    ) -> Floats:
        """At every place. The information is REML's for every method."""
        places = np.arange(self.map.size)
        blocks = [self._columns(places[at : at + _COLUMNS]) for at in places[::_COLUMNS]]
        g1, slopes, g3, g4, traces = (
            np.concatenate(part, -1) for part in zip(*blocks, strict=True)
        )
        from_coefficients, score = self._coefficient_terms(exog, cov_params)
        information = (traces.sum(axis=-1) + from_coefficients) / 2
        covariance = _covariance(information, self.sigma2_u, self.rho)
        drift = np.array([adjustment_slope, 0]) if restricted else score / 2
        leftover = exog - self.sigma2_u * self.posterior(self.precision * exog)
        g2 = quadratic_forms(leftover, cov_params)
        g3, g4 = np.tensordot(covariance, g3), np.tensordot(covariance, g4)
        # What the bias of the estimates of A and rho adds to g1.
        bias = covariance @ drift @ slopes
        return corrected(g1, g3 - g4 - bias) + g2 + g3


def _covariance(information: Floats, sigma2_u: float, rho: float) -> Floats:
    """The inverse of the information, with a cap on the variance of rho.

    The expansion diverges for errors that reach -1 or 1. At rho = 0 the cap is a uniform rho's
    variance, and it shrinks with the distance to those ends.
    """
    slope = information[0, 1] / information[0, 0]
    about_rho = max(information[1, 1] - slope * information[0, 1], 3 / (1 - rho**2) ** 2)
    direction = np.array([-slope, 1.0 if sigma2_u else 0.0])
    return np.diag([1 / information[0, 0], 0]) + np.outer(direction, direction) / about_rho
