"""The likelihood of a binomial logit model with normal area effects, by adaptive quadrature.

An area's effect is sigma times a standard normal score, so that nothing is singular at sigma = 0.
The parameters ``theta`` are the coefficients on an orthogonal basis of the design, and then sigma.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from saemodels.numerics.quadrature import gauss_rule
from saemodels.tools.arrays import Floats, Ints

#: Log odds are cut off here, so that the product of two exponentials stays finite.
LARGEST_LOGIT = 300.0
_MODE_STEPS = 1000


def odds(logits: Floats) -> Floats:
    """The exponential, kept finite."""
    return np.exp(np.minimum(logits, LARGEST_LOGIT))


class AreaCells:
    """A survey's design. Rows with one area and the same covariates form one binomial cell.

    The cells' order does not depend on the order of the rows.
    """

    def __init__(self, exog: Floats, area: Ints, trials: Floats) -> None:
        scale = np.abs(exog).max(axis=0)
        mixing = np.sqrt(np.arange(exog.shape[1]) + np.pi) / np.where(scale > 0, scale, 1)
        order = np.lexsort((np.einsum("np,p->n", exog, mixing), area))
        exog, area = exog[order], area[order]
        first = np.append(True, (area[1:] != area[:-1]) | (exog[1:] != exog[:-1]).any(axis=1))
        self.of_row = np.empty_like(order)
        self.of_row[order] = np.cumsum(first) - 1
        self.exog, self.area, self.trials = exog[first], area[first], self.add(trials)
        self.starts = np.flatnonzero(np.diff(self.area, prepend=-1))
        basis, triangle = np.linalg.qr(self.exog / np.where(scale > 0, scale, 1))
        self.basis = basis * np.sqrt(len(basis))
        # A simulated covariate may be constant, and then gets no coefficient of its own.
        inverse = np.linalg.pinv(triangle, rcond=1e-15) * np.sqrt(len(basis))
        self.to_params = inverse / np.where(scale > 0, scale, 1)[:, None]

    def add(self, values: Floats) -> Floats:
        """Sums of rows, by cell."""
        return np.bincount(self.of_row, values).astype(float, copy=False)

    def by_area(self, values: Floats) -> Floats:
        """Sums of cells, by area."""
        return np.add.reduceat(values, self.starts)

    @cached_property
    def _moments(self) -> sparse.csc_array:
        count, width = len(self.area), self.basis.shape[1] + 1
        rows = self.area[:, None] * width + np.arange(width)
        values = np.column_stack([self.basis, np.ones(count)])
        return sparse.csc_array((values.ravel(), rows.ravel(), np.arange(count + 1) * width))

    def moments(self, values: Floats) -> Floats:
        """Sums of (cells, k) times each column of the basis and 1: (areas, columns + 1, k)."""
        return (self._moments @ values).reshape(len(self.starts), -1, values.shape[1])


@dataclass(frozen=True)
class AreaPeak:
    """Each area's posterior of its score at the mode, and the cells' probabilities there."""

    linear: Floats
    sigma: float
    mode: Floats
    curvature: Floats
    chance: Floats


def find_peak(cells: AreaCells, successes: Floats, theta: Floats, start: Floats) -> AreaPeak:
    """Newton's method, whose steps are short enough on the logit scale to always converge."""
    linear = np.clip(cells.basis @ theta[:-1], -LARGEST_LOGIT, LARGEST_LOGIT)
    sigma, mode = float(theta[-1]), start
    against, totals = np.exp(-linear), cells.by_area(successes)
    longest = 1 / max(abs(sigma), 1e-10)
    for _ in range(_MODE_STEPS):
        chance = 1 / (1 + against * odds(-sigma * mode)[cells.area])
        expected = cells.trials * chance
        curvature = 1 + sigma**2 * cells.by_area(expected * (1 - chance))
        step = (sigma * (totals - cells.by_area(expected)) - mode) / curvature
        if (step**2 * curvature).max() < 1e-18:
            break
        mode = mode + np.clip(step, -longest, longest)
    return AreaPeak(linear, sigma, mode, curvature, chance)


class AdaptiveRule:
    """The rule with this many nodes, centred and scaled at each area's peak.

    ``scores`` and ``posterior`` are (areas, nodes). ``llf`` lacks the binomial coefficients.
    """

    def __init__(self, cells: AreaCells, successes: Floats, peak: AreaPeak, nodes: int) -> None:
        self.cells, self.successes, self.peak = cells, successes, peak
        points, rule_weights = gauss_rule(nodes, normal=True)
        self.offsets = points / np.sqrt(peak.curvature)[:, None]
        self.scores = peak.mode[:, None] + self.offsets
        effects = np.minimum(peak.sigma * self.scores, LARGEST_LOGIT)
        # Each cell's odds at each node, plus 1.
        self._total = np.exp(effects)[cells.area]
        self._total *= np.exp(peak.linear)[:, None]
        self._total += 1
        terms = np.log(self._total)
        terms *= cells.trials[:, None]
        logs = cells.by_area(successes)[:, None] * effects - cells.by_area(terms)
        logs += np.log(rule_weights) + (points**2 - self.scores**2) / 2
        top = logs.max(axis=1)
        weights = np.exp(logs - top[:, None])
        sums = weights.sum(axis=1)
        self.posterior = weights / sums[:, None]
        by_area = top + np.log(sums / np.sqrt(peak.curvature))
        self.llf = float(successes @ peak.linear + by_area.sum())

    @cached_property
    def _failures(self) -> Floats:
        return self.cells.trials[:, None] / self._total

    @cached_property
    def _residual_sums(self) -> Floats:
        return self.cells.moments(self._failures + (self.successes - self.cells.trials)[:, None])

    @cached_property
    def _gradients(self) -> Floats:
        """Of each area's log-likelihood given its score, (areas, parameters, nodes)."""
        gradients = self._residual_sums.copy()
        gradients[:, -1] *= self.scores
        return gradients

    def gradient(self) -> Floats:
        """The exact derivative of `llf`, with the movement of the nodes, for any number of them."""
        cells, peak, sigma = self.cells, self.peak, self.peak.sigma
        variance = cells.trials * peak.chance * (1 - peak.chance)
        at_mode = [
            self.successes - cells.trials * peak.chance,
            variance,
            variance * (1 - 2 * peak.chance),
        ]
        residual, weight, skew = np.moveaxis(cells.moments(np.column_stack(at_mode)), -1, 0)
        along = np.ones(weight.shape)
        along[:, -1] = peak.mode
        of_mode = -sigma * weight * along
        of_mode[:, -1] += residual[:, -1]
        of_mode /= peak.curvature[:, None]
        of_curvature = sigma**2 * (skew * along + sigma * skew[:, -1:] * of_mode)
        of_curvature[:, -1] += 2 * sigma * weight[:, -1]
        slopes = self.posterior * (sigma * self._residual_sums[:, -1] - self.scores)
        stretch = (1 + (slopes * self.offsets).sum(axis=1)) / (2 * peak.curvature)
        fixed = np.einsum("apk,ak->p", self._gradients, self.posterior)
        return fixed + slopes.sum(axis=1) @ of_mode - stretch @ of_curvature

    def information(self) -> Floats:
        """Minus the likelihood's Hessian, by Louis's identity. It needs several nodes."""
        cells, posterior = self.cells, self.posterior
        variance = self._failures - self._failures / self._total
        weight = np.einsum("ck,ck->c", variance, posterior[cells.area])
        moments = cells.moments(variance)
        moments[:, -1] *= self.scores
        complete = np.empty((moments.shape[1],) * 2)
        complete[:-1, :-1] = (cells.basis.T * weight) @ cells.basis
        complete[-1] = complete[:, -1] = np.einsum("apk,ak->p", moments, posterior * self.scores)
        centred = self._gradients - self._gradients @ posterior[..., None]
        centred *= np.sqrt(posterior)[:, None]
        return complete - np.tensordot(centred, centred, ((0, 2), (0, 2)))


def log_binomial(successes: Floats, trials: Floats) -> float:
    """The sum of the logarithms of the binomial coefficients."""
    several = trials > 1
    y, n = successes[several], trials[several]
    return float(-(np.log1p(n) + special.betaln(y + 1, n - y + 1)).sum())
