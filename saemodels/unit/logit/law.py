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
from saemodels.unit.logit.fits import clusters_of, estimates_of, unit_fit
from saemodels.unit.logit.kernels import effects as kernels
from saemodels.unit.logit.kernels.quadrature import odds
from saemodels.unit.logit.kernels.regression import (
    BinomialEstimates,
    BinomialFits,
    BinomialRegression,
    prediction_nodes,
)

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


def _moments(nodes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    mean = (nodes * weights).sum(axis=-1)
    return mean, ((nodes - mean[..., None]) ** 2 * weights).sum(axis=-1)


@dataclass(frozen=True)
class LogitLaw(Law):
    """``size`` is the column of trials. Only the real fit's law is ``precise``.

    With one level it has ``posterior``, the nodes and weights of each area's effect, as
    (2, areas, nodes). Elsewhere normal ``effects`` with the same moments are close enough.
    """

    params: Floats
    effects: Effects
    size: str | None = None
    posterior: Floats | None = None
    precise: bool = True

    constants = ("posterior",)
    pooled = True

    def __len__(self) -> int:
        return len(self.effects.mean)

    def rough(self) -> "LogitLaw":
        return dataclasses.replace(self, posterior=None, precise=False)

    def given(self, drawn: Drawn) -> "LogitLaw":
        """After the clusters' effects, ``drawn`` has their variance."""
        effects = self.effects.known(drawn)
        if len(drawn) > 2:
            effects = dataclasses.replace(effects, sigma2_v=drawn[2])
        return LogitLaw(self.params, effects, self.size, precise=False)

    def positions(self, cells: Cells, origin: Floats) -> list[Floats]:
        own = self.params[0, : cells.exog.shape[1]]
        return [np.einsum("np,p->n", cells.exog, own) / _CELL_WIDTH]

    def linear(self, cells: Cells) -> Floats:
        """The fixed part, (cells, fits), without the coefficients of earlier responses."""
        return cells.exog @ self.params[:, : cells.exog.shape[1]].T

    def _normal_rule(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        count = prediction_nodes(variance.max(), self.precise) if variance.any() else 1
        points, weights = (x[:, None, None] for x in gauss_rule(count, normal=True))
        return mean + np.sqrt(variance) * points, weights

    def chances(
        self, linear: Floats, cells: Cells, rng: np.random.Generator | None = None
    ) -> Floats:
        """The probabilities at (..., cells, fits) of fixed parts, averaged over the effects.

        With ``rng``, those that whole cells share are drawn instead.
        """
        runs, run = cells.runs()
        if rng is not None:
            nodes, weights = self._normal_rule(*self.effects.realized(runs, rng))
        elif self.posterior is not None:
            rules = self.posterior.take(runs.area, 1, mode="clip")
            nodes, weights = rules.transpose(0, 2, 1)[..., None]
        else:
            nodes, weights = self._normal_rule(*self.effects.moments(runs))
        return kernels.mean_chance(linear, nodes, weights, run)

    def marginals(self, cells: Cells) -> Chances:
        return Chances(self.chances(self.linear(cells), cells), cells.count)

    def realized(self, cells: Cells, rng: np.random.Generator) -> Chances:
        return Chances(self.chances(self.linear(cells), cells, rng), cells.count)

    def drawn_chances(
        self, linear: Floats, units: Cells, copies: int, rng: np.random.Generator
    ) -> Floats:
        """The probabilities at (fits, copies, units) of fixed parts, under drawn effects."""
        runs, run = units.runs()
        return 1 / (1 + odds(-linear) * odds(-self.effects.draw(runs, copies, rng)[0])[..., run])

    def draw(self, units: Cells, copies: int, rng: np.random.Generator) -> Floats:
        chance = self.drawn_chances(self.linear(units).T[:, None], units, copies, rng)
        shape = len(self), copies, len(units)
        if self.size is None:
            return (rng.random(shape) < chance).astype(float)
        trials = units.columns[self.size]
        return rng.binomial(trials.astype(np.int64), chance, shape) / np.maximum(trials, 1)


class LogitEngine(Engine):
    """Values are each row's share of successes. The clusters are those of the survey's units."""

    abilities = BINARY

    def __init__(
        self, survey: OrderedSurvey | None, size: str | None, nodes: int, weighted: bool = False
    ) -> None:
        super().__init__(survey)
        self.size, self.nodes, self.weighted = size, nodes, weighted

    @lazy
    def trials(self) -> Floats:
        units = self.survey.units
        return np.ones(len(units)) if self.size is None else units.columns[self.size]

    def regression_on(self, exog: Floats) -> BinomialRegression:
        """The survey's, with this design."""
        units = self.survey.units
        weights = units.weight / self.trials if self.weighted else None
        return BinomialRegression(exog, units.area, units.cluster, self.trials, weights, self.nodes)

    @lazy
    def regression(self) -> BinomialRegression:
        return self.regression_on(self.survey.units.exog)

    def successes(self, values: Floats) -> Floats:
        """As (surveys, rows)."""
        return np.atleast_2d(values if self.size is None else np.round(values * self.trials))

    def estimate(self, values: Floats) -> UnitFit:
        return unit_fit(self.regression, self.regression.fit(self.successes(values)))

    def _law(self, found: BinomialEstimates, mean: Floats, variance: Floats) -> LogitLaw:
        """``mean`` and ``variance`` are those of the areas' posteriors."""
        area, own, known = self._cluster_areas, found.linked_mean, found.linked_var
        if own.size:
            own = own - mean[:, area]
            known = kernels.known_shares(known, variance[:, area], found.sigma2_v[:, None])
        effects = Effects.given_survey(mean, variance, found.sigma2_u)
        return LogitLaw(found.params, effects.with_clusters(found.sigma2_v, own, known), self.size)

    @lazy
    def _cluster_areas(self) -> Ints:
        if self._survey is None or (cluster := self.survey.units.cluster) is None:
            return np.zeros(0, np.intp)
        return self.survey.units.area[np.unique(cluster, return_index=True)[1]]

    def refitted(self, values: Floats, fit: UnitFit, extra: Floats | None = None) -> LogitLaw:
        """As `refit`. ``extra`` has the columns of the design that differ between the surveys."""
        start = estimates_of([fit])
        return self.rough_law(self.regression.fit(self.successes(values), start, extra))

    def rough_law(self, found: BinomialFits) -> LogitLaw:
        """Of a block of the kernel's fits."""
        return self._law(found, *_moments(found.posterior_effects, found.posterior_weights)).rough()

    def refit(self, values: Floats, fit: UnitFit, method: str) -> Law:
        return self.refitted(values, fit)

    def logit_law(self, fits: list[UnitFit]) -> LogitLaw:
        """As `law`, for one response."""
        rules = [(x.extra["posterior_effects"], x.extra["posterior_weights"]) for x in fits]
        mean, variance = np.array([_moments(*rule) for rule in rules]).swapaxes(0, 1)
        law = self._law(estimates_of(fits), mean, variance)
        if len(fits) > 1 or fits[0].sigma2_v:
            return law
        points, weights = gauss_rule(rules[0][0].shape[1], normal=True)
        unsampled = np.array([[np.sqrt(fits[0].sigma2_u) * points], [weights]])
        return dataclasses.replace(law, posterior=np.concatenate([rules[0], unsampled], axis=1))

    def law(self, fits: list[UnitFit]) -> Law:
        return self.logit_law(fits)

    def draw_effects(
        self, fit: UnitFit, shape: tuple[int, int], rng: np.random.Generator, pool: Floats | None
    ) -> Drawn:
        errors, clusters = fit.extra["variance_error"], clusters_of(fit)
        areas = kernels.area_effects(fit.sigma2_u, errors, shape, len(fit.effects), rng)
        if not (count := len(clusters.modes)):
            return (areas,)
        errors = clusters.variance_error
        return areas, *kernels.cluster_effects(fit.sigma2_v, errors, (shape[0], count), rng)
