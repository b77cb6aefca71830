"""One request for estimates from a unit-level fit."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saemodels.census.layout import Layout, read_means
from saemodels.census.sources import Source
from saemodels.indicators import SHORTHANDS, Entropy, Indicators, read_indicators
from saemodels.intake.columns import column_names, has_column, numeric
from saemodels.intake.where import read_where, where_columns
from saemodels.prediction.predictor import (
    Cells,
    Draws,
    Grouping,
    Predictor,
    Weighting,
    WorkingScale,
)
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import count, few
from saemodels.tools.workers import Run
from saemodels.transforms import Identity
from saemodels.unit import census as censuses
from saemodels.unit.census import Census, Reading, complete_column, read_census
from saemodels.unit.census_pass import Job, Surveys, census_pass
from saemodels.unit.direct import Direct, SeveralDirect, survey_domains
from saemodels.unit.fit import Fits, Units
from saemodels.unit.kernels.means import Means, prasad_rao
from saemodels.unit.kernels.pivots import PivotScale
from saemodels.unit.noise import residual_table
from saemodels.unit.survey import DRAW_HOOKS, FIT_HOOKS, Bootstrap, Replicates

if TYPE_CHECKING:
    from saemodels.unit.results import NestedErrorResults

CENSUS_HOOKS = ("predict_area", *DRAW_HOOKS)
ALL_HOOKS = (*FIT_HOOKS, "simulate_effects", *CENSUS_HOOKS)
_NOISE_STREAM = 4
_FEW_DF = 10
_MOST_OF_AN_AREA = 0.8
_BLOCK_VALUES = 2**19


@dataclass(frozen=True)
class Request:
    """The model's own options. ``source`` is a census, and ``means`` another table of means."""

    indicators: Indicators
    source: Source | None
    means: Any
    own_population: bool
    weights: str | None
    draws: int
    estimator: str
    bootstrap: str
    where: str | None = None
    by: Any = None


class UnitPredictor(Predictor):
    """Means on the model's scale come from the population's sums; all else, from its rows."""

    default_reps = 200
    mspe_methods = ("prasad-rao",)

    def __init__(self, results: "NestedErrorResults", request: Request) -> None:
        super().__init__()
        self.results, self.model, self.fit = results, results.model, results.fit
        self.request = request
        self.indicators = request.indicators.with_median(lambda: self._median)
        self.conditional = request.estimator == "eb"
        self.hooked = bool(self.model._changed(*CENSUS_HOOKS))
        only_mean = [type(m) for m in self.indicators.members] == [type(SHORTHANDS["mean"])]
        self.linear = only_mean and isinstance(self.fit.transform, Identity) and not self.hooked
        own = self.model._changed("predict_area")
        self.random = self.model.uses_draws if own else not self.indicators.exact.all()
        self.area_data = self.model.population_means
        self._columns = list(dict.fromkeys([*self.indicators.columns, *self.model.census_columns]))
        self._point: Draws | None = None
        self._weightings: dict[str, Direct] = {}
        self._reweighted: list[str] = []
        if not own and np.isfinite(self.fit.sigma2_e) and self.model.endog is not None:
            self.default_bootstrap = "bootstrap-corrected"
        self._describe()

    def _describe(self) -> None:
        request, settings = self.request, self.report.settings
        self.report.notes += self.fit.notes
        settings["estimator"] = request.estimator
        for member in self.indicators.members:
            if hasattr(member, "power"):
                settings["poverty_line"] = member.lines[0]
            elif member.lines:
                settings["band_limits"] = list(member.lines)
            self._check_line(member)
            if isinstance(member, Entropy) and self.fit.transform.bounds[0] < 0:
                self.report.note(f"{member.names[0]} leaves out values of 0 or less.")
        if request.weights is not None:
            settings["population_weights"] = request.weights
        if request.where is not None:
            settings["where"] = request.where
        if self.random:
            settings["draws"] = request.draws

    def _check_line(self, member: Any) -> None:
        """A line in other units than the response makes everyone poor, or no one."""
        endog = self.model.endog
        for line in member.lines if endog is not None else ():
            if isinstance(line, int | float | np.number):
                low, high = endog.min(), endog.max()
                if not low - 0.9 * abs(low) <= line <= high + 9 * abs(high):
                    self.report.caution(
                        f"The line {line:,g} is far outside the survey's {self.model.endog_names}, "
                        f"which runs from {low:,g} to {high:,g}. Give it in the same units: use "
                        "transform= rather than a function in the formula, and ShareOfMedian for "
                        "a relative line."
                    )

    def _check_population(self) -> None:
        """The survey describes the model's own population, of which exog may be only a part."""
        own = self.model._layout
        if self.request.own_population or not self._as_read or own is None or not own.counted:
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

    def _survey_weights(self) -> Floats:
        model, name = self.model, self.request.weights
        if name is None:
            return model._units.weights
        return model._units.weights * complete_column(model.survey, name, "the survey", True)

    @cached_property
    def _median(self) -> float:
        self.model._need_survey("A share of the median")
        weights = self._survey_weights()
        if not weights.all():
            weights = self.model._units.weights
            self.report.note(
                f"{self.request.weights!r} is 0 in some rows, so it picks out a subpopulation. The "
                "line comes from the median of all the survey's rows, by the survey's own weights."
            )
        median = read_indicators("median").evaluate(self.model.endog, weights)
        return float(median[0])

    def _read(self, keep: bool) -> Census:
        request = self.request
        if request.source is None:
            raise ValueError(self.results._no_census())
        check = self.indicators.check_lines
        reading = Reading(request.by, request.weights, self._columns, check, request.where)
        census = read_census(self.model, request.source, reading, keep=keep)
        if len(census.empty) and request.by is None:
            self.report.note(
                f"No unit meets where in {count(len(census.empty), 'area')}, which get no "
                f"estimate: {few(census.empty)}."
            )
        return census

    @cached_property
    def _census(self) -> Census:
        kept = self.model._census
        if kept is None or not self._as_built or self.indicators.columns:
            return self._read(keep=True)
        self.indicators.check_lines({}, "the census")
        return kept

    @property
    def _as_built(self) -> bool:
        """Whether the domains and weights are those that the model read its population for."""
        return self.request.own_population and self._as_read

    @property
    def _as_read(self) -> bool:
        return all(x is None for x in (self.request.weights, self.request.by, self.request.where))

    @cached_property
    def layout(self) -> Layout:
        request = self.request
        if not self.linear:
            return self._census.layout
        if request.means is not None:
            layout, self.area_data = read_means(self.model, request.means, self.model.size, False)
            return layout
        if self._as_built and (own := self.model._layout):
            if own.counted and not np.array_equal(np.bincount(own.domain, own.weight), own.size):
                self.model._need_survey("A population that is joined with the sample")
            return own
        return self._read(keep=False).layout

    @cached_property
    def means(self) -> Means:
        return Means.of(self.layout, len(self.model.areas))

    @cached_property
    def cells(self) -> Cells:  # type: ignore[override]
        return self.results._cells(self.layout, self.indicators)

    def has_column(self, name: str) -> bool:
        source = self.request.source
        return super().has_column(name) if source is None else name in source.columns

    def area_column(self, name: str) -> pd.Series:
        if self.request.source is None:
            if self.area_data is None:
                raise ValueError(self.results._no_census())
            return super().area_column(name)
        return censuses.area_column(self.model, self.request.source, name, self.cells.areas)

    def grouped(self, by: Any, size: Any) -> Predictor | None:
        source = self.request.source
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
        return type(self)(self.results, dataclasses.replace(self.request, source=source, by=by))

    @cached_property
    def _direct(self) -> Direct | None:
        model, request = self.model, self.request
        if model.endog is None:
            return None
        domain = survey_domains(model, self.layout, request.by)
        needed = [name for name in (request.weights, *self.indicators.columns) if name is not None]
        needed += where_columns(request.where, request.source.columns if request.source else ())
        absent = [name for name in needed if not has_column(model.survey, name)]
        if absent or domain is None:
            self.report.note(
                f"There are no direct estimates: the survey lacks {few(absent or [request.by])}."
            )
            return None
        lines = {k: complete_column(model.survey, k, "the survey") for k in self.indicators.columns}
        self.indicators.check_lines(lines, "the survey")
        inside = read_where(request.where, model.survey, "the survey")
        rows, units = np.flatnonzero((domain >= 0) & inside), model._units
        units = Units(units.exog, units.area, self._survey_weights(), {**units.columns, **lines})
        hook = model._for_workers if model._changed("evaluate") else None
        domains = len(self.layout.labels)
        return Direct(self.indicators, rows, domain[rows], domains, units._take(rows), hook)

    def weightings(self) -> Iterator[Weighting]:
        model, direct = self.model, self._direct
        if direct is None:
            return
        usual = self._survey_weights()
        own = "the survey's weights" if model.weighted else "the sample's sizes"
        options = {own: usual}
        for name, values in model.survey.items():
            if values.dtype.kind in "iuf" and (values.to_numpy(float, na_value=0) > 0).all():
                weights = numeric(values, f"Column {name!r}")
                options[f"the column {name!r}"] = usual / model.weights * weights
        for name, weights in options.items():
            self._weightings[name] = other = direct.weighted(weights)
            totals = np.bincount(other.domain, other.units.weights, other.count)
            estimates = None if name == own else other(model.observed[None])
            yield Weighting(name, totals, name == own, estimates)

    def reweight(self, weighting: Weighting) -> None:
        self._reweighted = list(dict.fromkeys([*self._reweighted, weighting.name]))

    def respondents(self) -> Ints | None:
        if (direct := self._direct) is None:
            return None
        return np.bincount(direct.domain[direct.units.weights > 0], minlength=direct.count)

    def group_direct(self, grouping: Grouping) -> tuple[Floats, Floats] | None:
        if self._direct is None:
            return None
        direct, values = self._direct.grouped(grouping.codes), self.model.observed
        return direct(values[None])[0], direct.errors(values)

    def _draws(self, estimate: Floats, truth: Floats, direct: Any, fits: Fits | None) -> Draws:
        count = 1 + len(self._reweighted)
        direct, *others = [None] if direct is None else np.split(direct, count, axis=-1)
        reweighted = dict(zip(self._reweighted, others, strict=False))
        return Draws(
            estimate, truth, direct, None, self._working(estimate, truth, fits), reweighted
        )

    def _job(self, run: Run, error_table: Floats | None = None) -> Job:
        model = self.model._for_workers if self.hooked else None
        options = self.indicators, self._columns, self.request.draws, self.conditional
        return Job(self.fit, *options, run, model, error_table)

    def _linear_estimate(self, fits: Fits, observed: Floats | None) -> Floats:
        if self.conditional:
            return self.means.predict(fits, observed)[..., None]
        return self.means.synthetic(fits, self.model._known_exog)[..., None]

    def point(self, run: Run) -> Draws:
        if self._point is None:
            self._check_population()
            self._point = self._predict(run)
            default = (
                self.results._indicators(None, None).members == self.request.indicators.members
            )
            if default and self._as_built and self.conditional and not self.random:
                self.results._last_default = dataclasses.replace(self._point, working=None)
        return self._point

    def _predict(self, run: Run) -> Draws:
        model, rows = self.model, self.means.rows
        fits = None if model._changed("predict_area") else Fits.stack([self.fit])
        values = model._with_beside(model.observed[None])[:, rows] if len(rows) else None
        if self.linear and fits is not None:
            estimate = self._linear_estimate(fits, values)
        else:
            census, singles = self._census, [self.fit] if fits is None else []
            surveys = Surveys(fits, singles, None, rows, values)
            estimate, error = census_pass(self._job(run), census, surveys)
            if self.random and fits is not None:
                self.report.columns["mc_se"] = error[0]
        undefined = ~np.isfinite(estimate[0])
        if undefined.any():
            self.report.caution(
                f"{few(self.cells.columns[undefined.any(axis=0)])} is not finite for "  # type: ignore[index]
                f"{few(self.cells.areas[undefined.any(axis=1)])}. Check the census for extreme "
                "covariates, and that the indicator is defined for all values of the model."
            )
        direct, errors = self._direct, None
        if direct is not None:
            errors = direct.errors(model.observed)[None]
        return Draws(
            estimate,
            direct=None if direct is None else direct(model.observed[None]),
            direct_se=errors,
            working=self._working(estimate, None, fits),
        )

    @cached_property
    def _pivot_scale(self) -> PivotScale | None:
        if self.model.endog is None or np.isnan(self.fit.sigma2_e):
            return None
        regression = self.model._survey.regression
        return PivotScale(self.means, regression, self.fit, self.indicators, self.conditional)

    def _working(self, estimate: Floats, truth: Any, fits: Fits | None) -> WorkingScale | None:
        scale = self._pivot_scale
        return None if scale is None or fits is None else scale.working(estimate, truth, fits)

    @cached_property
    def _judged(self) -> Any:
        """The fit under which errors are simulated or computed."""
        self.model._need_survey("An MSPE")
        fit = self.model._survey.floored(self.fit)
        if fit is not self.fit:
            self.report.note(
                f"sigma2_u is within a standard error of 0. So as not to be over-confident, MSPE "
                f"and intervals take it as that standard error, {fit.sigma2_u:.4g}."
            )
        scale = self._pivot_scale
        if scale is not None and (df := scale.degrees_of_freedom(fit)) < _FEW_DF:
            self.report.note(
                f"The survey tells little about sigma2_u: some MSPEs rest on about {df:.0f} "
                'degrees of freedom. Normal intervals are then too short, and "bootstrap" ones '
                "do better."
            )
        return fit

    def _tables(self) -> tuple[Floats, Floats] | None:
        self.report.settings["bootstrap"] = self.request.bootstrap
        if self.request.bootstrap == "parametric":
            return None
        results = self.results
        effects, errors = results.effects_standardized, results.resid_standardized
        return residual_table(effects.dropna().to_numpy()), residual_table(
            errors.dropna().to_numpy()
        )

    def replicates(self, run: Run, direct: bool) -> Iterator[Draws]:
        model, fit, means = self.model, self._judged, self.means
        tables, areas = self._tables(), means.shares.shape[1]
        estimator = None
        if direct and self._direct is not None:
            others = [self._weightings[name] for name in self._reweighted]
            estimator = SeveralDirect([self._direct, *others])
        blocks = Bootstrap(
            model._for_workers,
            fit,
            self.results.method,
            run,
            areas,
            tables,
            estimator,
            means.rows,
            bool(model._changed("predict_area")),
        )
        if self.linear:
            return (self._linear_draws(b, run, i) for i, b in enumerate(blocks.blocks()))
        cells = len(self.layout.labels) * self.cells.width
        run.check_memory((2 + direct) * cells + 3 * areas + len(means.rows))
        job = dataclasses.replace(self._job(run, tables and tables[1]), fit=fit)
        return self._census_draws(job, *self._joined(list(blocks.blocks())))

    def _linear_draws(self, block: Replicates, run: Run, number: int) -> Draws:
        assert block.fits is not None
        truth = self.means.values(self.fit.params[None], block.effects, block.values)
        sd = np.sqrt(self.fit.sigma2_e * self.means.noise)
        truth = truth + sd * run.stream(_NOISE_STREAM, number).standard_normal(truth.shape)
        estimate, truth = self._linear_estimate(block.fits, block.values), truth[..., None]
        return self._draws(estimate, truth, block.direct, block.fits)

    def _joined(self, blocks: list[Any]) -> tuple[Surveys, Floats | None]:
        effects, values, direct = (
            None
            if getattr(blocks[0], name) is None
            else np.concatenate([getattr(b, name) for b in blocks])
            for name in ("effects", "values", "direct")
        )
        fits = None if blocks[0].fits is None else Fits.join([block.fits for block in blocks])
        singles = [fit for block in blocks for fit in block.singles]
        return Surveys(fits, singles, effects, self.means.rows, values), direct

    def _census_draws(self, job: Job, surveys: Surveys, direct: Floats | None) -> Iterator[Draws]:
        estimate, truth = census_pass(job, self._census, surveys)
        step = max(1, _BLOCK_VALUES // estimate[0].size)
        for start in range(0, len(estimate), step):
            block = slice(start, start + step)
            fits = None if surveys.fits is None else surveys.fits[block]
            own = None if direct is None else direct[block]
            yield self._draws(estimate[block], truth[block], own, fits)

    def why_not(self, method: str) -> str | None:
        model, reason = self.model, None
        if changed := model._changed(*ALL_HOOKS):
            reason = f"{type(model).__name__} overrides {' and '.join(changed)}"
        elif not self.linear:
            reason = "it is for the mean alone, without a transform"
        elif model.weighted or not self.conditional or self.request.bootstrap != "parametric":
            reason = 'it is for normal errors and estimator="eb", without survey weights'
        return reason and f'{reason}. Use "bootstrap".'

    def analytic_mspe(self, method: str, grouping: Grouping | None, run: Run) -> Floats:
        means = self.means if grouping is None else self.means.grouped(grouping.weights)
        fit, regression = self._judged, self.model._survey.regression
        return prasad_rao(means, regression, fit, self.results.method == "ml")["mspe"][:, None]


class KeptPredictor(Predictor):
    """The default estimates that were saved with results whose data were not."""

    def __init__(self, cells: Cells, draws: Draws, counts: Ints | None, refusal: str) -> None:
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
