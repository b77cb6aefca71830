"""The prior of the variance of the area effects."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from saemodels.storage.records import saveable
from saemodels.storage.user_code import CarriesCode
from saemodels.tools.arrays import Floats
from saemodels.tools.options import choose


class _Distribution(Protocol):
    def logpdf(self, x: Floats, /) -> ArrayLike: ...


PriorLike: TypeAlias = str | _Distribution | Callable[[Floats], ArrayLike]


@saveable("Prior", figures="name function arguments support")
class Prior(CarriesCode):
    """A flat prior, a distribution or a log density.

    SciPy's own distributions are held by name and arguments, which any later SciPy can read.
    """

    def __init__(self, prior: PriorLike) -> None:
        self.function: Callable[[Floats], ArrayLike] | None = None
        self.arguments: tuple[list[float], dict[str, float]] | None = None
        self.support = (0.0, np.inf)
        if isinstance(prior, str):
            self.name = choose("prior", prior, ("flat",))
        elif hasattr(prior, "logpdf"):
            self._read_distribution(prior)
        elif callable(prior):
            self.name, self.function = getattr(prior, "__name__", "function"), prior
        else:
            raise TypeError(
                'prior must be "flat", a continuous distribution such as '
                f"scipy.stats.invgamma(2, scale=0.1), or a function, not {type(prior).__name__}."
            )

    def _read_distribution(self, prior: Any) -> None:
        from scipy import stats

        if isinstance(prior, stats.rv_continuous):
            raise TypeError(f"Give the prior its parameters, as in {prior.name}(..., scale=...).")
        family = getattr(prior, "dist", None)
        self.name = getattr(family, "name", type(prior).__name__)
        if type(getattr(stats, self.name, self)) is type(family):
            self.arguments = list(prior.args), dict(prior.kwds)
        else:
            self.function = prior.logpdf
        low, high = prior.support() if hasattr(prior, "support") else self.support
        if not high > 0:
            raise ValueError(
                "The prior gives no weight to variances above 0. Check its parameters."
            )
        self.support = (max(float(low), 0.0), float(high))

    def log_density(self, sigma2_u: Floats) -> Floats:
        """The log density at each variance, up to a constant."""
        # The search for the posterior's range goes far into the tails.
        with np.errstate(all="ignore"):
            if self.arguments is not None:
                from scipy import stats

                positional, named = self.arguments
                return getattr(stats, self.name).logpdf(sigma2_u, *positional, **named)
            values = np.asarray(self.function(sigma2_u.copy()) if self.function else 0, dtype=float)
        if values.shape not in ((), sigma2_u.shape) or not (values < np.inf).all():
            raise ValueError(
                "The prior must return a log density for each of an array of variances: a number, "
                "or -inf where the density is 0."
            )
        return np.broadcast_to(values, sigma2_u.shape)
