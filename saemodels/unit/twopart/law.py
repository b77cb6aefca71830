"""The predictive law of a value that is 0, or else an amount from a linear model."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from saemodels.indicators import Indicators, Known, Line
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.effects import Drawn
from saemodels.unit.kernels.law import Law, Marginals
from saemodels.unit.kernels.linear_law import LinearLaw
from saemodels.unit.kernels.representatives import even_errors, representatives
from saemodels.unit.logit.law import LogitLaw

_SLICES = 256


@dataclass(frozen=True)
class ZerosAndAmounts:
    """The `Marginals` of units that have one of the ``amounts`` with a ``chance``."""

    chance: Floats
    amounts: Marginals
    columns: Mapping[str, Floats]

    def mean(self) -> Floats:
        return self.chance * self.amounts.mean()

    def shortfall(self, line: Line, power: int) -> Floats:
        of_zero = Known(np.zeros((1, 1)), self.columns).shortfall(line, power)
        return of_zero + self.chance * (self.amounts.shortfall(line, power) - of_zero)

    def take(self, cells: Ints) -> "ZerosAndAmounts":
        columns = {name: values[cells] for name, values in self.columns.items()}
        return ZerosAndAmounts(self.chance[cells], self.amounts.take(cells), columns)

    def draw(self, cell: Ints, offset: Floats, rng: np.random.Generator) -> Floats:
        values = self.amounts.draw(cell, offset, rng)
        return np.where(rng.random(values.shape) < self.chance[cell], values, 0.0)


def even_slices(values: Floats, weights: Floats) -> Floats:
    """The means of equally heavy slices of each row's distribution, which follow it smoothly."""
    order = values.argsort(axis=1)
    values, shares = (np.take_along_axis(x, order, 1) for x in (values, weights))
    shares = shares / shares.sum(axis=1, keepdims=True)
    # The rows lie end to end, so that one interpolation of the running total serves them all.
    ends, totals = (np.append(0, x.cumsum()) for x in (shares, shares * values))
    edges = np.arange(len(values) * _SLICES + 1) / _SLICES
    return _SLICES * np.diff(np.interp(edges, ends, totals)).reshape(len(values), _SLICES)


@dataclass(frozen=True)
class TwoPartLaw(Law):
    """The parts are independent. The logit part reads the first ``width`` columns of the design."""

    amount: LinearLaw
    positive: LogitLaw
    width: int

    approximates = True

    def __len__(self) -> int:
        return len(self.amount)

    @property
    def quick(self) -> bool:
        return self.amount.quick and self.positive.quick

    def _narrow(self, cells: Cells) -> Cells:
        return dataclasses.replace(cells, exog=cells.exog[:, : self.width])

    def rough(self) -> "TwoPartLaw":
        return TwoPartLaw(self.amount.rough(), self.positive.rough(), self.width)

    def given(self, drawn: Drawn) -> "TwoPartLaw":
        """``drawn`` is as `joined_effects` makes it."""
        areas, rest = drawn[0], drawn[1:]
        split = len(rest) - 2 * (len(rest) > 2)
        amount, positive = (areas[..., 0], *rest[:split]), (areas[..., 1], *rest[split:])
        return TwoPartLaw(self.amount.given(amount), self.positive.given(positive), self.width)

    def positions(self, cells: Cells, origin: Floats) -> list[Floats]:
        own = self.positive.positions(self._narrow(cells), origin[: self.width])
        return [*self.amount.positions(cells, origin), *own]

    def marginals(self, cells: Cells) -> ZerosAndAmounts:
        chance = self.positive.marginals(self._narrow(cells)).chance
        return ZerosAndAmounts(chance, self.amount.marginals(cells), cells.upright)

    def realized(self, cells: Cells, rng: np.random.Generator) -> ZerosAndAmounts:
        chance = self.positive.realized(self._narrow(cells), rng).chance
        return ZerosAndAmounts(chance, self.amount.realized(cells, rng), cells.upright)

    def draw(self, units: Cells, copies: int, rng: np.random.Generator) -> Floats:
        positive = self.positive.draw(self._narrow(units), copies, rng)
        return np.where(positive > 0, self.amount.draw(units, copies, rng), 0.0)

    def approximated(self, units: Cells, indicators: Indicators, observed: Floats | None) -> Floats:
        """The indicators of evenly spread amounts, each weighted by its chance, and the zeros."""
        known, values, weights = np.zeros(len(units), bool), [], []
        if observed is not None and units.link is not None:
            known = units.link >= 0
            values.append(observed[:, units.link[known]])
            weights.append(np.tile(units.weight[known], (len(self), 1)))
        if units.weight[~known].any():
            at = self.amount.at
            points = representatives(units.take(~known), np.asarray(at.params.any(axis=0)))
            levels, scores = even_errors(len(points))
            effect, variance = at.effects.without_areas().moments(points)
            scaled = points.exog @ at.params.T + effect + np.sqrt(variance) * scores[:, None]
            scaled += np.sqrt(at.unit_variances(points)) * self.amount.errors.at(levels)
            chance = self.positive.marginals(self._narrow(points)).chance.T
            values += [self.amount.transform.inverse(scaled).T, np.zeros((len(self), 1))]
            weights += [chance * points.weight, (1 - chance) @ points.weight[:, None]]
        return indicators.evaluate(even_slices(np.hstack(values), np.hstack(weights)))


def joined_effects(amount: Drawn, positive: Drawn) -> Drawn:
    """Both parts' area effects side by side, and then what else each part drew.

    With clusters the logit part adds two arrays, and the linear one at least one.
    """
    return np.stack([amount[0], positive[0]], axis=-1), *amount[1:], *positive[1:]
