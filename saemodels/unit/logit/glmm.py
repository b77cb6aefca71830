"""Maximum likelihood for one binomial response, and what prediction needs of its fit."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats
from saemodels.unit.fit import UnitFit
from saemodels.unit.logit.quadrature import (
    Cells,
    Peak,
    Quadrature,
    find_peak,
    hermite_rule,
    log_binomial,
    mean_chance,
    odds,
)

#: The likelihood of separated data rises without end, and a simulated survey may be separated.
LARGEST_SIGMA = 15.0
MOST_NODES = 101
_LEAST_FOR_INFORMATION = 7
_ITERATIONS, _HALVINGS = 200, 30
# The squared length of the last step, in standard errors.
_TOLERANCE = 1e-10

State = TypeVar("State")


def inverse(information: Floats) -> Floats:
    """The inverse, made positive definite, so that Newton's step always leads uphill."""
    values, vectors = np.linalg.eigh(information)
    return (vectors / np.maximum(np.abs(values), 1e-14 * values.max(initial=1))) @ vectors.T


def _climb(
    theta: Floats,
    evaluate: Callable[[Floats, State | None], tuple[float, State]],
    derivatives: Callable[[State], tuple[Floats, Floats]],
    stop: Callable[[Floats], bool] = lambda theta: False,
) -> tuple[Floats, float, State, Floats, bool]:
    """Newton's method with halving: the maximum's place, height, state and covariance."""
    height, state = evaluate(theta, None)
    for _ in range(_ITERATIONS):
        gradient, information = derivatives(state)
        covariance = inverse(information)
        step = covariance @ gradient
        gain = float(step @ gradient)
        if gain < _TOLERANCE or stop(theta):
            break
        step /= max(1.0, np.abs(step).max() / max(1.0, np.abs(theta).max() / 2))
        for _ in range(_HALVINGS):
            higher, moved = evaluate(theta + step, state)
            if higher >= height + 0.1 * step @ gradient - 1e-13 * abs(height):
                break
            step /= 2
        else:
            break
        theta, height, state = theta + step, higher, moved
    return theta, height, state, covariance, gain < 1e-6


def plain_logit(cells: Cells, successes: Floats) -> tuple[Floats, float, Floats, Floats, bool]:
    """The fit without area effects, with the cells' probabilities as its state."""
    basis, trials = cells.basis, cells.trials

    def evaluate(theta: Floats, _: object) -> tuple[float, Floats]:
        linear = basis @ theta
        small = np.exp(-np.abs(linear))
        height = successes @ linear - trials @ (np.maximum(linear, 0) + np.log1p(small))
        return float(height), np.where(linear > 0, 1, small) / (1 + small)

    def derivatives(chance: Floats) -> tuple[Floats, Floats]:
        expected = trials * chance
        return (successes - expected) @ basis, (basis.T * (expected * (1 - chance))) @ basis

    level = special.logit((successes.sum() + 0.5) / (trials.sum() + 1))
    return _climb(level * basis.mean(axis=0), evaluate, derivatives)


def _with_effects(
    cells: Cells, successes: Floats, start: Floats, nodes: int
) -> tuple[Floats, float, Quadrature, Floats, bool]:
    def evaluate(theta: Floats, last: Quadrature | None) -> tuple[float, Quadrature]:
        modes = np.zeros(len(cells.starts)) if last is None else last.peak.mode
        rule = Quadrature(cells, successes, find_peak(cells, successes, theta, modes), nodes)
        return rule.llf, rule

    def derivatives(rule: Quadrature) -> tuple[Floats, Floats]:
        if nodes >= _LEAST_FOR_INFORMATION:
            return rule.gradient(), rule.information()
        finer = Quadrature(cells, successes, rule.peak, _LEAST_FOR_INFORMATION)
        return rule.gradient(), finer.information()

    return _climb(start, evaluate, derivatives, lambda theta: abs(theta[-1]) >= LARGEST_SIGMA)


def prediction_nodes(sigma2_u: float) -> int:
    """Enough nodes for a mean probability to about 6 decimals, while sigma is below 3."""
    return int(min(9 + 12 * sigma2_u, MOST_NODES))


def fit_binomial(cells: Cells, successes: Floats, trials: Floats, nodes: int) -> UnitFit:
    """Fit the survey's rows. Separated data give extreme estimates, not an error."""
    constant, successes = log_binomial(successes, trials), cells.add(successes)
    params, llf, chance, covariance, converged = plain_logit(cells, successes)
    residual = cells.by_area(successes - cells.trials * chance)
    weight = cells.by_area(cells.trials * chance * (1 - chance))
    # Near-equal weights keep the start away from 0, where one large area can make a lesser peak.
    excess, scale = residual**2 - weight, (weight + 2) ** -2.0
    guess = np.clip(excess @ scale / max(weight**2 @ scale, 1e-10), 0.05, 4)
    start = np.append(params, np.sqrt(guess))
    theta, higher, rule, joint, reached = _with_effects(cells, successes, start, nodes)
    peak = rule.peak
    if higher > llf + 1e-9 + 1e-14 * abs(llf):
        params, llf, covariance, converged = theta[:-1], higher, joint[:-1, :-1], reached
    else:
        peak = find_peak(cells, successes, np.append(params, 0), np.zeros(len(weight)))
    sigma2_u = peak.sigma**2
    rule = Quadrature(cells, successes, peak, prediction_nodes(sigma2_u))
    return UnitFit(
        params=cells.to_params @ params,
        cov_params=cells.to_params @ covariance @ cells.to_params.T,
        sigma2_u=sigma2_u,
        effects=peak.sigma * peak.mode + 0.0,
        effect_var=sigma2_u / peak.curvature,
        llf=llf + constant,
        converged=converged,
        extra={
            "posterior_effects": peak.sigma * rule.scores,
            "posterior_weights": rule.posterior,
            "variance_error": _variance_error(cells, peak),
        },
    )


def _variance_error(cells: Cells, peak: Peak) -> Floats:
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


def coarseness(cells: Cells, successes: Floats, fit: UnitFit, nodes: int) -> float:
    """How many standard errors the estimates would move under a much finer quadrature."""
    if fit.sigma2_u == 0:
        return 0.0
    successes, sigma = cells.add(successes), np.sqrt(fit.sigma2_u)
    theta = np.append(cells.exog @ fit.params @ cells.basis / len(cells.basis), sigma)
    peak = find_peak(cells, successes, theta, fit.effects / sigma)
    rule = Quadrature(cells, successes, peak, 2 * nodes + 15)
    gradient = rule.gradient()
    return float(np.sqrt(gradient @ inverse(rule.information()) @ gradient))


def expected_chances(fit: UnitFit, linear: Floats, area: int) -> Floats:
    """The probabilities of one area's units, averaged over the posterior of its effect."""
    if area < len(fit.effects):
        effects, weights = (fit.extra[f"posterior_{name}"][area] for name in ("effects", "weights"))
        return mean_chance(linear, effects, weights)
    points, log_weights = hermite_rule(prediction_nodes(fit.sigma2_u))
    return mean_chance(linear, np.sqrt(fit.sigma2_u) * points, np.exp(log_weights))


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


def chances(logits: Floats) -> Floats:
    """The inverse of the logit."""
    return 1 / (1 + odds(-logits))
