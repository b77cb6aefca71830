"""Indicators that are means over units, from cells of like units.

A cell stands for its units by their mean and their variance. The real data are predicted unit by
unit, or from cells a third as wide. A replicate's truth and its estimate use the same cells, so
what that changes in one it changes in the other.
"""

import numpy as np
from scipy import sparse

from saemodels.indicators import Indicators, Known, Moments
from saemodels.tools.arrays import Floats
from saemodels.unit.kernels.cells import Cells, adding
from saemodels.unit.kernels.law import Law
from saemodels.unit.kernels.simulated import simulated_units

_BLOCK = 2**17


def _added(matrix: sparse.csr_array, terms: Indicators, units: Moments) -> Floats:
    return np.array([matrix @ values for values in terms.by_unit(units)]).T


def _blocks(law: Law, rows: int) -> list[slice]:
    step = max(1, _BLOCK // max(rows * law.breadth, 1))
    return [slice(start, start + step) for start in range(0, len(law) if rows else 0, step)]


def expected(law: Law, cells: Cells, terms: Indicators, first: int, stop: int) -> Floats:
    """The expected weighted sums in a range of domains, (fits, domains, terms)."""
    found = np.zeros((len(law), stop - first, len(terms.names)))
    matrix = adding(cells.weight, cells.domain, first, stop)
    for block in _blocks(law, len(cells)):
        found[block] = _added(matrix, terms, law[block].marginals(cells))
    return found


def observed(values: Floats, units: Cells, terms: Indicators, first: int, stop: int) -> Floats:
    """The same for units with known values, (fits, units)."""
    matrix = adding(units.weight, units.domain, first, stop)
    return _added(matrix, terms, Known(values.T, units.upright))


def drawn(
    law: Law, cells: Cells, terms: Indicators, first: int, stop: int, rng: np.random.Generator
) -> Floats:
    """The same for one simulated population under each fit.

    A cell's sum is its expectation plus the scaled departures of its `simulated_units`.
    """
    cells, simulated = simulated_units(law, cells, terms, rng)
    cell, offset, rest = simulated.cell, simulated.offset, simulated.rest
    partly = np.flatnonzero(np.abs(rest) > 1e-9 * cells.weight)
    by_unit = adding(simulated.weight, cells.domain[cell], first, stop)
    by_cell = adding(rest[partly], cells.domain[partly], first, stop)
    columns = {name: values[cell] for name, values in cells.upright.items()}
    found = np.zeros((len(law), stop - first, len(terms.names)))
    for block in _blocks(law, max(len(cell), len(cells))):
        units = law[block].realized(cells, rng)
        found[block] = _added(by_unit, terms, Known(units.draw(cell, offset, rng), columns))
        if len(partly):
            found[block] += _added(by_cell, terms, units.take(partly))
    return found
