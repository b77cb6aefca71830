"""What a kind of unit-level model supplies: its fits as predictive laws, and its bootstrap."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from saemodels.indicators import Indicators
from saemodels.survey.beside_model import DirectByDomain
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.workers import Outcome, Run
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.batched import Batched
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.effects import Drawn
from saemodels.unit.kernels.law import Law

_STREAM = 0
_BLOCK_VALUES = 2**20
_MOST_IN_BLOCK = 100


class OrderedSurvey:
    """A survey's rows in an order that does not depend on the order given. Engines work in it."""

    def __init__(self, endog: Floats, units: Cells) -> None:
        group = units.area if units.cluster is None else units.cluster
        self.order: Ints = np.argsort(endog)
        # Short integers are sorted by radix, several times faster than by `np.lexsort`.
        short = group.astype(np.min_scalar_type(group.max(initial=0)))
        self.order = self.order[np.argsort(short[self.order], kind="stable")]
        ordered = endog[self.order]
        if (ordered[1:] == ordered[:-1]).any():
            mixed = np.einsum("np,p->n", units.exog, np.sqrt(np.arange(2, units.exog.shape[1] + 2)))
            keys = (*units.columns.values(), units.weight, mixed, endog, group)
            self.order = np.lexsort(keys)
        self.places = np.empty_like(self.order)
        self.places[self.order] = np.arange(len(endog))
        self.units, self.counts = units.take(self.order), np.bincount(units.area)


@dataclass(frozen=True)
class Abilities:
    """What a model can do. ``refusals`` has the reason against each option that it cannot take.

    The options are "population_means", "prasad-rao", "ell", "residual", "misfit", and "sums" for a
    mean from the population's sums alone.
    """

    refusals: Mapping[str, str] = field(default_factory=dict)
    #: Whether a prediction simulates whatever the indicators; None if that depends on them.
    simulates: bool | None = None
    #: Whether replicates are refitted one by one, which suits processes better than threads.
    loops: bool = False


class Engine:
    """The algebra of one model. ``survey`` is None if the model was saved without its data."""

    abilities = Abilities()

    def __init__(self, survey: OrderedSurvey | None) -> None:
        self._survey = survey

    @property
    def survey(self) -> OrderedSurvey:
        if self._survey is None:
            raise ValueError("This needs the survey, which was left out by remove_data=True.")
        return self._survey

    def encode(self, values: Floats) -> Floats:
        """From the values that the hooks take to those of the laws."""
        return values

    def decode(self, values: Floats) -> Floats:
        return values

    def has_errors(self, fit: UnitFit) -> bool:
        """Whether the model is a regression with unit errors on some scale."""
        return False

    def judged(self, fit: UnitFit) -> UnitFit:
        """The fit under which the errors of prediction are simulated or computed."""
        return fit

    def law(self, fits: list[UnitFit]) -> Law:
        """The predictive law of the real fit, or of several."""
        raise NotImplementedError

    def truth(self, fit: UnitFit, errors: Floats | None) -> Law:
        """The law to give true effects to. ``errors`` are residuals to resample."""
        return self.law([fit])

    def draw_effects(
        self, fit: UnitFit, shape: tuple[int, int], rng: np.random.Generator, pool: Floats | None
    ) -> Drawn:
        """True effects for (replicates, areas). ``pool`` has standardised ones to resample."""
        raise NotImplementedError

    def refit(self, values: Floats, fit: UnitFit, method: str) -> Law:
        """The laws of a block of surveys that were simulated from ``fit``."""
        raise NotImplementedError

    def direct(
        self, indicators: Indicators, rows: Ints, units: Cells, count: int
    ) -> DirectByDomain:
        """The direct estimator for these rows of the ordered survey, in ``count`` domains."""
        plain = indicators, rows, units.domain, count, units.weight, units.columns
        return DirectByDomain(*plain, clusters=units.cluster)


@dataclass(frozen=True)
class Refits(Batched):
    """A block of simulated surveys: their laws, true effects, and what is asked of their values."""

    law: Law
    effects: Drawn
    values: Floats | None
    direct: Floats | None


@dataclass(frozen=True)
class Resampling:
    """Simulates and refits surveys. ``rows`` are the ordered rows whose values are wanted."""

    engine: Engine
    fit: UnitFit
    method: str
    truth: Law
    pool: Floats | None
    area_count: int
    rows: Ints
    direct: Callable[[Floats], Floats] | None
    run: Run

    def blocks(self) -> Iterator[Refits]:
        return self.map(self.block)

    def map(self, work: Callable[[tuple[int, int]], Outcome]) -> Iterator[Outcome]:
        """Share out the blocks, as (number, replicates)."""
        survey = self.engine.survey
        nobs, width = survey.units.exog.shape
        values = max(nobs, width * max(width, len(survey.counts)) // 4)
        size = int(np.clip(_BLOCK_VALUES // values, 1, _MOST_IN_BLOCK))
        prefer = "processes" if self.engine.abilities.loops else "threads"
        return self.run.map(work, self.run.blocks(size), "refits", prefer)

    def block(self, task: tuple[int, int]) -> Refits:
        engine, rng = self.engine, self.run.stream(_STREAM, task[0])
        effects = engine.draw_effects(self.fit, (task[1], self.area_count), rng, self.pool)
        values = self.truth.given(effects).draw(engine.survey.units, 1, rng)[:, 0]
        return Refits(
            engine.refit(values, self.fit, self.method),
            effects,
            values[:, self.rows] if len(self.rows) else None,
            None if self.direct is None else self.direct(values),
        )
