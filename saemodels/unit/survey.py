"""The survey's side of the work: fits, and the first phase of the bootstrap."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.lazy import lazy
from saemodels.tools.workers import Run
from saemodels.transforms import BaseTransform, best_parameters, is_free
from saemodels.unit.fit import Fits, UnitFit, Units
from saemodels.unit.kernels.regression import Regression
from saemodels.unit.noise import draw, normal_table

if TYPE_CHECKING:
    from saemodels.unit.model import NestedErrorEBP

FIT_HOOKS = ("estimate_variance", "estimate")
DRAW_HOOKS = ("simulate", "evaluate")
_STREAM = 0
_BLOCK_VALUES = 2**20
_MOST_IN_BLOCK = 100


class Survey:
    """A survey's design, with its rows in an order that does not depend on the order given."""

    def __init__(self, endog: Floats, units: Units, weighted: bool, transform: BaseTransform):
        self.transform, self.least = transform, endog.min()
        self.order: Ints = np.lexsort((endog, units.area))
        ordered = endog[self.order]
        if (ordered[1:] == ordered[:-1]).any():
            mixed = np.einsum("np,p->n", units.exog, np.sqrt(np.arange(2, units.exog.shape[1] + 2)))
            keys = (*units.columns.values(), units.weights, mixed, endog, units.area)
            self.order = np.lexsort(keys)
        self.places = np.empty_like(self.order)
        self.places[self.order] = np.arange(len(endog))
        self.exog, self.counts = units.exog[self.order], np.bincount(units.area)
        weights = units.weights[self.order] if weighted else None
        self.regression = Regression(self.exog, self.counts, weights)

    def scale(self, values: Floats) -> tuple[Floats, Floats]:
        """Sorted rows on the model's scale, and the transform's parameters."""
        transform: Any = self.transform
        if not is_free(transform):
            parameter = np.full(len(values), getattr(transform, "parameter", np.nan))
            return transform.forward(values), parameter
        # A simulated Box-Cox value can lie on the edge of the domain.
        values = np.where(transform.outside(values), self.least, values)
        regression = self.regression
        parameter = best_parameters(
            transform, values, regression.restricted_maximum, regression.has_level
        )
        return transform.at(parameter[:, None]).forward(values), parameter

    def fits(self, endog: Floats, parameter: Floats, variances: Any) -> Fits:
        """Fit sorted rows on the model's scale. ``variances`` is a method, or their two arrays."""
        regression = self.regression
        responses = regression.responses(endog)
        if isinstance(variances, str):
            variances = regression.variances(responses, variances == "reml")
        sigma2_u, sigma2_e = variances
        ratio = sigma2_u / sigma2_e
        params, effects = regression.coefficients(endog, responses, ratio)
        effect_var = sigma2_u[:, None] * (1 - regression.gamma(ratio))
        return Fits(params, sigma2_u, sigma2_e, effects, effect_var, parameter, self.transform)

    def floored(self, fit: UnitFit) -> UnitFit:
        """The fit that errors are judged under: sigma2_u is at least its standard error at 0."""
        if np.isnan(fit.sigma2_e):
            return fit
        least = self.regression.least_ratio * fit.sigma2_e
        return dataclasses.replace(fit, sigma2_u=least) if fit.sigma2_u < least else fit


@dataclass(frozen=True)
class Replicates:
    """Simulated surveys and their fits. ``values`` are those of the survey rows asked for."""

    fits: Fits | None
    singles: list[UnitFit]
    effects: Floats
    values: Floats | None
    direct: Floats | None


@dataclass(frozen=True)
class Bootstrap:
    """Simulates and refits surveys. The tables are standardised effects and errors to resample.

    ``direct`` turns a block of surveys into direct estimates, and ``rows`` lists the survey rows
    whose values are wanted. With ``singles``, each fit is also kept as the hooks take it.
    """

    model: "NestedErrorEBP"
    fit: UnitFit
    method: str
    run: Run
    area_count: int
    tables: tuple[Floats, Floats] | None
    direct: Callable[[Floats], Floats] | None
    rows: Ints
    singles: bool

    def blocks(self) -> Iterator[Replicates]:
        width = self.model.exog.shape[1]
        values = max(self.model.nobs, width * max(width, len(self.model.areas)) // 4)
        looped = self.singles or self.model._changed(*FIT_HOOKS)
        size = int(np.clip(_BLOCK_VALUES // values, 1, _MOST_IN_BLOCK))
        prefer = "processes" if looped else "threads"
        return self.run.map(self.block, self.run.blocks(size), "refits", prefer)

    def _effects(self, count: int, rng: np.random.Generator) -> Floats:
        fit, model, shape = self.fit, self.model, (count, self.area_count)
        if model._changed("simulate_effects"):
            return np.array([model.simulate_effects(fit, shape[1], rng) for _ in range(count)])
        if self.tables is None:
            return np.sqrt(fit.sigma2_u) * rng.standard_normal(shape)
        return np.sqrt(fit.sigma2_u) * draw(self.tables[0], shape, rng)

    @lazy
    def _centre(self) -> Floats:
        return self.model._survey.exog @ self.fit.params

    def _scaled(self, effects: Floats, rng: np.random.Generator) -> Floats:
        """Surveys on the model's scale, in the sorted order."""
        survey, table = self.model._survey, self.tables[1] if self.tables else normal_table()
        scaled = draw(table, (len(effects), self.model.nobs), rng)
        scaled *= np.sqrt(self.fit.sigma2_e)
        scaled += self._centre
        scaled += effects[:, : len(survey.counts)].repeat(survey.counts, axis=1)
        return scaled

    def block(self, task: tuple[int, int]) -> Replicates:
        model, fit, survey = self.model, self.fit, self.model._survey
        rng = self.run.stream(_STREAM, task[0])
        effects, values, scaled = self._effects(task[1], rng), None, None
        looped = self.singles or model._changed(*FIT_HOOKS, "simulate")
        free = is_free(model.transform)
        if model._changed("simulate"):
            units = model._units._take(survey.order)
            values = np.array([model.simulate(fit, units, u[units.area], rng) for u in effects])
            values = values[:, survey.places]
        else:
            scaled = self._scaled(effects, rng)
            if looped or free or self.direct or len(self.rows):
                values = fit.transform.inverse(scaled)[:, survey.places]
        singles = []
        if looped and values is not None:
            singles = [model.estimate(one.copy(), self.method) for one in values]
            fits = None if model._changed("predict_area") else Fits.stack(singles)
        elif free and values is not None:
            fits = survey.fits(*survey.scale(values[:, survey.order]), self.method)
        else:
            assert scaled is not None
            parameter = np.full(len(scaled), getattr(fit.transform, "parameter", np.nan))
            fits = survey.fits(scaled, parameter, self.method)
        return Replicates(
            fits,
            singles if self.singles else [],
            effects,
            None
            if values is None or not len(self.rows)
            else model._with_beside(values)[:, self.rows],
            None if values is None or self.direct is None else self.direct(values),
        )
