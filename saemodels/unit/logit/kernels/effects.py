"""The effects of a binomial fit: averaged over for a prediction, and drawn for a bootstrap."""

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats
from saemodels.unit.logit.kernels.linearized import LARGEST_SIGMA
from saemodels.unit.logit.kernels.quadrature import hermite_rule, odds
from saemodels.unit.logit.kernels.regression import BinomialFits, prediction_nodes


def normal_rule(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Values and weights (R, nodes) of normal effects, such as a linked cluster's u + v."""
    points, log_weights = hermite_rule(prediction_nodes(variance.max()))
    values = mean[:, None] + np.sqrt(variance)[:, None] * points
    return values, np.broadcast_to(np.exp(log_weights), values.shape)


def area_rule(fits: BinomialFits, area: int) -> tuple[Floats, Floats]:
    """Values and weights (R, nodes) of u + v outside an area's linked clusters."""
    count = len(fits.params)
    if area >= fits.effects.shape[1]:
        return normal_rule(np.zeros(count), fits.sigma2_u + fits.sigma2_v)
    u, of_u = fits.posterior_effects[:, area], fits.posterior_weights[:, area]
    if not fits.sigma2_v.any():
        return u, of_u
    v, of_v = normal_rule(np.zeros(count), fits.sigma2_v)
    values, weights = u[..., None] + v[:, None], of_u[..., None] * of_v[:, None]
    return values.reshape(count, -1), weights.reshape(count, -1)


def mean_chance(linear: Floats, effects: Floats, weights: Floats) -> Floats:
    """The probabilities of units (R, m), averaged over a rule for their effect."""
    against, found = odds(-linear), np.empty(linear.shape)
    factors = odds(effects)
    step = max(2**15 // effects.size, 64)
    for start in range(0, linear.shape[1], step):
        block = factors[..., None] + against[:, None, start : start + step]
        means = (weights * factors)[:, None] @ np.reciprocal(block, out=block)
        found[:, start : start + step] = means[:, 0]
    return np.minimum(found, 1)


def _draw_variances(
    estimate: float, bias: float, error: float, reps: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Normal draws that are cut off at 0, and how much the cut raises their mean."""
    score = (estimate - bias) / error
    kept = special.log_ndtr(score)
    draws = error * (score - special.ndtri_exp(np.log1p(-rng.random(reps)) + kept))
    return draws, error * np.exp(-(score**2) / 2 - kept) / np.sqrt(2 * np.pi)


def draw_effects(
    fits: BinomialFits,
    variance_error: Floats,
    reps: int,
    areas: int,
    clusters: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Effects (reps, areas) and (reps, clusters), under variances drawn from their uncertainty.

    ``fits`` is the real fit, and the sampled areas come first.
    """
    bias, error, precision = variance_error[0]
    draws, raised = _draw_variances(fits.sigma2_u[0], bias, error, reps, rng)
    variance = draws[:, None].repeat(areas, axis=1)
    # A sampled area's MSPE is concave in the variance, so it falls short once for the estimate's
    # error and once for this draw. To second order, this much more makes up for both.
    variance[:, : fits.effects.shape[1]] += max(2 * error**2 * precision - raised, 0)
    u = np.sqrt(np.clip(variance, 0, LARGEST_SIGMA**2)) * rng.standard_normal((reps, areas))
    if not fits.cluster_effects.size:
        return u, np.zeros((reps, clusters))
    bias, error, _ = variance_error[1]
    draws, _ = _draw_variances(fits.sigma2_v[0], bias, error, reps, rng)
    sigma = np.sqrt(np.clip(draws, 0, LARGEST_SIGMA**2))
    return u, sigma[:, None] * rng.standard_normal((reps, clusters))
