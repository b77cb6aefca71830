"""Simulated populations of one domain: for true values, and for indicators with no closed form."""

from collections.abc import Callable

import numpy as np

from saemodels.indicators import Indicators
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.lazy import lazy
from saemodels.transforms import BaseTransform, Log
from saemodels.unit.batch import Batch
from saemodels.unit.expectation import expected
from saemodels.unit.fit import Fits
from saemodels.unit.noise import draw, normal_table

#: Values simulated at a time, so that they stay in the cache.
BLOCK = 2**18


def _areas(domain: Batch) -> tuple[Ints, Ints | slice]:
    """A domain's areas, and the index that spreads their values over its units."""
    area = domain.units.area
    if area[0] == area[-1]:
        return area[:1], slice(None)
    return np.unique(area, return_inverse=True)


def _evaluate(
    values: Floats, domain: Batch, indicators: Indicators, observed: Floats | None
) -> Floats:
    if observed is not None:
        known = np.flatnonzero(domain.link >= 0)
        values[..., known] = observed[..., domain.link[known]]
    return indicators.evaluate(values, domain.units.weights, domain.units.columns)


class Simulator:
    """Draws populations from a fit. ``table`` holds standardised unit errors; None is normal."""

    def __init__(self, transform: BaseTransform, sigma2_e: float, table: Floats | None) -> None:
        self.transform = transform
        self.errors = np.sqrt(sigma2_e) * (normal_table() if table is None else table)

    @lazy
    def _factors(self) -> Floats:
        return np.exp(self.errors)

    def values(
        self, centre: Floats, effects: Floats, spread: Ints | slice, rng: np.random.Generator
    ) -> Floats:
        shape = len(effects), len(centre)
        if not isinstance(self.transform, Log):
            values = draw(self.errors, shape, rng)
            values += centre
            values += effects[:, spread]
            return self.transform.inverse(values)
        # Under a logarithm the parts multiply, so no value needs an exponential of its own.
        values = draw(self._factors, shape, rng)
        values *= np.exp(centre)
        values *= np.exp(effects)[:, spread]
        if np.any(self.transform.shift):
            values -= self.transform.shift
        return values

    def indicators(
        self,
        domain: Batch,
        effects: Floats,
        indicators: Indicators,
        observed: Floats | None,
        rng: np.random.Generator,
    ) -> Floats:
        """A domain's true indicators, (replicates, names), for (replicates, areas) effects."""
        areas, spread = _areas(domain)
        found = np.empty((len(effects), len(indicators.names)))
        step = max(1, BLOCK // len(domain.units))
        for start in range(0, len(effects), step):
            block = slice(start, start + step)
            values = self.values(domain.centre, effects[block, areas], spread, rng)
            known = None if observed is None else observed[block]
            found[block] = _evaluate(values, domain, indicators, known)
        return found


def monte_carlo(
    domain: Batch,
    fits: Fits,
    indicators: Indicators,
    observed: Floats | None,
    draws: int,
    rng: np.random.Generator,
    only: Simulator | None,
) -> tuple[Floats, Floats]:
    """A domain's predicted indicators and their Monte Carlo standard errors, (fits, names).

    The draws come in pairs with opposite area effects, which removes most of the noise.
    Where there is one fit, ``only`` simulates from it.
    """
    units, (areas, spread) = domain.units, _areas(domain)
    found = np.empty((len(fits), draws, len(indicators.names)))
    together = max(1, BLOCK // len(units))
    step = max(1, together // draws)
    for start in range(0, len(fits), step):
        block = slice(start, start + step)
        some = fits[block]
        centre, transform = (some.params @ units.exog.T)[:, None], some.scale(2)
        scores = rng.standard_normal((len(some), draws // 2, len(areas)))
        scores = np.concatenate([scores, -scores], axis=1)
        effects = some.effects[:, None, areas] + np.sqrt(some.effect_var[:, None, areas]) * scores
        known = None if observed is None else observed[block, None]
        for first in range(0, draws, together):
            own = effects[:, first : first + together]
            if only is None:
                values = draw(normal_table(), (*own.shape[:2], len(units)), rng)
                values *= np.sqrt(some.sigma2_e)[:, None, None]
                values += centre
                values += own[..., spread]
                values = transform.inverse(values)
            else:
                values = only.values(centre[0, 0], own[0], spread, rng)[None]
            found[block, first : first + together] = _evaluate(values, domain, indicators, known)
    pairs = (found[:, : draws // 2] + found[:, draws // 2 :]) / 2
    with np.errstate(invalid="ignore"):
        return pairs.mean(axis=1), pairs.std(axis=1, ddof=1) / np.sqrt(draws // 2)


def predicted(
    batch: Batch,
    fits: Fits,
    indicators: Indicators,
    observed: Floats | None,
    draws: int,
    rngs: Callable[[int], np.random.Generator],
    sigma_e: float | None = None,
) -> tuple[Floats, Floats]:
    """All indicators of a batch and their Monte Carlo errors, (fits, domains, names)."""
    found = np.zeros((2, len(fits), batch.count, len(indicators.names)))
    exact, others = indicators.exact, indicators.part(exact=False)
    if exact.any():
        found[0][..., exact] = expected(batch, fits, indicators.part(True), observed, sigma_e)
    # One fit's table of errors pays off over many units.
    shared = len(fits) == 1 and others.members and len(batch.link) * draws > BLOCK
    only = Simulator(fits.scale(), float(fits.sigma2_e[0]), None) if shared else None
    for number, domain in enumerate(batch.domains() if others.members else ()):
        found[:, :, number, ~exact] = monte_carlo(
            domain, fits, others, observed, draws, rngs(number), only
        )
    return found[0], found[1]
