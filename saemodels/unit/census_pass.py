"""The pass over a census, in tasks that threads, processes or a cluster share out.

Random streams are keyed to the domain and the replicate, never to the task's worker.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from saemodels.census.store import LINK
from saemodels.indicators import Indicators
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few
from saemodels.tools.workers import Run
from saemodels.unit.batch import Batch, arrange
from saemodels.unit.census import Census
from saemodels.unit.fit import Fits, UnitFit, Units
from saemodels.unit.simulation import Simulator, predicted
from saemodels.unit.survey import DRAW_HOOKS

if TYPE_CHECKING:
    from saemodels.unit.model import NestedErrorEBP

# A task simulates about this many values, which takes a fraction of a second.
TASK_VALUES = 2**24
_TASK_ROWS = 2**17
_ROWS_PER_DOMAIN = 100
_LEAST_PER_ROW = 128
_POINT, _ESTIMATE, _TRUTH = 1, 2, 3


@dataclass(frozen=True)
class Job:
    """What all tasks of a pass share. ``model`` is there only if its hooks are needed."""

    fit: UnitFit
    indicators: Indicators
    columns: Sequence[str]
    draws: int
    conditional: bool
    run: Run
    model: "NestedErrorEBP | None"
    error_table: Floats | None = None

    def hooked(self, *hooks: str) -> bool:
        return self.model is not None and bool(self.model._changed(*hooks))


@dataclass(frozen=True)
class Surveys:
    """The fits of the real survey or of replicates. Only replicates have true ``effects``.

    ``values`` are those of the survey's ``rows``.
    """

    fits: Fits | None
    singles: list[UnitFit]
    effects: Floats | None
    rows: Ints
    values: Floats | None

    def __len__(self) -> int:
        return len(self.singles) if self.fits is None else len(self.fits)


@dataclass(frozen=True)
class Task:
    """Some domains in some replicates, with ``surveys`` cut down to them and to ``areas``."""

    job: Job
    surveys: Surveys
    tables: list[Floats]
    domains: Ints
    areas: Ints
    local_areas: Ints
    first_replicate: int

    def _stream(self, purpose: int, number: int) -> np.random.Generator:
        return self.job.run.stream(purpose, int(self.domains[number]), self.first_replicate)

    def __call__(self) -> tuple[Floats, Floats]:
        """The estimates, with the true values of replicates or else the Monte Carlo errors."""
        job, surveys = self.job, self.surveys
        real = surveys.effects is None
        random = not real or job.model is not None or not job.indicators.exact.all()
        batch = arrange(
            self.tables, job.columns, self.local_areas, surveys.rows, job.fit.params, random
        )
        purpose = _POINT if real else _ESTIMATE
        if surveys.fits is None:
            found = [
                self._predict_by_hook(domain, self._stream(purpose, number))
                for number, domain in enumerate(batch.domains())
            ]
            estimate = np.stack(found, axis=1)
            error = np.full(estimate.shape, np.nan)
        else:
            estimate, error = predicted(
                batch,
                surveys.fits,
                job.indicators,
                surveys.values if job.conditional else None,
                job.draws,
                lambda number: self._stream(purpose, number),
                None if real else float(np.sqrt(job.fit.sigma2_e)),
            )
        return estimate, error if surveys.effects is None else self._truth(batch, surveys.effects)

    def _truth(self, batch: Batch, effects: Floats) -> Floats:
        job, values = self.job, self.surveys.values
        simulator = None
        if not job.hooked(*DRAW_HOOKS):
            simulator = Simulator(job.fit.transform, job.fit.sigma2_e, job.error_table)
        found = []
        for number, domain in enumerate(batch.domains()):
            rng = self._stream(_TRUTH, number)
            if simulator is None:
                found.append(self._truth_by_hook(domain, effects, rng))
            else:
                found.append(simulator.indicators(domain, effects, job.indicators, values, rng))
        return np.stack(found, axis=1)

    def _for_hooks(self, domain: Batch) -> Units:
        units = domain.units
        return Units(units.exog, self.areas[units.area], units.weights, units.columns)

    def _truth_by_hook(self, domain: Batch, effects: Floats, rng: np.random.Generator) -> Floats:
        job, units, known = self.job, self._for_hooks(domain), domain.link >= 0
        assert job.model is not None
        found = []
        for number, own in enumerate(effects):
            values = np.array(job.model.simulate(job.fit, units, own[domain.units.area], rng))
            if self.surveys.values is not None:
                values[known] = self.surveys.values[number, domain.link[known]]
            found.append(job.model.evaluate(values, units, job.indicators))
        truth = _checked(found, job.indicators, "evaluate")
        ratios = np.array([m.ratio_of is not None for m in job.indicators.members for _ in m.names])
        return np.where(ratios & np.isnan(truth), job.indicators.each("bounds")[:, 0], truth)

    def _predict_by_hook(self, domain: Batch, rng: np.random.Generator) -> Floats:
        """Ratios are predicted as their numerators over their denominators, which come last."""
        members = self.job.indicators.members
        above = [m.ratio_of[0] if m.ratio_of else m for m in members]
        below = [m.ratio_of[1] for m in members if m.ratio_of]
        found = self._predict_parts(domain, Indicators((*above, *below)), rng)
        ratios = np.flatnonzero([m.ratio_of is not None for m in members for _ in m.names])
        found, denominators = np.split(found, [len(self.job.indicators.names)], axis=1)
        with np.errstate(invalid="ignore"):
            found[:, ratios] /= denominators
        return found

    def _predict_parts(
        self, domain: Batch, indicators: Indicators, rng: np.random.Generator
    ) -> Floats:
        """The hook predicts one area's unobserved units; other domains are put together."""
        job, model, units = self.job, self.job.model, self._for_hooks(domain)
        assert model is not None
        known, weighted = domain.link >= 0, units.weights > 0
        parts = []
        for area in np.unique(units.area[~known & weighted]):
            own = units._take((units.area == area) & ~known)
            found = [
                model.predict_area(fit, own, indicators, job.draws, rng)
                for fit in self.surveys.singles
            ]
            parts.append((own.weights.sum(), _checked(found, indicators, "predict_area")))
        if self.surveys.values is not None and (known & weighted).any():
            own, values = units._take(known), self.surveys.values[:, domain.link[known]]
            found = [model.evaluate(one, own, indicators) for one in values]
            parts.append((own.weights.sum(), _checked(found, indicators, "evaluate")))
        additive = indicators.each("additive")
        if len(parts) > 1 and not additive.all():
            raise ValueError(
                f"{type(model).__name__} predicts one area's unsampled units at a time, and "
                f"{few(np.array(indicators.names)[~additive])} is no mean of such parts. "
                "Ask for it by area, and without unit_id or excludes_sample."
            )
        return np.average([x for _, x in parts], axis=0, weights=[w for w, _ in parts])


def _checked(found: list[Any], indicators: Indicators, hook: str) -> Floats:
    values = np.array(found, dtype=float).reshape(len(found), -1)
    if values.shape[1] != len(indicators.names):
        raise ValueError(f"{hook} must return one number for each of {few(indicators.names)}.")
    return values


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


class _Tasks(Sequence[Task]):
    """Builds each task when it is due, so that few rows are in memory at a time."""

    def __init__(self, job: Job, census: Census, surveys: Surveys) -> None:
        self.job, self.census, self.surveys = job, census, surveys
        simulated = surveys.fits is None or not job.indicators.exact.all()
        self.spans = _spans(census.rows, len(surveys), 1 + 3 * job.draws * simulated)
        self.starts = np.searchsorted(census.layout.domain, np.arange(len(census.rows) + 1))

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, number: Any) -> Any:
        (first, stop, span), census, whole = self.spans[number], self.census, self.surveys
        domains, tables = census.domains[first:stop], census.store.load(first, stop)
        parts = [census.layout.area[self.starts[d] : self.starts[d + 1]] for d in domains]
        areas = np.unique(np.concatenate(parts))
        rows, values = whole.rows, None
        if whole.values is not None:
            rows = np.sort(np.concatenate([t[t[:, LINK] >= 0, LINK] for t in tables])).astype(int)
            values = whole.values[span, np.searchsorted(whole.rows, rows)]
        surveys = Surveys(
            None if whole.fits is None else whole.fits[span].for_areas(areas, self.job.conditional),
            whole.singles[span],
            None if whole.effects is None else whole.effects[span, areas],
            rows,
            values,
        )
        local = np.searchsorted(areas, census.areas)
        return Task(self.job, surveys, tables, domains, areas, local, span.start)


def census_pass(job: Job, census: Census, surveys: Surveys) -> tuple[Floats, Floats]:
    """Run all tasks. Both outcomes of `Task` are (replicates, domains, names)."""
    tasks = _Tasks(job, census, surveys)
    found = np.empty((2, len(surveys), len(census.rows), len(job.indicators.names)))
    loops = job.model is not None or any(hasattr(m, "function") for m in job.indicators.members)
    label = "census" if surveys.effects is None else "bootstrap"
    outcomes = job.run.map(Task.__call__, tasks, label, "processes" if loops else "threads")
    for outcome, (first, stop, span) in zip(outcomes, tasks.spans, strict=True):
        found[:, span, census.domains[first:stop]] = outcome
    return found[0], found[1]
