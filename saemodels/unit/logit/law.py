"""The predictive law of the logit model, and the engine that fits it."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from saemodels.indicators import Line
from saemodels.numerics.quadrature import gauss_rule
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.lazy import lazy
from saemodels.unit.engine import Abilities, Engine, OrderedSurvey
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.effects import Drawn, Effects
from saemodels.unit.kernels.law import Law
from saemodels.unit.logit import glmm
from saemodels.unit.logit.quadrature import AreaCells, odds

#: A cell's width, in log odds.
_CELL_WIDTH = 0.3
BINARY = Abilities(
    {
        "population_means": "a rate depends on each unit's covariates",
        "sums": "a rate depends on each unit's covariates",
        "prasad-rao": "it is for the linear model",
        "residual": "it has no unit errors to simulate",
        "ell": "its predict_area rests on each area's own sample",
    },
    simulates=False,
    loops=True,
)


@dataclass(frozen=True)
class Chances:
    """The `Marginals` of cells of ``count`` units, each of which succeeds with a ``chance``."""

    chance: Floats
    count: Floats | None

    def mean(self) -> Floats:
        return self.chance

    def shortfall(self, line: Line, power: int) -> Floats:
        raise NotImplementedError

    def take(self, cells: Ints) -> "Chances":
        return Chances(self.chance[cells], None)

    def draw(self, cell: Ints, offset: Floats, rng: np.random.Generator) -> Floats:
        assert self.count is not None
        trials = np.maximum(self.count, 1).astype(np.int64)[:, None]
        return rng.binomial(trials, self.chance) / trials


@dataclass(frozen=True)
class LogitLaw(Law):
    """``size`` is the column of trials.

    The real fit has ``posterior``, the nodes and weights of each area's effect, (2, areas, nodes).
    For replicates, normal ``effects`` with the same mean and variance are close enough.
    """

    params: Floats
    effects: Effects
    size: str | None = None
    posterior: Floats | None = None

    constants = ("posterior",)
    pooled = True

    @classmethod
    def of(cls, fits: list[UnitFit], size: str | None = None) -> "LogitLaw":
        rules = [
            np.array([fit.extra[f"posterior_{k}"] for k in ("effects", "weights")]) for fit in fits
        ]
        mean = np.array([(nodes * weights).sum(axis=1) for nodes, weights in rules])
        squares = np.array([(nodes**2 * weights).sum(axis=1) for nodes, weights in rules])
        sigma2_u = np.array([fit.sigma2_u for fit in fits])
        effects = Effects.given_survey(mean, np.maximum(squares - mean**2, 0), sigma2_u)
        law = cls(np.array([fit.params for fit in fits]), effects, size)
        if len(fits) > 1:
            return law
        points, weights = gauss_rule(rules[0].shape[2], normal=True)
        unsampled = np.array([[np.sqrt(sigma2_u[0]) * points], [weights]])
        return dataclasses.replace(law, posterior=np.concatenate([rules[0], unsampled], axis=1))

    def __len__(self) -> int:
        return len(self.effects.mean)

    def given(self, drawn: Drawn) -> "LogitLaw":
        return LogitLaw(self.params, self.effects.known(drawn), self.size)

    def positions(self, cells: Cells, origin: Floats) -> list[Floats]:
        own = self.params[0, : cells.exog.shape[1]]
        return [np.einsum("np,p->n", cells.exog, own) / _CELL_WIDTH]

    def linear(self, cells: Cells) -> Floats:
        """The fixed part, (cells, fits), without the coefficients of earlier responses."""
        return cells.exog @ self.params[:, : cells.exog.shape[1]].T

    def chances(self, linear: Floats, cells: Cells) -> Floats:
        """The probabilities at (..., cells, fits) of fixed parts, averaged over the effects."""
        runs, run = cells.runs()
        if self.posterior is not None and len(self) == 1:
            nodes, weights = self.posterior.take(runs.area, 1, mode="clip").transpose(0, 2, 1)[
                ..., None
            ]
        else:
            mean, variance = (values.T for values in self.effects.of_areas(runs.area))
            count = glmm.prediction_nodes(variance.max()) if variance.any() else 1
            points, weights = gauss_rule(count, normal=True)
            nodes, weights = (
                mean + np.sqrt(variance) * points[:, None, None],
                weights[:, None, None],
            )
        against, factors = odds(-linear), odds(nodes)
        shares = factors * weights
        found = sum(s[run] / (f[run] + against) for s, f in zip(shares, factors, strict=True))
        return np.minimum(found, 1)

    def marginals(self, cells: Cells) -> Chances:
        return Chances(self.chances(self.linear(cells), cells), cells.count)

    def draw(self, units: Cells, copies: int, rng: np.random.Generator) -> Floats:
        chance = self.marginals(units).chance.T[:, None]
        if self.size is None:
            return (rng.random(chance.shape) < chance).astype(float)
        trials = units.columns[self.size]
        return rng.binomial(trials.astype(np.int64), chance) / np.maximum(trials, 1)


class LogitEngine(Engine):
    """Values are each row's share of successes."""

    abilities = BINARY

    def __init__(self, survey: OrderedSurvey | None, size: str | None, nodes: int) -> None:
        super().__init__(survey)
        self.size, self.nodes = size, nodes

    @lazy
    def trials(self) -> Floats:
        units = self.survey.units
        return np.ones(len(units)) if self.size is None else units.columns[self.size]

    @lazy
    def cells(self) -> AreaCells:
        return AreaCells(self.survey.units.exog, self.survey.units.area, self.trials)

    def estimate(self, values: Floats) -> UnitFit:
        return glmm.fit_binomial(
            self.cells, np.round(values * self.trials), self.trials, self.nodes
        )

    def refit(self, values: Floats, fit: UnitFit, method: str) -> Law:
        return self.law(list(map(self.estimate, values)))

    def law(self, fits: list[UnitFit]) -> Law:
        return LogitLaw.of(fits, self.size)

    def draw_effects(
        self, fit: UnitFit, shape: tuple[int, int], rng: np.random.Generator, pool: Floats | None
    ) -> Drawn:
        return (np.array([glmm.draw_effects(fit, shape[1], rng) for _ in range(shape[0])]),)
