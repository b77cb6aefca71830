"""How sure the survey is that the model is wrong."""

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats

# No misfit is allowed for above the first p-value, and all of it below the second.
_DOUBT, _CERTAINTY = 0.05, 0.005
_CLIP = 4.0


def _scores(statistics: Floats) -> Floats:
    """The first row, standardised by the others."""
    spread = statistics[1:].std(axis=0, ddof=1) * np.sqrt(1 + 1 / (len(statistics) - 1))
    away = statistics[0] - statistics[1:].mean(axis=0)
    return np.divide(away, spread, out=np.zeros(np.shape(away)), where=spread > 1e-12)


def residual_pvalue(probes: Floats, normal_scores: Floats) -> float | None:
    """Of the probes against their replicates, with further scores that are standard normal."""
    df = len(probes) - 2
    scores = np.append(-special.ndtri(special.stdtr(df, -np.abs(_scores(probes)))), normal_scores)
    return float(special.chdtrc(len(scores), (scores**2).sum())) if len(scores) else None


def indicator_pvalue(found: Floats) -> float:
    """Of one indicator's departures, (surveys, domains): their common part or their scatter."""
    variances = (found[1:] ** 2).mean(axis=0)
    scores = np.clip(found / np.sqrt(variances), -_CLIP, _CLIP)
    common = _scores(scores @ variances**-0.5)
    scatter = _scores(np.cbrt((scores**2).sum(axis=1)))
    df = len(found) - 2
    return float(2 * min(2 * special.stdtr(df, -abs(common)), special.stdtr(df, -scatter)))


def chance_of_misfit(*pvalues: float) -> float:
    """From 0 to 1 as the smallest p-value, times their number, falls. About 0.02 if none."""
    least = max(len(pvalues) * min(pvalues), _CERTAINTY)
    return float(max(np.log(_DOUBT / least) / np.log(_DOUBT / _CERTAINTY), 0))
