"""The predictive law of a model that is linear on some scale, put together from its parts."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from saemodels.indicators import Indicators, Line
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.lazy import lazy
from saemodels.transforms import BaseTransform, Identity, Log
from saemodels.unit.kernels.batched import Batched
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.effects import Drawn, Effects
from saemodels.unit.kernels.errors import ErrorMixture, look_up, normal_table
from saemodels.unit.kernels.grid import Grid
from saemodels.unit.kernels.law import Law
from saemodels.unit.kernels.moments import COMPONENT_NODES, FINE_NODES, ROUGH_NODES, NormalUnits
from saemodels.unit.kernels.representatives import even_errors, representatives

#: A cell's width, in standard deviations of the unit errors.
CELL_WIDTH = 0.6
# A cell keeps only the mean of its lines, so for them it spans this share of that width.
_LINE_WIDTH = 2 / 3
_LOG_VARIANCE_WIDTH = 0.4
_FEW_VALUES = 2**13
_QUANTILE_WIDTH = 0.05


@dataclass(frozen=True)
class UnitVariances(Batched):
    """Factors on sigma2_e: log-linear in the design, within ``limits``, and one for each area."""

    slopes: Floats
    limits: Floats | None
    scales: Floats | None

    def logs(self, cells: Cells) -> Floats:
        if self.limits is None:
            return np.zeros((1, 1))
        return np.clip(cells.exog @ self.slopes.T, *self.limits.T)

    def factors(self, cells: Cells) -> Floats:
        """As (cells, fits)."""
        own = 1.0 if self.scales is None else self.scales.take(cells.area, 1, mode="clip").T
        return np.exp(self.logs(cells)) * own


@dataclass(frozen=True)
class Location(Batched):
    """The fixed part, the effects and the variances: all of a fit but the shapes."""

    params: Floats
    effects: Effects
    sigma2_e: Floats
    variances: UnitVariances | None = None

    def unit_variances(self, cells: Cells) -> Floats:
        """The variance of each unit's error, to broadcast to (cells, fits)."""
        if self.variances is None:
            return self.sigma2_e[None]
        return self.sigma2_e * self.variances.factors(cells)


@dataclass(frozen=True)
class LinearLaw(Law):
    """A value is the inverse ``transform`` of a fixed part, effects and an error.

    ``table`` holds standardised errors to draw from. ``nodes`` serve integrals over the transform.
    """

    at: Location
    errors: ErrorMixture
    transform: BaseTransform
    table: Floats
    nodes: int = FINE_NODES

    constants = ("table",)
    approximates = True

    def __len__(self) -> int:
        return len(self.at.effects.mean)

    @property
    def quick(self) -> bool:
        return len(self.errors.shares) == 1

    @property
    def gridded(self) -> bool:
        closed_forms = self.quick and isinstance(self.transform, Identity | Log)
        return self.nodes == ROUGH_NODES and self.at.variances is None and not closed_forms

    def rough(self) -> "LinearLaw":
        return dataclasses.replace(self, errors=self.errors.rough(), nodes=ROUGH_NODES)

    def _with(self, effects: Effects, scales: Floats | None) -> "LinearLaw":
        variances = self.at.variances and dataclasses.replace(self.at.variances, scales=scales)
        at = dataclasses.replace(self.at, effects=effects, variances=variances)
        return dataclasses.replace(self, at=at)

    def given(self, drawn: Drawn) -> "LinearLaw":
        return self._with(self.at.effects.known(drawn), drawn[2] if len(drawn) > 2 else None)

    def unconditional(self) -> "LinearLaw":
        return self._with(self.at.effects.unconditional(), None)

    def positions(self, cells: Cells, origin: Floats) -> list[Floats]:
        at, width = self.at, CELL_WIDTH * np.sqrt(self.at.sigma2_e[0])
        with np.errstate(all="ignore"):
            lines = [self.transform.forward(line[:, None])[:, 0] for line in cells.columns.values()]
        centre, zero = np.einsum("np,p->n", cells.exog, at.params[0]), origin @ at.params[0]
        found = [(centre - zero) / width + 0.5]
        found += [(line - zero) / (_LINE_WIDTH * width) + 0.5 for line in lines]
        if at.variances is not None and at.variances.limits is not None:
            found.append(at.variances.logs(cells)[:, 0] / _LOG_VARIANCE_WIDTH + 0.5)
        return found

    def _units(self, cells: Cells, effect: Floats, variance: Floats) -> "MixedUnits":
        at, spread = self.at, np.zeros((1, 1))
        if cells.spread is not None and cells.scatter is not None:
            # A re-estimated transform changes the model's scale, and a cell's own part with it.
            own = np.outer(cells.spread, CELL_WIDTH**2 * at.sigma2_e)
            spread = np.maximum(cells.scatter.variances(at.params, cells.domain) + own, 0)
        centre = cells.exog @ at.params.T + effect
        return MixedUnits(self, centre, variance, spread, at.unit_variances(cells), cells.upright)

    def marginals(self, cells: Cells) -> "MixedUnits":
        return self._units(cells, *self.at.effects.moments(cells))

    def realized(self, cells: Cells, rng: np.random.Generator) -> "MixedUnits":
        return self._units(cells, *self.at.effects.realized(cells, rng))

    @lazy
    def _factors(self) -> Floats:
        return np.exp(np.sqrt(self.at.sigma2_e[0]) * self.table)

    def draw(self, units: Cells, copies: int, rng: np.random.Generator) -> Floats:
        (runs, run), shape = units.runs(), (len(self), copies, len(units))
        effects, variance = (
            self.at.effects.draw(runs, copies, rng)[0],
            self.at.unit_variances(units),
        )
        centre = (self.at.params @ units.exog.T)[:, None]
        if isinstance(self.transform, Log) and variance.size == 1 and np.prod(shape) > _FEW_VALUES:
            # Under a logarithm the parts multiply, so no value needs an exponential of its own.
            values = look_up(self._factors, shape, rng)
            values *= np.exp(centre)
            values *= np.exp(effects)[..., run]
            return values - self.transform.shift if np.any(self.transform.shift) else values
        values = look_up(self.table, shape, rng)
        values *= np.sqrt(variance).T[:, None]
        values += centre
        values += effects[..., run]
        return self.transform.inverse(values.T).T

    def approximated(self, units: Cells, indicators: Indicators, observed: Floats | None) -> Floats:
        """The indicators of one evenly spread population, with each area's effect at its mean."""
        at, known = self.at, np.zeros(len(units), bool)
        if observed is not None and units.link is not None:
            known = units.link >= 0
        values: Floats = np.empty((len(self), 0))
        weights: Floats = np.empty(0)
        if units.weight[~known].any():
            points = representatives(units.take(~known), np.asarray(at.params.any(axis=0)))
            levels, scores = even_errors(len(points))
            effect, variance = at.effects.without_areas().moments(points)
            scaled = points.exog @ at.params.T + effect
            scaled += np.sqrt(at.unit_variances(points)) * self.errors.at(levels)
            if variance.any():
                scaled += np.sqrt(variance) * scores[:, None]
            values, weights = np.ascontiguousarray(self.transform.inverse(scaled).T), points.weight
        if observed is not None and units.link is not None and known.any():
            values = np.hstack([values, observed[:, units.link[known]]])
            weights = np.append(weights, units.weight[known])
        shares = units.weight[~known] / units.weight.sum()
        width = _QUANTILE_WIDTH * shares.sum()
        if known.any():
            # Chance moves an observed unit's rank among the others by about this much.
            width = max(width, np.sqrt(0.75 * shares @ shares))
        return indicators.smoothed(values, weights, width)


@dataclass(frozen=True)
class MixedUnits:
    """The `Marginals` of a `LinearLaw`.

    ``shared`` is the variance of the effects, and ``spread`` that of a cell's regression values.
    """

    law: LinearLaw
    centre: Floats
    shared: Floats
    spread: Floats
    error_variance: Floats
    columns: Mapping[str, Floats]

    @lazy
    def _components(self) -> list[NormalUnits]:
        errors, sd, normal = (
            self.law.errors,
            np.sqrt(self.error_variance),
            self.shared + self.spread,
        )
        nodes = self.law.nodes if self.law.quick else min(self.law.nodes, COMPONENT_NODES)
        return [
            NormalUnits(
                self.centre + sd * mean if mean.any() else self.centre,
                normal + self.error_variance * variance,
                self.law.transform,
                self.columns,
                nodes,
            )
            for mean, variance in zip(errors.means.T, errors.variances.T, strict=True)
        ]

    def _mixed(self, moment: Callable[[NormalUnits], Floats]) -> Floats:
        if len(parts := self._components) == 1:
            return moment(parts[0])
        found = self.law.errors.shares[0] * moment(parts[0])
        for share, part in zip(self.law.errors.shares[1:], parts[1:], strict=True):
            found += share * moment(part)
        return found

    @lazy
    def _on_grid(self) -> tuple[Grid, NormalUnits] | None:
        """With every component at every node, one component after another."""
        law, errors = self.law, self.error_variance
        grid = Grid.of(self.centre, self.shared + self.spread, errors) if law.gridded else None
        if grid is None:
            return None
        centre = grid.centre + np.sqrt(errors) * law.errors.means.T[:, None]
        variance = grid.variance + errors * law.errors.variances.T[:, None]
        rows = (values.reshape(-1, values.shape[-1]) for values in (centre, variance))
        return grid, NormalUnits(next(rows), next(rows), law.transform, {}, law.nodes)

    def _quickly(self, moment: Callable[[NormalUnits], Floats]) -> Floats:
        if self._on_grid is None:
            return self._mixed(moment)
        (grid, nodes), shares = self._on_grid, self.law.errors.shares
        return grid.read(
            (shares @ moment(nodes).reshape(len(shares), -1)).reshape(grid.centre.shape)
        )

    @lazy
    def _over_lines(self) -> "dict[str, MixedUnits]":
        """Under a plain logarithm, values over each unit's own line, whose line is then 1."""
        transform = self.law.transform
        if not (self.law.gridded and isinstance(transform, Log)) or np.any(transform.shift):
            return {}
        return {
            name: dataclasses.replace(self, centre=self.centre - np.log(line))
            for name, line in self.columns.items()
            if (line > 0).all()
        }

    def mean(self) -> Floats:
        return self._quickly(NormalUnits.mean)

    def shortfall(self, line: Line, power: int) -> Floats:
        if not isinstance(line, str):
            return self._quickly(lambda units: units.shortfall(line, power))
        if line in self._over_lines:
            return self._over_lines[line].shortfall(1.0, power)
        return self._mixed(lambda units: units.shortfall(line, power))

    def take(self, cells: Ints) -> "MixedUnits":
        arrays = self.centre, self.shared, self.spread, self.error_variance
        centre, shared, spread, errors = (x.take(cells, 0) if len(x) > 1 else x for x in arrays)
        columns = {name: values[cells] for name, values in self.columns.items()}
        return MixedUnits(self.law, centre, shared, spread, errors, columns)

    def draw(self, cell: Ints, offset: Floats, rng: np.random.Generator) -> Floats:
        def deviations(variance: Floats) -> Floats:
            return np.sqrt(variance).take(cell, 0) if len(variance) > 1 else np.sqrt(variance)

        shape = len(cell), self.centre.shape[1]
        values = look_up(self.law.table, shape, rng)
        values *= deviations(self.error_variance)
        values += self.centre.take(cell, 0)
        values += deviations(self.spread) * offset[:, None]
        if self.shared.any():
            values += deviations(self.shared) * look_up(normal_table(), shape, rng)
        return self.law.transform.inverse(values)
