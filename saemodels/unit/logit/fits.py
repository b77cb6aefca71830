"""Between the binomial kernel's fits and the `UnitFit` that hooks and saved files hold."""

from dataclasses import dataclass

import numpy as np

from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.unit.fit import UnitFit
from saemodels.unit.logit.kernels.regression import (
    BinomialEstimates,
    BinomialFits,
    BinomialRegression,
)


@saveable("logit.clusters", figures="variance_error", records="modes mean variance")
@dataclass(frozen=True)
class SampledClusters:
    """The posterior ``modes`` of the clusters' effects, and the moments of u + v in each."""

    modes: Floats
    mean: Floats
    variance: Floats
    variance_error: Floats


def unit_fit(regression: BinomialRegression, found: BinomialFits) -> UnitFit:
    """From the fit of one survey."""
    errors = regression.variance_error(found)
    own: dict[str, Floats | SampledClusters] = {
        "posterior_effects": found.posterior_effects[0].copy(),
        "posterior_weights": found.posterior_weights[0].copy(),
        "variance_error": errors[0],
    }
    if found.cluster_effects.size:
        moments = found.cluster_effects[0], found.linked_mean[0], found.linked_var[0]
        own["sampled_clusters"] = SampledClusters(*moments, errors[1])
    return UnitFit(
        params=found.params[0],
        cov_params=regression.covariance(found),
        sigma2_u=float(found.sigma2_u[0]),
        sigma2_v=float(found.sigma2_v[0]),
        effects=found.effects[0],
        effect_var=found.effect_var[0],
        llf=float(found.llf[0]),
        converged=bool(found.converged[0]),
        extra=own,
    )


def clusters_of(fit: UnitFit) -> SampledClusters:
    """Empty without clusters, and in a fit that was saved without its data."""
    found = fit.extra.get("sampled_clusters")
    if found is None or found.modes is None:
        return SampledClusters(*np.zeros((4, 0)))
    return found


def estimates_of(fits: list[UnitFit]) -> BinomialEstimates:
    """As the kernel takes them."""
    clusters = list(map(clusters_of, fits))
    names = "params", "sigma2_u", "sigma2_v", "effects", "effect_var"
    return BinomialEstimates(
        *(np.array([getattr(fit, name) for fit in fits]) for name in names),
        *(np.array([getattr(x, name) for x in clusters]) for name in ("modes", "mean", "variance")),
    )
