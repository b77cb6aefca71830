"""Maximum likelihood for one binomial response, and what prediction needs of its fit."""

import numpy as np
from scipy import special

from saemodels.numerics.newton import Maxima, inverse, maximize
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.fit import UnitFit
from saemodels.unit.logit.quadrature import (
    AdaptiveRule,
    AreaCells,
    AreaPeak,
    find_peak,
    log_binomial,
)

#: The likelihood of separated data rises without end, and a simulated survey may be separated.
LARGEST_SIGMA = 15.0
MOST_NODES = 101
_LEAST_FOR_INFORMATION = 7
# The squared length of the last step, in standard errors.
_TOLERANCE = 1e-10


def plain_logit(cells: AreaCells, successes: Floats) -> tuple[Maxima, Floats]:
    """The fit without area effects, and the cells' probabilities."""
    basis, trials = cells.basis, cells.trials

    def evaluate(theta: Floats, _: Ints) -> tuple[Floats, Floats, Floats]:
        linear = basis @ theta[0]
        chance = special.expit(linear)
        height = successes @ linear - trials @ np.logaddexp(linear, 0)
        information = (basis.T * (trials * chance * (1 - chance))) @ basis
        return height[None], ((successes - trials * chance) @ basis)[None], information[None]

    level = special.logit((successes.sum() + 0.5) / (trials.sum() + 1))
    found = maximize(evaluate, level * basis.mean(axis=0)[None], _TOLERANCE)
    return found, special.expit(basis @ found.place[0])


def _with_effects(
    cells: AreaCells, successes: Floats, start: Floats, nodes: int
) -> tuple[Maxima, Floats]:
    """The fit, and the modes of the areas' scores."""
    modes = np.zeros(len(cells.starts))

    def evaluate(theta: Floats, _: Ints) -> tuple[Floats, Floats, Floats]:
        peak = find_peak(cells, successes, theta[0], modes)
        modes[:] = peak.mode
        finer = rule = AdaptiveRule(cells, successes, peak, nodes)
        if nodes < _LEAST_FOR_INFORMATION:
            finer = AdaptiveRule(cells, successes, peak, _LEAST_FOR_INFORMATION)
        return np.array([rule.llf]), rule.gradient()[None], finer.information()[None]

    limit = np.append(np.full(len(start) - 1, np.inf), LARGEST_SIGMA)
    return maximize(evaluate, start[None], _TOLERANCE, limit), modes


def prediction_nodes(sigma2_u: float) -> int:
    """Enough nodes for a mean probability to about 6 decimals, while sigma is below 3."""
    return int(min(9 + 12 * sigma2_u, MOST_NODES))


def fit_binomial(cells: AreaCells, successes: Floats, trials: Floats, nodes: int) -> UnitFit:
    """Fit the survey's rows. Separated data give extreme estimates, not an error."""
    constant, successes = log_binomial(successes, trials), cells.add(successes)
    plain, chance = plain_logit(cells, successes)
    residual = cells.by_area(successes - cells.trials * chance)
    weight = cells.by_area(cells.trials * chance * (1 - chance))
    # Near-equal weights keep the start away from 0, where one large area can make a lesser peak.
    excess, scale = residual**2 - weight, (weight + 2) ** -2.0
    guess = np.clip(excess @ scale / max(weight**2 @ scale, 1e-10), 0.05, 4)
    best, modes = _with_effects(cells, successes, np.append(plain.place, np.sqrt(guess)), nodes)
    theta, width = best.place[0], plain.place.shape[1]
    if best.height[0] <= plain.height[0] + 1e-9 + 1e-14 * abs(plain.height[0]):
        best, theta = plain, np.append(plain.place, 0)
    peak, covariance = find_peak(cells, successes, theta, modes), inverse(best.information[0])
    sigma2_u = peak.sigma**2
    rule = AdaptiveRule(cells, successes, peak, prediction_nodes(sigma2_u))
    return UnitFit(
        params=cells.to_params @ theta[:-1],
        cov_params=cells.to_params @ covariance[:width, :width] @ cells.to_params.T,
        sigma2_u=sigma2_u,
        effects=peak.sigma * peak.mode + 0.0,
        effect_var=sigma2_u / peak.curvature,
        llf=float(best.height[0]) + constant,
        converged=bool(best.converged[0]),
        extra={
            "posterior_effects": peak.sigma * rule.scores,
            "posterior_weights": rule.posterior,
            "variance_error": _variance_error(cells, peak),
        },
    )


def _variance_error(cells: AreaCells, peak: AreaPeak) -> Floats:
    """The bias and standard error of sigma2_u, and the mean precision of an area's residual.

    They are those of the model that is linear at the peak.
    """
    variance = cells.trials * peak.chance * (1 - peak.chance)
    sums = cells.moments(variance[:, None])[..., 0]
    shrunk = sums / peak.curvature[:, None]
    means, precision = shrunk[:, :-1], shrunk[:, -1]
    within = (cells.basis.T * variance) @ cells.basis
    covariance = inverse(within - peak.sigma**2 * sums[:, :-1].T @ means)
    leverage = ((means @ covariance) * means).sum(axis=1)
    between = covariance @ means.T @ means
    squares = precision @ (precision - 2 * leverage) + (between * between.T).sum()
    squares = max(squares, LARGEST_SIGMA**-4)
    return np.array([-leverage.sum() / squares, np.sqrt(2 / squares), precision.mean()])


def coarseness(cells: AreaCells, successes: Floats, fit: UnitFit, nodes: int) -> float:
    """How many standard errors the estimates would move under a much finer quadrature."""
    if fit.sigma2_u == 0:
        return 0.0
    successes, sigma = cells.add(successes), np.sqrt(fit.sigma2_u)
    theta = np.append(cells.exog @ fit.params @ cells.basis / len(cells.basis), sigma)
    peak = find_peak(cells, successes, theta, fit.effects / sigma)
    rule = AdaptiveRule(cells, successes, peak, 2 * nodes + 15)
    gradient = rule.gradient()
    return float(np.sqrt(gradient @ inverse(rule.information()) @ gradient))


def draw_effects(fit: UnitFit, count: int, rng: np.random.Generator) -> Floats:
    """One replicate's effects, under a variance that is drawn from its own uncertainty."""
    bias, error, precision = fit.extra["variance_error"]
    centre = fit.sigma2_u - bias
    # The normal distribution, cut off at 0, which raises its mean.
    kept = special.ndtr(centre / error)
    variance = np.full(count, centre - error * special.ndtri((1 - rng.random()) * kept))
    raised = error * np.exp(-((centre / error) ** 2) / 2) / (np.sqrt(2 * np.pi) * kept)
    # A sampled area's MSPE is concave in the variance, so it falls short once for the estimate's
    # error and once for this draw. To second order, this much more makes up for both.
    variance[: len(fit.effects)] += max(2 * error**2 * precision - raised, 0)
    return np.sqrt(np.clip(variance, 0, LARGEST_SIGMA**2)) * rng.standard_normal(count)
