"""The units that are simulated for the cells of a true population: how many, and their weights."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saemodels.indicators import Indicators, Moments
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.kernels.cells import Cells, adding
from saemodels.unit.kernels.law import Law
from saemodels.unit.kernels.representatives import GOLDEN

#: The units that are simulated in a cell, unless it has fewer or its domain needs more.
USUAL_UNITS = 16
#: A domain's simulated sum may be this skewed, as a count of 16 rare events is.
MOST_SKEW = 0.25
_MOST_IN_DOMAIN = 2**15
_PILOT_FITS = 8
#: The effects that are drawn for the unlinked clusters of an area.
MOST_CLUSTERS = 16
_HALVINGS, _STEEPEST = 30, 40


@dataclass(frozen=True)
class SimulatedUnits:
    """Each unit's ``cell``, ``weight``, and ``offset`` in deviations from the cell's centre.

    A cell's squared weights add up as its real units' do. ``rest`` is the weight that is left, and
    goes to the cell's expectation. The sum then has the right mean and variance.
    """

    cell: Ints
    weight: Floats
    offset: Floats
    rest: Floats

    @classmethod
    def of(cls, cells: Cells, wanted: Floats | int) -> Self:
        assert cells.count is not None and cells.squares is not None
        counts = np.clip(cells.count, 1, wanted).astype(np.intp)
        cell = np.arange(len(cells)).repeat(counts)
        # Ranks run from the middle, which gets the heaviest weight, and up or down by turns.
        rank = np.arange(len(cell)) - (np.cumsum(counts) - (counts + 1) // 2)[cell]
        weight = np.sqrt(cells.squares / counts)[cell]
        unequal = cells.squares * counts > (1 + 1e-9) * cells.weight**2
        if (own := (unequal & (counts == cells.count) & (counts > 1))[cell]).any():
            # With no weight left, a population that has no poor unit has a rate of exactly 0.
            weight[own] = _unequal_weights(cells, cell[own], rank[own])
        total = np.bincount(cell, weight, len(cells))
        shares = weight / total[cell]
        offset: Floats = 1.0 * rank - np.bincount(cell, shares * rank)[cell]
        offset /= np.sqrt(np.maximum(np.bincount(cell, shares * offset**2), 1e-12))[cell]
        return cls(cell, weight, offset * (1 - 2 * (cell % 2)), cells.weight - total)

    @classmethod
    def pooled(cls, cells: Cells) -> Self:
        """One for each cell, whose draw is the mean of all its units."""
        assert cells.count is not None and cells.squares is not None
        weight = np.sqrt(cells.squares * cells.count)
        return cls(np.arange(len(cells)), weight, np.zeros(len(cells)), cells.weight - weight)

    def in_clusters(self, cells: Cells, rng: np.random.Generator) -> tuple[Cells, Self]:
        """The cells and their units, dealt to clusters of equal size in place of the unlinked ones.

        Where those are many, fewer and larger ones take a share of the units, and the others are
        left loose. As many pairs then share a cluster as in the census, which gives any sum its
        variance. One effect for all would give too little, above all to a rare event.
        """
        if cells.shared is None or cells.squares is None or not len(cells):
            return cells, self
        run = cells.runs()[1]
        run = np.zeros(len(cells), np.intp) if isinstance(run, slice) else run
        total, squares = (np.bincount(run, x)[run] for x in (cells.weight, cells.squares))
        pairs = cells.shared * (total**2 - squares)
        real = np.where(pairs > 0, np.maximum(total**2 / (pairs + squares) + 1e-6, 1), 1)
        clusters = np.minimum(real, MOST_CLUSTERS).astype(np.intp)
        if clusters.max() == 1:
            return cells, self
        many = real >= MOST_CLUSTERS + 1
        dealt, groups = np.where(many, np.sqrt(clusters / real), 1), clusters + many
        starts, whole = np.cumsum(groups) - groups, np.arange(len(cells)).repeat(groups)
        group = np.arange(len(whole)) - starts[whole]
        # Dealt in order, clusters would be more alike than real ones, and a rare event too steady.
        complete = np.abs(self.rest) <= 1e-9 * cells.weight
        turn = np.argsort(np.argsort((2 * run + complete)[self.cell] + rng.random(len(self.cell))))
        place = np.minimum(turn * GOLDEN % 1 / dealt[self.cell], 1) * MOST_CLUSTERS
        place = np.where(many[self.cell], place.astype(np.intp), turn % clusters[self.cell])
        part, loose = starts[self.cell] + place, group == MOST_CLUSTERS
        simulated = np.bincount(part, self.weight, len(whole)).astype(float)
        shares = np.where(loose, 1 - dealt[whole], (dealt / clusters)[whole])
        weight = np.where(complete[whole], simulated, cells.weight[whole] * shares)
        cluster = run[whole] * (MOST_CLUSTERS + 1) + group
        sizes = np.bincount(cluster, weight)[cluster] * ~loose
        together = np.bincount(run[whole], weight * sizes)[run] - dealt * squares
        shared = np.clip(pairs / np.maximum(together, 1e-12 * total**2), 0, 1)
        shared = np.where(groups > 1, shared, cells.shared)[whole] * ~loose
        parts = cells.take(whole)
        assert parts.cluster is not None
        parts = replace(parts, weight=weight, cluster=parts.cluster - group, shared=shared)
        order = np.argsort(cluster, kind="stable")
        units = replace(self, cell=np.argsort(order)[part], rest=(weight - simulated)[order])
        return parts.take(order), units


def _unequal_weights(cells: Cells, cell: Ints, rank: Ints) -> Floats:
    """Weights with each cell's sum and sum of squares, and evenly spread logarithms."""
    assert cells.squares is not None
    used, starts, own = np.unique(cell, return_index=True, return_inverse=True)
    place = rank * GOLDEN % 1
    wanted = cells.squares[used] / cells.weight[used] ** 2
    slope = np.zeros(len(used))
    for step in _STEEPEST / 2 ** np.arange(_HALVINGS):
        tried = np.exp(-(slope + step)[own] * place)
        total, squares = (np.add.reduceat(x, starts) for x in (tried, tried**2))
        slope += step * (squares <= wanted * total**2)
    weight = np.exp(-slope[own] * place)
    return weight * (cells.weight[used] / np.add.reduceat(weight, starts))[own]


def _chances(terms: Indicators, units: Moments) -> list[Floats]:
    """Those of the events that the rates count. A poverty gap counts the poor."""
    found: list[Floats] = []
    for member in terms.members:
        if hasattr(member, "power"):
            found.append(units.shortfall(member.lines[0], 0))
        elif member.bounds == (0, 1):
            found += Indicators((member,)).by_unit(units)
    return found


def _squared_skew(law: Law, cells: Cells, terms: Indicators, rng: np.random.Generator) -> Floats:
    """The largest of a unit's terms in each cell's domain, from a pilot under some fits."""
    domain, units = np.unique(cells.domain, return_inverse=True)[1], law.marginals(cells)
    count = domain[-1] + 1
    averaging = adding(cells.weight / np.bincount(domain, cells.weight)[domain], domain, 0, count)
    found = np.zeros(count)
    for chance in _chances(terms, units):
        rate = averaging @ chance
        found = np.maximum(found, 1 / np.maximum(np.minimum(rate, 1 - rate).min(axis=1), 1e-12))
    if any(member.in_units for member in terms.members):
        pilot = SimulatedUnits.of(cells, USUAL_UNITS)
        own = domain[pilot.cell]
        errors = units.draw(pilot.cell, pilot.offset, rng) - units.mean()[pilot.cell]
        variance = np.bincount(own, np.mean(errors**2, axis=1)) / np.bincount(own)
        errors /= np.sqrt(np.where(variance > 0, variance, 1))[own, None]
        found = np.fmax(found, np.mean(errors * errors * errors) ** 2)
    return found[domain]


def simulated_units(
    law: Law, cells: Cells, terms: Indicators, rng: np.random.Generator
) -> tuple[Cells, SimulatedUnits]:
    """Few, unless rare events or a heavy tail would give their sum another shape than the real.

    They belong to the cells that are returned.
    """
    assert cells.count is not None
    if law.pooled:
        return cells, SimulatedUnits.pooled(cells)
    if not (cells.count > USUAL_UNITS).any():
        return SimulatedUnits.of(cells, USUAL_UNITS).in_clusters(cells, rng)
    needed = _squared_skew(law[:_PILOT_FITS], cells, terms, rng) / MOST_SKEW**2
    domain = cells.domain - cells.domain[0]
    share = np.minimum(needed, _MOST_IN_DOMAIN) / np.bincount(domain, cells.count).clip(1)[domain]
    wanted = np.maximum(USUAL_UNITS, np.ceil(share * cells.count))
    return SimulatedUnits.of(cells, wanted).in_clusters(cells, rng)
