"""The posterior of the area-level model, as a mixture over a grid of the variance A.

Given A, and under a flat prior, the coefficients and the areas' values are normal. A's own
posterior is the restricted likelihood times its prior. The trapezoid rule converges geometrically
for it, on a scale that stretches A's range to the whole line and then draws in the tails.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from saemodels.area.kernels.gls import AreaRegression
from saemodels.numerics.roots import falling_roots
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints

_SCAN = np.linspace(-70, 70, 57)
# Log densities this far below the peak are dropped, and at the scan's ends are required.
_NEGLIGIBLE, _DECAYED = 32, 14
_NODES = [2**power + 1 for power in range(6, 13)]
_MOST_VALUES = 1_000_000


@saveable("Posterior", figures="sigma2_u weights params cov_params converged")
@dataclass(frozen=True)
class Posterior:
    """At each node: A, its probability, and the coefficients' mean and covariance given A."""

    sigma2_u: Floats
    weights: Floats
    params: Floats
    cov_params: Floats
    converged: bool


class VarianceGrid:
    """One data set, and a prior that is positive between the ends of ``support``."""

    def __init__(
        self,
        regression: AreaRegression,
        endog: Floats,
        log_prior: Callable[[Floats], Floats],
        support: tuple[float, float],
    ) -> None:
        self.regression, self.endog, self.log_prior = regression, endog, log_prior
        self.low, self.high = support
        self.centred = regression.centre(endog)[None]
        self.scale = np.mean(self.centred**2) + np.median(regression.sampling_var)

    def _variance(self, line: Floats) -> tuple[Floats, Floats]:
        """A at points of the whole line, and the log of its slope there, less a constant."""
        if np.isinf(self.high):
            return self.low + self.scale * np.exp(line), line
        line = line + min(np.log(self.scale / (self.high - self.low)), 0)
        slope = special.log_expit(line) + special.log_expit(-line)
        inner = np.nextafter([self.low, self.high], [self.high, self.low])
        return np.clip(self.low + (self.high - self.low) * special.expit(line), *inner), slope

    def _log_density(self, line: Floats) -> Floats:
        regression, (sigma2_u, slope) = self.regression, self._variance(line)
        pieces = np.array_split(sigma2_u, 1 + len(line) * regression.areas // _MOST_VALUES)
        fits = (regression.solve(self.centred, piece) for piece in pieces if len(piece))
        likelihood = np.concatenate([regression.loglike(fit, restricted=True) for fit in fits])
        return likelihood + self.log_prior(sigma2_u) + slope

    def _matters(self, line: Floats, heights: Floats, depth: float) -> Ints:
        """The points that count for the posterior, or for the mean of A."""
        tilted = heights + np.log(self._variance(line)[0])
        return np.flatnonzero((heights > heights.max() - depth) | (tilted > tilted.max() - depth))

    def _check(self, heights: Floats) -> None:
        if not np.isfinite(heights.max()):
            raise ValueError(
                "The prior is 0 or undefined at every variance tried. It must return the log "
                "density; give a prior on a narrow range as a scipy.stats distribution."
            )
        first, last = self._matters(_SCAN, heights, _DECAYED)[[0, -1]]
        # Good data can make the likelihood at 0 tiny, but never the integral of such a prior.
        if first == 0 or heights[0] > heights[1] - 1e-6:
            raise ValueError(
                "The prior puts so much weight near a variance of 0 that the posterior is "
                'improper, or nearly so, as with 1 / A. Use "flat" or a proper prior.'
            )
        if last == len(_SCAN) - 1:
            raise ValueError(
                f"With {self.regression.areas} sampled areas and {self.regression.width} "
                "coefficients the variance has no posterior mean under this prior. The flat one "
                "needs 5 more areas than coefficients. Use fewer covariates or a lighter tail."
            )

    def _locate(self) -> tuple[float, float, Floats]:
        """The peak, its width, and the ends of the range that matters."""
        line, heights = _SCAN, self._log_density(_SCAN)
        self._check(heights)
        for _ in range(12):
            first, last = self._matters(line, heights, _NEGLIGIBLE)[[0, -1]]
            ends = line[[max(first - 1, 0), min(last + 1, len(line) - 1)]]
            if last - first >= 12 and line is not _SCAN:
                break
            line = np.linspace(ends[0], ends[1], 33)
            heights = self._log_density(line)
        weights, peak = special.softmax(heights), line[np.argmax(heights)]
        width = np.sqrt(weights @ (line - peak) ** 2) + (line[1] - line[0]) / 4
        return peak, 2 * min(width, 1.0), ends

    def posterior(self) -> Posterior:
        """Halve the step until every other node gives the same answer as all do."""
        peak, width, ends = self._locate()
        first, last = np.arcsinh((ends - peak) / width)
        for count in _NODES:
            steps = np.linspace(first, last, count)
            line = peak + width * np.sinh(steps)
            weights = special.softmax(self._log_density(line) + np.log(np.cosh(steps)))
            sigma2_u = self._variance(line)[0]
            moments = np.array([weights, weights * sigma2_u])
            error = np.abs(2 * moments[:, ::2].sum(axis=1) / moments.sum(axis=1) - 1).max()
            if error < 1e-6:
                break
        fit = self.regression.solve(self.endog[None], sigma2_u)
        params, cov_params = self.regression.params(fit), self.regression.cov_params(fit)
        return Posterior(sigma2_u, weights, params, cov_params, bool(error < 1e-3))


def mixture_moments(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of mixtures whose components run down the first axis."""
    mean = weights @ means
    return mean, weights @ (variances + (means - mean) ** 2)


def mixture_quantile(weights: Floats, means: Floats, variances: Floats, level: float) -> Floats:
    """A quantile of each such mixture of normals."""
    mean, variance = mixture_moments(weights, means, variances)
    # By Chebyshev's inequality it lies within the reach; 1 to 3 spans that.
    reach = np.sqrt(variance / min(level, 1 - level))
    offsets, spreads = means - mean, np.sqrt(variances)

    def shortfall(position: Floats, which: Ints) -> Floats:
        scores = ((position - 2) * reach[which] - offsets[:, which]) / spreads[:, which]
        return level - weights @ special.ndtr(scores)

    every, low, high = np.arange(len(mean)), np.full(len(mean), 1.0), np.full(len(mean), 3.0)
    found = falling_roots(shortfall, low, high, shortfall(low, every), shortfall(high, every))
    return mean + (found - 2) * reach
