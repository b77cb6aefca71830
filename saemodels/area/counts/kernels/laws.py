"""The two conjugate pairs of laws, for an area's true rate and for its count given that rate.

``eta`` is the linear predictor. ``dispersion`` is one over the beta's precision or the gamma's
shape, so that 0 means no area effects. An unsampled area has a ``size`` and ``count`` of 0.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from saemodels.area.counts.kernels.rising import log_remainder, log_rising
from saemodels.tools.arrays import Floats

# Where the data push a rate to a bound, the linear predictor stops here.
_FARTHEST = 60.0
# Under this shape, a larger variance would give a shorter interval.
_LEAST_SHAPE = 0.05


class LikelihoodTerms(NamedTuple):
    """Each area's log-likelihood less a constant, with its derivatives in eta and in dispersion."""

    value: Floats
    eta: Floats
    dispersion: Floats
    eta_eta: Floats
    eta_dispersion: Floats
    dispersion_dispersion: Floats


class ConditionalRate(NamedTuple):
    """The true rate given the area's count, at known parameters."""

    mean: Floats
    variance: Floats
    #: The derivative of the mean in eta.
    slope: Floats
    #: The regression's weight in the mean.
    shrinkage: Floats


class CountLaw(ABC):
    """What the fit and the predictions need of a model."""

    #: The law of the true rates, and the largest that they can be.
    name: str
    ceiling: float

    @abstractmethod
    def link(self, rate: Floats) -> Floats: ...

    @abstractmethod
    def rate(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def unit_variance(self, rate: Floats) -> Floats:
        """The sampling variance of a direct rate from a size of 1."""

    @abstractmethod
    def terms(
        self, count: Floats, size: Floats, eta: Floats, dispersion: Floats
    ) -> LikelihoodTerms: ...

    @abstractmethod
    def constant(self, count: Floats, size: Floats) -> Floats:
        """What `terms` leaves out of the log-likelihood."""

    @abstractmethod
    def conditional(
        self, count: Floats, size: Floats, eta: Floats, dispersion: Floats
    ) -> ConditionalRate: ...

    def marginal(
        self, size: Floats, eta: Floats, dispersion: Floats
    ) -> tuple[ConditionalRate, Floats]:
        """The true rate before any count is seen, and the mean sampling variance around it."""
        prior = self.conditional(np.zeros(1), np.zeros(1), eta, dispersion)
        return prior, (self.unit_variance(prior.mean) - prior.variance / self.ceiling) / size

    @abstractmethod
    def even_dispersion(self, size: float, rate: float) -> float:
        """The dispersion at which such an area's own data get half of the weight."""

    @abstractmethod
    def relative_dispersion(self, rate: float) -> float:
        """About that at which true rates have a standard deviation as large as they are."""

    @abstractmethod
    def to_variance(self, dispersion: float) -> float:
        """The variance of the area effects, as the results report it."""

    @abstractmethod
    def to_dispersion(self, variance: float) -> float: ...

    @abstractmethod
    def draw_rates(self, eta: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def draw_counts(self, rates: Floats, size: Floats, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def quantile(self, mean: Floats, variance: Floats, level: float) -> Floats:
        """Of the law of this family that has these moments."""

    @abstractmethod
    def stabilize(self, rate: Floats) -> Floats:
        """The scale on which the sampling variance does not depend on the rate."""

    @abstractmethod
    def restore(self, stabilized: Floats) -> Floats: ...


class BetaLaw(CountLaw):
    """Beta rates and binomial counts."""

    name, ceiling = "beta", 1.0

    def link(self, rate: Floats) -> Floats:
        return special.logit(rate)

    def rate(self, eta: Floats) -> Floats:
        return special.expit(np.clip(eta, -_FARTHEST, _FARTHEST))

    def unit_variance(self, rate: Floats) -> Floats:
        return rate * (1 - rate)

    def terms(
        self, count: Floats, size: Floats, eta: Floats, dispersion: Floats
    ) -> LikelihoodTerms:
        p, q, rest = self.rate(eta), self.rate(-eta), size - count
        u, v = dispersion / p, dispersion / q
        a, a1, a2 = log_rising(count, u)
        b, b1, b2 = log_rising(rest, v)
        c, c1, c2 = log_rising(size, dispersion)
        # The counts as the dispersion discounts them, and the derivatives of u a1 and v b1.
        hits, misses = count - u * a1, rest - v * b1
        a3, b3 = a1 + u * a2, b1 + v * b2
        return LikelihoodTerms(
            count * np.log(p) + rest * np.log(q) + a + b - c,
            q * hits - p * misses,
            a1 / p + b1 / q - c1,
            q * q * u * a3 + p * p * v * b3 - p * q * (hits + misses),
            p / q * b3 - q / p * a3,
            a2 / (p * p) + b2 / (q * q) - c2,
        )

    def constant(self, count: Floats, size: Floats) -> Floats:
        return -np.log1p(size) - special.betaln(count + 1, size - count + 1)

    def conditional(
        self, count: Floats, size: Floats, eta: Floats, dispersion: Floats
    ) -> ConditionalRate:
        p, shrinkage = self.rate(eta), 1 / (1 + size * dispersion)
        mean = np.minimum((p + count * dispersion) * shrinkage, 1)
        variance = mean * (1 - mean) * dispersion / (1 + (size + 1) * dispersion)
        return ConditionalRate(mean, variance, p * (1 - p) * shrinkage, shrinkage)

    def even_dispersion(self, size: float, rate: float) -> float:
        return 1 / size

    def relative_dispersion(self, rate: float) -> float:
        return min(rate, 1 - rate) / max(rate, 1 - rate)

    def to_variance(self, dispersion: float) -> float:
        return dispersion / (1 + dispersion)

    def to_dispersion(self, variance: float) -> float:
        return variance / (1 - variance)

    def draw_rates(self, eta: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
        p, precision = self.rate(eta), 1 / np.where(dispersion > 0, dispersion, 1)
        return np.where(dispersion > 0, rng.beta(p * precision, self.rate(-eta) * precision), p)

    def draw_counts(self, rates: Floats, size: Floats, rng: np.random.Generator) -> Floats:
        # A fractional size is rounded down or up so that the rate keeps its variance on average.
        least = np.maximum(np.floor(size), 1)
        up = rng.random(rates.shape) < (size - least) * (least + 1) / size
        trials = (least + up).astype(np.int64)
        return rng.binomial(trials, rates) / trials * size

    def quantile(self, mean: Floats, variance: Floats, level: float) -> Floats:
        least = _LEAST_SHAPE / np.minimum(mean, 1 - mean)
        precision = np.maximum(mean * (1 - mean) / variance - 1, least)
        return special.betaincinv(mean * precision, (1 - mean) * precision, level)

    def stabilize(self, rate: Floats) -> Floats:
        return np.arcsin(np.sqrt(np.clip(rate, 0, 1)))

    def restore(self, stabilized: Floats) -> Floats:
        return np.sin(np.clip(stabilized, 0, np.pi / 2)) ** 2


class GammaLaw(CountLaw):
    """Gamma rates and Poisson counts."""

    name, ceiling = "gamma", np.inf

    def link(self, rate: Floats) -> Floats:
        return np.log(rate)

    def rate(self, eta: Floats) -> Floats:
        return np.exp(np.clip(eta, -_FARTHEST, _FARTHEST))

    def unit_variance(self, rate: Floats) -> Floats:
        return rate

    def terms(
        self, count: Floats, size: Floats, eta: Floats, dispersion: Floats
    ) -> LikelihoodTerms:
        expected = size * self.rate(eta)
        w = expected * dispersion
        log, remainder, slope = log_remainder(w)
        a, a1, a2 = log_rising(count, dispersion)
        shrinkage = 1 / (1 + w)
        damped, score = expected * shrinkage, (count - expected) * shrinkage
        square = expected * expected
        per_dispersion = expected * np.divide(log, w, out=np.ones_like(w), where=w > 0)
        return LikelihoodTerms(
            a + count * (np.log(expected) - log) - per_dispersion,
            score,
            a1 - count * damped - square * (remainder - shrinkage),
            -damped * shrinkage * (1 + count * dispersion),
            -score * damped,
            a2 + (count - expected) * damped * damped - square * expected * slope,
        )

    def constant(self, count: Floats, size: Floats) -> Floats:
        return -special.gammaln(count + 1)

    def conditional(
        self, count: Floats, size: Floats, eta: Floats, dispersion: Floats
    ) -> ConditionalRate:
        rate = self.rate(eta)
        shrinkage = 1 / (1 + size * rate * dispersion)
        mean = rate * shrinkage * (1 + count * dispersion)
        return ConditionalRate(
            mean, mean * rate * shrinkage * dispersion, mean * shrinkage, shrinkage
        )

    def even_dispersion(self, size: float, rate: float) -> float:
        return 1 / (size * rate)

    def relative_dispersion(self, rate: float) -> float:
        return 1.0

    def to_variance(self, dispersion: float) -> float:
        return dispersion

    def to_dispersion(self, variance: float) -> float:
        return variance

    def draw_rates(self, eta: Floats, dispersion: Floats, rng: np.random.Generator) -> Floats:
        shape = np.broadcast_to(1 / np.where(dispersion > 0, dispersion, 1), eta.shape)
        return self.rate(eta) * np.where(dispersion > 0, rng.standard_gamma(shape) / shape, 1)

    def draw_counts(self, rates: Floats, size: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(np.minimum(rates * size, 1e18)).astype(float)

    def quantile(self, mean: Floats, variance: Floats, level: float) -> Floats:
        shape = np.maximum(mean * mean / variance, _LEAST_SHAPE)
        return special.gammaincinv(shape, level) * mean / shape

    def stabilize(self, rate: Floats) -> Floats:
        return np.sqrt(np.maximum(rate, 0))

    def restore(self, stabilized: Floats) -> Floats:
        return np.maximum(stabilized, 0) ** 2
