"""What the counts leave open about the parameters, and what that adds to an area's error.

The dispersion is summed over a grid. At each node the coefficients are integrated out by Laplace's
method, under a flat prior. The boundary is then one end of a range, and no special case.

Fractional counts have only a working likelihood. Clustered samples have fewer zeros than it
expects, which it reads as too little dispersion. So it is trusted less, and the grid is moved up to
where the residuals' variance puts it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from saemodels.area.counts.kernels.laws import ConditionalRate, CountLaw
from saemodels.area.counts.kernels.likelihood import CountLikelihood
from saemodels.numerics.newton import inverse
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats

# Counts nearer than this to whole numbers may be rounded rates times their sizes.
_FRACTION = 0.05
_NODES = 16
_ROUNDS = 8
# A node whose log weight is this far under the greatest does not matter.
_NEGLIGIBLE = 8.0
# A few cases cannot rule out that almost all rates are 0, so the prior must. It ends where the true
# rates have this relative variance, or at this multiple of the estimate if that is more.
_WIDEST, _MULTIPLE = 4.0, 10.0
# The level's prior is exp(_TILT level): 0 would be like Jeffreys's, and 1 flat in the variance.
_TILT = 0.5
# The power of a working likelihood, and the most that Pearson's statistic may add to a level.
_TRUST = 0.7
_MOST_EXCESS = 0.7


@saveable("CountPosterior", figures="weights dispersion params cov_params")
@dataclass(frozen=True)
class CountPosterior:
    """One row a node: its weight and dispersion, and the coefficients' mode and covariance."""

    weights: Floats
    dispersion: Floats
    params: Floats
    cov_params: Floats

    def _nodes(
        self, law: CountLaw, count: Floats, size: Floats, exog: Floats
    ) -> Iterator[tuple[float, ConditionalRate, Floats]]:
        for at, weight in enumerate(self.weights):
            given = law.conditional(count, size, exog @ self.params[at], self.dispersion[at])
            yield weight, given, self.cov_params[at]

    def moments(
        self,
        law: CountLaw,
        count: Floats,
        size: Floats,
        exog: Floats,
        combine: Callable[[Floats, int], Floats] = lambda values, power: values,
    ) -> tuple[Floats, Floats]:
        """The mean and variance of each area's true rate, or of weighted sums of them.

        ``combine(values, power)`` adds up the rows of a matrix, with the weights to that power.
        """
        means, within = [], []
        for weight, given, covariance in self._nodes(law, count, size, exog):
            loadings = combine(given.slope[:, None] * exog, 1)
            shared = np.einsum("ak,ak->a", loadings @ covariance, loadings)
            within.append(weight * (combine(given.variance[:, None], 2)[:, 0] + shared))
            means.append(combine(given.mean[:, None], 1)[:, 0])
        mean = self.weights @ np.array(means)
        return mean, np.sum(within, axis=0) + self.weights @ (np.array(means) - mean) ** 2

    def draw(self, reps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Dispersions, each with the coefficients that fit best at it."""
        at = rng.choice(len(self.weights), reps, p=self.weights)
        return self.params[at], self.dispersion[at]


def at_point(likelihood: CountLikelihood, counts: Floats, point: Floats) -> CountPosterior:
    """For a dispersion that is known."""
    information = likelihood.evaluate(point[None], counts[None])[2][:, :-1, :-1]
    return _posterior(likelihood, np.ones(1), point[None], information)


def integrate(likelihood: CountLikelihood, counts: Floats, peak: Floats) -> CountPosterior:
    """Lay the grid over the levels that matter, by widening or narrowing a first guess."""
    working = bool((np.abs(counts - counts.round()) > _FRACTION).any())
    trust = _TRUST if working else 1.0
    _, gradient, information = (v[0] for v in likelihood.evaluate(peak[None], counts[None]))
    drift = -inverse(information[:-1, :-1]) @ information[:-1, -1]
    curvature = max(information[-1, -1] + information[-1, :-1] @ drift, 0)
    reach = 6 / np.sqrt(trust * curvature + (trust * gradient[-1]) ** 2 / 3 + 1)
    widest = _WIDEST * likelihood.law.relative_dispersion(likelihood.rate)
    top = np.log1p(max(widest, _MULTIPLE * float(likelihood.dispersion(peak))) / likelihood.unit)
    # Nodes are evenly spaced in the root of the level, which is like a standard deviation near 0.
    low, high = np.sqrt([max(peak[-1] - reach, 0), min(peak[-1] + 1.2 * reach, top)])
    for _ in range(_ROUNDS):
        width = (high - low) / _NODES
        roots = low + width * (np.arange(_NODES) + 0.5)
        moved = np.outer(np.clip(roots**2 - peak[-1], -0.5, 0.5), drift)
        start = np.column_stack([peak[:-1] + moved, roots**2])
        found = likelihood.climb(counts, start, held=True, tolerance=1e-5)
        logs = found.height + np.linalg.slogdet(inverse(found.information))[1] / 2
        logs = trust * logs + np.log(roots) + _TILT * roots**2
        first, last = np.flatnonzero(logs > logs.max() - _NEGLIGIBLE)[[0, -1]]
        open_below, open_above = first == 0 and low > 0, last == _NODES - 1 and high < np.sqrt(top)
        if open_below or open_above:
            span = (high - low) / 2
            low, high = max(low - span * open_below, 0), min(high + span * open_above, np.sqrt(top))
        elif last - first < _NODES // 2 - 1:
            low, high = max(roots[first] - width, 0), min(roots[last] + width, np.sqrt(top))
        else:
            break
    weights = np.exp(logs - logs.max())
    if working and (excess := _excess(likelihood, counts, peak)) > 0:
        start = np.column_stack([found.place[:, :-1], found.place[:, -1] + excess])
        found = likelihood.climb(counts, start, held=True, tolerance=1e-5)
    return _posterior(likelihood, weights / weights.sum(), found.place, found.information)


def _excess(likelihood: CountLikelihood, counts: Floats, peak: Floats) -> float:
    """How far the level must rise for the squared Pearson residuals to have their expected sum."""
    law, size, point = likelihood.law, likelihood.size, peak.copy()
    eta = likelihood.basis @ peak[:-1]
    for _ in range(_ROUNDS):
        prior, within = law.marginal(size, eta, likelihood.dispersion(point))
        ratio = np.mean((counts / size - prior.mean) ** 2 / (prior.variance + within))
        point[-1] = peak[-1] + np.clip(point[-1] - peak[-1] + np.log(ratio + 1e-9), 0, _MOST_EXCESS)
    return float(point[-1] - peak[-1])


def _posterior(
    likelihood: CountLikelihood, weights: Floats, points: Floats, information: Floats
) -> CountPosterior:
    covariance = likelihood.covariance(inverse(information))
    return CountPosterior(
        weights, likelihood.dispersion(points), likelihood.params(points), covariance
    )
