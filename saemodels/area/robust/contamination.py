"""How far a robust prediction may be from the truth, when some area effects are outliers.

The effects are taken as N(0, A), except for a share of them whose variance is a multiple of A.
All three are unknown, so results are averaged over a grid of them, each point weighted by the
likelihood of the residuals. No outliers at all has half of the prior weight.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats

_SHARES = (0.02, 0.06, 0.15)
_MULTIPLES = np.array([5.0, 20.0, 100.0, 1000.0])
# Wide outliers need evidence: were they as likely as mild ones, they would dominate the variance.
_RARITY = 1.5
_NODES = 24
_NEGLIGIBLE = 1e-5


def _components(
    variances: Floats, shares: Floats, resid: Floats, sampling_var: Floats
) -> tuple[Floats, Floats]:
    """Each residual's log density at each point, and the chance that its effect is an outlier."""
    total = variances[..., None] + sampling_var
    usual, wide = -(np.log(total) + resid**2 / total) / 2
    with np.errstate(divide="ignore"):
        odds = wide - usual + special.logit(shares)[:, None]
    surprise = np.log1p(np.exp(-np.abs(odds))) + np.maximum(odds, 0)
    return usual + np.log1p(-shares)[:, None] + surprise, special.expit(odds)


@saveable("Contamination", figures="variances shares weights")
@dataclass(frozen=True)
class Contamination:
    """Points of the grid. ``variances`` has a row for usual effects and one for outliers."""

    variances: Floats
    shares: Floats
    weights: Floats

    @classmethod
    def given(
        cls, resid: Floats, sampling_var: Floats, sigma2_u: float, width: int
    ) -> "Contamination":
        """Weigh the grid, from the residuals of a regression on ``width`` covariates."""
        spare = len(resid) - width
        # Even steps in log(A + typical D) resolve the likelihood at any A, and are equally likely.
        typical = 1 / np.mean(1 / (sigma2_u + sampling_var)) - sigma2_u
        typical = max(typical, np.median(sampling_var) / 4)
        centre, reach = np.log1p(sigma2_u / typical), min(6 * np.sqrt(2 / spare), 4)
        edges = np.linspace(max(centre - reach - 0.4, 0), centre + reach + 0.2, _NODES + 1)
        nodes = typical * np.expm1((edges[1:] + edges[:-1]) / 2)
        # The widest outliers must reach the largest residual, or it would pull A up.
        sizes = np.append(
            _MULTIPLES[:-1], max(_MULTIPLES[-1], np.max(resid**2) / (sigma2_u + typical))
        )
        kinds = [(0.0, 1.0)] + [(share, times) for share in _SHARES for times in sizes]
        rarity = np.tile(_MULTIPLES**-_RARITY, len(_SHARES))
        prior = np.repeat([rarity.sum(), *rarity], _NODES)
        shares, multiples = np.repeat(kinds, _NODES, axis=0).T
        usual = np.tile(nodes, len(kinds))
        # Outliers stand out from the sampling errors too, even where A is 0.
        variances = np.array([usual, multiples * (usual + typical) - typical])
        height = _components(variances, shares, resid, sampling_var)[0].sum(axis=1)
        # As in REML, for the degrees of freedom that the regression took.
        height += width / 2 * np.tile(np.log(nodes[:, None] + sampling_var).mean(1), len(kinds))
        weights = special.softmax(height + np.log(prior))
        kept = weights > _NEGLIGIBLE * weights.max()
        return cls(variances[:, kept], shares[kept], weights[kept] / weights[kept].sum())

    @property
    def usual_variance(self) -> float:
        """That of an effect that is no outlier."""
        return float(self.weights @ self.variances[0])

    @property
    def variance(self) -> float:
        """That of an effect about which nothing is known."""
        usual, wide = self.variances
        return float(self.weights @ (usual + self.shares * (wide - usual)))

    def effects(self, resid: Floats, sampling_var: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of each effect, given its residual."""
        outlying = _components(self.variances, self.shares, resid, sampling_var)[1]
        chances = np.array([1 - outlying, outlying]) * self.weights[:, None]
        gains = self.variances[..., None] / (self.variances[..., None] + sampling_var)
        gain = np.einsum("kgi,kgi->i", chances, gains)
        doubt = np.einsum("kgi,kgi->i", chances, (gains - gain) ** 2)
        return gain * resid, gain * sampling_var + doubt * resid**2

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Effects from one point of the grid."""
        point = rng.choice(len(self.weights), p=self.weights)
        outlying = (rng.random(size) < self.shares[point]).astype(int)
        return np.sqrt(self.variances[outlying, point]) * rng.standard_normal(size)
