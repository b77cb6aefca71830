"""The joint law of the predicted deprivations. A unit's value is the number of its pattern."""

from collections.abc import Callable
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
from saemodels.unit.logit import glmm
from saemodels.unit.logit.law import LogitEngine, LogitLaw
from saemodels.unit.logit.quadrature import AreaCells
from saemodels.unit.multidimensional.counting import patterns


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

    def __len__(self) -> int:
        return len(self.parts[0])

    @property
    def breadth(self) -> int:
        return 2 ** len(self.parts)

    def given(self, drawn: Drawn) -> "PatternLaw":
        return PatternLaw(
            tuple(part.given(tuple(x[..., k] for x in drawn)) for k, part in enumerate(self.parts))
        )

    def positions(self, cells: Cells, origin: Floats) -> list[Floats]:
        return [
            *(x for part in self.parts for x in part.positions(cells, origin)),
            *cells.columns.values(),
        ]

    def marginals(self, cells: Cells) -> Patterns:
        joint = np.ones((1, len(cells), len(self)))
        for part in self.parts:
            earlier = part.params[:, cells.exog.shape[1] :].T
            linear = part.linear(cells) + (patterns(len(earlier)) @ earlier)[:, None]
            deprived = joint * part.chances(linear, cells)
            joint = np.concatenate([joint - deprived, deprived])
        return Patterns(joint, cells.upright)

    def draw(self, units: Cells, copies: int, rng: np.random.Generator) -> Floats:
        drawn = np.zeros((len(units), len(self)), dtype=np.intp)
        for position, part in enumerate(self.parts):
            linear, earlier = part.linear(units), part.params[0, units.exog.shape[1] :]
            if len(earlier):
                linear = linear + (patterns(position) @ earlier)[drawn]
            drawn += (rng.random(drawn.shape) < part.chances(linear, units)) << position
        return drawn.T[:, None].astype(float)


class PatternEngine(LogitEngine):
    """With ``chained``, each deprivation is a covariate of those after it."""

    def __init__(
        self, survey: OrderedSurvey | None, nodes: int, names: list[str], chained: bool
    ) -> None:
        super().__init__(survey, None, nodes)
        self.names, self.chained = names, chained

    def encode(self, values: Floats) -> Floats:
        return values @ 2.0 ** np.arange(len(self.names))

    def decode(self, values: Floats) -> Floats:
        return patterns(len(self.names))[values.astype(np.intp)]

    def estimate(self, values: Floats) -> UnitFit:
        deprived, units, parts = self.decode(values), self.survey.units, []
        for position, own in enumerate(deprived.T):
            cells = self.cells
            if self.chained and position:
                exog = np.column_stack([units.exog, deprived[:, :position]])
                cells = AreaCells(exog, units.area, self.trials)
            parts.append(glmm.fit_binomial(cells, own, self.trials, self.nodes))
        return UnitFit(
            params=np.concatenate([part.params for part in parts]),
            cov_params=block_diag(*(part.cov_params for part in parts)),
            sigma2_u=pd.Series([part.sigma2_u for part in parts], self.names, name="sigma2_u"),
            effects=np.column_stack([part.effects for part in parts]),
            effect_var=np.column_stack([part.effect_var for part in parts]),
            llf=sum(part.llf for part in parts),
            converged=all(part.converged for part in parts),
            extra={"parts": parts},
        )

    def law(self, fits: list[UnitFit]) -> Law:
        parts = zip(*(fit.extra["parts"] for fit in fits), strict=True)
        return PatternLaw(tuple(LogitLaw.of(list(own)) for own in parts))

    def draw_effects(
        self, fit: UnitFit, shape: tuple[int, int], rng: np.random.Generator, pool: Floats | None
    ) -> Drawn:
        draw = super().draw_effects
        parts = [draw(part, shape, rng, None) for part in fit.extra["parts"]]
        return tuple(np.stack(level, axis=-1) for level in zip(*parts, strict=True))
