"""Bootstrap refits on the model's scale: in blocks, or one by one through a subclass's hooks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from saemodels.area.hooks import AreaModel, with_exog
from saemodels.area.kernels.blup import blup, from_params, spread_out
from saemodels.area.kernels.gls import quadratic_forms
from saemodels.area.kernels.moderation import estimation_term
from saemodels.area.kernels.records import AreaFit, AreaPrediction
from saemodels.area.rates import binomial_endog
from saemodels.tools.arrays import Floats
from saemodels.tools.workers import Run

_BLOCK_VALUES = 2**16
_STREAM_REPS = 50
_COMPLETION_STREAM = 2**30


@dataclass(frozen=True)
class AreaReplicates:
    """A block of replicates. ``spread`` is the denominator of the pivot."""

    truth: Floats
    endog: Floats
    mean: Floats
    variance: Floats
    spread: Floats
    sigma2_u: Floats
    cov_params: Floats


def from_variances(model: AreaModel, prediction: AreaPrediction) -> Floats:
    """What the error in the sampling variances adds to the MSPE of all areas."""
    if model.sampling_df is None:
        return np.zeros(len(model.areas))
    shrinkage = np.clip(prediction.shrinkage[model.in_sample], 0, 1)
    term = estimation_term(model.sampling_var, model.sampling_df, shrinkage)
    return spread_out(term, model.in_sample, 0)


def pivot_spread(model: AreaModel, fit: AreaFit, prediction: AreaPrediction) -> Floats:
    """The denominator of the pivot, for the areas' populations."""
    return _widened(model, _model_spread(model, fit, prediction))


def _widened(model: AreaModel, spread: Floats) -> Floats:
    return spread if model._finite is None else np.sqrt(model._finite.squared_error(spread**2))


def _model_spread(model: AreaModel, fit: AreaFit, prediction: AreaPrediction) -> Floats:
    """Root g1. Where that can vanish, g2 is added to keep the pivot finite."""
    if prediction.variance.all() and model._abilities.plain_pivot:
        return np.sqrt(prediction.variance)
    return np.sqrt(prediction.variance + from_params(prediction, model.area_exog, fit.cov_params))


def refits(
    model: AreaModel, fit: AreaFit, run: Run, *key: int, binomial: bool = False
) -> Iterator[AreaReplicates]:
    """Simulate from a fit and refit, ``run.reps`` times."""
    blocks = _model_refits(model, fit, run, key, binomial)
    if model.sizes is None and model.sampling_df is None:
        return blocks
    # After remove_data=True there are no estimates, and the plain shrinkage needs none.
    endog = model.exog @ fit.params if model.endog is None else model._data()
    error = np.sqrt(from_variances(model, model.predict_areas(fit, endog)))
    return _completed(model, blocks, error, run.stream(*key, _COMPLETION_STREAM))


def _completed(
    model: AreaModel, blocks: Iterator[AreaReplicates], error: Floats, rng: np.random.Generator
) -> Iterator[AreaReplicates]:
    """Add what the hooks leave out: the ``error`` from estimated variances, and finite areas."""
    finite = model._finite
    for block in blocks:
        noise = rng.standard_normal((len(block.truth), 2, len(error)))[..., model.draw_order]
        block = replace(block, mean=block.mean + error * noise[:, 0])
        if finite is not None:
            block = replace(
                block,
                truth=finite.draw(block.truth, block.endog, noise[:, 1]),
                mean=finite.mean(block.mean, block.endog),
                variance=finite.squared_error(block.variance),
                spread=_widened(model, block.spread),
            )
        yield block


def _model_refits(
    model: AreaModel, fit: AreaFit, run: Run, key: tuple[int, ...], binomial: bool
) -> Iterator[AreaReplicates]:
    """Both paths take the same normal draws."""
    block = max(1, _BLOCK_VALUES // len(model.areas))
    streams = run.blocks(min(block, _STREAM_REPS))
    if model._abilities.departures:
        return run.map(
            lambda task: _through_hooks(model, fit, run.stream(*key, task[0]), task[1], binomial),
            streams,
            prefer="processes",
        )
    batch = _Batch(model, fit, binomial)
    together = max(1, block // _STREAM_REPS)
    tasks = [streams[start : start + together] for start in range(0, len(streams), together)]
    return run.map(lambda task: batch([(run.stream(*key, n), reps) for n, reps in task]), tasks)


def _through_hooks(
    model: AreaModel, fit: AreaFit, rng: np.random.Generator, reps: int, binomial: bool
) -> AreaReplicates:
    replicates = []
    for _ in range(reps):
        draw = model.simulate(fit, rng)
        if binomial:
            draw = replace(draw, endog=binomial_endog(model, draw.truth, rng))
        replica = with_exog(model, draw.area_exog)
        refit = replica._estimate(draw.endog.copy(), fit.method)
        prediction = replica.predict_areas(refit, draw.endog.copy())
        moments = prediction.mean, prediction.variance, _model_spread(replica, refit, prediction)
        replicates.append((draw.truth, draw.endog, *moments, refit.sigma2_u, refit.cov_params))
    return AreaReplicates(*map(np.array, zip(*replicates, strict=True)))


class _Batch:
    """The default hooks, for many replicates at once."""

    def __init__(self, model: AreaModel, fit: AreaFit, binomial: bool) -> None:
        self.model, self.fit, self.binomial = model, fit, binomial
        self.estimator = None if model.fixed else model._estimator(fit.method)
        self.synthetic = model.area_exog @ fit.params
        self.order = (model.draw_order, model._sampled_order)

    def __call__(self, streams: list[tuple[np.random.Generator, int]]) -> AreaReplicates:
        model, fit, areas = self.model, self.fit, len(self.synthetic)
        noise = np.concatenate(
            [rng.standard_normal((reps, areas + len(model.exog))) for rng, reps in streams]
        )
        truth = self.synthetic + np.sqrt(fit.sigma2_u) * noise.take(self.order[0], axis=1)
        endog: Floats
        if self.binomial:
            parts = np.split(truth, np.cumsum([reps for _, reps in streams])[:-1])
            pairs = zip(parts, streams, strict=True)
            endog = np.concatenate([binomial_endog(model, part, rng) for part, (rng, _) in pairs])
        else:
            endog = np.sqrt(model.sampling_var) * noise.take(areas + self.order[1], axis=1)
            endog += truth if model.in_sample.all() else truth[:, model.in_sample]
        sigma2_u = (
            np.full(len(truth), fit.sigma2_u) if self.estimator is None else self.estimator(endog)
        )
        cov_params: Floats
        if "params" in model.fixed:
            synthetic, cov_params = self.synthetic, np.zeros((len(truth), *fit.cov_params.shape))
        else:
            regression = model._regression
            weighted = regression.solve(endog, sigma2_u)
            synthetic = regression.params(weighted) @ model.area_exog.T
            cov_params = regression.cov_params(weighted)
        prediction = blup(synthetic, sigma2_u[:, None], endog, model.sampling_var, model.in_sample)
        spread = np.sqrt(prediction.variance)
        if (flat := sigma2_u == 0).any():
            spread[flat] = np.sqrt(quadratic_forms(model.area_exog, cov_params[flat]))
        return AreaReplicates(
            truth, endog, prediction.mean, prediction.variance, spread, sigma2_u, cov_params
        )
