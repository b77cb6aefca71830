"""The posterior of a binomial logit model, by quadrature and importance sampling.

The effects are integrated out, which leaves the coefficients on the basis and the logarithms of
the sigmas. A row of ``points`` holds those, and a row of ``theta`` has the sigmas themselves.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from saemodels.numerics.newton import inverse, maximize
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.logit.kernels.cells import Runs
from saemodels.unit.logit.kernels.linearized import LARGEST_SIGMA
from saemodels.unit.logit.kernels.quadrature import Peak, Quadrature, hermite_rule
from saemodels.unit.logit.kernels.regression import (
    BinomialFits,
    BinomialRegression,
    Nodes,
    described,
    enough_nodes,
    peak_at,
)

_DF = 7
# A sample with too few effective draws gives the proposal of a larger one.
_SIZES, _ENOUGH = (1024, 2048, 8192), 400
_GRID_NODES, _GRID_POINTS = 15, 129
_BLOCK = 2**17
_MODE_TOLERANCE = 1e-3


@saveable("logit.sample", figures="params sigmas weights")
@dataclass(frozen=True)
class WeightedSample:
    """Draws of the coefficients and the sigmas, with importance weights that add up to 1."""

    params: Floats
    sigmas: Floats
    weights: Floats

    @property
    def effective(self) -> float:
        """The number of independent draws that it is worth."""
        return float(1 / (self.weights @ self.weights))

    def resampled(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Coefficients and sigmas of equal weight, with as few repeats as can be."""
        steps = (np.arange(count) + rng.random()) / count
        rows = rng.permutation(np.searchsorted(np.cumsum(self.weights)[:-1], steps))
        return self.params[rows], self.sigmas[rows]

    def centred(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The same, moved to the posterior means, so that an average errs only to second order."""
        params, sigmas = self.resampled(count, rng)
        factor = np.sqrt(self.weights @ self.sigmas**2 / (sigmas**2).mean(axis=0))
        return params + self.weights @ self.params - params.mean(axis=0), sigmas * factor


def prior_precision(exog: Floats, scale: float) -> Floats:
    """With sd ``scale`` for the logit at the mean row, and for each column's effect per sd."""
    mean = exog.mean(axis=0)
    return (np.diag(exog.var(axis=0)) + np.outer(mean, mean)) / scale**2


@cache
def _grid() -> tuple[Floats, Floats]:
    """Fine normal scores, and the matrix that takes values at the nodes to them."""
    nodes = hermite_rule(_GRID_NODES)[0]
    fine = np.linspace(nodes[0], nodes[-1], _GRID_POINTS)
    return fine, np.array([np.interp(fine, nodes, row) for row in np.eye(_GRID_NODES)])


def _draw_scores(rule: Quadrature, rng: np.random.Generator) -> Floats:
    """One draw of each area's score. Its density's ratio to Laplace's is interpolated."""
    fine, matrix = _grid()
    ratio = np.log(np.maximum(rule.posterior, 1e-300)).swapaxes(1, 2) - hermite_rule(_GRID_NODES)[1]
    below = np.cumsum(np.exp(ratio @ matrix - fine**2 / 2), axis=2)
    chosen, within = rng.random((2, *below.shape[:2]))
    place = (below < (chosen * below[..., -1])[..., None]).sum(axis=2)
    offset = fine[place] + (within - 0.5) * (fine[1] - fine[0])
    return rule.peak.a + offset / np.sqrt(rule.peak.outer)


class BinomialPosterior:
    """Given one survey's successes (1, n)."""

    def __init__(self, regression: BinomialRegression, successes: Floats) -> None:
        self.regression, self.cells = regression, regression.cells
        self.successes, self.design = self.cells.add(successes), self.cells.design()
        self.width = self.design.basis.shape[1]

    def theta(self, params: Floats, sigmas: Floats) -> Floats:
        return np.hstack([params @ self.design.from_params[0].T, sigmas])

    def _from_points(self, points: Floats) -> Floats:
        logs = np.minimum(points[:, self.width :], np.log(LARGEST_SIGMA))
        return np.hstack([points[:, : self.width], np.exp(logs)])

    def _nodes(self, peak: Peak) -> Nodes:
        most = self.regression.nodes
        inner = enough_nodes(peak.sv**2 / peak.inner, 3.6) if self.cells.nested else 1
        return min(enough_nodes(peak.su**2 / peak.outer, 5.1), most), min(inner, most)

    def _rules(self, theta: Floats, outer: int | None = None) -> Iterator[Quadrature]:
        """For blocks of rows. ``outer`` is a number of nodes for the areas."""
        centre = peak_at(self.cells, self.successes, np.median(theta, axis=0)[None], 1e-6)
        nodes = self._nodes(centre)
        nodes = outer or nodes[0], nodes[1]
        step = max(_BLOCK // (len(self.cells.trials) * nodes[0] * nodes[1]), 1)
        for first in range(0, len(theta), step):
            own = theta[first : first + step]
            start = centre.a.repeat(len(own), axis=0), centre.b.repeat(len(own), axis=0)
            peak = Peak(self.cells, self.design.basis, self.successes, own, start, _MODE_TOLERANCE)
            yield Quadrature(peak, nodes)

    def sample(self, precision: Floats, scale: float, rng: np.random.Generator) -> WeightedSample:
        """Under a normal prior of this ``precision``, and half-normal sigmas of this ``scale``."""
        width, to_params, levels = self.width, self.design.to_params[0], 1 + self.cells.nested
        prior = np.eye(width + levels) / scale**2
        prior[:width, :width] = to_params.T @ precision @ to_params
        logged = np.arange(width + levels) >= width

        def log_prior(points: Floats, theta: Floats) -> Floats:
            inside = (points[:, width:] < np.log(LARGEST_SIGMA)).all(axis=1)
            return np.where(inside, points @ logged - (theta @ prior * theta).sum(1) / 2, -np.inf)

        def evaluate(points: Floats, _: Ints) -> tuple[Floats, Floats, Floats]:
            theta = self._from_points(points)
            rule = Quadrature(peak_at(self.cells, self.successes, theta, 1e-10), (7, 7))
            slopes = np.where(logged, theta, 1)
            gradient = (rule.gradient() - theta @ prior) * slopes + logged
            # The last term is what the logarithm adds to the curvature at the mode.
            curvature = (rule.information(True) + prior) * (slopes.T * slopes) + np.diag(logged)
            return rule.llf + log_prior(points, theta), gradient, curvature

        mode = maximize(evaluate, np.log(min(scale, 1) / 2) * logged[None], 1e-2, evaluations=50)
        centre, root = mode.place[0], inverse(mode.information[0], 0.5)
        for size in _SIZES:
            scores = rng.standard_normal((size // 2, len(centre)))
            scores *= np.sqrt(_DF / rng.chisquare(_DF, (size // 2, 1)))
            scores = np.vstack([scores, -scores])
            theta = self._from_points(points := centre + scores @ root)
            logs = np.concatenate([rule.llf for rule in self._rules(theta)])
            logs += (_DF + len(centre)) / 2 * np.log1p((scores**2).sum(axis=1) / _DF)
            weights = special.softmax(logs + log_prior(points, theta))
            found = WeightedSample(theta[:, :width] @ to_params.T, theta[:, width:], weights)
            if found.effective >= _ENOUGH:
                break
            centre = weights @ points
            spread = (points - centre).T * weights @ (points - centre)
            trust = found.effective / (found.effective + len(centre))
            root = inverse(trust * spread + (1 - trust) * root @ root, -0.5)
        return found

    def given(self, params: Floats, sigmas: Floats) -> Iterator[BinomialFits]:
        """Blocks of the effects' posteriors, given each row of parameters."""
        theta, first = self.theta(params, sigmas), 0
        for rule in self._rules(theta, max(self.regression.nodes, 7)):
            own, first = theta[first : first + len(rule.llf)], first + len(rule.llf)
            unknown = np.full((len(own), 0, 0), np.nan)
            yield described(rule, self.design, own, unknown, rule.llf, np.ones(len(own), bool))

    def draw_effects(
        self, params: Floats, sigmas: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The sampled areas' and clusters' effects, once for each row of parameters."""
        areas, clusters = [], []
        for rule in self._rules(self.theta(params, sigmas), _GRID_NODES):
            areas.append(rule.peak.su * _draw_scores(rule, rng))
            own = self._draw_clusters(rule.peak, areas[-1], rng) if self.cells.nested else None
            clusters.append(areas[-1][:, :0] if own is None else own)
        return np.concatenate(areas), np.concatenate(clusters)

    def _draw_clusters(self, peak: Peak, areas: Floats, rng: np.random.Generator) -> Floats:
        """Given the areas' effects, the clusters are the areas of a model with one level."""
        cells, count = copy.copy(self.cells), len(self.cells.clusters)
        known = peak.linear + cells.clusters.spread(cells.areas.spread(areas))
        cells.nested, cells.areas = False, Runs(np.ones(count, bool))
        cells.cluster_weights = np.ones(count)
        theta, start = np.hstack([np.ones(peak.sv.shape), peak.sv]), (peak.b, 0 * peak.b)
        own = Peak(cells, known[:, None], self.successes, theta, start, _MODE_TOLERANCE)
        scores = _draw_scores(Quadrature(own, (_GRID_NODES, 1)), rng)
        return (peak.sv * scores)[:, cells.cluster_places]
