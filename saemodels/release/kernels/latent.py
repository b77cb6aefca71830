"""A Gaussian copula with effects of regions, areas and clusters, fitted by stochastic EM."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from saemodels.tools.arrays import Floats, Ints

_SWEEPS = 40
# Two imagined groups with this variance keep a covariance of few groups from collapsing.
_PRIOR_GROUPS, _PRIOR_VARIANCE = 2, 0.05


@dataclass(frozen=True)
class LatentFit:
    """The real records' scores, the sum of their places' effects, and the root of the rest."""

    scores: Floats
    centres: Floats
    root: Floats

    def residuals(self, size: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((size, len(self.root))) @ self.root.T


def truncated_normal(lower: Floats, upper: Floats, rng: np.random.Generator) -> Floats:
    """Standard normal draws within bounds, taken in the left tail, where the digits are."""
    flip = lower > -upper
    low, high = np.where(flip, -upper, lower), np.where(flip, -lower, upper)
    start = special.ndtr(low)
    chance = start + rng.random(len(low)) * (special.ndtr(high) - start)
    drawn = np.clip(special.ndtri(np.clip(chance, 1e-300, 1 - 1e-16)), low, high)
    return np.where(flip, -drawn, drawn)


class _Effects:
    """The effects of one level's groups, and their covariance."""

    def __init__(self, groups: Ints, residuals: Floats) -> None:
        self.groups, self.sizes = groups, np.bincount(groups)[:, None]
        self._sums = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        self.set(self.means(residuals))

    def means(self, values: Floats) -> Floats:
        return self._sums @ values / self.sizes

    def set(self, effects: Floats) -> None:
        self.by_record = effects[self.groups]
        prior = _PRIOR_GROUPS * _PRIOR_VARIANCE * np.eye(effects.shape[1])
        self.covariance = (effects.T @ effects + prior) / (len(effects) + _PRIOR_GROUPS)

    def draw(self, residuals: Floats, within: Floats, rng: np.random.Generator) -> None:
        # In this basis both covariances are diagonal, so all groups are drawn at once.
        ratios, basis = linalg.eigh(self.covariance, within)
        variance = ratios / (1 + self.sizes * ratios)
        mean = self.sizes * variance * (self.means(residuals) @ basis)
        self.set((mean + np.sqrt(variance) * rng.standard_normal(mean.shape)) @ basis.T @ within)


def fit_latent(
    lower: Floats, upper: Floats, levels: tuple[Ints, Ints, Ints], rng: np.random.Generator
) -> LatentFit:
    """Fit to scores known within bounds. ``levels`` are the regions, areas and clusters."""
    size, width = lower.shape
    scores = truncated_normal(lower.ravel(), upper.ravel(), rng).reshape(size, width)
    regions = _Effects(levels[0], scores)
    areas = _Effects(levels[1], scores - regions.by_record)
    clusters = _Effects(levels[2], scores - regions.by_record - areas.by_record)
    # A number without ties is known closely enough from its rank.
    loose = np.flatnonzero((special.ndtr(upper) - special.ndtr(lower)).max(axis=0) > 0.01)
    for sweep in range(_SWEEPS + 1):
        centres = regions.by_record + areas.by_record + clusters.by_record
        residuals = scores - centres
        within = (residuals.T @ residuals + np.eye(width)) / (size + 1)
        if sweep == _SWEEPS:
            break
        precision = np.linalg.inv(within)
        for axis in loose:
            spread = precision[axis, axis] ** -0.5
            mean = scores[:, axis] - residuals @ precision[axis] * spread**2
            low, high = ((side[:, axis] - mean) / spread for side in (lower, upper))
            scores[:, axis] = mean + spread * truncated_normal(low, high, rng)
            residuals[:, axis] = scores[:, axis] - centres[:, axis]
        clusters.draw(scores - regions.by_record - areas.by_record, within, rng)
        areas.draw(scores - regions.by_record - clusters.by_record, within, rng)
        regions.set(regions.means(scores - areas.by_record - clusters.by_record))
    return LatentFit(scores, centres, np.linalg.cholesky(within))
