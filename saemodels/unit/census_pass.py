"""The pass over a census, in tasks that threads, processes or a cluster share out.

Random streams are keyed to the domain and the replicate, never to the task's worker.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from saemodels.census.scan import Census
from saemodels.census.store import AREA, CLUSTER, DOMAIN, FIXED_COLUMNS, LINK, WEIGHT
from saemodels.indicators import Indicators
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.workers import Run
from saemodels.unit.kernels import additive
from saemodels.unit.kernels.binning import Binning, with_sharing
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.law import Law

# A task simulates about this many values, which takes a fraction of a second.
TASK_VALUES = 2**24
_TASK_CELLS, _TASK_GRIDDED_CELLS, _TASK_ROWS = 512, 2048, 2**17
_ROWS_PER_DOMAIN = 100
_LEAST_PER_ROW = 128
_POINT, _ESTIMATE, _TRUTH, _CELLS = 1, 2, 3, 5


@dataclass(frozen=True)
class Laws:
    """The ``fitted`` law of the real survey or of replicates. Only those may have a ``true`` one.

    ``values`` are those of the survey's ``rows`` that are units of the population. Only the
    ``real`` survey is predicted in full, without the short cuts of replicates.
    """

    fitted: Law
    true: Law | None
    rows: Ints
    values: Floats | None
    real: bool = False

    def cut(self, block: slice, links: Ints) -> "Laws":
        """For some replicates, and the survey rows ``links``."""
        values = self.values
        values = None if values is None else values[block, np.searchsorted(self.rows, links)]
        return Laws(self.fitted[block], self.true and self.true[block], links, values, self.real)


@dataclass(frozen=True)
class Job:
    """What all tasks share. Unless ``conditional``, predictions ignore the observed values.

    With ``clustered`` effects and a census that names no clusters, each area has its ``blocks``.
    """

    indicators: Indicators
    columns: Sequence[str]
    params: Floats
    draws: int
    conditional: bool
    run: Run
    clustered: bool = False
    blocks: Floats | None = None

    def approximated(self, laws: Laws) -> Bools:
        """Which indicators come from the fitted law's smooth stand-in."""
        return self.indicators.smooth & (laws.fitted.approximates and not laws.real)

    def by_cell(self, law: Law | None) -> Bools:
        """Which indicators a law gives from cells."""
        return self.indicators.exact & (law is None or law.by_cell)


@dataclass(frozen=True)
class CellTask:
    """The sums of the additive terms in a range of domains. ``known`` are the observed units."""

    job: Job
    laws: Laws
    cells: Cells
    known: Cells
    domains: tuple[int, int]

    def __call__(self) -> Floats:
        laws, first = self.laws, self.domains[0]
        arguments = self.job.indicators.part(exact=True).terms, *self.domains
        found = np.zeros((2, len(laws.fitted), self.domains[1] - first, len(arguments[0].names)))
        if laws.values is not None and len(self.known):
            found += additive.observed(laws.values, self.known, *arguments)
        if laws.fitted.by_cell:
            if not self.job.conditional:
                found[0] = additive.expected(laws.fitted, self.known, *arguments)
            found[0] += additive.expected(laws.fitted, self.cells, *arguments)
        if laws.true is not None and laws.true.by_cell:
            rng = self.job.run.stream(_CELLS, first)
            found[1] += additive.drawn(laws.true, self.cells, *arguments, rng)
        return found


@dataclass(frozen=True)
class RowTask:
    """The other indicators of some domains in some replicates. ``table`` has the store's rows."""

    job: Job
    laws: Laws
    table: Floats
    first_replicate: int

    def _units(self) -> Cells:
        """Sorted by all that tells rows apart, so that no draw depends on the census's order."""
        table, first = self.table, FIXED_COLUMNS + len(self.job.columns)
        exog, params = table[:, first:], self.job.params[: table.shape[1] - first]
        centre = np.einsum("np,p->n", exog[:, : len(params)], params)
        minor = [
            x
            for x in (*exog.T[len(params) :], table[:, LINK], table[:, WEIGHT])
            if x.min() < x.max()
        ]
        major = [
            x for x in (*table[:, FIXED_COLUMNS:first].T, table[:, CLUSTER]) if x.min() < x.max()
        ]
        order = np.argsort(table[:, DOMAIN], kind="stable")
        for span in pairwise(np.flatnonzero(np.diff(table[order, DOMAIN], prepend=-1, append=-1))):
            rows = order[slice(*span)]
            keys = [key[rows] for key in (*minor, centre, *major)]
            keys += [area] if np.ptp(area := table[rows, AREA]) else []
            order[slice(*span)] = rows[np.lexsort(keys) if len(keys) > 1 else keys[0].argsort()]
        if (blocks := self.job.blocks) is not None:
            # Units are dealt to the blocks in turn, so that no block is richer than another.
            domain, area = table[order, DOMAIN], table[order, AREA].astype(np.intp)
            rank = np.arange(len(order)) - np.searchsorted(domain, domain)
            table[order, CLUSTER] = -1 - rank % np.round(blocks[area])
            order = order[np.lexsort((table[order, CLUSTER], area, domain))]
        units = Cells.from_table(table.take(order, axis=0), self.job.columns, self.job.clustered)
        link: Any = units.link
        return replace(
            units,
            centre=centre[order],
            link=np.where(link < 0, -1, np.searchsorted(self.laws.rows, link)),
        )

    def __call__(self) -> tuple[Ints, Floats]:
        """The domains, with their estimates and their true values or else Monte Carlo errors."""
        job, laws, domains = self.job, self.laws, list(self._units().by_domain())
        found = np.zeros((2, len(laws.fitted), len(domains), len(job.indicators.names)))
        smooth, simulated = job.approximated(laws), ~job.by_cell(laws.true)
        drawn, values = (
            ~(job.by_cell(laws.fitted) | smooth),
            laws.values if job.conditional else None,
        )
        asked = [job.indicators.where(chosen) for chosen in (smooth, drawn, simulated)]
        for number, units in enumerate(domains):
            key, own = (int(units.domain[0]), self.first_replicate), found[:, :, number]
            if smooth.any():
                own[0][:, smooth] = laws.fitted.approximated(units, asked[0], values)
            if drawn.any():
                rng = job.run.stream(_POINT if laws.real else _ESTIMATE, *key)
                own[..., drawn] = laws.fitted.predicted(units, asked[1], values, job.draws, rng)
            if laws.true is not None and simulated.any():
                rng = job.run.stream(_TRUTH, *key)
                own[1][:, simulated] = laws.true.simulated(units, asked[2], laws.values, 1, rng)[
                    :, 0
                ]
        return np.array([units.domain[0] for units in domains]), found


def _spans(rows: Ints, replicates: int, cost: int) -> list[tuple[int, int, slice]]:
    """Tasks, as the store's first domain, the one after its last, and the replicates."""
    most = max(1, min(_TASK_ROWS, TASK_VALUES // (replicates * cost)))
    spans, first, held = [], 0, 0
    for number, count in enumerate((rows + _ROWS_PER_DOMAIN).tolist()):
        if held and held + count > most:
            spans.append((first, number, slice(0, replicates)))
            first, held = number, 0
        if count <= most:
            held += count
            continue
        step = max(-(-_LEAST_PER_ROW // cost), TASK_VALUES // (count * cost))
        first = number + 1
        spans += [(number, first, slice(at, at + step)) for at in range(0, replicates, step)]
    return [*spans, (first, len(rows), slice(0, replicates))] if held else spans


class _RowTasks(Sequence[RowTask]):
    """Builds each task when it is due, so that few rows are in memory at a time."""

    def __init__(self, job: Job, census: Census, laws: Laws) -> None:
        self.job, self.census, self.laws = job, census, laws
        cost = 2 if (job.by_cell(laws.fitted) | job.approximated(laws)).all() else 1 + 3 * job.draws
        self.spans = _spans(census.store.counts(), len(laws.fitted), cost)

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, number: Any) -> Any:
        (first, stop, block), census = self.spans[number], self.census
        table = np.concatenate(census.store.load(first, stop))
        for position, numbers in ((DOMAIN, census.domains), (AREA, census.areas)):
            table[:, position] = numbers[table[:, position].astype(np.intp)]
        links = np.sort(table[table[:, LINK] >= 0, LINK]).astype(np.intp)
        return RowTask(self.job, self.laws.cut(block, links), table, block.start)


def _cell_sums(job: Job, census: Census, laws: Laws, binning: Binning) -> Floats:
    known, count = (
        Cells.from_table(census.observed, job.columns, job.clustered),
        len(census.layout.labels),
    )
    cells, real = binning.cells(census), laws.real
    if real:
        cells = cells.take(slice(0))
    elif job.clustered and laws.true is not None:
        cells = with_sharing(cells, census, job.blocks)
    step = _TASK_GRIDDED_CELLS if laws.fitted.gridded else _TASK_CELLS
    ends = np.unique([0, *cells.domain[::step], count]).tolist()
    tasks = []
    for domains in pairwise(ends):
        own: Any = known.between(*domains)
        some = laws.cut(slice(None), own.link)
        tasks.append(CellTask(job, some, cells.between(*domains), own, domains))
    sums = np.concatenate(list(job.run.map(CellTask.__call__, tasks)), axis=2)
    if real:
        sums[0] += binning.totals(census)
    return sums


def census_pass(
    job: Job, census: Census, laws: Laws, binning: Binning | None
) -> tuple[Floats, Floats]:
    """The estimates, with the true values of replicates or else the Monte Carlo errors.

    Both are (replicates, domains, names).
    """
    layout, exact = census.layout, job.indicators.part(exact=True)
    found = np.zeros((2, len(laws.fitted), len(layout.labels), len(job.indicators.names)))
    if not (job.by_cell(laws.fitted).all() and job.by_cell(laws.true).all()):
        tasks = _RowTasks(job, census, laws)
        loops = job.indicators.has_functions or not all(
            x.by_cell for x in (laws.fitted, laws.true) if x
        )
        label = "census" if laws.real else "bootstrap"
        outcomes = job.run.map(RowTask.__call__, tasks, label, "processes" if loops else "threads")
        for (domains, outcome), (_, _, block) in zip(outcomes, tasks.spans, strict=True):
            found[:, block, domains] = outcome
    served = [law is not None and job.by_cell(law).any() for law in (laws.fitted, laws.true)]
    if binning is not None and any(served):
        means = _cell_sums(job, census, laws, binning) / layout.size[:, None]
        for side in np.flatnonzero(np.array(served)):
            own = exact.from_terms(means[side])
            found[side][..., job.indicators.exact] = exact.defined(own) if side else own
    return found[0], found[1]
