"""The one adapter through which a subclass's hooks, which take one fit at a time, join the engine.

Only the overridden parts loop. All else keeps the engine's batched path.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from saemodels.indicators import Indicators
from saemodels.survey.beside_model import DirectByDomain
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few
from saemodels.unit.engine import Abilities, Engine
from saemodels.unit.fit import UnitFit, Units
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.effects import Drawn
from saemodels.unit.kernels.law import Law

Generator = np.random.Generator
_FIT, _DRAW = ("estimate_variance", "estimate"), ("simulate", "evaluate")
HOOKS = (*_FIT, "simulate_effects", "predict_area", *_DRAW, "observed")


class Hooks(Protocol):
    """As `NestedErrorEBP` documents them."""

    uses_draws: bool

    def estimate(self, endog: Floats, method: str) -> UnitFit: ...
    def simulate_effects(self, fit: UnitFit, count: int, rng: Generator) -> Floats: ...
    def simulate(self, fit: UnitFit, units: Units, effects: Floats, rng: Generator) -> Floats: ...
    def evaluate(self, values: Floats, units: Units, indicators: Indicators) -> Floats: ...
    def influence(self, values: Floats, units: Units, indicators: Indicators) -> Floats: ...
    def predict_area(
        self, fit: UnitFit, units: Units, indicators: Indicators, draws: int, rng: Generator
    ) -> Floats: ...


def predict_units(
    law: Law, units: Units, indicators: Indicators, draws: int, rng: Generator
) -> Floats:
    """What the engine predicts for one area under one fit: the default of ``predict_area``."""
    cells, exact = units._cells(), indicators.part(exact=True)
    found = np.empty(len(indicators.names))
    if exact.members:
        terms = np.array(exact.terms.by_unit(law.marginals(cells)))[..., 0]
        found[indicators.exact] = exact.from_terms(terms @ units.weights / units.weights.sum())
    if (others := indicators.part(exact=False)).members:
        found[~indicators.exact] = law.predicted(cells, others, None, draws, rng)[0][0]
    return found


def _checked(found: Sequence[Floats], indicators: Indicators, hook: str) -> Floats:
    values = np.array(found, dtype=float).reshape(len(found), -1)
    if values.shape[1] != len(indicators.names):
        raise ValueError(f"{hook} must return one number for each of {few(indicators.names)}.")
    return values


@dataclass(frozen=True)
class HookLaw(Law):
    """``fits`` is an array of `UnitFit`. A true population's law has one, and ``effects``."""

    model: Hooks
    engine: Engine
    fits: np.ndarray
    effects: Floats | None = None

    @property
    def by_cell(self) -> bool:
        return False

    def __len__(self) -> int:
        return len(self.fits if self.effects is None else self.effects)

    def given(self, drawn: Drawn) -> "HookLaw":
        return dataclasses.replace(self, effects=drawn[0])

    def _populations(self, units: Units, rng: Generator) -> Iterator[Floats]:
        assert self.effects is not None
        for effects in self.effects:
            yield np.array(self.model.simulate(self.fits[0], units, effects[units.area], rng))

    def draw(self, units: Cells, copies: int, rng: Generator) -> Floats:
        return np.array(list(map(self.engine.encode, self._populations(Units._of(units), rng))))[
            :, None
        ]

    def simulated(
        self,
        units: Cells,
        indicators: Indicators,
        observed: Floats | None,
        copies: int,
        rng: Generator,
    ) -> Floats:
        own, found = Units._of(units), []
        for number, values in enumerate(self._populations(own, rng)):
            if observed is not None and units.link is not None:
                known = units.link >= 0
                values[known] = self.engine.decode(observed[number, units.link[known]])
            found.append(self.model.evaluate(values, own, indicators))
        return indicators.defined(_checked(found, indicators, "evaluate"))[:, None]

    def predicted(
        self,
        units: Cells,
        indicators: Indicators,
        observed: Floats | None,
        draws: int,
        rng: Generator,
    ) -> tuple[Floats, Floats]:
        """The hook predicts one area's unobserved units, and other domains are put together."""
        assert units.link is not None
        model, terms, known, parts = self.model, indicators.terms, units.link >= 0, []
        for area in np.unique(units.area[~known & (units.weight > 0)]):
            own = Units._of(units.take((units.area == area) & ~known))
            found = [model.predict_area(fit, own, terms, draws, rng) for fit in self.fits]
            parts.append((own.weights.sum(), _checked(found, terms, "predict_area")))
        if observed is not None and units.weight[known].any():
            own, values = Units._of(units.take(known)), observed[:, units.link[known]]
            found = [model.evaluate(self.engine.decode(one), own, terms) for one in values]
            parts.append((own.weights.sum(), _checked(found, terms, "evaluate")))
        if len(parts) > 1 and not (additive := terms.each("additive")).all():
            raise ValueError(
                f"{type(model).__name__} predicts one area's unsampled units at a time, and "
                f"{few(np.array(terms.names)[~additive])} is no mean of such parts. "
                "Ask for it by area, and without unit_id or excludes_sample."
            )
        means = np.average([x for _, x in parts], axis=0, weights=[w for w, _ in parts])
        return (estimate := indicators.from_terms(means)), np.full(estimate.shape, np.nan)


@dataclass(frozen=True)
class HookDirect(DirectByDomain):
    """Direct estimates through ``evaluate`` and ``influence``."""

    law: HookLaw
    units: Cells

    def _by_domain(self) -> Iterator[tuple[int, Ints, Units]]:
        units = dataclasses.replace(self.units, weight=self.weights)
        for domain in np.unique(self.domain):
            rows = np.flatnonzero(self.domain == domain)
            yield domain, rows, Units._of(units.take(rows))

    def __call__(self, values: Floats) -> Floats:
        found = np.full((len(values), self.count, len(self.indicators.names)), np.nan)
        surveys = [self.law.engine.decode(one) for one in values[:, self.rows]]
        for domain, rows, units in self._by_domain():
            own = [self.law.model.evaluate(one[rows], units, self.indicators) for one in surveys]
            found[:, domain] = _checked(own, self.indicators, "evaluate")
        return found

    def linearised(self, values: Floats) -> Floats:
        found = np.zeros((len(self.rows), len(self.indicators.names)))
        for _, rows, units in self._by_domain():
            own = self.law.engine.decode(values[rows])
            found[rows] = self.law.model.influence(own, units, self.indicators)
        return found


class HookEngine(Engine):
    """The ``inner`` engine, but for the hooks that are ``changed``."""

    def __init__(self, inner: Engine, model: Hooks, changed: Sequence[str]) -> None:
        super().__init__(inner._survey)
        self.inner, self.model, self.changed = inner, model, changed
        name, refusals = type(model).__name__, dict(inner.abilities.refusals)
        for option, hooks in {
            "population_means": ("predict_area", *_DRAW),
            "sums": ("predict_area", *_DRAW),
            "misfit": ("predict_area", *_DRAW),
            "prasad-rao": HOOKS,
            "ell": ("predict_area",),
            "residual": _DRAW,
        }.items():
            if own := self._own(*hooks):
                refusals[option] = f"{name} overrides {' and '.join(own)}"
        simulates = model.uses_draws if self._own("predict_area") else inner.abilities.simulates
        self.abilities = Abilities(refusals, simulates, bool(self._own(*_FIT, "predict_area")))

    def _own(self, *hooks: str) -> list[str]:
        return [hook for hook in hooks if hook in self.changed]

    def _law(self, fits: list[UnitFit]) -> HookLaw:
        return HookLaw(self.model, self.inner, np.fromiter(fits, dtype=object))

    def encode(self, values: Floats) -> Floats:
        return self.inner.encode(values)

    def has_errors(self, fit: UnitFit) -> bool:
        # A subclass says that it has no unit errors by leaving their variance out of its fit.
        return self.inner.has_errors(fit) and not np.isnan(fit.sigma2_e)

    def judged(self, fit: UnitFit) -> UnitFit:
        return self.inner.judged(fit) if self.has_errors(fit) else fit

    def law(self, fits: list[UnitFit]) -> Law:
        return self._law(fits) if self._own("predict_area") else self.inner.law(fits)

    def truth(self, fit: UnitFit, errors: Floats | None) -> Law:
        return self._law([fit]) if self._own(*_DRAW) else self.inner.truth(fit, errors)

    def draw_effects(
        self, fit: UnitFit, shape: tuple[int, int], rng: Generator, pool: Floats | None
    ) -> Drawn:
        if not self._own("simulate_effects"):
            return self.inner.draw_effects(fit, shape, rng, pool)
        return (
            np.array([self.model.simulate_effects(fit, shape[1], rng) for _ in range(shape[0])]),
        )

    def refit(self, values: Floats, fit: UnitFit, method: str) -> Law:
        if not self.abilities.loops:
            return self.inner.refit(values, fit, method)
        surveys = (self.inner.decode(one[self.survey.places]) for one in values)
        return self.law([self.model.estimate(one, method) for one in surveys]).rough()

    def direct(
        self, indicators: Indicators, rows: Ints, units: Cells, count: int
    ) -> DirectByDomain:
        if not self._own("evaluate"):
            return self.inner.direct(indicators, rows, units, count)
        plain = indicators, rows, units.domain, count, units.weight, units.columns
        return HookDirect(*plain, self._law([]), units)
