"""The likelihood of the binomial logit model, by nested adaptive quadrature.

An effect is its sigma times a standard normal score, so that nothing is singular at sigma = 0.
A row of ``theta`` holds one replicate's coefficients on the basis, sigma_u and, with clusters,
sigma_v. The axes of arrays are replicates, area nodes, cluster nodes, and cells or their groups.
"""

from functools import cached_property

import numpy as np

from saemodels.numerics.quadrature import gauss_rule
from saemodels.tools.arrays import Floats
from saemodels.unit.logit.kernels.cells import BinomialCells

#: Log odds are cut off here, so that the product of two exponentials stays finite.
LARGEST_LOGIT = 300.0
_MODE_STEPS = 1000


def hermite_rule(nodes: int) -> tuple[Floats, Floats]:
    """Points and log weights for a mean over the standard normal distribution."""
    points, weights = gauss_rule(nodes, normal=True)
    return points, np.log(weights)


def odds(logits: Floats) -> Floats:
    """The exponential, kept finite."""
    return np.exp(np.minimum(logits, LARGEST_LOGIT))


def _integrate(logs: Floats, axis: int) -> tuple[Floats, Floats]:
    """The logarithm of a sum of exponentials, and the terms' shares."""
    top = logs.max(axis=axis, keepdims=True)
    shares = np.exp(logs - top)
    sums = shares.sum(axis=axis, keepdims=True)
    shares /= sums
    return (top + np.log(sums)).squeeze(axis), shares


class Peak:
    """The joint mode of the areas' scores ``a`` and the clusters' ``b``, from a start for each.

    ``inner`` is the curvature in a cluster's score, and ``outer`` that in an area's when its
    clusters' scores follow it, which they do with the slope ``-pull``.
    """

    def __init__(
        self,
        cells: BinomialCells,
        basis: Floats,
        successes: Floats,
        theta: Floats,
        start: tuple[Floats, Floats],
        tolerance: float,
    ) -> None:
        self.cells, self.basis, self.successes = cells, basis, successes
        clusters, areas, weights = cells.clusters, cells.areas, cells.cluster_weights
        width, (a, b) = basis.shape[1], start
        linear = (theta[:, None, :width] @ basis)[:, 0]
        self.linear = np.clip(linear, -LARGEST_LOGIT, LARGEST_LOGIT, out=linear)
        su = self.su = theta[:, width, None]
        sv = self.sv = theta[:, -1:] * cells.nested
        self.odds, self.totals = np.exp(linear), clusters.sum(successes)
        self.surplus = self.totals - clusters.sum(cells.trials)
        self.inner, self.pull = np.ones(b.shape), np.zeros(b.shape)
        for _ in range(_MODE_STEPS):
            shift = areas.spread(su * a) + sv * b
            self.miss = 1 / (1 + self.odds * clusters.spread(odds(shift)))
            failures = cells.trials * self.miss
            self.variance = failures * (1 - self.miss)
            self.residual = self.surplus + clusters.sum(failures)
            self.weight = self.precision = clusters.sum(self.variance)
            if cells.nested:
                self.inner = 1 + sv**2 * self.weight
                self.precision = self.weight / self.inner
                self.pull = su * sv * self.precision
            self.outer = 1 + su**2 * areas.sum(weights * self.precision)
            slope_a = su * areas.sum(weights * self.residual) - a
            if cells.nested:
                slope_b = sv * self.residual - b
                step_a, step_b = self.solve(slope_a, slope_b)
                gain = step_a * slope_a + areas.sum(weights * step_b * slope_b)
                moves = np.abs(areas.spread(su * step_a) + sv * step_b)
                longest = np.maximum.reduceat(moves, areas.starts, axis=1)
            else:
                step_a = slope_a / self.outer
                gain, longest = step_a * slope_a, np.abs(su * step_a)
            moving = gain.max(axis=1, keepdims=True) > tolerance
            if not moving.any():
                break
            # Steps of at most 1 on the logit scale always converge.
            share = moving / np.maximum(longest, 1)
            a = a + share * step_a
            if cells.nested:
                b = b + areas.spread(share) * step_b
        self.a, self.b = a, b

    def solve(self, for_a: Floats, for_b: Floats) -> tuple[Floats, Floats]:
        """Divide by the joint curvature. ``for_b`` lacks the clusters' weights."""
        areas = self.cells.areas
        a = (for_a - areas.sum(self.cells.cluster_weights * self.pull * for_b)) / self.outer
        return a, for_b / self.inner - self.pull * areas.spread(a)


class Quadrature:
    """The rule with these numbers of nodes for areas and clusters, fitted to the peak.

    ``llf`` lacks the binomial coefficients. One node at each level is Laplace's approximation.
    """

    def __init__(self, peak: Peak, nodes: tuple[int, int]) -> None:
        self.peak, cells = peak, peak.cells
        clusters, areas = cells.clusters, cells.areas
        points, log_weights = hermite_rule(nodes[0])
        self.offsets = points[:, None] / np.sqrt(peak.outer)[:, None]
        self.a = peak.a[:, None] + self.offsets
        self.shift = areas.spread(peak.su[:, None] * self.a)[:, :, None]
        if cells.nested:
            fine, fine_weights = hermite_rule(nodes[1])
            self.fine_offsets = fine[:, None] / np.sqrt(peak.inner)[:, None]
            centres = peak.b[:, None] - peak.pull[:, None] * areas.spread(self.offsets)
            self.b = centres[:, :, None] + self.fine_offsets[:, None]
            self.shift = self.shift + peak.sv[:, None, None] * self.b
        self.shift = np.minimum(self.shift, LARGEST_LOGIT)
        # Each cell's odds at each node, plus 1.
        self._total = clusters.spread(np.exp(self.shift))
        self._total *= peak.odds[:, None, None]
        self._total += 1
        terms = np.log(self._total)
        terms *= cells.trials
        logs: Floats = peak.totals[:, None, None] * self.shift - clusters.sum(terms)
        if cells.nested:
            logs += (fine_weights + fine**2 / 2)[:, None] - self.b**2 / 2
            logs, self.given_area = _integrate(logs, 2)
            logs = areas.sum(cells.cluster_weights * (logs - np.log(peak.inner)[:, None] / 2))
        else:
            logs = logs[:, :, 0]
        logs += (log_weights + points**2 / 2)[:, None] - self.a**2 / 2
        logs, self.posterior = _integrate(logs, 1)
        self.joint = areas.spread(self.posterior)[:, :, None]
        if cells.nested:
            self.joint = self.joint * self.given_area
        self.llf = (peak.successes * peak.linear) @ cells.outer_weights
        self.llf += (logs - np.log(peak.outer) / 2).sum(axis=1)

    def mean(self, values: Floats) -> Floats:
        """Each cluster's posterior mean of values at its nodes."""
        return np.einsum("rklc,rklc->rc", self.joint, values)

    @cached_property
    def _failures(self) -> Floats:
        return self.peak.cells.trials / self._total

    @cached_property
    def _residuals(self) -> Floats:
        return self.peak.surplus[:, None, None] + self.peak.cells.clusters.sum(self._failures)

    @cached_property
    def _joint_of_cells(self) -> Floats:
        return self.peak.cells.clusters.spread(self.joint)

    def gradient(self) -> Floats:
        """The exact derivative of `llf`, with the movement of the nodes, for any number of them.

        It is taken backwards: ``by_x`` is the derivative in x, per unit of a cluster's weight.
        """
        peak, cells = self.peak, self.peak.cells
        clusters, areas, weights = cells.clusters, cells.areas, cells.cluster_weights
        su, sv = peak.su, peak.sv
        residuals = self.joint * self._residuals
        by_node = areas.sum(weights * residuals.sum(axis=2))
        slopes = su[:, None] * by_node - self.posterior * self.a
        by_a, stretch = slopes.sum(axis=1), 1 + (slopes * self.offsets).sum(axis=1)
        if cells.nested:
            slopes = sv[:, None, None] * residuals - self.joint * self.b
            by_pull = -(slopes.sum(axis=2) * areas.spread(self.offsets)).sum(axis=1)
            slopes = slopes.sum(axis=1)
            by_inner = -(1 + (slopes * self.fine_offsets).sum(axis=1)) / (2 * peak.inner)
            stretch += areas.sum(weights * peak.pull * by_pull)
        by_outer = areas.spread(-stretch / (2 * peak.outer))
        by_weight, by_su = su**2 * by_outer, 2 * su * by_outer * peak.precision
        if cells.nested:
            by_precision = by_weight + su * sv * by_pull
            by_weight = by_precision / peak.inner**2 + sv**2 * by_inner
            by_su += sv * by_pull * peak.precision
        skew = peak.variance * (2 * peak.miss - 1)
        by_shift = by_weight * clusters.sum(skew)
        by_a += su * areas.sum(weights * by_shift)
        if cells.nested:
            move_a, move_b = peak.solve(by_a, slopes.sum(axis=1) + sv * by_shift)
            move_a = areas.spread(move_a)
            move = su * move_a + sv * move_b
        else:
            move_a = by_a / peak.outer
            move = su * move_a
        by_shift -= move * peak.weight
        by_cell = np.einsum("rkln,rkln->rn", self._joint_of_cells, self._failures)
        by_cell += peak.successes - cells.trials
        by_cell += clusters.spread(by_weight) * skew - clusters.spread(move) * peak.variance
        by_su += by_shift * areas.spread(peak.a) + move_a * peak.residual
        parts = [
            (peak.basis @ (by_cell * cells.outer_weights)[..., None])[..., 0],
            by_su @ weights + (by_node * self.a).sum(axis=(1, 2)),
        ]
        if cells.nested:
            by_sv = (su * by_pull - 2 * sv * by_precision * peak.precision) * peak.precision
            by_sv += 2 * sv * peak.weight * by_inner + by_shift * peak.b + move_b * peak.residual
            parts.append((by_sv + np.einsum("rklc,rklc->rc", residuals, self.b)) @ weights)
        return np.column_stack(parts)

    def information(self, exact: bool = False) -> Floats:
        """Minus the likelihood's Hessian, by Louis's identity. It needs several nodes.

        Unless ``exact``, what varies between nodes is taken at each cluster's mean covariates,
        which is much quicker and close enough for Newton's method.
        """
        cells, basis = self.peak.cells, self.peak.basis
        clusters, areas, weights = cells.clusters, cells.areas, cells.cluster_weights
        variance = self._failures / self._total
        np.subtract(self._failures, variance, out=variance)
        by_cell = np.einsum("rkln,rkln->rn", self._joint_of_cells, variance)
        weighted = basis * (by_cell * cells.outer_weights)[:, None]
        count, width = weighted.shape[:2]
        scores = [areas.spread(self.a)[:, :, None], *([self.b] if cells.nested else [])]
        # Each cluster's gradient at each node, in a shift of its logits and in the sigmas.
        terms = np.stack([self._residuals, *(self._residuals * x for x in scores)], axis=1)
        size = width + len(scores)
        found = np.zeros((count, size, size))
        found[:, :width, :width] = weighted @ basis.swapaxes(1, 2)
        means = (
            clusters.sum(weighted) / np.maximum(weights * clusters.sum(by_cell), 1e-300)[:, None]
        )
        at_nodes = self.joint * clusters.sum(variance)
        for i, score in enumerate(scores, width):
            part = at_nodes * score
            if exact:
                along = clusters.spread(self.joint * score)
                along = np.einsum("rkln,rkln->rn", along, variance) * cells.outer_weights
                cross = basis @ along[..., None]
            else:
                cross = means @ (weights * part.sum(axis=(1, 2)))[..., None]
            found[:, i, :width] = found[:, :width, i] = cross[..., 0]
            for j, other in enumerate(scores, width):
                found[:, i, j] = np.einsum("rklc,rklc->rc", part, other) @ weights
        if exact:
            sums = [clusters.sum(self._failures * x[:, None, None]) for x in basis.swapaxes(0, 1)]
            terms = np.concatenate([np.stack(sums, axis=1), terms[:, 1:]], axis=1)

        def widen(values: Floats) -> Floats:
            if exact:
                return values
            return np.concatenate([means[:, :, None] * values[:, :1], values[:, 1:]], axis=1)

        if cells.nested:
            given_area = np.einsum("rpklc,rklc->rpkc", terms, self.given_area)
            terms -= given_area[:, :, :, None]
            terms *= np.sqrt(self.joint * weights)[:, None]
            if exact:
                found -= _squares(terms)
            else:
                within = np.einsum("rpklc,rqklc->rpqc", terms, terms)
                rows = widen(within)
                found[:, :, :width] -= rows[:, :, 0] @ means.swapaxes(1, 2)
                found[:, :, width:] -= rows[:, :, 1:].sum(axis=3)
            terms = areas.sum(widen(given_area * weights))
        else:
            terms = widen(terms[:, :, :, 0])
        terms -= np.einsum("rpka,rka->rpa", terms, self.posterior)[:, :, None]
        return found - _squares(terms * np.sqrt(self.posterior)[:, None])


def _squares(values: Floats) -> Floats:
    """Sums of products of (replicates, p, ...) over the trailing axes."""
    flat = values.reshape(*values.shape[:2], -1)
    return flat @ flat.swapaxes(1, 2)
