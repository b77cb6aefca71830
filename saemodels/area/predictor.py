"""Fay-Herriot's part of the prediction pipeline."""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from saemodels.area import intervals, mspe
from saemodels.area.bootstrap import AreaReplicates, from_variances, pivot_spread, refits
from saemodels.area.hooks import AreaModel
from saemodels.area.kernels.blup import from_params, spread_out
from saemodels.area.kernels.gls import quadratic_forms
from saemodels.area.kernels.records import AreaFit, AreaPrediction
from saemodels.area.kernels.variance import ADJUSTED, METHODS
from saemodels.area.other_areas import extend
from saemodels.area.rates import is_binomial, report_rough_rates
from saemodels.intake.kinds import Frame, PerArea
from saemodels.prediction.pipeline import Pipeline, order_statistic
from saemodels.prediction.predictor import Draws, Estimands, Grouping, Predictor, WorkingScale
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few
from saemodels.tools.options import choose
from saemodels.tools.workers import Run
from saemodels.transforms import Arcsine, Identity, Log


def _joined(known: AreaPrediction, more: AreaPrediction) -> AreaPrediction:
    """A prediction, followed by the further areas of another."""
    start = len(known.mean)
    return AreaPrediction(
        **{k: np.append(v, getattr(more, k)[start:]) for k, v in vars(known).items()}
    )


class AreaPredictor(Predictor):
    """Works on all the model's areas, and hands on those that were asked for.

    ``prediction`` is that of the hooks, and ``target`` that of the areas' finite populations.
    """

    default_reps = 1000

    def __init__(
        self,
        model: AreaModel,
        fit: AreaFit,
        prediction: AreaPrediction,
        exog: Frame | ArrayLike | None,
        backtransform: str,
        bootstrap: str = "auto",
        target: AreaPrediction | None = None,
    ) -> None:
        super().__init__()
        self.model, self.fit, self.prediction = model, fit, prediction
        self.target = target or prediction
        self.can = model._abilities
        self.rows: Ints | slice = slice(None)
        areas, self.area_data = model.areas, model.area_data
        if exog is not None:
            self.model, self.rows, areas, self.area_data = extend(model, exog)
            if self.model is not model:
                self.prediction = self._with_new_areas(prediction)
                blank = np.full(len(model.exog), np.nan)
                unsampled = self.model.for_populations(self.prediction, blank)
                self.target = self.prediction if target is None else _joined(target, unsampled)
        known = self.model.known[self.rows]
        observed = self.model.in_sample[self.rows] | known
        sizes, origin = self.model.sizes, self.model.origin
        size = None if sizes is None or sizes.estimated else sizes.sizes[self.rows]
        additive = origin is None or origin.additive
        self.cells = Estimands(areas, None, observed, *model.bounds, additive, size, known=known)
        for name, values in origin.columns.items() if origin else ():
            whole = values if name == "effective_n" else np.nan_to_num(values).astype(int)
            self.report.columns[name] = self.pick(whole)
        self.mspe_methods, self.interval_methods = model.mspe_methods, model.interval_methods
        self.transform = self.model.transform
        self.backtransform = choose(
            "backtransform", backtransform, ("bias-corrected", "naive", "crude")
        )
        plain_log = isinstance(self.transform, Log) and not self.can.departures
        if self.backtransform == "crude" and not plain_log:
            raise ValueError(
                'backtransform="crude" is for the plain model under log. Use "bias-corrected".'
            )
        if not isinstance(self.transform, Identity):
            self.report.settings["backtransform"] = self.backtransform
        self.bootstrap = choose("bootstrap", bootstrap, ("auto", "parametric", "binomial"))
        self.binomial = is_binomial(model, self.bootstrap)
        report_rough_rates(model, self.report)
        self.default_bootstrap = model.default_bootstrap
        # With a small variance, a bootstrap MSPE at its estimate gives normal intervals too short.
        if not model.fixed and len(model.exog) > len(model.exog_names) + 2:
            self.default_resampled_interval = "bootstrap"
        self.incomplete = self._left_out(model)
        self.report.notes += fit.notes
        if not prediction.variance.all():
            self.report.note("The variance of the area effects is 0, so the MSPE may be too small.")
        self._model_mspe: dict[str, Floats] = {}

    def _left_out(self, fitted: AreaModel) -> str | None:
        if isinstance(self.rows, slice):
            return "Areas with missing values were dropped." if len(fitted.dropped) else None
        kept = (self.rows < len(fitted.areas)).sum()
        return "exog leaves out some of the areas." if 0 < kept < len(fitted.areas) else None

    def _with_new_areas(self, known: AreaPrediction) -> AreaPrediction:
        model = self.model
        if model.endog is not None:
            return model.predict_areas(self.fit, model._data())
        blind = model.predict_areas(self.fit, np.full(len(model.exog), np.nan))
        joined = _joined(known, blind)
        if np.isnan(list(vars(joined).values())).any():
            raise ValueError(
                "This model needs the direct estimates, which remove_data=True left out."
            )
        return joined

    def respondents(self) -> Ints | None:
        return None if self.model.origin is None else self.report.columns["n"][:, 0]

    def sizes(self, size: PerArea | None) -> Floats:
        model = self.model
        if model.origin is not None and not model.origin.additive:
            raise ValueError(
                f"The {model.origin.facts['Indicator']} is no mean over units, so the areas "
                "give no total and no figure for a group. Use saemodels.survey.direct for groups."
            )
        if size is None and model.origin and model.origin.facts["Indicator"] == "ratio":
            raise ValueError(
                "The areas' ratios combine by their denominators. Pass size=, with each area's "
                "total of the denominator."
            )
        if size is None and model.sizes and model.sizes.estimated and self.cells.in_sample.all():
            self.report.note("The areas' populations are taken to be the sums of their weights.")
            return model.sizes.sizes[self.rows]
        return super().sizes(size)

    def pick(self, values: Floats) -> Floats:
        """Of values for all areas, those that were asked for, as one column."""
        return values[..., self.rows, None]

    def _on_picked(self, function: Callable[[Floats], Floats], values: Floats) -> Floats:
        """Apply a function of all areas, since a transform may differ by area."""
        if isinstance(self.rows, slice):
            return function(values[..., 0])[..., None]
        full = np.full((*values.shape[:-2], len(self.model.areas)), np.nan)
        full[..., self.rows] = values[..., 0]
        return self.pick(function(full))

    def _inverse(self, values: Floats) -> Floats:
        original = self.transform.inverse(values)
        bounds = self.model.bounds
        return original if bounds == self.transform.bounds else np.clip(original, *bounds)

    def _estimate(self, mean: Floats, variance: Floats, fit: AreaFit | AreaReplicates) -> Floats:
        if self.backtransform == "naive" or isinstance(self.transform, Identity):
            return self._inverse(mean)
        if self.backtransform == "crude":
            variance = self._completed(mspe.expansion(self.model, fit, self.fit.method).mspe)
        return np.clip(self.transform.inverse_mean(mean, variance), *self.model.bounds)

    def _completed(self, squared_error: Floats) -> Floats:
        """An MSPE of the hooks, with the terms for estimated variances and finite areas."""
        finite = self.model._finite
        squared_error = squared_error + from_variances(self.model, self.prediction)
        return squared_error if finite is None else finite.squared_error(squared_error)

    def _real_estimate(self) -> Floats:
        mean, variance = self.target.mean, self.target.variance
        return self.model._keep_known(self._estimate(mean, variance, self.fit))

    def _real_inverse(self, values: Floats) -> Floats:
        """For the real data, where every end of a known area's interval is its value."""
        return self.model._keep_known(self._inverse(values))

    def _working(
        self, mean: Floats, spread: Floats, endog: Floats | None, truth: Floats | None
    ) -> WorkingScale:
        in_sample = self.model.in_sample
        return WorkingScale(
            self.pick(mean),
            self.pick(spread),
            None if truth is None else self.pick(truth),
            None if endog is None else self.pick(spread_out(endog, in_sample)),
            self.pick(spread_out(np.sqrt(self.model.sampling_var), in_sample)),
            partial(self._on_picked, self.transform.forward),
            partial(self._on_picked, self._real_inverse if truth is None else self._inverse),
        )

    def point(self, run: Run) -> Draws:
        model, prediction = self.model, self.prediction
        spread = pivot_spread(model, self.fit, prediction)
        estimate = self.pick(self._real_estimate()[None])
        endog = None if model.endog is None else model.endog[None]
        working = self._working(self.target.mean[None], spread[None], endog, None)
        if endog is None:
            return Draws(estimate, working=working)
        error = np.sqrt(np.where(model.direct_var > 0, model.direct_var, np.nan))
        direct, error = model.direct[None], model._keep_known(error, 0.0)[None]
        return Draws(estimate, None, self.pick(direct), self.pick(error), working)

    def replicates(self, run: Run, direct: bool) -> Iterator[Draws]:
        if isinstance(self.transform, Arcsine):
            self.report.settings["bootstrap"] = self.bootstrap
            if self.binomial:
                self.report.note("The bootstrap MSPE comes from binomial replicates.")
        keep_known = self.model._keep_known
        for block in refits(self.model, self.fit, run, 0, binomial=self.binomial):
            estimate = self._estimate(block.mean, block.variance, block)
            truth, survey = self._inverse(block.truth), None
            if direct and self.binomial:
                survey = self._inverse(spread_out(block.endog, self.model.in_sample))
            elif direct:
                # Linear in the error, because a survey is unbiased on the user's scale.
                error = spread_out(block.endog, self.model.in_sample) - block.truth
                survey = truth + self.transform.inverse_derivative(block.truth) * error
            if survey is not None:
                survey = self.pick(keep_known(survey, truth))
            estimate, mean = keep_known(estimate, truth), keep_known(block.mean, block.truth)
            working = self._working(
                mean, block.spread, block.endog if direct else None, block.truth
            )
            yield Draws(self.pick(estimate), self.pick(truth), survey, None, working)

    def why_not(self, method: str) -> str | None:
        model = self.model
        if method in ("direct", *intervals.RESAMPLED):
            return None
        if model.fixed and method in ("morris", "yl", "yl-ols"):
            return (
                'it allows for an estimated variance, and this one is fixed. Use "normal" or "cox".'
            )
        is_mspe = method in self.mspe_methods
        if self.bootstrap == "binomial" and is_mspe:
            return 'it takes the sampling errors as normal. Use "bootstrap".'
        changed = model._outdating("analytic_mspe" if is_mspe else "analytic_interval")
        if method in ("jackknife", "weighted-jackknife", "cox"):
            # These take the variance as they find it, whichever estimator gave it.
            changed = [name for name in changed if name != "estimate_variance"]
        if changed:
            return f'{type(model).__name__} overrides {" and ".join(changed)}. Use "bootstrap".'
        if is_mspe and self.aggregated and not (method == "prasad-rao" and self.can.plain_mspe):
            return 'it lacks the covariances between areas that by= needs. Use "bootstrap".'
        return None

    def mspe_on_model_scale(self, method: str, run: Run) -> Floats:
        """One of `mspe_methods`, for all the model's areas."""
        return self._completed(self._of_hooks(method, run))

    def _of_hooks(self, method: str, run: Run) -> Floats:
        model, known = self.model, self._model_mspe
        if method not in known and self.can.plain_mspe:
            endog = model.endog if method == "prasad-rao" else model._data()
            mapper = partial(run.map, label=method, prefer="processes")
            known[method] = mspe.analytic(model, self.fit, endog, method, mapper)
        elif method not in known:
            known[method] = model.analytic_mspe(self.fit, model._data(), method)
        return known[method]

    def analytic_mspe(self, method: str, grouping: Grouping | None, run: Run) -> Floats:
        model, fit, mean = self.model, self.fit, self.target.mean
        plain = method == "prasad-rao" and self.can.plain_mspe
        plain = plain and model.sizes is None and model.sampling_df is None
        if plain and isinstance(self.transform, Log) and self.backtransform == "bias-corrected":
            values = mspe.expansion(model, fit, fit.method).lognormal_mspe(
                model.area_exog @ fit.params
            )
        else:
            scaled = self.mspe_on_model_scale(method, run)
            values = mspe.user_mspe(
                self.transform, self.backtransform, self._real_estimate(), mean, scaled
            )
        values, shrinkage = (model._keep_known(v, 0.0) for v in (values, self.target.shrinkage))
        if grouping is None:
            return self.pick(values)
        # Areas share the error in the coefficients, and to second order nothing else.
        loadings = (
            (self.transform.inverse_derivative(mean) * shrinkage)[:, None] * model.area_exog
        )[self.rows]
        own = np.maximum(values[self.rows] - quadratic_forms(loadings, fit.cov_params), 0)
        shared = quadratic_forms(grouping.combine(loadings), fit.cov_params)
        return grouping.combine(own[:, None], power=2) + shared[:, None]

    def _ends(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        scale = self._working(self.target.mean, self.target.variance, None, None)
        centre, reach = self.pick((low + high) / 2), self.pick((high - low) / 2)
        return scale.interval(centre, -reach, reach)

    def normal_interval(self, mspe_method: str, z: float, run: Run) -> tuple[Floats, Floats]:
        fit = self.fit
        if fit.method in METHODS and fit.method not in ADJUSTED and not self.model.fixed:
            variance = self.model._estimator(fit.method).moments(np.array([fit.sigma2_u]))[0][0]
            if fit.sigma2_u**2 < 4 * variance:
                self.report.note(
                    "The variance between areas, sigma2_u, is within two standard errors of 0. "
                    "Normal intervals can then be too short, above all in unsampled areas. Ask "
                    'for "bootstrap" intervals instead.'
                )
        squared_error = self._of_hooks(mspe_method, run)
        if self.model.origin is not None and fit.method in ADJUSTED and not self.model.fixed:
            squared_error = np.maximum(squared_error, self._uncorrected_mspe())
            self.report.note(
                "The intervals are a little wider than the MSPE implies, because the variance "
                "between areas is itself uncertain."
            )
        reach = z * np.sqrt(self._completed(squared_error))
        return self._ends(self.target.mean - reach, self.target.mean + reach)

    def _uncorrected_mspe(self) -> Floats:
        """The bias correction is right on average, but too much where the variance came out low."""
        model, fit, prediction = self.model, self.fit, self.prediction
        leading = prediction.variance + from_params(prediction, model.area_exog, fit.cov_params)
        return (
            leading if self.can.departures else leading + mspe.expansion(model, fit, fit.method).g3
        )

    def for_pivots(self, run: Run) -> "AreaPredictor":
        model, positive = self.model, self
        if self.binomial and self.bootstrap == "auto":
            # Binomial pivots undo the variance's inflation, and then cover unsampled areas less.
            positive = copy.copy(self)
            positive.binomial = False
        method = model.pivot_method
        may_vanish = self.fit.method not in (method, *ADJUSTED) and not model.fixed
        if method in model.methods and may_vanish:
            positive = copy.copy(positive)
            positive.fit = model._estimate(model._data(), method)
            positive.prediction = model.predict_areas(positive.fit, model._data())
            positive.target = model.for_populations(positive.prediction, model._data())
            positive._model_mspe = {}
            self.report.note(
                f"The intervals use {method} to estimate the variance between areas, because they "
                f"need one above 0, and {self.fit.method} can give 0. The estimates are unchanged."
            )
        if not positive.prediction.variance.all():
            if "params" in model.fixed:
                raise ValueError("With sigma2_u=0 and fixed params, nothing is uncertain.")
            self.report.caution("With a variance of 0 the intervals allow for no area effects.")
        return positive

    def interval(self, method: str, alpha: float, run: Run) -> tuple[Floats, Floats]:
        source = self.for_pivots(run) if method in ("corrected", *intervals.RESAMPLED) else self
        if method in intervals.RESAMPLED:
            self.report.settings |= {"reps": run.reps, "rng": run.seed}
            run.check_tails(alpha, self.report.caution)
            lower, upper = (
                source._calibrated(alpha, run)
                if method == "cox-calibrated"
                else self._ends(
                    *intervals.synthetic_ends(self.model, source.fit, self.rows, alpha, run)
                )
            )
        else:
            if method == "corrected" and source.fit.sigma2_u == 0:
                raise ValueError('"corrected" intervals need a variance above 0. Use "normal".')
            model = self.model
            hook = (
                partial(intervals.analytic, model)
                if method == "direct"
                else model.analytic_interval
            )
            ends = hook(source.fit, model._data(), method, alpha)
            if model._finite is not None:
                ends = model._finite.interval(*ends, model._data(), special.ndtri(1 - alpha / 2))
            lower, upper = self._ends(*ends)
        if method == "cox" and self.fit.sigma2_u == 0:
            other = '"normal"' if self.model.fixed else '"yl" or "bootstrap"'
            self.report.caution(
                f'With a variance of 0, "cox" intervals have no length. Use {other}.'
            )
        absent, sampled = np.isnan(lower[:, 0]), self.cells.in_sample
        for_unsampled = "synthetic" if "synthetic" in self.interval_methods else "normal"
        for which, kind, other in (
            (~sampled, "unsampled", for_unsampled),
            (sampled, "high-leverage", "bootstrap"),
        ):
            if (absent & which).any():
                self.report.caution(
                    f"{method!r} intervals do not exist for the {kind} areas "
                    f"{few(self.cells.areas[absent & which])}, which get NaN. Use {other!r}."
                )
        return lower, upper

    def _calibrated(self, alpha: float, run: Run) -> tuple[Floats, Floats]:
        pipeline = Pipeline(self, [], None, run)
        pivots, scale = pipeline.errors(pivots=True).pivots, pipeline.point.working
        assert pivots is not None and scale is not None
        reach = order_statistic(np.sort(np.abs(pivots)), 1 - alpha) * scale.spread[0]
        return scale.interval(scale.centre[0], -reach, reach)
