"""The predictive law of a model that is linear on some scale, put together from its parts."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from saemodels.indicators import Line
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.lazy import lazy
from saemodels.transforms import BaseTransform, Log
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.effects import Effects
from saemodels.unit.kernels.errors import ErrorMixture, look_up, normal_table
from saemodels.unit.kernels.law import Law
from saemodels.unit.kernels.moments import NormalUnits

#: A cell's width, in standard deviations of the unit errors.
CELL_WIDTH = 0.6


@dataclass(frozen=True)
class LinearLaw(Law):
    """A value is the inverse ``transform`` of a fixed part, ``effects`` and an error.

    ``table`` holds standardised errors to draw from.
    """

    params: Floats
    effects: Effects
    sigma2_e: Floats
    errors: ErrorMixture
    transform: BaseTransform
    table: Floats

    constants = ("table",)

    def __len__(self) -> int:
        return len(self.effects.mean)

    @property
    def quick(self) -> bool:
        return len(self.errors.shares) == 1

    def unit_variances(self, cells: Cells) -> Floats:
        """The variance of each unit's error, to broadcast to (cells, fits)."""
        return self.sigma2_e[None]

    def positions(self, cells: Cells, origin: Floats) -> list[Floats]:
        width = CELL_WIDTH * np.sqrt(self.sigma2_e[0])
        with np.errstate(all="ignore"):
            lines = [self.transform.forward(line[:, None])[:, 0] for line in cells.columns.values()]
        centre, zero = np.einsum("np,p->n", cells.exog, self.params[0]), origin @ self.params[0]
        return [(x - zero) / width + 0.5 for x in (centre, *lines)]

    def marginals(self, cells: Cells) -> "MixedUnits":
        effect, variance = self.effects.moments(cells)
        spread = np.zeros((1, 1))
        if cells.spread is not None and cells.scatter is not None:
            # A re-estimated transform changes the model's scale, and a cell's own part with it.
            own = np.outer(cells.spread, CELL_WIDTH**2 * self.sigma2_e)
            spread = np.maximum(cells.scatter.variances(self.params, cells.domain) + own, 0)
        centre = cells.exog @ self.params.T + effect
        return MixedUnits(self, centre, variance, spread, self.unit_variances(cells), cells.upright)

    def given(self, effects: Floats) -> "LinearLaw":
        return dataclasses.replace(self, effects=Effects.known(effects))

    def unconditional(self) -> "LinearLaw":
        return dataclasses.replace(self, effects=self.effects.unconditional())

    @lazy
    def _factors(self) -> Floats:
        return np.exp(np.sqrt(self.sigma2_e[0]) * self.table)

    def draw(self, units: Cells, copies: int, rng: np.random.Generator) -> Floats:
        (runs, run), shape = units.runs(), (len(self), copies, len(units))
        effects, variance = self.effects.draw(runs, copies, rng), self.unit_variances(units)
        centre = (self.params @ units.exog.T)[:, None]
        if isinstance(self.transform, Log) and variance.size == 1:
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
        return [
            NormalUnits(
                self.centre + sd * mean if mean.any() else self.centre,
                normal + self.error_variance * variance,
                self.law.transform,
                self.columns,
            )
            for mean, variance in zip(errors.means.T, errors.variances.T, strict=True)
        ]

    def _mixed(self, moment: Callable[[NormalUnits], Floats]) -> Floats:
        found = list(map(moment, self._components))
        return found[0] if len(found) == 1 else np.tensordot(self.law.errors.shares, found, 1)

    def mean(self) -> Floats:
        return self._mixed(NormalUnits.mean)

    def shortfall(self, line: Line, power: int) -> Floats:
        return self._mixed(lambda units: units.shortfall(line, power))

    def take(self, cells: Ints) -> "MixedUnits":
        arrays = self.centre, self.shared, self.spread, self.error_variance
        centre, shared, spread, errors = (x[cells] if len(x) > 1 else x for x in arrays)
        columns = {name: values[cells] for name, values in self.columns.items()}
        return MixedUnits(self.law, centre, shared, spread, errors, columns)

    def draw(self, cell: Ints, offset: Floats, rng: np.random.Generator) -> Floats:
        units, shape = self.take(cell), (len(cell), self.centre.shape[1])
        values = look_up(self.law.table, shape, rng)
        values *= np.sqrt(units.error_variance)
        values += units.centre
        values += np.sqrt(units.spread) * offset[:, None]
        if self.shared.any():
            values += np.sqrt(units.shared) * look_up(normal_table(), shape, rng)
        return self.law.transform.inverse(values)
