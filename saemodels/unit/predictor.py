"""One request for estimates from a unit-level fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saemodels.census.layout import Layout
from saemodels.census.scan import ROWS, Census
from saemodels.indicators import SHORTHANDS
from saemodels.intake.columns import column_names
from saemodels.prediction.predictor import (
    Draws,
    Estimands,
    Grouping,
    Predictor,
    Weighting,
    WorkingScale,
)
from saemodels.survey.beside_model import DirectByDomain
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import count, few
from saemodels.tools.workers import Run
from saemodels.transforms import Identity
from saemodels.unit.census_pass import Job, Laws, census_pass
from saemodels.unit.direct import SurveyView
from saemodels.unit.engine import Refits, Resampling
from saemodels.unit.fit import UnitFit
from saemodels.unit.inputs.means import read_means
from saemodels.unit.inputs.population import Population
from saemodels.unit.kernels.binning import Binning
from saemodels.unit.kernels.law import Law
from saemodels.unit.kernels.linear_law import LinearLaw
from saemodels.unit.kernels.means import Means, prasad_rao
from saemodels.unit.linear.diagnostics import standardized
from saemodels.unit.linear.pivots import PivotScale
from saemodels.unit.request import Query, describe_lines, estimands, no_census
from saemodels.unit.specification import UnitModel

_NOISE_STREAM = 4
_FEW_DF = 10
# Covariates scatter much alike in all large areas, and a wide design's matrices would fill memory.
_LARGE_AREA, _NARROW_DESIGN = 500, 30
_MOST_OF_AN_AREA = 0.8
_BLOCK_VALUES = 2**19


class UnitPredictor(Predictor):
    """Means on the model's scale come from the population's sums; all else, from its cells."""

    default_reps = 200
    mspe_methods = ("prasad-rao",)
    #: Is handed the estimates, if they are of the model's own population and need no chance.
    remember: Callable[[Draws], None] | None = None

    def __init__(self, model: UnitModel, fit: UnitFit, method: str, query: Query) -> None:
        super().__init__()
        self.model, self.fit, self.method, self.query = model, fit, method, query
        self.engine, self.conditional = model._engine, query.estimator == "eb"
        self.view = SurveyView(model, self.engine, query, self.report)
        self.indicators = query.indicators.with_median(self.view.median)
        self.law = self._as_asked(self.engine.law([fit]))
        abilities, members = self.engine.abilities, self.indicators.members
        self.linear = [type(member) for member in members] == [type(SHORTHANDS["mean"])]
        self.linear &= isinstance(fit.transform, Identity)
        self.linear &= "sums" not in abilities.refusals
        exact = self.indicators.exact.all()
        self.random = not exact if abilities.simulates is None else abilities.simulates
        self.area_data = model.population_means
        self._columns = tuple(dict.fromkeys([*self.indicators.columns, *model.census_columns]))
        self._point: Draws | None = None
        self._studentised = isinstance(self.law, LinearLaw) and model.endog is not None
        if self._studentised:
            self.default_bootstrap = "bootstrap-corrected"
        self.report.notes += fit.notes
        self.report.settings["estimator"] = query.estimator
        describe_lines(model, fit, self.indicators, self.report)
        given = {"population_weights": query.weights, "where": query.where}
        given["draws"] = query.draws if self.random else None  # type: ignore[assignment]
        self.report.settings |= {name: value for name, value in given.items() if value is not None}

    def _as_asked(self, law: Law) -> Law:
        return law if self.conditional else law.unconditional()

    def _check_population(self) -> None:
        """The survey describes the model's own population, of which exog may be only a part."""
        own = self.model._layout
        if self.query.own_population or not self.query.as_read or own is None or not own.counted:
            return
        found = own.labels.get_indexer(self.layout.labels)
        shares = (self.layout.size / own.size[found])[found >= 0]
        if 0 < len(shares) < len(own.labels):
            self.incomplete = "exog leaves out some of the areas."
        if len(shares) and np.median(shares) < _MOST_OF_AN_AREA:
            self.incomplete = "exog has far fewer units than the model's census."
            say = self.report.caution if self.model.excludes_sample else self.report.note
            say(
                f"{self.incomplete} The direct estimates, and a sample that is added to the "
                "census, are still of whole areas. For parts of areas, use by=."
            )

    @cached_property
    def _population(self) -> Population:
        query = self.query
        if query.source is None:
            raise ValueError(no_census(self.model))
        population = self.model._joined_with(query.source)
        if query.as_read and not self.indicators.columns:
            self.indicators.check_lines({}, "the census")
            return population
        checks = [*population.encoder.checks, self.indicators.check_lines]
        encoder = replace(population.encoder, columns=self._columns, checks=checks)
        encoder = replace(encoder, by=query.by, weights=query.weights, where=query.where)
        return replace(population, encoder=encoder, pieces=None)

    @cached_property
    def _binning(self) -> Binning | None:
        terms, model = self.indicators.part(exact=True).terms, self.model
        law = self.law if self.law.by_cell else self.engine.truth(self.fit, None)
        if self.linear or not (terms.members and law.by_cell):
            return None
        # A size that the census alone has counts units that are drawn one by one.
        counted = law.pooled or model.unit_size not in model.survey_columns
        size = model.unit_size if counted else None
        columns = tuple(name for name in self._columns if name != size)
        origin = model.saved_origin if model.endog is None else model.exog.mean(axis=0)
        origin = np.zeros(len(model.exog_names)) if origin is None else origin
        origin = np.append(origin, 0 * model.variance.centre) if model.variance else origin
        large = model._layout is not None and np.median(model._layout.size) > _LARGE_AREA
        by_domain = isinstance(law, LinearLaw) and not large and len(origin) <= _NARROW_DESIGN
        return Binning(law, terms, columns, origin, size, by_domain, model.clusters is not None)

    @cached_property
    def _census(self) -> Census:
        laws = self.law, self.engine.truth(self.fit, None)
        keep = not (self.indicators.exact.all() and all(law.by_cell for law in laws))
        census = self._population.read(self.run, self._binning, keep=keep)
        if len(census.empty) and self.query.by is None:
            self.report.note(
                f"No unit meets where in {count(len(census.empty), 'area')}, which get no "
                f"estimate: {few(census.empty)}."
            )
        return census

    @cached_property
    def layout(self) -> Layout:
        query, model = self.query, self.model
        if self.linear and query.means is not None:
            layout, self.area_data = read_means(model, query.means, model.size, False)
            return layout
        if self.linear and query.own_population and query.as_read and (own := model._layout):
            if own.counted and not np.array_equal(np.bincount(own.domain, own.weight), own.size):
                model._need_survey("A population that is joined with the sample")
            return own
        return self._census.layout

    @cached_property
    def means(self) -> Means:
        return Means.of(self.layout, len(self.model.areas))

    @cached_property
    def cells(self) -> Estimands:  # type: ignore[override]
        return estimands(self.model, self.fit, self.layout, self.indicators)

    def has_column(self, name: str) -> bool:
        source = self.query.source
        return super().has_column(name) if source is None else name in source.columns

    def area_column(self, name: str) -> pd.Series:
        if self.query.source is None and self.area_data is not None:
            return super().area_column(name)
        return self._population.area_column(name, self.cells.areas)

    def grouped(self, by: Any, size: Any) -> Predictor | None:
        source = self.query.source
        if source is None or size is not None:
            return None
        frame = getattr(source, "frame", None)
        in_rows = isinstance(frame, pd.DataFrame) and isinstance(by, pd.Series)
        names = None if self.means_all(by) else column_names(by)
        if names and (len(names) == 1 or self.has_column(names[0])):
            by = names[0] if len(names) == 1 else tuple(names)
        elif in_rows and by.index.equals(frame.index):  # type: ignore[union-attr]
            source, by = source.with_column("by", by)
        elif self.indicators.each("additive").all():
            return None
        else:
            groups = self.grouping(by, None)
            by = pd.Series(groups.labels[groups.codes], self.cells.areas)
        return type(self)(
            self.model, self.fit, self.method, replace(self.query, source=source, by=by)
        )

    @cached_property
    def _direct(self) -> DirectByDomain | None:
        if self.model.endog is None:
            return None
        domain = self.view.domains(self.layout)
        return self.view.estimator(domain, len(self.layout.labels), self.indicators)

    def weightings(self) -> Iterator[Weighting]:
        return iter(()) if self._direct is None else self.view.weightings(self._direct)

    def reweight(self, weighting: Weighting) -> None:
        self.view.reweighted = list(dict.fromkeys([*self.view.reweighted, weighting.name]))

    def respondents(self) -> Ints | None:
        direct = self._direct
        return None if direct is None else np.bincount(direct.domain, minlength=direct.count)

    def group_direct(self, grouping: Grouping) -> tuple[Floats, Floats] | None:
        if self._direct is None:
            return None
        direct, values = self._direct.grouped(grouping.codes), self.view.values
        return direct(values)[0], direct.errors(values[0])

    @cached_property
    def _linked(self) -> Ints:
        """The ordered survey's rows that are units of the population."""
        rows = self.means.rows[self.means.rows < self.model.nobs]
        return self.engine.survey.places[rows] if len(rows) else rows

    def _observed(self, values: Floats | None, fits: int) -> Floats | None:
        """From the values of `_linked` to those of all observed units."""
        records, rows = self.model._records, self.means.rows
        if records is None or len(rows) == len(self._linked):
            return values
        known = records.beside.values[rows[len(self._linked) :] - self.model.nobs]
        return np.hstack(
            [np.empty((fits, 0)) if values is None else values, np.tile(known, (fits, 1))]
        )

    def _pass(
        self, run: Run, law: Law, truth: Law | None, values: Floats | None
    ) -> tuple[Floats, Floats]:
        options = self.indicators, self._columns, self.fit.params, self.query.draws
        laws = Laws(law, truth, self.means.rows, self._observed(values, len(law)), law is self.law)
        job = Job(*options, self.conditional, run, self.model.clusters is not None, self._blocks)
        return census_pass(job, self._census, laws, self._binning)

    @cached_property
    def _blocks(self) -> Floats | None:
        """The number of clusters in each area, if the model has them and the census does not."""
        clusters, sums = self.model.clusters, self._census.sums
        if clusters is None or self._population.encoder.clusters is not None:
            return None
        units = np.bincount(sums.keys[1], sums.values[ROWS]).astype(float)
        size = self.report.settings["cluster_size"] = clusters.guessed_size(units)
        if clusters.size is None:
            self.report.note(
                f"The census has no column {clusters.name!r}, so its clusters are taken to hold "
                f"{size:g} rows each. Smaller ones would give a smaller MSPE: pass cluster_size=."
            )
        return np.maximum(units / size, 1)

    def _linear_estimate(self, law: Any, values: Floats | None) -> Floats:
        values, records = self._observed(values, len(law)), self.model._records
        if values is not None and records is not None and not self.conditional:
            values = law.at.params @ records.known_exog[self.means.rows].T
        return self.means.predict(law, values)[..., None]

    def point(self, run: Run) -> Draws:
        if self._point is None:
            self._check_population()
            self._point = self._predict(run)
            query = self.query
            if self.remember and query.own_population and query.as_read and self.conditional:
                self.remember(replace(self._point, working=None))
        return self._point

    def _predict(self, run: Run) -> Draws:
        values = self.view.values[:, self._linked] if len(self._linked) else None
        if self.linear:
            estimate = self._linear_estimate(self.law, values)
        else:
            estimate, error = self._pass(run, self.law, None, values)
            if self.random and self.law.by_cell:
                self.report.columns["mc_se"] = error[0]
        if (undefined := ~np.isfinite(estimate[0])).any():
            self.report.caution(
                f"{few(np.array(self.indicators.names)[undefined.any(axis=0)])} is not finite for "
                f"{few(self.cells.areas[undefined.any(axis=1)])}. Check the census for extreme "
                "covariates, and that the indicator is defined for all values of the model."
            )
        found, errors = None, None
        if (direct := self._direct) is not None:
            found, errors = direct(self.view.values), direct.errors(self.view.values[0])[None]
        return Draws(estimate, None, found, errors, self._working(estimate, None, self.law))

    @cached_property
    def _pivot_scale(self) -> PivotScale | None:
        if not self._studentised:
            return None
        precision = self.model._linear.precision(self.fit)
        return PivotScale(self.means, precision, self.fit, self.indicators, self.conditional)

    def _working(self, estimate: Floats, truth: Floats | None, law: Any) -> WorkingScale | None:
        scale = self._pivot_scale
        return None if scale is None else scale.working(estimate, truth, law)

    @cached_property
    def _judged(self) -> UnitFit:
        """The fit under which errors are simulated or computed."""
        self.model._need_survey("An MSPE")
        fit = self.engine.judged(self.fit)
        for name in ("sigma2_u", "sigma2_v") if fit is not self.fit else ():
            if (floor := getattr(fit, name)) != getattr(self.fit, name):
                self.report.note(
                    f"{name} is within a standard error of 0. So as not to be over-confident, MSPE "
                    f"and intervals take it as that standard error, {floor:.4g}."
                )
        scale = self._pivot_scale
        if scale is not None and (df := scale.degrees_of_freedom(fit)) < _FEW_DF:
            self.report.note(
                f"The survey tells little about sigma2_u: some MSPEs rest on about {df:.0f} "
                'degrees of freedom. Normal intervals are then too short, and "bootstrap" ones '
                "do better."
            )
        return fit

    def _resampling(self, run: Run, direct: bool) -> Resampling:
        fit, pool, errors, estimator = self._judged, None, None, None
        self.report.settings["bootstrap"] = self.query.bootstrap
        if self.query.bootstrap == "residual":
            found = standardized(self.model, self.fit)
            pool, errors = (x[np.isfinite(x)] for x in (found.effects, found.resid))
        if direct and self._direct is not None:
            estimator = self.view.for_replicates(self._direct)
        truth, areas = self.engine.truth(fit, errors), self.means.shares.shape[1]
        return Resampling(
            self.engine, fit, self.method, truth, pool, areas, self._linked, estimator, run
        )

    def replicates(self, run: Run, direct: bool) -> Iterator[Draws]:
        resampling = self._resampling(run, direct)
        if self.linear:
            return (self._linear_draws(b, run, i) for i, b in enumerate(resampling.blocks()))
        cells = len(self.layout.labels) * self.cells.width
        run.check_memory((2 + direct) * cells + 3 * resampling.area_count + len(self.means.rows))
        blocks = list(resampling.blocks())
        refits = Refits.join(blocks, [len(block.law) for block in blocks])
        return self._census_draws(run, resampling.truth, refits)

    def _linear_draws(self, block: Refits, run: Run, number: int) -> Draws:
        observed, law = self._observed(block.values, len(block.law)), self._as_asked(block.law)
        truth = self.means.values(self.fit.params[None], block.effects[0], observed)
        sd = np.sqrt(self.fit.sigma2_e * self.means.noise)
        truth = truth + sd * run.stream(_NOISE_STREAM, number).standard_normal(truth.shape)
        return self._draws(self._linear_estimate(law, block.values), truth[..., None], block)

    def _census_draws(self, run: Run, true_law: Law, refits: Refits) -> Iterator[Draws]:
        laws = self._as_asked(refits.law), true_law.given(refits.effects)
        estimate, truth = self._pass(run, *laws, refits.values)
        if (smooth := self.indicators.smooth & self.law.approximates).any():
            estimate[..., smooth] = self._anchored(estimate, run)[..., smooth]
        step = max(1, _BLOCK_VALUES // estimate[0].size)
        for block in (slice(start, start + step) for start in range(0, len(estimate), step)):
            yield self._draws(estimate[block], truth[block], refits[block])

    def _anchored(self, approximate: Floats, run: Run) -> Floats:
        """Replicates' estimates, as the real ones plus the change in their smooth stand-ins."""
        real, scale = UnitPredictor.point(self, run).estimate, self._pivot_scale
        values = self.view.values[:, self._linked] if len(self._linked) else None
        stand_in = self._pass(run, self.law.rough(), None, values)[0]
        # A measure of inequality is biased by a factor, which its changes share.
        relative = ~self.indicators.each("in_units") & (real > 0) & (stand_in > 0)
        factor = np.divide(real, stand_in, out=np.ones_like(real), where=relative)
        shifted = real + factor * (approximate - stand_in)
        if scale is None:
            return shifted
        # Amounts scale with an area's effect, so their difference is taken on the model's scale.
        with np.errstate(invalid="ignore"):
            moved = scale.forward(real) + scale.forward(approximate) - scale.forward(stand_in)
        on_scale = self.indicators.each("in_units") & np.isfinite(moved)
        return np.where(on_scale, scale.inverse(moved), shifted)

    def _draws(self, estimate: Floats, truth: Floats, refits: Refits) -> Draws:
        working, names = self._working(estimate, truth, refits.law), self.view.reweighted
        if refits.direct is None:
            return Draws(estimate, truth, working=working)
        direct, *others = np.split(refits.direct, 1 + len(names), axis=-1)
        return Draws(estimate, truth, direct, None, working, dict(zip(names, others, strict=True)))

    def why_not(self, method: str) -> str | None:
        reason = self.engine.abilities.refusals.get(method)
        if not (reason or self.linear):
            reason = "it is for the mean alone, without a transform"
        elif not (reason or (self.conditional and self.query.bootstrap == "parametric")):
            reason = 'it is for normal errors and estimator="eb"'
        return reason and f'{reason}. Use "bootstrap".'

    def analytic_mspe(self, method: str, grouping: Grouping | None, run: Run) -> Floats:
        means = self.means if grouping is None else self.means.grouped(grouping.weights)
        fit, regression, ml = self._judged, self.model._linear.regression, self.method == "ml"
        return prasad_rao(means, regression, fit.sigma2_u, fit.sigma2_e, ml)["mspe"][:, None]


class KeptPredictor(Predictor):
    """The default estimates that were saved with results whose data were not."""

    def __init__(self, cells: Estimands, draws: Draws, counts: Ints | None, refusal: str) -> None:
        super().__init__()
        self.cells, self.draws, self.counts, self.refusal = cells, draws, counts, refusal

    def point(self, run: Run) -> Draws:
        return self.draws

    def respondents(self) -> Ints | None:
        return self.counts

    def replicates(self, run: Run, direct: bool) -> Iterator[Draws]:
        raise ValueError(self.refusal)

    def area_column(self, name: str) -> pd.Series:
        if self.area_data is None:
            raise ValueError(self.refusal)
        return super().area_column(name)
