"""How sure the survey is that the model is wrong."""

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats

_CLIP = 4.0


def _scores(statistics: Floats) -> Floats:
    """The first row, standardised by the others."""
    spread = statistics[1:].std(axis=0, ddof=1) * np.sqrt(1 + 1 / (len(statistics) - 1))
    away = statistics[0] - statistics[1:].mean(axis=0)
    return np.divide(away, spread, out=np.zeros(np.shape(away)), where=spread > 1e-12)


def residual_pvalue(probes: Floats, normal_scores: Floats) -> float:
    """Of the probes against their replicates. ``normal_scores`` take the place of the first."""
    df = len(probes) - 2
    scores = special.ndtri(special.stdtr(df, -np.abs(_scores(probes))))
    scores[: len(normal_scores)] = normal_scores
    return float(special.chdtrc(len(scores), (scores**2).sum()))


def indicator_pvalue(found: Floats) -> float:
    """Of one indicator's departures, (surveys, domains): their common part or their scatter."""
    variances = (found[1:] ** 2).mean(axis=0)
    scores = np.clip(found / np.sqrt(variances), -_CLIP, _CLIP)
    common = _scores(scores @ variances**-0.5)
    scatter = _scores(np.cbrt((scores**2).sum(axis=1)))
    df = len(found) - 2
    return float(2 * min(2 * special.stdtr(df, -abs(common)), special.stdtr(df, -scatter)))


def chance_of_misfit(level: float, *pvalues: float) -> float:
    """0 where the smallest p-value, times their number, is at the level, and 1 at a tenth of it."""
    least = max(len(pvalues) * min(pvalues), level / 10)
    return float(max(np.log10(level / least), 0))
