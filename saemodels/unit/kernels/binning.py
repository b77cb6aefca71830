"""Merging a census's units into cells of like units, while it is read."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from saemodels.census.encoding import Piece
from saemodels.census.scan import FIRST_COVARIATE, ROWS, SQUARES, TOTAL, Census
from saemodels.census.sums import Sums, number_rows
from saemodels.indicators import Indicators
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.kernels.additive import expected
from saemodels.unit.kernels.cells import Cells, Scatter
from saemodels.unit.kernels.law import Law

_FINER = 3
_FARTHEST = 2**20
_BLOCK = 2**15


@dataclass(frozen=True)
class Binning:
    """The scan's tally for the real fit's ``law``.

    ``size`` is the column that counts units. Unless ``by_domain``, one `Scatter` serves all.
    """

    law: Law
    terms: Indicators
    columns: tuple[str, ...]
    origin: Floats
    size: str | None
    by_domain: bool
    clustered: bool

    def keys_and_values(self, piece: Piece) -> tuple[list[Ints], list[Floats]]:
        area = np.where(piece.sampled < 0, np.iinfo(np.int32).max, piece.sampled)[piece.area.codes]
        columns = {name: piece.columns[name] for name in self.columns}
        linked = np.full(len(area), -1) if piece.cluster is None else np.maximum(piece.cluster, -1)
        cluster = linked if self.clustered else None
        units = Cells(
            piece.domain.codes, area, piece.exog, np.ones(len(area)), columns, cluster=cluster
        )
        positions = self.law.positions(units, self.origin)
        scale = 1 if self.law.quick else _FINER
        bins = [np.fmin(np.fmax(scale * x, -_FARTHEST), _FARTHEST) for x in positions]
        values = [*columns.values(), positions[0], positions[0] ** 2]
        if self.size is not None and piece.weight is not None:
            each = piece.weight / np.maximum(piece.columns[self.size], 1)
            values += [np.divide(1, each, out=np.zeros(len(area)), where=each > 0), each]
        if self.law.quick:
            found = np.empty((len(self.terms.names), len(area)))
            for start in range(0, len(area), _BLOCK):
                rows = slice(start, start + _BLOCK)
                terms = self.terms.by_unit(self.law.marginals(units.take(rows)))
                found[:, rows] = np.array(terms)[..., 0]
            values += list(found)
        return [linked, *(np.floor(x).astype(np.intp) for x in bins)], values

    def _products(self, exog: Floats, weight: Floats, domain: Ints) -> Sums:
        rows = exog - self.origin
        rows *= np.sqrt(weight)[:, None]
        if not self.by_domain:
            return Sums(np.array([[-1]]), rows.T.dot(rows).reshape(-1, 1))
        order = np.argsort(domain, kind="stable")
        present, starts = np.unique(domain[order], return_index=True)
        products = [own.T.dot(own) for own in np.split(rows[order], starts)[1:]]
        return Sums(present[None], np.reshape(products, (len(present), len(self.origin) ** 2)).T)

    def further_sums(self, piece: Piece, weight: Floats) -> Sums:
        return self._products(piece.exog, weight, piece.domain.codes)

    def cells(self, census: Census, fine: bool = False) -> Cells:
        sums = census.sums
        if not (fine or self.law.quick):
            sums = Sums.of([*sums.keys[:3], *(sums.keys[3:] // _FINER)], sums.values)
        used = sums.values[TOTAL] > 0
        (domain, area, linked), values = sums.keys[:3, used], sums.values[:, used]
        total, first = values[TOTAL], FIRST_COVARIATE + len(self.origin)
        columns = dict(zip(self.columns, values[first:] / total, strict=False))
        centre, square, *sized = values[first + len(columns) :]
        count, squares = values[[ROWS, SQUARES]] if self.size is None else sized[:2]
        spread = np.maximum(square / total - (centre / total) ** 2, 0)
        exog = (values[FIRST_COVARIATE:first] / total).T.copy()
        between, width = self._products(exog, total, domain), len(self.origin)
        within = Sums.merge([census.further, Sums(between.keys, -between.values)])
        group = domain * self.by_domain
        weight = np.maximum(np.bincount(group, total, within.keys.shape[1]), 1e-300)
        spread -= (np.bincount(group, total * spread, len(weight)) / weight)[group]
        scatter = Scatter((within.values / weight).T.reshape(-1, width, width))
        counted = np.round(count), squares, spread, scatter
        return Cells(
            domain, area, exog, total, columns, None, *counted, linked if self.clustered else None
        )

    def totals(self, census: Census) -> Floats:
        """The real fit's expected sums over the unobserved units, (1, domains, terms)."""
        sums, domains = census.sums, len(census.layout.labels)
        if not self.law.quick:
            return expected(self.law, self.cells(census, fine=True), self.terms, 0, domains)
        values = sums.values[-len(self.terms.names) :]
        return np.array([np.bincount(sums.keys[0], x, domains) for x in values], float).T[None]


def with_sharing(cells: Cells, census: Census, blocks: Floats | None) -> Cells:
    """Say how much of the cluster variance the units outside linked clusters share.

    That share gives their mean effect the variance that it has over the census's clusters. A census
    without clusters has so many ``blocks`` of equal size in each area.
    """
    assert cells.cluster is not None and cells.squares is not None
    others, own = cells.cluster < 0, census.clusters.keys[2] < 0
    keys = np.hstack([np.array([cells.domain, cells.area]), census.clusters.keys[:2, own]])
    part, named = np.split(number_rows(list(keys))[0], [len(cells)])
    total, squares = (np.bincount(part, x * others)[part] for x in (cells.weight, cells.squares))
    together: Floats
    if blocks is None:
        sizes = census.clusters.values[0, own]
        together = np.bincount(named, sizes**2, part.max(initial=0) + 1).astype(float)[part]
    else:
        together = total**2 / blocks[cells.area]
    shared = (together - squares) / np.maximum(total**2 - squares, 1e-12 * total**2 + 1e-300)
    return dataclasses.replace(cells, shared=np.where(others, np.clip(shared, 0, 1), 1))
