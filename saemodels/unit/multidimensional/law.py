"""The joint law of the predicted deprivations. A unit's value is the number of its pattern."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from saemodels.indicators import Line
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.engine import OrderedSurvey
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.effects import Drawn
from saemodels.unit.kernels.law import Law
from saemodels.unit.logit.fits import unit_fit
from saemodels.unit.logit.kernels.regression import BinomialRegression
from saemodels.unit.logit.law import LogitEngine, LogitLaw
from saemodels.unit.multidimensional.counting import Independent, patterns


@dataclass(frozen=True)
class Patterns:
    """The `Marginals` of cells. ``joint`` is (`patterns`, cells, fits) of probabilities."""

    joint: Floats
    columns: dict[str, Floats]

    def mean(self) -> Floats:
        raise NotImplementedError

    def shortfall(self, line: Line, power: int) -> Floats:
        raise NotImplementedError

    def expect(self, function: Callable[[Floats], Floats]) -> Floats:
        return (function(np.arange(len(self.joint), dtype=float)[:, None, None]) * self.joint).sum(
            axis=0
        )

    def take(self, cells: Ints) -> "Patterns":
        return Patterns(self.joint[:, cells], {k: v[cells] for k, v in self.columns.items()})

    def draw(self, cell: Ints, offset: Floats, rng: np.random.Generator) -> Floats:
        below = np.cumsum(self.joint[:-1], axis=0)[:, cell]
        return (rng.random(below.shape[1:]) > below).sum(axis=0, dtype=float)


@dataclass(frozen=True)
class PatternLaw(Law):
    """One logit law for each deprivation. Their effects' posteriors are independent."""

    parts: tuple[LogitLaw, ...]
    chained: bool

    def __len__(self) -> int:
        return len(self.parts[0])

    @property
    def breadth(self) -> int:
        # Independent deprivations are taken one at a time.
        return 2 ** len(self.parts) if self.chained else 2

    def rough(self) -> "PatternLaw":
        return PatternLaw(tuple(part.rough() for part in self.parts), self.chained)

    def given(self, drawn: Drawn) -> "PatternLaw":
        parts = (part.given(tuple(x[..., k] for x in drawn)) for k, part in enumerate(self.parts))
        return PatternLaw(tuple(parts), self.chained)

    def positions(self, cells: Cells, origin: Floats) -> list[Floats]:
        return [
            *(x for part in self.parts for x in part.positions(cells, origin)),
            *cells.columns.values(),
        ]

    def _of_cells(self, cells: Cells, rng: np.random.Generator | None) -> Patterns | Independent:
        if not self.chained:
            chances = [part.chances(part.linear(cells), cells, rng) for part in self.parts]
            return Independent(chances, cells.upright)
        joint = np.ones((1, len(cells), len(self)))
        for part in self.parts:
            earlier = part.params[:, cells.exog.shape[1] :].T
            linear = part.linear(cells) + (patterns(len(earlier)) @ earlier)[:, None]
            deprived = joint * part.chances(linear, cells, rng)
            joint = np.concatenate([joint - deprived, deprived])
        return Patterns(joint, cells.upright)

    def marginals(self, cells: Cells) -> Patterns | Independent:
        return self._of_cells(cells, None)

    def realized(self, cells: Cells, rng: np.random.Generator) -> Patterns | Independent:
        return self._of_cells(cells, rng)

    def draw(self, units: Cells, copies: int, rng: np.random.Generator) -> Floats:
        drawn = np.zeros((len(self), copies, len(units)), dtype=np.int64)
        for position, part in enumerate(self.parts):
            linear = part.linear(units).T[:, None]
            for earlier, slope in enumerate(part.params[:, units.exog.shape[1] :].T):
                linear = linear + slope[:, None, None] * (drawn >> earlier & 1)
            chance = part.drawn_chances(linear, units, copies, rng)
            drawn += (rng.random(drawn.shape) < chance).astype(np.int64) << position
        return drawn.astype(float)


class PatternEngine(LogitEngine):
    """With ``chained``, each deprivation is a covariate of those after it."""

    def __init__(
        self,
        survey: OrderedSurvey | None,
        nodes: int,
        weighted: bool,
        names: list[str],
        chained: bool,
    ) -> None:
        super().__init__(survey, None, nodes, weighted)
        self.names, self.chained = names, chained

    def encode(self, values: Floats) -> Floats:
        return values @ 2.0 ** np.arange(len(self.names))

    def decode(self, values: Floats) -> Floats:
        return (values.astype(np.int64)[..., None] >> np.arange(len(self.names)) & 1).astype(float)

    def regressions(self, values: Floats) -> Iterator[tuple[BinomialRegression, Floats]]:
        """Each deprivation's regression in one survey, with its successes (1, rows)."""
        deprived, exog = self.decode(values), self.survey.units.exog
        for position, own in enumerate(deprived.T):
            if self.chained and position:
                yield self.regression_on(np.hstack([exog, deprived[:, :position]])), own[None]
            else:
                yield self.regression, own[None]

    def estimate(self, values: Floats) -> UnitFit:
        return self.joined([unit_fit(one, one.fit(own)) for one, own in self.regressions(values)])

    def joined(self, parts: list[UnitFit]) -> UnitFit:
        """The fit of all deprivations, from that of each."""
        sigma2_u, sigma2_v = (
            pd.Series([getattr(part, name) for part in parts], self.names, name=name)
            for name in ("sigma2_u", "sigma2_v")
        )
        return UnitFit(
            params=np.concatenate([part.params for part in parts]),
            cov_params=block_diag(*(part.cov_params for part in parts)),
            sigma2_u=sigma2_u,
            sigma2_v=0.0 if self.survey.units.cluster is None else sigma2_v,
            effects=np.column_stack([part.effects for part in parts]),
            effect_var=np.column_stack([part.effect_var for part in parts]),
            llf=sum(part.llf for part in parts),
            converged=all(part.converged for part in parts),
            extra={"parts": parts},
        )

    def refit(self, values: Floats, fit: UnitFit, method: str) -> Law:
        numbers, parts = values.astype(np.int64), []
        for position, part in enumerate(fit.extra["parts"]):
            extra = self.decode(values)[..., :position] if self.chained and position else None
            parts.append(self.refitted((numbers >> position & 1).astype(float), part, extra))
        return PatternLaw(tuple(parts), self.chained)

    def law(self, fits: list[UnitFit]) -> Law:
        parts = zip(*(fit.extra["parts"] for fit in fits), strict=True)
        return PatternLaw(tuple(self.logit_law(list(own)) for own in parts), self.chained)

    def draw_effects(
        self, fit: UnitFit, shape: tuple[int, int], rng: np.random.Generator, pool: Floats | None
    ) -> Drawn:
        draw = super().draw_effects
        parts = [draw(part, shape, rng, pool) for part in fit.extra["parts"]]
        return tuple(np.stack(level, axis=-1) for level in zip(*parts, strict=True))
