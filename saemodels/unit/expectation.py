"""Empirical best predictions of the exact indicators, for many fits at once."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from saemodels.indicators import Indicators, Known
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.batch import Batch
from saemodels.unit.fit import Fits, Units
from saemodels.unit.kernels.moments import NormalUnits

_BLOCK = 2**15
#: A cell's width, in standard deviations of the unit errors.
_CELL_WIDTH = 0.4


@dataclass(frozen=True)
class _Cells:
    """Units, or cells of like units, whose weights are shares of their domains.

    ``scatter`` is (domains, p, p), the covariance of the design within cells, and ``own`` each
    cell's variance of the real fit's regression values, less its domain's average.
    """

    units: Units
    domain: Ints
    scatter: Floats | None = None
    own: Floats | float = 0.0


def _merged(cells: _Cells, centre: Floats, count: int, sigma_e: float) -> _Cells:
    """Merge sorted units that share an area, their lines, and nearly their regression value."""
    units, domain = cells.units, cells.domain
    starts = np.searchsorted(domain, np.arange(count + 1))
    step = np.floor((centre - centre[starts[domain]]) / (_CELL_WIDTH * sigma_e))
    opens = np.zeros(len(centre), dtype=bool)
    opens[0] = True
    for key in (step, domain, units.area, *units.columns.values()):
        opens[1:] |= key[1:] != key[:-1]
    first = np.flatnonzero(opens)
    ends = np.append(first, len(centre))
    lengths, weights = np.diff(ends), np.add.reduceat(units.weights, first)
    within = units.weights / weights.repeat(lengths)
    averaging = sparse.csr_array((within, np.arange(len(centre)), ends))
    exog = averaging @ units.exog
    deviations = units.exog - exog.repeat(lengths, axis=0)
    totals = np.bincount(domain[first], weights, count)
    deviations *= np.sqrt(units.weights / totals[domain])[:, None]
    scatter = np.array([deviations[a:b].T.dot(deviations[a:b]) for a, b in pairwise(starts)])
    own = averaging @ (centre - (averaging @ centre).repeat(lengths)) ** 2
    own -= np.bincount(domain[first], weights * own / totals[domain[first]], count)[domain[first]]
    columns = {name: values[first] for name, values in units.columns.items()}
    return _Cells(Units(exog, units.area[first], weights, columns), domain[first], scatter, own)


def expected(
    batch: Batch, fits: Fits, indicators: Indicators, observed: Floats | None, sigma_e: float | None
) -> Floats:
    """Predict exact indicators, as (fits, domains, names).

    ``observed`` has the linked units' values, (fits, links); with None they count as unknown.

    Given the real fit's ``sigma_e``, like units are merged into cells, and each cell counts as
    one unit with its mean and variance. That is exact to the second order, and is for the
    bootstrap: the real data are predicted unit by unit.
    """
    units, domain = batch.units, batch.domain
    shares = units.weights / np.bincount(domain, units.weights)[domain]
    units = Units(units.exog, units.area, shares, units.columns)
    found = np.zeros((len(fits), batch.count, len(indicators.names)))
    known = (batch.link >= 0) & (observed is not None)
    if observed is not None and known.any():
        part = units._take(known)
        columns = {name: values[:, None] for name, values in part.columns.items()}
        by_unit = indicators.by_unit(Known(observed[:, batch.link[known]].T, columns))
        found += _added(by_unit, _adding(part.weights, domain[known], batch.count))
    unknown = ~known & (shares > 0)
    if not unknown.any():
        return found
    rows = slice(None) if unknown.all() else unknown
    cells = _Cells(units._take(rows), domain[rows])
    if sigma_e is not None:
        cells = _merged(cells, batch.centre[rows], batch.count, sigma_e)
    adding = _adding(cells.units.weights, cells.domain, batch.count)
    step = max(1, _BLOCK // len(cells.domain))
    for start in range(0, len(fits), step):
        block = slice(start, start + step)
        found[block] += _added(indicators.by_unit(_normal(cells, fits[block], sigma_e)), adding)
    return found


def _normal(cells: _Cells, fits: Fits, sigma_e: float | None) -> NormalUnits:
    """The cells' distributions, as (cells, fits)."""
    units, params = cells.units, fits.params.T
    variance = (fits.effect_var.T + fits.sigma2_e)[units.area]
    if cells.scatter is not None and sigma_e is not None:
        spread = ((cells.scatter @ params) * params).sum(axis=1)[cells.domain]
        # A re-estimated transform changes the model's scale, and the cells' own part with it.
        variance += spread + np.outer(cells.own, fits.sigma2_e / sigma_e**2)
    centre = units.exog @ params + fits.effects.T[units.area]
    columns = {name: values[:, None] for name, values in units.columns.items()}
    return NormalUnits(centre, variance, fits.scale(), columns)


def _adding(shares: Floats, domain: Ints, count: int) -> sparse.csr_array:
    ends = np.searchsorted(domain, np.arange(count + 1))
    return sparse.csr_array((shares, np.arange(len(shares)), ends), (count, len(shares)))


def _added(by_unit: list[Floats], adding: sparse.csr_array) -> Floats:
    return np.array([adding @ values for values in by_unit]).T
