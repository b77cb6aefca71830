"""Posterior draws of the deprivations' models, taken through the pass over a census."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from saemodels.prediction.pipeline import pivot_quantiles
from saemodels.prediction.predictor import Draws, Grouping
from saemodels.tools.arrays import Floats
from saemodels.tools.workers import Run
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.effects import Effects
from saemodels.unit.logit.fits import unit_fit
from saemodels.unit.logit.kernels.posterior import (
    BinomialPosterior,
    WeightedSample,
    prior_precision,
)
from saemodels.unit.logit.law import BINARY, LogitLaw
from saemodels.unit.misfit.predictor import MisfitPredictor
from saemodels.unit.multidimensional.law import PatternEngine, PatternLaw

_POSTERIOR_STREAM = 9
# Draws of the parameters, over which an estimate is averaged.
_AVERAGED = 64


class PosteriorEngine(PatternEngine):
    """A part of its fit is at the posterior means, and holds a "sample" of the parameters."""

    abilities = replace(
        BINARY, refusals={**BINARY.refusals, "misfit": "its errors are those of the posterior"}
    )

    def posterior(self, values: Floats, coef_scale: float, sigma_scale: float) -> UnitFit:
        # The sample is a rule of integration, so one survey always gives one fit.
        parts, rng = [], np.random.default_rng(0)
        for regression, successes in self.regressions(values):
            posterior = BinomialPosterior(regression, successes)
            sample = posterior.sample(
                prior_precision(regression.exog, coef_scale), sigma_scale, rng
            )
            params, sigmas = (
                sample.weights @ sample.params,
                np.sqrt(sample.weights @ sample.sigmas**2),
            )
            found = regression.at(successes, posterior.theta(params[None], sigmas[None]))
            part, offsets = unit_fit(regression, found), sample.params - params
            covariance = offsets.T * sample.weights @ offsets
            parts.append(
                replace(part, cov_params=covariance, extra=part.extra | {"sample": sample})
            )
        return self.joined(parts)

    def _posteriors(
        self, values: Floats, fit: UnitFit
    ) -> Iterator[tuple[BinomialPosterior, WeightedSample]]:
        for survey, part in zip(self.regressions(values), fit.extra["parts"], strict=True):
            yield BinomialPosterior(*survey), part.extra["sample"]

    def averaged_law(self, values: Floats, fit: UnitFit) -> PatternLaw:
        """Laws given the survey and draws of the parameters, whose mean is the posterior's."""
        parts, rng = [], np.random.default_rng(0)
        for posterior, sample in self._posteriors(values, fit):
            laws = list(map(self.rough_law, posterior.given(*sample.centred(_AVERAGED, rng))))
            parts.append(LogitLaw.join(laws, list(map(len, laws))))
        return PatternLaw(tuple(parts), self.chained)

    def drawn_law(self, values: Floats, fit: UnitFit, areas: int, run: Run) -> PatternLaw:
        """Laws given draws of the parameters and of the effects. Sampled areas come first."""

        def draw(task: tuple[int, tuple[BinomialPosterior, WeightedSample]]) -> LogitLaw:
            (posterior, sample), rng = task[1], run.stream(_POSTERIOR_STREAM, task[0])
            params, sigmas = sample.resampled(run.reps, rng)
            u, v = posterior.draw_effects(params, sigmas, rng)
            others = sigmas[:, :1] * rng.standard_normal((run.reps, areas - u.shape[1]))
            drawn = np.hstack([u, others]), v, sigmas[:, 1:] ** 2
            law = LogitLaw(params, Effects(drawn[0], np.zeros((1, 1))))
            return law.given(drawn if v.size else drawn[:1])

        tasks = list(enumerate(self._posteriors(values, fit)))
        return PatternLaw(tuple(run.map(draw, tasks, "posterior")), self.chained)


class PosteriorPredictor(MisfitPredictor):
    """A replicate has the real survey and its estimates, and a truth drawn from the posterior."""

    engine: PosteriorEngine
    default_reps = 1000
    default_resampled_interval = "bootstrap"
    mspe_methods = ("posterior",)
    interval_methods = ("credible",)
    _drawn: tuple[tuple[int, int], Floats] | None = None

    def _known(self, fits: int) -> Floats | None:
        self.model._need_survey("The posterior")
        return self.view.values[:, self._linked].repeat(fits, 0) if len(self._linked) else None

    def _predict(self, run: Run) -> Draws:
        known, _ = self._known(_AVERAGED), self._census
        # A ratio is that of the posterior means, so that the index is incidence times intensity.
        of_terms = copy.copy(self)
        of_terms.indicators = self.indicators.terms
        law = self.engine.averaged_law(self.view.values[0], self.fit)
        means = of_terms._pass(run, law, None, known)[0].mean(axis=0, keepdims=True)
        estimate, values = self.indicators.from_terms(means), self.view.values
        if (direct := self._direct) is None:
            return Draws(estimate)
        return Draws(estimate, None, direct(values), direct.errors(values[0])[None])

    def posterior(self, run: Run) -> Floats:
        """The population's indicators, as (draws, domains, names)."""
        if self._drawn is None or self._drawn[0] != (run.reps, run.seed):
            areas, known = self.means.shares.shape[1], self._known(run.reps)
            effects = len(self.engine.names) * (areas + getattr(self.model.clusters, "count", 0))
            run.check_memory(2 * len(self.layout.labels) * self.cells.width + effects)
            law = self.engine.drawn_law(self.view.values[0], self.fit, areas, run)
            self._drawn = (run.reps, run.seed), self._pass(run, law, law, known)[1]
            self.report.settings |= {"reps": run.reps, "rng": run.seed}
        return self._drawn[1]

    def replicates(self, run: Run, direct: bool) -> Iterator[Draws]:
        self.report.note(
            '"bootstrap" stands for the draws from the posterior: nothing is refitted.'
        )
        truth, names = self.posterior(run), self.view.reweighted
        draws = Draws(self.point(run).estimate.repeat(len(truth), axis=0), truth)
        if direct and self._direct is not None:
            found = self.view.for_replicates(self._direct)(self.view.values)
            own, *others = np.split(found.repeat(len(truth), axis=0), 1 + len(names), axis=-1)
            draws = replace(draws, direct=own, reweighted=dict(zip(names, others, strict=True)))
        return iter([draws])

    def why_not(self, method: str) -> str | None:
        return None

    def analytic_mspe(self, method: str, grouping: Grouping | None, run: Run) -> Floats:
        errors = self.posterior(run) - self.point(run).estimate
        return ((errors if grouping is None else grouping.combine(errors)) ** 2).mean(axis=0)

    def interval(self, method: str, alpha: float, run: Run) -> tuple[Floats, Floats]:
        run.check_tails(alpha, self.report.caution)
        return pivot_quantiles(np.sort(np.moveaxis(self.posterior(run), 0, -1)), alpha, False)
