"""One reading of a census: each piece is mapped to sums, and the sums are merged."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.census.encoding import Coded, Encoder, Piece
from saemodels.census.layout import Layout
from saemodels.census.sources import CENSUS
from saemodels.census.store import AREA, CLUSTER, DOMAIN, FIXED_COLUMNS, LINK, WEIGHT, Store
from saemodels.census.sums import Sums
from saemodels.intake.labels import factorize_labels, label_order
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few

#: The quantities that every cell has. The design's columns follow, and then a tally's values.
ROWS, TOTAL, SQUARES, FIRST_COVARIATE = range(4)


class Tally(Protocol):
    """What a model adds up beside the sums that every reading makes."""

    def keys_and_values(self, piece: Piece) -> tuple[list[Ints], list[Floats]]:
        """Further keys for the rows, and further values to add up with their weights."""

    def further_sums(self, piece: Piece, weight: Floats) -> Sums:
        """Sums whose one key is the domain, or -1 for all."""


@dataclass(frozen=True)
class PieceSums:
    """What the merge needs of a piece. The tables are laid out as the store's."""

    areas: pd.Index
    domains: pd.Index
    sums: Sums
    further: Sums
    clusters: Sums
    links: Ints
    observed: Floats
    table: Floats | None


def _nothing(keys: int) -> Sums:
    return Sums(np.empty((keys, 0), dtype=np.intp), np.empty((1, 0)))


def _table(piece: Piece, rows: Ints | slice) -> Floats:
    area, first = piece.area.codes[rows], FIXED_COLUMNS + len(piece.columns)
    table = np.empty((len(area), first + piece.exog.shape[1]))
    table[:, DOMAIN], table[:, AREA] = piece.domain.codes[rows], area
    table[:, WEIGHT] = 1 if piece.weight is None else piece.weight[rows]
    table[:, LINK] = -1 if piece.link is None else piece.link[rows]
    table[:, CLUSTER] = -1 if piece.cluster is None else piece.cluster[rows]
    for position, values in enumerate(piece.columns.values(), FIXED_COLUMNS):
        table[:, position] = values[rows]
    table[:, first:] = piece.exog[rows]
    return table


@dataclass(frozen=True)
class Summariser:
    """The map. Sums leave out the units that the survey observed. ``keep`` keeps all rows too."""

    encoder: Encoder
    tally: Tally | None = None
    keep: bool = False

    def __call__(self, rows: pd.DataFrame | Piece) -> PieceSums:
        piece = rows if isinstance(rows, Piece) else self.encoder(rows)
        keys, extra = self.tally.keys_and_values(piece) if self.tally else ([], [])
        weight, linked = piece.weight, np.empty(0, dtype=np.intp)
        if piece.link is not None and len(linked := np.flatnonzero(piece.link >= 0)):
            weight = (piece.link < 0) * (1.0 if weight is None else weight)
        averaged = [*piece.exog.T, *extra]
        values: list[Floats | None] = [None, None, None, *averaged]
        if weight is not None:
            values = [1.0 * (weight > 0), weight, weight**2, *(weight * x for x in averaged)]
        further = _nothing(1)
        if self.tally is not None:
            ones = np.ones(len(piece.exog))
            further = self.tally.further_sums(piece, ones if weight is None else weight)
        parts = [piece.domain.codes, piece.area.codes]
        sums, clusters = Sums.of([*parts, *keys], values), _nothing(3)
        if piece.cluster is not None:
            # A reading without a tally only checks the links, and the others may be millions.
            own = slice(None) if self.tally else piece.cluster >= 0
            named = [key[own] for key in (*parts, piece.cluster)]
            clusters = Sums.of(named, [None if weight is None else weight[own]])
        tables = _table(piece, linked), _table(piece, slice(None)) if self.keep else None
        return PieceSums(
            piece.area.labels, piece.domain.labels, sums, further, clusters, piece.links, *tables
        )


class Numbering:
    """Numbers labels in the order in which they first appear, over many pieces."""

    def __init__(self, name: Hashable) -> None:
        self.name = name
        self.labels = self._seen = pd.Index([], dtype=object)
        self._numbers: Ints = np.empty(0, dtype=np.intp)

    def __call__(self, labels: pd.Index) -> Ints:
        places = self._seen.get_indexer(labels)
        if (places < 0).any():
            new = labels[places < 0].unique()
            self._seen = self._seen.append(new) if len(self._seen) else new
            where = f"Column {self.name!r} of {CENSUS}"
            self._numbers, self.labels = factorize_labels(self._seen, where)
            places = self._seen.get_indexer(labels)
        return self._numbers[places]

    def rows(self, coded: Coded) -> Ints:
        return self(coded.labels)[coded.codes]

    def sorted(self) -> tuple[pd.Index, Ints]:
        """The labels in order, and each number's place among them."""
        order = label_order(self.labels)
        return self.labels[order].rename(self.name), np.argsort(order)


@dataclass(frozen=True)
class Census:
    """A census that has been read, with domains and areas numbered as in the layout.

    Only the store numbers them as they first appeared, which ``domains`` and ``areas`` turn into
    the layout's. ``clusters`` has the weight of each cluster in each domain and area.
    ``empty`` lists the areas that have no unit in the subpopulation.
    """

    layout: Layout
    sums: Sums
    further: Sums
    clusters: Sums
    observed: Floats
    store: Store
    domains: Ints
    areas: Ints
    empty: pd.Index


class _Growing:
    """Sums that arrive in parts."""

    def __init__(self) -> None:
        self._parts: list[Sums] = []

    def add(self, part: Sums) -> None:
        self._parts.append(part)
        # Merging when the new cells outnumber the old keeps the work linear.
        if sum(new.keys.shape[1] for new in self._parts[1:]) > 3 * self._parts[0].keys.shape[1]:
            self._parts = [Sums.merge(self._parts)]

    def total(self, *numbers: Ints) -> Sums:
        return Sums.merge([part.renumbered(*numbers) for part in self._parts])


class Merge:
    """Takes in the summaries of the pieces."""

    def __init__(self, encoder: Encoder) -> None:
        name = getattr(encoder.by, "name", encoder.by) or "group"
        self.areas, self.encoder = Numbering(encoder.sampled.name), encoder
        self.domains = Numbering(self.areas.name if encoder.by is None else name)
        self.links, self.store = [np.empty((2, 0), dtype=np.intp)], Store()
        self._sums, self._further, self.clusters = _Growing(), _Growing(), _Growing()
        self._observed: list[Floats] = []

    def add(self, summary: PieceSums) -> None:
        domains, areas = self.domains(summary.domains), self.areas(summary.areas)
        self.links.append(np.array([summary.links[0], areas[summary.links[1]]]))
        self._sums.add(summary.sums.renumbered(domains, areas))
        self.clusters.add(summary.clusters.renumbered(domains, areas))
        self._further.add(summary.further.renumbered(domains))
        self._observed.append(_renumbered(summary.observed, domains, areas))
        if summary.table is not None:
            self.store.add(_renumbered(summary.table, domains, areas))

    def finish(self, areas: Ints, survey_rows: int) -> Census:
        """``areas`` gives the layout's number of each area."""
        if not len(self.domains.labels):
            raise ValueError(f"No unit of the census meets where={self.encoder.where!r}. Check it.")
        labels, domains = self.domains.sorted()
        sums, further = self._sums.total(domains, areas), self._further.total(domains)
        known = _renumbered(np.concatenate(self._observed), domains, areas)
        known = known[np.lexsort((known[:, LINK], known[:, DOMAIN]))]
        places = known[:, DOMAIN].astype(int), known[:, LINK].astype(int)
        observed = sparse.csr_array((known[:, WEIGHT], places), (len(labels), survey_rows))
        width = len(self.encoder.design.column_names)
        parts = Sums.of(list(sums.keys[:2]), sums.values[TOTAL : FIRST_COVARIATE + width])
        (domain, area), (total, squares) = parts.keys, parts.values[:2]
        size = np.bincount(domain, total) + observed.sum(axis=1)
        if not size.all():
            raise ValueError(
                f"population_weights is 0 in all rows of {few(labels[size == 0])}. "
                "Correct it, or remove those rows."
            )
        layout = Layout(labels, domain, area, total, squares, parts.values[2:].T, observed, size)
        empty = self.areas.labels[~np.isin(areas, area)]
        return Census(
            layout,
            sums,
            further,
            self.clusters.total(domains, areas),
            known,
            self.store,
            domains,
            areas,
            empty[label_order(empty)],
        )


def _renumbered(table: Floats, domains: Ints, areas: Ints) -> Floats:
    for position, numbers in ((DOMAIN, domains), (AREA, areas)):
        table[:, position] = numbers[table[:, position].astype(np.intp)]
    return table
