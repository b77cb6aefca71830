"""The pass over a census, in tasks that threads, processes or a cluster share out.

Random streams are keyed to the domain and the replicate, never to the task's worker.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from saemodels.census.scan import Census
from saemodels.census.store import AREA, DOMAIN, FIXED_COLUMNS, LINK, WEIGHT
from saemodels.indicators import Indicators
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.workers import Run
from saemodels.unit.kernels import additive
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.law import Law

# A task simulates about this many values, which takes a fraction of a second.
TASK_VALUES = 2**24
_TASK_CELLS, _TASK_ROWS = 256, 2**17
_ROWS_PER_DOMAIN = 100
_LEAST_PER_ROW = 128
_POINT, _ESTIMATE, _TRUTH, _CELLS = 1, 2, 3, 5


@dataclass(frozen=True)
class Laws:
    """The ``fitted`` law of the real survey or of replicates. Only those have a ``true`` one.

    ``values`` are those of the survey's ``rows`` that are units of the population.
    """

    fitted: Law
    true: Law | None
    rows: Ints
    values: Floats | None

    def cut(self, block: slice, links: Ints) -> "Laws":
        """For some replicates, and the survey rows ``links``."""
        values = self.values
        values = None if values is None else values[block, np.searchsorted(self.rows, links)]
        return Laws(self.fitted[block], self.true and self.true[block], links, values)


@dataclass(frozen=True)
class Job:
    """What all tasks share. Unless ``conditional``, predictions ignore the observed values."""

    indicators: Indicators
    columns: Sequence[str]
    params: Floats
    draws: int
    conditional: bool
    run: Run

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
        centre = np.einsum("np,p->n", table[:, first:], self.job.params[: table.shape[1] - first])
        minor = [x for x in (table[:, LINK], table[:, WEIGHT]) if x.min() < x.max()]
        major = [x for x in table[:, FIXED_COLUMNS:first].T if x.min() < x.max()]
        order = np.argsort(table[:, DOMAIN], kind="stable")
        for span in pairwise(np.flatnonzero(np.diff(table[order, DOMAIN], prepend=-1, append=-1))):
            rows = order[slice(*span)]
            keys = [key[rows] for key in (*minor, centre, *major)]
            keys += [area] if np.ptp(area := table[rows, AREA]) else []
            order[slice(*span)] = rows[np.lexsort(keys) if len(keys) > 1 else keys[0].argsort()]
        units = Cells.from_table(table.take(order, axis=0), self.job.columns)
        link: Any = units.link
        return replace(units, link=np.where(link < 0, -1, np.searchsorted(self.laws.rows, link)))

    def __call__(self) -> tuple[Ints, Floats]:
        """The domains, with their estimates and their true values or else Monte Carlo errors."""
        job, laws, domains = self.job, self.laws, list(self._units().by_domain())
        found = np.zeros((2, len(laws.fitted), len(domains), len(job.indicators.names)))
        predicted, simulated = ~job.by_cell(laws.fitted), ~job.by_cell(laws.true)
        for number, units in enumerate(domains):
            key, own = (int(units.domain[0]), self.first_replicate), found[:, :, number]
            if predicted.any():
                asked = job.indicators.part(exact=False) if laws.fitted.by_cell else job.indicators
                rng = job.run.stream(_POINT if laws.true is None else _ESTIMATE, *key)
                values = laws.values if job.conditional else None
                estimate, error = laws.fitted.predicted(units, asked, values, job.draws, rng)
                own[0][:, predicted], own[1][:, predicted] = estimate, error
            if laws.true is not None and simulated.any():
                asked = job.indicators.part(exact=False) if laws.true.by_cell else job.indicators
                truth = laws.true.simulated(
                    units, asked, laws.values, 1, job.run.stream(_TRUTH, *key)
                )
                own[1][:, simulated] = truth[:, 0]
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
        cost = 1 + 3 * job.draws * (not job.by_cell(laws.fitted).all())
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


def _cell_sums(job: Job, census: Census, laws: Laws, binning: additive.Binning) -> Floats:
    known, count = Cells.from_table(census.observed, job.columns), len(census.layout.labels)
    cells, real = binning.cells(census), laws.true is None
    if real:
        cells = cells.take(slice(0))
    ends = np.unique([0, *cells.domain[::_TASK_CELLS], count]).tolist()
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
    job: Job, census: Census, laws: Laws, binning: additive.Binning | None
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
        label = "census" if laws.true is None else "bootstrap"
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
