"""The estimates of a count model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from saemodels.area.counts.kernels.likelihood import CountLikelihood
from saemodels.area.counts.kernels.posterior import CountPosterior, at_point, integrate
from saemodels.numerics.newton import inverse
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few

# A linear predictor with such a variance is on its way to infinity.
_UNBOUNDED = 1e4


@saveable("CountFit", figures="params cov_params dispersion held llf converged rate posterior")
@dataclass(frozen=True)
class CountFit:
    """``held`` says that the dispersion was given. ``rate`` is that of all samples together."""

    params: Floats
    cov_params: Floats
    dispersion: float
    held: bool
    llf: float
    converged: bool
    rate: float
    posterior: CountPosterior


def estimate(
    likelihood: CountLikelihood, counts: Floats, dispersion: float | None, areas: pd.Index
) -> CountFit:
    """Fit by maximum likelihood. ``areas`` are the sampled ones, for an error to name."""
    law, size, basis = likelihood.law, likelihood.size, likelihood.basis
    peak, height, converged = likelihood.best(counts, dispersion)
    information = likelihood.evaluate(peak[None], counts[None])[2][0]
    covariance = inverse(information[:-1, :-1])
    unbounded = np.einsum("ak,ak->a", basis @ covariance, basis) > _UNBOUNDED
    if (unbounded := unbounded & (law.unit_variance(counts / size) == 0)).any():
        raise ValueError(
            f"The covariates set apart the areas {few(areas[unbounded])}, whose samples have no "
            "case (or only cases), so their rates would be estimated as exactly that, with no "
            "error. Merge their category with another, or drop the term."
        )
    held = dispersion is not None
    found = float(likelihood.dispersion(peak)) if dispersion is None else dispersion
    if law.name == "gamma":
        # As in a GLM: in expectation the coefficients are orthogonal to the dispersion.
        expected = size * law.rate(basis @ peak[:-1])
        covariance = inverse(basis.T * (expected / (1 + expected * found)) @ basis)
    elif found > 0 and not held:
        covariance = inverse(information)[:-1, :-1]
    return CountFit(
        likelihood.params(peak),
        likelihood.covariance(covariance),
        found,
        held,
        height + float(law.constant(counts, size).sum()),
        converged,
        likelihood.rate,
        (at_point if held else integrate)(likelihood, counts, peak),
    )
