"""The effects of a binomial fit: averaged over for a prediction, and drawn for a bootstrap."""

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.logit.kernels.linearized import LARGEST_SIGMA
from saemodels.unit.logit.kernels.quadrature import odds


def mean_chance(linear: Floats, effects: Floats, weights: Floats, run: Ints | slice) -> Floats:
    """Probabilities at (..., cells, fits), averaged over each run's rule (nodes, runs, fits)."""
    against, factors = odds(-linear), odds(effects)
    found: Floats | float = 0.0
    for share, factor in zip(factors * weights, factors, strict=True):
        term = factor[run] + against
        found += np.divide(share[run], term, out=term)
    return np.minimum(found, 1)


def known_shares(linked_var: Floats, area_var: Floats, sigma2_v: Floats) -> Floats:
    """The gamma of each cluster with which normal effects give u + v its posterior variance."""
    root = np.sqrt(sigma2_v**2 + 4 * area_var * linked_var)
    return np.clip(1 - 2 * linked_var / np.maximum(sigma2_v + root, 1e-300), 0, 1)


def _draw_variances(
    estimate: float, bias: float, error: float, reps: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Normal draws that are cut off at 0, and how much the cut raises their mean."""
    score = (estimate - bias) / error
    kept = special.log_ndtr(score)
    draws = error * (score - special.ndtri_exp(np.log1p(-rng.random(reps)) + kept))
    return draws, error * np.exp(-(score**2) / 2 - kept) / np.sqrt(2 * np.pi)


def _normal(variance: Floats, count: int, rng: np.random.Generator) -> Floats:
    sigma = np.sqrt(np.clip(variance, 0, LARGEST_SIGMA**2))
    return sigma * rng.standard_normal((len(variance), count))


def area_effects(
    estimate: float, errors: Floats, shape: tuple[int, int], sampled: int, rng: np.random.Generator
) -> Floats:
    """Effects (replicates, areas), under variances that are drawn from their own uncertainty.

    ``errors`` is a row of `BinomialRegression.variance_error`. The ``sampled`` areas come first.
    """
    bias, error, precision = errors
    draws, raised = _draw_variances(estimate, bias, error, shape[0], rng)
    variance = draws[:, None].repeat(shape[1], axis=1)
    # A sampled area's MSPE is concave in the variance, so it falls short once for the estimate's
    # error and once for this draw. To second order, this much more makes up for both.
    variance[:, :sampled] += max(2 * error**2 * precision - raised, 0)
    return _normal(variance, shape[1], rng)


def cluster_effects(
    estimate: float, errors: Floats, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The same for the sampled clusters, and the variances (replicates, 1), for all others."""
    draws = _draw_variances(estimate, errors[0], errors[1], shape[0], rng)[0]
    variance = np.clip(draws[:, None], 0, LARGEST_SIGMA**2)
    return _normal(variance, shape[1], rng), variance
