"""Areas' departures from the structure: their variance, and their prediction.

Linearised at the fitted proportions, the survey follows a linear mixed model. Its REML equation
uses second moments alone, so it stays unbiased where small counts are far from normal.
"""

import numpy as np

from saemodels.numerics.newton import maximize, solve
from saemodels.numerics.roots import falling_roots
from saemodels.spree.kernels.raking import ratio, row_sums
from saemodels.spree.kernels.sampling import Sampling, times
from saemodels.spree.kernels.structure import Structure, softmax
from saemodels.tools.arrays import Floats, Ints

#: A standard deviation of 5 on the log scale leaves nothing of any structure.
LARGEST_VARIANCE = 25.0
_GRID_POINTS = 32


class Residuals:
    """A block of surveys around their fits, along the axes of each area's information."""

    def __init__(
        self, structure: Structure, sampling: Sampling, shares: Floats, fitted: Floats
    ) -> None:
        scores, information = sampling.linearise(shares, fitted)
        values, vectors = np.linalg.eigh(structure.basis.T @ information @ structure.basis)
        self.structure, self.visible = structure, sampling.visible[:, None]
        self.precision, self.axes = np.maximum(values, 0), structure.basis @ vectors
        self.scores = times(self.axes.swapaxes(-1, -2), scores)

    def _gram(self, weights: Floats, which: Ints) -> Floats:
        axes = self.axes[which]
        return self.structure.gram((axes * weights[..., None, :]) @ axes.swapaxes(-1, -2))

    def _regress(self, variance: Floats, which: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """Generalised least squares: shrinkage factors, X'WX, X'Wz and the coefficients."""
        shrink = 1 / (1 + variance[:, None, None] * self.visible * self.precision[which])
        gram = self._gram(shrink * self.precision[which], which)
        pull = self.structure.score(times(self.axes[which], shrink * self.scores[which]))
        return shrink, gram, pull, solve(gram, pull[..., None])[..., 0]

    def _slope(self, variance: Floats, which: Ints) -> Floats:
        """The REML score over its information, which is nearly linear in the variance."""
        shrink, gram, _, shift = self._regress(variance, which)
        weights = shrink * self.precision[which]
        explained = (self.structure.logs(shift)[..., None, :] @ self.axes[which])[..., 0, :]
        left = shrink * self.scores[which] - weights * explained
        leverage = solve(gram, self._gram(self.visible * weights**2, which))
        score = (self.visible * (left**2 - weights)).sum(axis=(1, 2))
        score += np.trace(leverage, axis1=1, axis2=2)
        return score / ((self.visible * weights) ** 2).sum(axis=(1, 2))

    def variance(self) -> Floats:
        """The REML estimates, which are exactly 0 where the fit is as close as sampling allows."""
        estimates = np.zeros(len(self.scores))
        at_zero = self._slope(estimates, np.arange(len(estimates)))
        which = np.flatnonzero(at_zero > 0)
        if not len(which):
            return estimates
        high = np.minimum(2 * at_zero[which], LARGEST_VARIANCE)
        at_high = self._slope(high, which)
        while (rising := (at_high > 0) & (high < LARGEST_VARIANCE)).any():
            high[rising] = np.minimum(4 * high[rising], LARGEST_VARIANCE)
            at_high[rising] = self._slope(high[rising], which[rising])
        estimates[which] = LARGEST_VARIANCE
        inside = at_high <= 0
        which, high, at_high = which[inside], high[inside], at_high[inside]
        if len(which):
            estimates[which] = falling_roots(
                lambda variance, some: self._slope(variance, which[some]),
                np.zeros(len(which)),
                high,
                at_zero[which],
                at_high,
                rtol=1e-7,
            )
        return estimates

    def _weights(self, variance: float) -> Floats:
        """Twice what each axis of the first survey tells about the variance."""
        seen = self.visible * self.precision[0]
        return (seen / (1 + variance * seen)) ** 2

    def _llf(self, variance: float) -> float:
        shrink, gram, pull, shift = self._regress(np.array([variance]), np.zeros(1, dtype=np.intp))
        gain = variance * (self.visible * shrink * self.scores[:1] ** 2).sum() + pull[0] @ shift[0]
        return float(gain + np.log(shrink).sum() - np.linalg.slogdet(gram[0])[1]) / 2

    def plausible(self, estimate: float) -> tuple[Floats, Floats]:
        """Variances and their posterior chances, under a flat prior on the standard deviation."""
        error = np.sqrt(2 / self._weights(estimate).sum())
        # With few areas the likelihood has a long tail, which is cut at implausible departures.
        limit = max(1.0, 4 * estimate)
        low, high = max(estimate - 5 * error, 0), min(estimate + 5 * error, limit)
        floor = self._llf(estimate) - 8
        while high < limit and self._llf(high) > floor:
            high = min(2 * high - estimate, limit)
        edges = np.linspace(np.sqrt(low), np.sqrt(high), _GRID_POINTS + 1)
        variances = ((edges[1:] + edges[:-1]) / 2) ** 2
        llf = np.array([self._llf(variance) for variance in variances])
        chances = np.exp(llf - llf.max())
        return variances, chances / chances.sum()

    def absorbed(self, errors: Floats, estimate: float) -> float:
        """How much of the estimate is due to errors like these in the log proportions."""
        first = np.zeros(1, dtype=np.intp)
        shrink, gram, _, _ = self._regress(np.array([estimate]), first)
        axes, weights = self.axes[0], self._weights(estimate)
        pull = times(axes, shrink * self.precision[0] * times(axes.swapaxes(-1, -2), errors))
        left = errors - self.structure.logs(solve(gram[0], self.structure.score(pull).T).T)
        squares = (times(axes.swapaxes(-1, -2), left) ** 2).mean(axis=0)
        return float((weights * squares).sum() / weights.sum())

    def standardised_effects(self, variance: float) -> Floats:
        """The first survey's predicted departures, each over its own standard deviation."""
        axes, precision = self.axes[0], self.precision[0]
        shrink = 1 / (1 + variance * precision)
        spread = np.sqrt(times(axes**2, shrink * precision))
        return ratio(times(axes, shrink * self.scores[0]), spread)

    def pearson(self) -> float:
        """The first survey's weighted sum of squares around its closest fit."""
        _, _, pull, shift = self._regress(np.zeros(1), np.zeros(1, dtype=np.intp))
        squares = ratio(self.scores[0] ** 2, self.precision[0]).sum()
        return max(float(squares - pull[0] @ shift[0]), 0.0)


def predict_departures(
    sampling: Sampling, shares: Floats, logs: Floats, variance: Floats
) -> Floats:
    """The most likely departures from ``logs``, given each area's sample."""
    variance, width = variance[:, None, None], shares.shape[-1]
    # Each area of each survey is a problem of its own.
    latest = np.zeros((shares.size // width, width))

    def evaluate(trial: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
        which = rows if len(rows) < len(latest) else slice(None)
        latest[which] = trial
        fitted = softmax(logs + latest.reshape(shares.shape))
        scores, information = sampling.linearise(shares, fitted)
        loss = (variance[..., 0] * sampling.loss(shares, fitted)).ravel()[which]
        pull = (variance * scores).reshape(-1, width)[which]
        bend = (variance[..., None] * information).reshape(-1, width, width)[which]
        return -loss - row_sums(trial**2) / 2, pull - trial, np.eye(width) + bend

    return maximize(
        evaluate, latest, 0, precision=1e-7, longest=np.inf, positive=True
    ).place.reshape(shares.shape)
