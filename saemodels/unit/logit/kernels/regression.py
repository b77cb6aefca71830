"""Maximum likelihood for the binomial logit model, for many replicates at once."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from saemodels.numerics.newton import Maxima, inverse, maximize
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.unit.logit.kernels.cells import Basis, BinomialCells
from saemodels.unit.logit.kernels.linearized import LARGEST_SIGMA, Linearized
from saemodels.unit.logit.kernels.quadrature import Peak, Quadrature

MOST_NODES = 101
# Squared lengths in standard errors: of the last step, which is taken, and of a mode's error.
_TOLERANCE, _MODE_TOLERANCE = 1e-7, 1e-18
_REFIT_TOLERANCE, _REFIT_MODE_TOLERANCE = 2e-3, 1e-4
# BinomialCells times nodes in one block of replicates, which keeps its arrays near the cache.
_BLOCK = 2**18
_SCORING_STEPS = 2
# Past this many cells times nodes, a real fit saves time by starting on a coarse rule.
_COARSE_FIRST = 50_000
_MOST_CLUSTER_NODES = 25
_QUICK_STEPS, _CAREFUL_NODES, _MANY_TRIALS = 12, 15, 30

Nodes = tuple[int, int]


@dataclass(frozen=True)
class BinomialEstimates:
    """Estimates from R replicates. Areas and clusters are in the order of their numbers.

    Attributes
    ----------
    params : (R, p + k)
        The coefficients of the design, and then of the extra columns.
    sigma2_u, sigma2_v : (R,)
    effects, effect_var : (R, areas)
        Posterior modes and Laplace variances.
    cluster_effects, linked_mean, linked_var : (R, clusters)
        The posterior mode of v, and the mean and variance of u + v. Empty without clusters.
    """

    params: Floats
    sigma2_u: Floats
    sigma2_v: Floats
    effects: Floats
    effect_var: Floats
    cluster_effects: Floats
    linked_mean: Floats
    linked_var: Floats


@dataclass(frozen=True)
class BinomialFits(BinomialEstimates):
    """With what else a fit gives.

    Attributes
    ----------
    posterior_effects, posterior_weights : (R, areas, nodes)
        A quadrature of each area effect's posterior, with the clusters integrated out.
    information : (R, q, q)
        Of the coefficients on the orthogonal basis and the sigmas. A refit's is approximate.
    llf, converged : (R,)
        With weights, ``llf`` is the pseudo-likelihood.
    """

    posterior_effects: Floats
    posterior_weights: Floats
    information: Floats
    llf: Floats
    converged: Bools


class RowInfluence(NamedTuple):
    """Each row's leverage through the coefficients and in all, and the areas' z scores."""

    through_params: Floats
    leverage: Floats
    area_scores: Floats


def prediction_nodes(variance: float, precise: bool = True) -> int:
    """Enough for a mean probability to about 6 decimals, or else 4, while sigma is below 3."""
    return int(min(9 + 12 * variance if precise else 3.9 + 6 * variance, MOST_NODES))


def enough_nodes(variances: Floats, least: float) -> int:
    """Enough nodes for a hundredth of a standard error, under these posterior variances."""
    return int(min(least + 9 * variances.mean(), MOST_NODES))


def plain_logit(cells: BinomialCells, design: Basis, successes: Floats) -> Maxima:
    """The fits without effects, on the basis, of successes (replicates, cells)."""
    successes, trials = successes * cells.outer_weights, cells.trials * cells.outer_weights

    def evaluate(theta: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
        basis, y = design.of(rows), successes[rows]
        linear = (theta[:, None] @ basis)[:, 0]
        small = np.exp(-np.abs(linear))
        height = (y * linear).sum(axis=1) - (np.maximum(linear, 0) + np.log1p(small)) @ trials
        share = trials / (1 + small)
        gradient = basis @ (y - np.where(linear > 0, 1, small) * share)[..., None]
        weighted = basis * (share * small / (1 + small))[:, None]
        return height, gradient[..., 0], weighted @ basis.swapaxes(1, 2)

    level = special.logit((successes.sum(axis=1) + 0.5) / (trials.sum() + 1))
    return maximize(evaluate, level[:, None] * design.basis.mean(axis=2), _TOLERANCE)


class BinomialRegression:
    """The model logit p = x'b + u_area + v_cluster on one survey's design.

    Parameters
    ----------
    exog : (n, p)
    area, cluster : (n,)
        Numbers from 0 without gaps. Clusters are numbered across areas, and may be None.
    trials : (n,)
    weights : (n,) or None
        Of each of a row's units. `BinomialCells` says how they are scaled.
    nodes : int
        Quadrature nodes at each level; clusters get at most 25. 1 is the Laplace approximation.
    """

    def __init__(
        self,
        exog: Floats,
        area: Ints,
        cluster: Ints | None,
        trials: Floats,
        weights: Floats | None,
        nodes: int,
    ) -> None:
        self.trials, self.weighted, self.nodes = trials, weights is not None, nodes
        self.exog, self._survey = exog, (exog, area, cluster, trials, weights)

    @cached_property
    def cells(self) -> BinomialCells:
        """The survey, with like rows merged."""
        return BinomialCells(*self._survey, merge=True)

    @cached_property
    def _rows(self) -> BinomialCells:
        return BinomialCells(*self._survey, merge=False)

    def _layout(self, extra: Floats | None) -> BinomialCells:
        return self.cells if extra is None else self._rows

    def fit(
        self, successes: Floats, start: BinomialEstimates | None = None, extra: Floats | None = None
    ) -> BinomialFits:
        """Fit each row of successes (R, n). Separated data give extreme estimates, not an error.

        With ``start``, the real fit, these are refits, good to about a hundredth of a standard
        error. ``extra`` (R, n, k) holds the columns of the design that differ by replicate.
        """
        cells = self._layout(extra)
        nodes = self.nodes, min(self.nodes, _MOST_CLUSTER_NODES) if cells.nested else 1
        if start is not None:
            inner = enough_nodes(start.linked_var, 3.1) if cells.nested else 1
            nodes = min(self.nodes, enough_nodes(start.effect_var, 3.6)), min(nodes[1], inner)
        step = max(_BLOCK // (len(cells.trials) * nodes[0] * nodes[1]), 1)
        blocks = [slice(first, first + step) for first in range(0, len(successes), step)]
        parts = [
            self._fit(cells, successes[rows], None if extra is None else extra[rows], start, nodes)
            for rows in blocks
        ]
        found = {
            field.name: [getattr(part, field.name) for part in parts]
            for field in fields(BinomialFits)
        }
        # Blocks may differ in their nodes; the added ones have no weight.
        most = max(x.shape[2] for x in found["posterior_weights"])
        for name in ("posterior_effects", "posterior_weights"):
            found[name] = [
                x if x.shape[2] == most else np.pad(x, ((0, 0), (0, 0), (0, most - x.shape[2])))
                for x in found[name]
            ]
        return BinomialFits(**{name: np.concatenate(values) for name, values in found.items()})

    def _fit(
        self,
        cells: BinomialCells,
        counts: Floats,
        extra: Floats | None,
        start: BinomialEstimates | None,
        nodes: Nodes,
    ) -> BinomialFits:
        design, successes = cells.design(extra), cells.add(counts)
        count, width, levels = len(counts), design.basis.shape[1], 1 + cells.nested
        a: Floats = np.zeros((count, len(cells.areas)))
        b: Floats = np.zeros((count, len(cells.clusters)))
        tolerance, mode_tolerance = _TOLERANCE, _MODE_TOLERANCE
        if start is None:
            plain = plain_logit(cells, design, successes)
            theta = _first_guess(cells, design, successes, plain.place)
        else:
            theta, a, b = _score(cells, design, successes, start, (a, b))
            tolerance = _REFIT_TOLERANCE
            mode_tolerance = _REFIT_MODE_TOLERANCE if self.nodes > 2 else 1e-12
        # Louis's identity is a small difference of large terms where groups hold many trials.
        many = cells.trials.mean() > _MANY_TRIALS
        few = many or min(nodes[:levels]) < 3
        several = (max(nodes[0], 7), max(nodes[1], 7)) if few else nodes
        limit = np.repeat([np.inf, LARGEST_SIGMA], [width, levels])

        def climb(
            theta: Floats, among: Ints, nodes: Nodes, finer: Nodes, tolerance: float, careful: bool
        ) -> Maxima:
            precision = _MODE_TOLERANCE if careful else mode_tolerance

            def evaluate(theta: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
                rows = among[rows]
                modes = a[rows], b[rows]
                peak = Peak(cells, design.of(rows), successes[rows], theta, modes, precision)
                a[rows], b[rows] = peak.a, peak.b
                rule = Quadrature(peak, nodes)
                other = rule if finer == nodes else Quadrature(peak, finer)
                return rule.llf, rule.gradient(), other.information(exact=careful)

            return maximize(evaluate, theta, tolerance, limit, 300 if careful else _QUICK_STEPS)

        everyone = np.arange(count)
        if start is None and self.nodes > 5 and len(cells.trials) * np.prod(nodes) > _COARSE_FIRST:
            rough = climb(theta, everyone, (3, 3), (3, 3), 1.0, False)
            theta = np.where(rough.converged[:, None], rough.place, theta)
        theta, llf, information, converged = climb(theta, everyone, nodes, several, tolerance, many)
        if len(slow := np.flatnonzero(~converged)):
            finer = max(nodes[0], _CAREFUL_NODES), max(nodes[1], _CAREFUL_NODES)
            again = climb(theta[slow], slow, nodes, finer, tolerance, True)
            theta[slow], llf[slow], information[slow], converged[slow] = again
        sigmas, curvature = theta[:, width:], np.einsum("rpp->rp", information)[:, width:]
        # Newton's steps only approach a maximum at 0.
        negligible = sigmas**2 * np.abs(curvature) < min(100 * tolerance, 2e-4)
        sigmas[negligible & (np.abs(sigmas) < 0.1)] = 0
        if start is None:
            lower = llf <= plain.height + 1e-9 + 1e-14 * np.abs(llf)
            theta[lower, :width], sigmas[lower] = plain.place[lower], 0
            llf[lower], converged[lower] = plain.height[lower], plain.converged[lower]
            several = _precise_nodes(sigmas)
        peak = Peak(cells, design.basis, successes, theta, (a, b), mode_tolerance)
        rule = Quadrature(peak, several)
        information = rule.information(exact=True) if start is None else information
        llf = llf + self._log_binomial(cells, counts)
        return described(rule, design, theta, information, llf, converged)

    def at(self, successes: Floats, theta: Floats) -> BinomialFits:
        """As `fit` of one survey (1, n), but at given coefficients on the basis and sigmas."""
        cells, design = self.cells, self.cells.design()
        peak = peak_at(cells, cells.add(successes), theta)
        rule = Quadrature(peak, _precise_nodes(theta[:, design.basis.shape[1] :]))
        llf, information = rule.llf + self._log_binomial(cells, successes), rule.information(True)
        return described(rule, design, theta, information, llf, np.ones(1, bool))

    def _log_binomial(self, cells: BinomialCells, successes: Floats) -> Floats:
        """The weighted sums of the logarithms of the binomial coefficients."""
        several = self.trials[cells.order] > 1
        y, n = successes[:, cells.order[several]], self.trials[cells.order[several]]
        weights = (cells.row_weights * cells.rows.spread(cells.outer_weights))[several]
        return -(np.log1p(n) + special.betaln(y + 1, n - y + 1)) @ weights

    def _linearized(self, fits: BinomialEstimates, extra: Floats | None = None) -> Linearized:
        cells = self._layout(extra)
        return _linearize(cells, cells.design(extra), fits)

    def covariance(self, fits: BinomialFits, extra: Floats | None = None) -> Floats:
        """Of one fit's coefficients; with weights, a sandwich under the model."""
        to_params = self._layout(extra).design(extra).to_params[0]
        width = to_params.shape[1]
        covariance = inverse(fits.information[0])[:width, :width]
        if self.weighted:
            covariance = self._linearized(fits, extra).sandwich(covariance)
        return to_params @ covariance @ to_params.T

    def variance_error(self, fits: BinomialFits, extra: Floats | None = None) -> Floats:
        """The bias and standard error of one fit's variances, and a residual's mean precision.

        The rows are for sigma2_u and sigma2_v. Without clusters the second is 0.
        """
        bias, covariance, precision = self._linearized(fits, extra).variance_moments()
        found = np.zeros((2, 3))
        found[: len(bias)] = np.column_stack([bias, np.sqrt(np.diag(covariance)), precision])
        return found

    def plain_chances(self, successes: Floats) -> Floats:
        """Each row's probability under the fit without effects of one survey (1, n)."""
        cells, design = self.cells, self.cells.design()
        linear = plain_logit(cells, design, cells.add(successes)).place[0] @ design.basis[0]
        return cells.by_row(special.expit(linear))

    def chances(self, fits: BinomialEstimates) -> Floats:
        """Each row's probability at the modes of one fit's effects."""
        return self.cells.by_row(special.expit(_logits(self.cells, self.cells.design(), fits)))

    def influence(self, successes: Floats, fits: BinomialEstimates) -> RowInfluence:
        """Of one survey (1, n), under the model that is linear at the modes."""
        cells, model = self.cells, self._linearized(fits)
        weights = self.trials.copy()
        weights[cells.order] *= cells.row_weights
        through_params, own = (
            weights * cells.by_row(x * model.variance) for x in model.leverages()
        )
        # A mode is sigma2_u times its area's sum of residuals, which is defined at 0 too.
        resid = cells.add(successes[0] - self.trials * self.chances(fits)) * cells.outer_weights
        variance = model.area_variances()
        sd = np.sqrt(np.where(variance > 1e-10, variance, np.nan))
        scores = cells.areas.sum(cells.clusters.sum(resid)) / sd
        return RowInfluence(through_params, through_params + own, scores)

    def coarseness(self, successes: Floats, fits: BinomialEstimates) -> float:
        """How many standard errors one fit (1, n) would move under a much finer quadrature."""
        if fits.sigma2_u[0] == fits.sigma2_v[0] == 0:
            return 0.0
        cells = self.cells
        peak = peak_at(cells, cells.add(successes), _theta(cells, cells.design(), fits))
        nodes = min(self.nodes + 10, 35) if cells.nested else 2 * self.nodes + 15
        rule = Quadrature(peak, (max(nodes, self.nodes),) * 2)
        gradient = rule.gradient()[0]
        return float(np.sqrt(gradient @ inverse(rule.information()[0]) @ gradient))


def peak_at(
    cells: BinomialCells, successes: Floats, theta: Floats, tolerance: float = _MODE_TOLERANCE
) -> Peak:
    """Of one survey's successes by cell (1, cells), for each row of ``theta``."""
    modes = np.zeros((len(theta), len(cells.areas))), np.zeros((len(theta), len(cells.clusters)))
    return Peak(cells, cells.design().basis, successes, theta, modes, tolerance)


def _precise_nodes(sigmas: Floats) -> Nodes:
    largest = (sigmas**2).max(axis=0)
    return prediction_nodes(largest[0]), min(prediction_nodes(largest[-1]), _MOST_CLUSTER_NODES)


def described(
    rule: Quadrature, design: Basis, theta: Floats, information: Floats, llf: Floats, done: Bools
) -> BinomialFits:
    """The fits at ``theta``, with the posteriors of the effects under a rule."""
    peak, cells = rule.peak, rule.peak.cells
    mean = variance = modes = theta[:, :0]
    if cells.nested:
        mean = rule.mean(rule.shift)
        found = mean, rule.mean((rule.shift - mean[:, None, None]) ** 2), peak.sv * peak.b + 0.0
        mean, variance, modes = (x[:, cells.cluster_places] for x in found)
    return BinomialFits(
        params=(design.to_params @ theta[:, : design.basis.shape[1], None])[..., 0],
        sigma2_u=peak.su[:, 0] ** 2,
        sigma2_v=peak.sv[:, 0] ** 2,
        effects=peak.su * peak.a + 0.0,
        effect_var=peak.su**2 / peak.outer,
        cluster_effects=modes,
        linked_mean=mean,
        linked_var=variance,
        posterior_effects=(peak.su[:, None] * rule.a).swapaxes(1, 2),
        posterior_weights=rule.posterior.swapaxes(1, 2),
        information=information,
        llf=llf,
        converged=done,
    )


def _theta(cells: BinomialCells, design: Basis, fits: BinomialEstimates) -> Floats:
    """One fit's parameters on each replicate's basis."""
    variances = [fits.sigma2_u[0], fits.sigma2_v[0]][: 1 + cells.nested]
    sigmas = np.tile(np.sqrt(variances), (len(design.basis), 1))
    return np.hstack([design.from_params @ fits.params[0], sigmas])


def _logits(cells: BinomialCells, design: Basis, fits: BinomialEstimates) -> Floats:
    shift = cells.areas.spread(fits.effects[0]).copy()
    if cells.nested:
        shift[cells.cluster_places] += fits.cluster_effects[0]
    return design.from_params[0] @ fits.params[0] @ design.basis[0] + cells.clusters.spread(shift)


def _linearize(cells: BinomialCells, design: Basis, fits: BinomialEstimates) -> Linearized:
    small = np.exp(-np.abs(_logits(cells, design, fits)))
    variance = small / (1 + small) ** 2
    return Linearized(cells, design.basis[0], variance, fits.sigma2_u[0], fits.sigma2_v[0])


def _score(
    cells: BinomialCells,
    design: Basis,
    successes: Floats,
    start: BinomialEstimates,
    modes: tuple[Floats, Floats],
) -> tuple[Floats, Floats, Floats]:
    """Cheap first steps from the real fit, and the modes there: Fisher scoring with one node.

    They are taken in the variances, in which the likelihood is far closer to a parabola.
    """
    width, fixed = design.basis.shape[1], cells.design()
    params = start.params[:, : cells.exog.shape[1]]
    model = _linearize(cells, fixed, replace(start, params=params))
    of_variances = model.variance_moments()[1]
    least = np.minimum(np.sqrt(np.diag(of_variances)), 1) / 20
    # The extra columns are orthogonal to the others, with a mean square of 1.
    information = np.eye(width) * (cells.trials * model.variance @ cells.outer_weights)
    information[: params.shape[1], : params.shape[1]] = model.information
    of_params = inverse(information)
    theta = np.broadcast_to(_theta(cells, design, start), (len(successes), width + len(least)))
    params, variances = theta[:, :width], np.maximum(theta[:, width:] ** 2, least)
    for _ in range(_SCORING_STEPS):
        sigmas = np.sqrt(variances)
        peak = Peak(cells, design.basis, successes, np.hstack([params, sigmas]), modes, 1e-2)
        gradient, modes = Quadrature(peak, (1, 1)).gradient(), (peak.a, peak.b)
        params = params + np.clip(gradient[:, :width] @ of_params, -1, 1)
        step = gradient[:, width:] / (2 * sigmas) @ of_variances
        variances = np.clip(variances + step, np.maximum(least, variances / 10), 2 * variances + 1)
    return np.hstack([params, np.sqrt(variances)]), *modes


def _first_guess(cells: BinomialCells, design: Basis, successes: Floats, plain: Floats) -> Floats:
    """The plain fits, with variances from the spread of their residuals."""
    chance = special.expit((plain[:, None] @ design.basis)[:, 0])
    expected = cells.trials * chance
    sums = cells.clusters.sum(np.stack([successes - expected, expected * (1 - chance)]))
    guesses = []
    for residual, weight in [cells.areas.sum(sums), sums][: 1 + cells.nested]:
        # Near-equal weights keep the start from 0, where one large area can make a lesser peak.
        excess, scale = residual**2 - weight, (weight + 2) ** -2.0
        total = np.maximum((weight**2 * scale).sum(axis=1), 1e-10)
        guesses.append((excess * scale).sum(axis=1) / total)
    if cells.nested:
        guesses[1] = guesses[1] - guesses[0]
    return np.column_stack([plain, *np.sqrt(np.clip(guesses, 0.05, 4))])
