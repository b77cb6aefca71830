"""Estimated sampling variances, drawn towards a variance function.

An estimate is its true variance times chi-square(d) / d. The true ones scatter around the function
f as d0 f / chi-square(d0), so the function counts as d0 further degrees of freedom.
"""

import numpy as np
from scipy import optimize, special

from saemodels.tools.arrays import Floats

# Beyond this the function is as good as exact.
_MOST_PRIOR_DF = 1e6
#: A variance from a survey's records rises with the estimate, since both follow the largest values.
#: Trusting it further would favour the areas whose estimates came out low.
LEAST_PRIOR_DF = 20.0


def _trigamma(values: Floats | float) -> Floats:
    return special.polygamma(1, values)


def fit_variance_function(variance: Floats, df: Floats, exog: Floats) -> tuple[Floats, float]:
    """The log-linear function for all rows, from those with ``df`` above 0; and its d0."""
    used = df > 0
    half, design = np.minimum(df[used], _MOST_PRIOR_DF) / 2, exog[used]
    logs = np.log(variance[used]) - special.digamma(half) + np.log(half)
    noise, scatter = _trigamma(half), 0.25
    # The logarithm of a variance with one or two degrees of freedom says little.
    for _ in range(3):
        root = (noise + max(scatter, 0.05)) ** -0.5
        params, _, rank, _ = np.linalg.lstsq(design * root[:, None], logs * root, rcond=None)
        squares = (logs - design @ params) ** 2 * len(logs) / (len(logs) - rank)
        scatter = float(np.average(squares - noise, weights=root**4))
    prior = _MOST_PRIOR_DF / 2
    if scatter > _trigamma(prior):
        prior = np.exp(optimize.brentq(lambda t: _trigamma(np.exp(t)) - scatter, -20, 20))
    return np.exp(exog @ params + special.digamma(prior) - np.log(prior)), 2 * float(prior)


def prior_df_of_ratios(ratios: Floats, df: Floats) -> float:
    """The d0 of a function that is given, from the moments of the estimates' ratios to it."""
    noise = 2 / df[df > 0]
    if len(noise) < 2:
        return LEAST_PRIOR_DF
    excess = ((ratios[df > 0] - 1) ** 2 - noise) / (1 + noise)
    scatter = max(float(np.average(excess, weights=(noise + 0.25) ** -2)), 0.02)
    return max(2 * (1 + scatter) / scatter, LEAST_PRIOR_DF)


def moderate(variance: Floats, df: Floats, function: Floats, prior_df: float) -> Floats:
    """The mean of estimate and function, weighted by their degrees of freedom."""
    with np.errstate(divide="ignore"):
        trust = np.where(df > 0, 1 / (1 + prior_df / np.where(df > 0, df, 1)), 0)
    return function + trust * (np.where(df > 0, variance, 0) - function)


def estimation_term(sampling_var: Floats, df: Floats, shrinkage: Floats) -> Floats:
    """What an estimated variance adds to the MSPE, after Rivest and Vandal."""
    return 4 * sampling_var * shrinkage * (1 - shrinkage) ** 2 / df
