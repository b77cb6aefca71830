"""The predictive law: all that the pass over a census knows of a model."""

from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from saemodels.indicators import Indicators, Moments
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.kernels.batched import Batched
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.effects import Drawn

#: Values simulated at a time, so that they stay in the cache.
BLOCK = 2**18


class Marginals(Moments, Protocol):
    """The distribution of each cell's units, as (cells, replicates)."""

    def take(self, cells: Ints) -> Self:
        """That of some of the cells."""

    def draw(self, cell: Ints, offset: Floats, rng: np.random.Generator) -> Floats:
        """Values of units, which stand ``offset`` standard deviations from their cell's centre."""


@dataclass(frozen=True)
class Law(Batched):
    """The distribution of a population's values under each of a block of fits.

    It is given the survey, or in a replicate's true population given the effects. Indicators that
    are means over units need `marginals` and `realized` alone, and the others `draw`.
    """

    #: Whether one draw gives the mean of all units of a cell.
    pooled: ClassVar[bool] = False
    approximates: ClassVar[bool] = False

    @property
    def breadth(self) -> int:
        """How many values `marginals` holds for each cell and fit."""
        return 1

    @property
    def by_cell(self) -> bool:
        """Whether the law gives means over units from cells, and needs no census rows for them."""
        return True

    @property
    def quick(self) -> bool:
        """Whether `marginals` costs so little that the real data are predicted unit by unit."""
        return True

    @property
    def gridded(self) -> bool:
        """Whether `marginals` reads from a grid, whose cost is best shared by many cells."""
        return False

    def __len__(self) -> int:
        raise NotImplementedError

    def positions(self, cells: Cells, origin: Floats) -> list[Floats]:
        """Coordinates such that units less than 1 apart in each are alike, under the first fit.

        The first is the regression value, in which a cell's `spread` is measured. ``origin`` is a
        typical row of the design, to measure from where the response's units would move the cells.
        """
        raise NotImplementedError

    def marginals(self, cells: Cells) -> Marginals:
        """With the effects integrated out."""
        raise NotImplementedError

    def realized(self, cells: Cells, rng: np.random.Generator) -> Marginals:
        """Given one draw, for each fit, of the effects that whole cells share."""
        return self.marginals(cells)

    def rough(self) -> "Law":
        """The law to the precision that replicates have."""
        return self

    def given(self, drawn: Drawn) -> "Law":
        """One fit's law for each row of true effects."""
        raise NotImplementedError

    def draw(self, units: Cells, copies: int, rng: np.random.Generator) -> Floats:
        """Populations of one domain, (fits, copies, units). Adjacent ones have opposite effects."""
        raise NotImplementedError

    def unconditional(self) -> "Law":
        """The law that makes no use of any area's own sample."""
        raise NotImplementedError

    def simulated(
        self,
        units: Cells,
        indicators: Indicators,
        observed: Floats | None,
        copies: int,
        rng: np.random.Generator,
    ) -> Floats:
        """One domain's indicators, (fits, copies, names). ``observed`` is (fits, survey rows)."""
        found = np.empty((len(self), copies, len(indicators.names)))
        together = max(2, BLOCK // len(units) // 2 * 2)
        step = max(1, BLOCK // (len(units) * copies))
        known = np.flatnonzero(units.link >= 0) if units.link is not None else None
        for start in range(0, len(self), step):
            block = slice(start, start + step)
            law = self[block] if step < len(self) else self
            for first in range(0, copies, together):
                values = law.draw(units, min(together, copies - first), rng)
                if observed is not None and units.link is not None:
                    values[..., known] = observed[block, None, units.link[known]]
                own = indicators.evaluate(values, units.weight, units.columns)
                found[block, first : first + together] = own
        return found

    def predicted(
        self,
        units: Cells,
        indicators: Indicators,
        observed: Floats | None,
        draws: int,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """One domain's predictions and their Monte Carlo errors, (fits, names)."""
        found = self.simulated(units, indicators, observed, draws, rng)
        pairs = (found[:, ::2] + found[:, 1::2]) / 2
        with np.errstate(invalid="ignore"):
            return pairs.mean(axis=1), pairs.std(axis=1, ddof=1) / np.sqrt(draws // 2)

    def approximated(self, units: Cells, indicators: Indicators, observed: Floats | None) -> Floats:
        """If the law `approximates`, a stand-in for `predicted` that follows the fit smoothly.

        It may be biased, since only its differences between fits are used.
        """
        raise NotImplementedError
