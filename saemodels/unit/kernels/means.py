"""The EBLUP of domain means, which needs only a population's sums, and its Prasad-Rao MSPE."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from saemodels.census.layout import Layout
from saemodels.tools.arrays import Floats
from saemodels.unit.kernels.linear_law import LinearLaw
from saemodels.unit.kernels.regression import Regression


@dataclass(frozen=True)
class Means:
    """Each domain's mean as exog @ params + shares @ effects + observed @ y + an error.

    The error's variance is ``noise`` times sigma2_e. ``shares`` and ``observed`` are sparse.
    """

    exog: Floats
    shares: Any
    observed: Any
    noise: Floats

    @classmethod
    def of(cls, layout: Layout, sampled: int) -> "Means":
        adding, shape = layout.adding(), (len(layout.labels), layout.area_count(sampled))
        shares = layout.weight / layout.size[layout.domain], (layout.domain, layout.area)
        observed = sparse.csr_array(layout.observed.multiply(1 / layout.size[:, None]))
        noise = adding @ layout.squared_weight / layout.size
        return cls(adding @ layout.exog_sum, sparse.csr_array(shares, shape), observed, noise)

    def grouped(self, weights: Any) -> "Means":
        parts = (weights @ part for part in (self.exog, self.shares, self.observed))
        return Means(*parts, weights.power(2) @ self.noise)  # type: ignore[call-arg]

    @cached_property
    def rows(self) -> Any:
        """The survey's rows that are observed."""
        return np.unique(self.observed.indices)

    def values(self, params: Floats, effects: Floats, observed: Floats | None) -> Floats:
        """The means, (replicates, domains), without the error. ``observed`` is for `rows`."""
        means = params @ self.exog.T + (self.shares @ effects.T).T
        return means if observed is None else means + (self.observed[:, self.rows] @ observed.T).T

    def predict(self, law: LinearLaw, observed: Floats | None) -> Floats:
        effects = law.at.effects.of_areas(np.arange(self.shares.shape[1]))[0]
        return self.values(law.at.params, effects, observed)

    def padded(self, sampled: Floats, fill: Any) -> Floats:
        """Values of the sampled areas, (..., areas), with ``fill`` for the others."""
        extra = (*sampled.shape[:-1], self.shares.shape[1] - sampled.shape[-1])
        return np.concatenate([sampled, np.broadcast_to(fill, extra)], axis=-1)

    def leading(self, ratio: Floats, gamma: Floats) -> Floats:
        """g1 over sigma2_e, (replicates, domains)."""
        variance = ratio[:, None] * self.padded(1 - gamma, 1.0)
        return (self.shares.power(2) @ variance.T).T + self.noise

    def g2(self, regression: Regression, gamma: Floats, covariance: Floats) -> Floats:
        own = gamma[:, None] * regression.basis_means @ regression.triangle
        gap = self.exog - self.shares[:, : len(gamma)] @ own
        return ((gap @ covariance) * gap).sum(axis=1)


def prasad_rao(
    means: Means, regression: Regression, sigma2_u: float, sigma2_e: float, ml: bool
) -> dict[str, Floats]:
    """The second-order MSPE and its parts, with Datta and Lahiri's bias term under ML."""
    n = regression.counts
    ratio, squares = np.array([sigma2_u / sigma2_e]), means.shares.power(2)
    gamma = regression.gamma(ratio)[0]
    g1 = sigma2_e * means.leading(ratio, gamma[None])[0]
    g2 = means.g2(regression, gamma, regression.covariance(sigma2_u, sigma2_e))
    ratio_var = regression.likelihood.ratio_variance(ratio[0])
    g3 = squares @ means.padded(sigma2_e * ratio_var * n * (1 - gamma) ** 3, 0.0)
    bias = np.zeros(len(g1))
    if ml:
        of_u, of_e = regression.likelihood.ml_bias(sigma2_u, sigma2_e)
        by_area = means.padded(of_u * (1 - gamma) ** 2 + of_e * gamma**2 / n, of_u)
        bias = squares @ by_area + of_e * means.noise
    return {"g1": g1, "g2": g2, "g3": g3, "bias": bias, "mspe": g1 + g2 + 2 * g3 - bias}
