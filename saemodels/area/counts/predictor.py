"""The count models' part of the prediction pipeline."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from saemodels.area.counts.data import CountData
from saemodels.area.counts.fit import CountFit
from saemodels.area.counts.kernels.jackknife import jackknife
from saemodels.area.counts.kernels.laws import ConditionalRate
from saemodels.area.counts.kernels.likelihood import BLOCK_VALUES, CountLikelihood
from saemodels.area.kernels.blup import spread_out
from saemodels.area.other_areas import extend
from saemodels.intake.kinds import Frame
from saemodels.prediction.predictor import Draws, Estimands, Grouping, Predictor, WorkingScale
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few
from saemodels.tools.workers import Run

_MOST_FOR_JACKKNIFE = 5000
_MOST_REPS_A_BLOCK = 50
_FEW_WITH_CASES = 5


def conditional(
    model: CountData, counts: Floats, params: Floats, dispersion: Floats
) -> ConditionalRate:
    """All areas' true rates given the sampled ones' counts, for one or many rows of parameters."""
    counts, size = model._everywhere(counts), model._everywhere(model.sample_size)
    return model.law.conditional(counts, size, params @ model.area_exog.T, dispersion[..., None])


def summarize(model: CountData, fit: CountFit, counts: Floats) -> Floats:
    """Three rows for all areas: the estimate, and the true rate's posterior mean and variance."""
    estimate = conditional(model, counts, fit.params, np.array(fit.dispersion)).mean
    data = model._everywhere(counts), model._everywhere(model.sample_size), model.area_exog
    mean, variance = fit.posterior.moments(model.law, *data)
    exact = [model.known_values, model.known_values, np.zeros(len(mean))]
    return np.where(model.known, exact, [estimate, mean, variance])


class CountPredictor(Predictor):
    """Works on all the model's areas, and hands on those that were asked for."""

    default_reps = 1000
    default_resampled_interval = "bootstrap"
    # The last is listed so that `why_not` can refuse it.
    mspe_methods = ("posterior", "jackknife", "bootstrap-corrected")

    def __init__(
        self, model: CountData, fit: CountFit, figures: Floats, exog: Frame | ArrayLike | None
    ) -> None:
        super().__init__()
        self.model, self.fit, self.law = model, fit, model.law
        self.rows: Ints | slice = slice(None)
        areas, self.area_data = model.areas, model.area_data
        if len(model.dropped):
            self.incomplete = "Areas with missing values were dropped."
        if exog is not None:
            extended, self.rows, areas, self.area_data = extend(cast(Any, model), exog)
            self.model, fitted = cast(CountData, extended), len(model.areas)
            added = summarize(self.model, fit, np.zeros(len(model.exog)))[:, fitted:]
            figures = np.concatenate([figures, added], axis=1)
            partly = 0 < (self.rows < fitted).sum() < fitted
            self.incomplete = "exog leaves out some of the areas." if partly else None
        self.estimate, self.mean, self.variance = self.pick(figures)
        in_sample, known = self.model.in_sample[self.rows], self.model.known[self.rows]
        self.known = known[:, None]
        self.cells = Estimands(areas, None, in_sample, 0.0, self.law.ceiling, known=known)
        for name, values in self.model.origin.columns.items() if self.model.origin else ():
            filled = self.pick(np.where(np.isnan(values), 0, values))
            self.report.columns[name] = filled if name == "effective_n" else filled.astype(int)
        if model.endog is not None and np.count_nonzero(model.endog) < _FEW_WITH_CASES:
            self.report.caution(
                f"Fewer than {_FEW_WITH_CASES} areas have a case, which says almost nothing of how "
                "areas differ. The intervals rest on the model's assumptions. Pool more data."
            )

    def respondents(self) -> Ints | None:
        return None if self.model.origin is None else self.report.columns["n"][:, 0]

    def pick(self, values: Floats) -> Floats:
        """Of values for all areas, those that were asked for, as one column."""
        return values[..., self.rows, None]

    @cached_property
    def _likelihood(self) -> CountLikelihood:
        return CountLikelihood(self.law, self.model.exog, self.model.sample_size, self.fit.rate)

    def _draws(self, estimate: Floats, truth: Floats | None, rates: Floats | None) -> Draws:
        """``rates`` are the direct ones of the model's sampled areas."""
        model, law = self.model, self.law
        # The spread is constant because an estimated one collapses on the boundary.
        working = WorkingScale(
            law.stabilize(estimate),
            np.ones(1),
            None if truth is None else law.stabilize(truth),
            forward=law.stabilize,
            inverse=law.restore if truth is not None else self._restore_real,
        )
        if rates is None:
            return Draws(estimate, truth, working=working)
        error = np.sqrt(law.unit_variance(rates) / model.sample_size)
        # A sample with no case has no standard error, rather than one of 0.
        error = spread_out(np.where(error > 0, error, np.nan), model.in_sample)
        direct, error = spread_out(rates, model.in_sample), np.where(model.known, 0, error)
        return Draws(estimate, truth, self.pick(direct), self.pick(error), working)

    def _restore_real(self, stabilized: Floats) -> Floats:
        return np.where(self.known, self.estimate, self.law.restore(stabilized))

    def point(self, run: Run) -> Draws:
        endog = self.model.endog
        return self._draws(self.estimate[None], None, None if endog is None else endog[None])

    def group_direct(self, grouping: Grouping) -> tuple[Floats, Floats] | None:
        if self.model.endog is None:
            return None
        direct, variance = self.pick(self.model.direct), self.pick(self.model.direct_var)
        with np.errstate(invalid="ignore", divide="ignore"):
            share = grouping.combine(1.0 * ~np.isnan(direct))
            error = np.sqrt(grouping.combine(np.nan_to_num(variance), power=2)) / share
            mean = grouping.combine(np.nan_to_num(direct)) / share
        inexact = grouping.combine(1.0 * ~self.known) > 0
        return mean, np.where((error == 0) & inexact, np.nan, error)

    def replicates(self, run: Run, direct: bool) -> Iterator[Draws]:
        model, likelihood = self.model, self._likelihood

        def block(task: tuple[int, int]) -> Draws:
            rng = run.stream(0, task[0])
            params, dispersion = self.fit.posterior.draw(task[1], rng)
            truth, counts = model._simulate(params, dispersion, rng)
            start = likelihood.points(params, dispersion)
            points = likelihood.climb(counts, start, held=self.fit.held, tolerance=1e-6).place
            refit = likelihood.params(points), likelihood.dispersion(points)
            estimate = np.where(model.known, truth, conditional(model, counts, *refit).mean)
            rates = counts / model.sample_size if direct else None
            return self._draws(self.pick(estimate), self.pick(truth), rates)

        size = int(np.clip(BLOCK_VALUES // len(model.areas), 1, _MOST_REPS_A_BLOCK))
        return run.map(block, run.blocks(size))

    def why_not(self, method: str) -> str | None:
        if method == "bootstrap-corrected":
            return 'the replicates allow for the error in the variance already. Use "bootstrap".'
        if method == "posterior":
            blind = self.aggregated and self.model.endog is None
            return 'by= needs what remove_data=True left out. Use "bootstrap".' if blind else None
        if self.aggregated:
            return 'it lacks the covariances between areas that by= needs. Use "posterior".'
        basis = self._likelihood.basis
        if len(basis) > _MOST_FOR_JACKKNIFE:
            return f'it would refit the model {len(basis):,} times. Use "posterior".'
        if (alone := (basis**2).sum(axis=1) > (1 - 1e-8) * len(basis)).any():
            areas = few(self.model.areas[self.model.in_sample][alone])
            return f'a coefficient rests on each of the areas {areas} alone. Use "posterior".'
        return None

    def analytic_mspe(self, method: str, grouping: Grouping | None, run: Run) -> Floats:
        if method == "jackknife":
            return self._jackknife
        if grouping is None:
            return self.variance + (self.mean - self.estimate) ** 2
        model, uncertain = self.model, ~self.known
        counts, size = model._everywhere(model._counts()), model._everywhere(model.sample_size)
        mean, variance = self.fit.posterior.moments(
            self.law,
            counts[self.rows],
            size[self.rows],
            model.area_exog[self.rows],
            combine=lambda values, power: grouping.combine(values * uncertain, power),
        )
        shift = mean[:, None] - grouping.combine(self.estimate * uncertain)
        return variance[:, None] + shift**2

    @cached_property
    def _jackknife(self) -> Floats:
        model, fit, counts = self.model, self.fit, self.model._counts()
        if fit.dispersion == 0 and not fit.held:
            self.report.caution(
                'With a variance estimated as 0 the jackknife is too small. Use mspe="posterior".'
            )
        peak = self._likelihood.points(fit.params[None], np.array([fit.dispersion]))[0]
        parts = jackknife(
            self._likelihood, counts, peak, fit.held, lambda *at: conditional(model, counts, *at)
        )
        plain, correction = (self.pick(np.where(model.known, 0, part)) for part in parts)
        if (negative := plain + correction < 0).any():
            self.report.caution(
                f"The jackknife is negative for {few(self.cells.areas[negative[:, 0]])}, which "
                "get it without its correction for bias."
            )
        return np.where(negative, plain, plain + correction)

    def normal_interval(self, mspe_method: str, z: float, run: Run) -> tuple[Floats, Floats]:
        mean, variance = self.mean, self.variance
        if mspe_method == "jackknife":
            mean, variance = self.estimate, self._jackknife
        self.report.note(
            f"The intervals are those of a {self.law.name} distribution, so they are not symmetric."
        )
        tail, varies = special.ndtr(-z), variance > 0
        lower, upper = self.estimate.copy(), self.estimate.copy()
        lower[varies] = self.law.quantile(mean[varies], variance[varies], tail)
        upper[varies] = self.law.quantile(mean[varies], variance[varies], 1 - tail)
        return np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)
