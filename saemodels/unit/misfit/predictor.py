"""A unit-level prediction that is compared with the survey, and widened or corrected."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from saemodels.intake.kinds import PerArea
from saemodels.prediction.predictor import Draws, Predictor
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.workers import Run
from saemodels.unit.engine import Resampling
from saemodels.unit.kernels.linear_law import LinearLaw
from saemodels.unit.linear.diagnostics import standardized
from saemodels.unit.misfit import notes
from saemodels.unit.misfit.coherence import coherent
from saemodels.unit.misfit.departures import Comparison
from saemodels.unit.misfit.probes import Probes
from saemodels.unit.misfit.scales import Scales
from saemodels.unit.misfit.stage import Misfit
from saemodels.unit.predictor import UnitPredictor

# The comparison has a seed of its own, so that no estimate depends on the bootstrap's.
_SEED, _STREAM = 0, 7
_REPS, _FEWER_REPS, _LARGE_SURVEY = 100, 40, 10_000


class MisfitPredictor(UnitPredictor):
    """The true values of replicates depart from the model as the survey's do."""

    #: The predictor of the areas, if this one is of groups.
    areas: "MisfitPredictor | None" = None

    @property
    def _asked(self) -> bool:
        return self.query.misfit in ("widen", "correct")

    @property
    def _widens(self) -> bool:
        textbook = self.query.estimator != "eb" or self.query.bootstrap != "parametric"
        return self._asked or (self.asked_mspe == self.query.misfit == "auto" and not textbook)

    def grouped(self, by: PerArea | None, size: PerArea | None) -> Predictor | None:
        found = super().grouped(by, size)
        if isinstance(found, MisfitPredictor):
            found.areas = self
        return found

    def why_not(self, method: str) -> str | None:
        if not self._asked:
            return super().why_not(method)
        return f'it takes the model as true. Use "bootstrap", or drop misfit={self.query.misfit!r}.'

    def for_pivots(self, run: Run) -> Predictor:
        if self._asked or not (self._widens and any(part.found for part in self._parts)):
            return self
        self.report.note(notes.NAMED_INTERVAL)
        textbook = copy.copy(self)
        textbook.asked_mspe = None
        return textbook

    def _compare(self, columns: Bools, domain: Ints, carry: sparse.csr_array) -> Misfit | None:
        """``domain`` has each survey row's, and ``carry`` takes those to the published ones."""
        indicators, engine, cells = self.indicators.where(columns), self.engine, self.cells
        direct = self.view.estimator(domain, carry.shape[1], indicators)
        if direct is None or not len(direct.rows):
            return None
        survey, fit, law = engine.survey, engine.judged(self.fit), engine.law([self.fit])
        slow = engine.abilities.loops or len(survey.units) > _LARGE_SURVEY
        run = replace(self.run, reps=_FEWER_REPS if slow else _REPS, seed=_SEED)
        everyone = len(survey.counts), np.arange(len(survey.units))
        resampling = Resampling(
            engine, fit, self.method, engine.truth(fit, None), None, *everyone, None, run
        )
        probes = Probes(self.model._linear, law) if isinstance(law, LinearLaw) else None
        kinds = indicators.each("additive"), indicators.each("in_units"), self.fit.transform
        scales = Scales(cells.lower[columns], cells.upper[columns], *kinds)
        real, correcting = (law, self.view.values, scales), self.query.misfit == "correct"
        comparison = Comparison(direct, resampling, probes)
        departures, sizes = comparison.departures(*real), carry.T @ self.layout.size
        if sizes[departures.sizes == 0].any():
            departures = comparison.with_effects(law, self.view.values, departures)
        if correcting and probes and self.model.errors is None:
            # A correction follows the sample's noise, which real tails make unlike the normal's.
            resid = standardized(self.model, self.fit).resid
            truth = engine.truth(fit, resid[np.isfinite(resid)])
            tailed = replace(resampling, truth=truth, run=replace(run, reps=_FEWER_REPS))
            departures = departures.as_noisy_as(Comparison(direct, tailed, None).departures(*real))
        return Misfit.of(departures, np.flatnonzero(columns), carry, sizes, correcting)

    @cached_property
    def _by_area(self) -> Bools:
        """The columns whose misfit is found by area. The others' is found by published domain."""
        layout, sampled = self.layout, len(self.model.areas)
        whole = np.bincount(layout.area).max() == 1
        if (whole and len(layout.area) == len(layout.labels)) or self.view.domains(layout) is None:
            return np.ones(self.cells.width, dtype=bool)
        return self.indicators.each("additive") & (layout.domain_of_areas(sampled) > -2).all()

    @cached_property
    def _parts(self) -> list[Misfit]:
        reason = self.engine.abilities.refusals.get("misfit")
        if self.model.endog is None:
            reason = "the survey was left out by remove_data=True"
        layout, parts = self.layout, []
        if not reason and self._by_area.any():
            shape = len(layout.labels), layout.area_count(len(self.model.areas))
            shares = layout.weight / layout.size[layout.domain]
            carry = sparse.csr_array((shares, (layout.domain, layout.area)), shape)
            parts.append(self._compare(self._by_area, self.model.area_codes, carry))
        if not reason and not self._by_area.all():
            domain, every = self.view.domains(layout), np.arange(len(layout.labels))
            assert domain is not None
            unobserved = np.bincount(layout.domain, layout.weight) / layout.size
            carry = sparse.csr_array((unobserved, (every, every)))
            parts.append(self._compare(~self._by_area, domain, carry))
        if None in parts:
            reason = "the survey gives no estimates to compare with"
        if reason and self._asked:
            raise ValueError(f'misfit="{self.query.misfit}" cannot be served: {reason}. Drop it.')
        if reason:
            self.report.note(f"The MSPE takes the model as true, since {reason}.")
        return [] if reason else [part for part in parts if part]

    @cached_property
    def _plain(self) -> Floats:
        return super().point(self.run).estimate[0]

    @cached_property
    def _shift(self) -> Floats:
        """What is added to the estimates, (domains, columns)."""
        plain, shift = self._plain, np.zeros(self._plain.shape)
        if self.query.misfit != "correct":
            return shift
        for part in self._parts:
            shift[:, part.columns] = part.correction(plain[:, part.columns])
        added = self._by_area & self.indicators.each("additive")
        if self.areas is not None and added.any():
            shift[:, added] = self._of_groups(self.areas)[:, added]
        moved = coherent(self.cells.clip(plain + shift), plain, self.indicators)
        return np.where(np.isfinite(moved) & shift.any(axis=1, keepdims=True), moved - plain, 0)

    def _of_groups(self, areas: "MisfitPredictor") -> Floats:
        """The areas' own corrections, so that they still add up to their groups'."""
        own, layout, areas.run = areas.layout, self.layout, self.run
        per_unit = np.zeros((own.area_count(len(self.model.areas)), self.cells.width))
        unobserved = own.weight / own.size[own.domain]
        per_unit[own.area] = areas._shift[own.domain] / np.maximum(unobserved, 1e-300)[:, None]
        return layout.adding(layout.weight) @ per_unit[layout.area]

    def _moved(self, draws: Draws, departure: Floats | float) -> Draws:
        """With the correction in the estimates, and a departure in all that is real."""
        cells, working = self.cells, draws.working
        estimate = draws.estimate + self._shift
        truth = None if draws.truth is None else cells.clip(draws.truth + departure)
        if working is not None:
            scaled = None if truth is None else working.forward(truth)
            working = replace(working, centre=working.forward(estimate), truth=scaled)
        direct = None if draws.direct is None else draws.direct + departure
        others = {name: values + departure for name, values in draws.reweighted.items()}
        return Draws(estimate, truth, direct, draws.direct_se, working, others)

    def point(self, run: Run) -> Draws:
        plain, self.run = super().point(run), run
        if self._asked:
            self._describe()
        return self._moved(plain, 0.0) if self.query.misfit == "correct" else plain

    def _describe(self) -> None:
        if self._parts:
            mode = self.query.misfit if self._asked else "widen" if self._widens else "ignore"
            self.report.settings["misfit"] = mode
            remedies = notes.remedies(self.model, self.fit)
            for part in self._parts:
                notes.compare(self.report, part, self.indicators, self.query.misfit, remedies)

    def replicates(self, run: Run, direct: bool) -> Iterator[Draws]:
        blocks = super().replicates(run, direct)
        if self.query.misfit == "ignore" or not (self.asked_mspe or self._asked):
            return blocks
        self._describe()
        if not any(part.found for part in self._parts):
            if self._parts:
                self.report.note(notes.NONE_FOUND)
            return blocks
        if not self._widens:
            self.report.note(notes.NAMED_MSPE)
            return blocks
        return self._departed(blocks, run)

    def _departed(self, blocks: Iterator[Draws], run: Run) -> Iterator[Draws]:
        plain, done, squares = self._plain, 0, np.zeros((2, self.cells.width))
        for number, draws in enumerate(blocks):
            departure = np.zeros(draws.estimate.shape)
            for part in self._parts:
                departure[..., part.columns] = part.draw(
                    plain[:, part.columns],
                    self._shift[:, part.columns] if self.query.misfit == "correct" else None,
                    np.arange(done, done + len(departure)),
                    run.stream(_STREAM, number),
                )
            moved, done = self._moved(draws, departure), done + len(departure)
            assert draws.truth is not None
            errors = draws.truth - draws.estimate, departure - self._shift
            squares += [np.nansum(error**2, axis=(0, 1)) for error in errors]
            yield moved
        shares = squares[1] / np.maximum(squares.sum(axis=0), 1e-300)
        notes.share(self.report, self.indicators, shares)
