"""The block models' part of the prediction pipeline."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from saemodels.area.blocks.kernels.expansion import BlockExpansion, CombinationMspe
from saemodels.area.blocks.kernels.fitting import (
    BlockBootstrap,
    BlockFit,
    BlockReplicates,
    together,
)
from saemodels.area.blocks.model import BlockModel
from saemodels.area.blocks.other_rows import with_other_rows
from saemodels.area.mspe import user_mspe
from saemodels.prediction.predictor import Draws, Estimands, Grouping, Predictor, WorkingScale
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.options import choose
from saemodels.tools.workers import Run
from saemodels.transforms import Identity


class FittedCells:
    """A fit's predictions of all of a model's cells, on its scale. They need no data."""

    def __init__(self, model: BlockModel, fit: BlockFit) -> None:
        self.model, self.fit = model, fit
        self.expansion = BlockExpansion(
            model._grid, model._form(), fit.values, fit.free, fit.method == "reml"
        )
        inverse = self.expansion.inverse
        effects = inverse.effects(model._on_grid(fit.weights)[None, ..., None])
        self.effects = model._off_grid(effects[0, ..., 0])
        self.mean = model.area_exog @ fit.params + self.effects
        self.variance = model._off_grid(inverse.variance[0])

    @cached_property
    def from_params(self) -> Floats:
        regression = self.expansion.regression
        return self.model._off_grid(regression.spread_of(regression.unexplained)[0])

    def replicates(self, run: Run) -> Iterator[BlockReplicates]:
        """Blocks of simulated surveys, each with its own fit."""
        grid, form = self.model._grid, self.model._form()
        bootstrap, blocks = BlockBootstrap(grid, form, self.fit), run.blocks(together(grid, form))
        return run.map(lambda task: bootstrap(run.stream(0, task[0]), task[1]), blocks)

    def on_grid(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Weights on the cells, as weights on the grid."""
        entries = weights.data, self.model._places[weights.indices], weights.indptr
        shape = weights.shape[0], self.model._grid.observed.size
        return sparse.csr_array(entries, shape=shape, copy=True)

    @cached_property
    def parts(self) -> CombinationMspe:
        """Of each cell's MSPE."""
        cells = sparse.csr_array(sparse.identity(len(self.mean)))
        return self.expansion.mspe(self.on_grid(cells))


class BlockPredictor(Predictor):
    """Works on all the model's rows, and hands on those that were asked for."""

    mspe_methods = ("prasad-rao",)
    default_resampled_interval = "bootstrap"

    def __init__(self, fitted: FittedCells, exog: object, backtransform: str) -> None:
        super().__init__()
        model, fit = fitted.model, fitted.fit
        self.rows: Ints = np.arange(len(model.areas))
        self.area_data, own_rows = model.area_data, len(model.areas)
        if exog is not None:
            model, self.rows, self.area_data = with_other_rows(model, exog)
            if 0 < (self.rows < own_rows).sum() < own_rows:
                self.incomplete = "exog leaves out some of the areas."
        elif len(model.dropped):
            self.incomplete = "Rows with missing values were dropped."
        self.fitted = fitted if model is fitted.model else FittedCells(model, fit)
        self.model, self.scales = model, model._scales
        self.mean, self.known = model._table(self.fitted.mean), model._table(model.known)
        seen = self.pick(model._table(model.in_sample) | self.known)
        self.cells = Estimands(
            model.areas[self.rows],
            model._columns,
            np.asarray(seen.any(axis=1)),
            model.bounds[0],
            model.bounds[1],
            known=np.asarray(self.pick(self.known).all(axis=1)),
        )
        self.report.columns["in_sample"] = seen
        self.backtransform = choose("backtransform", backtransform, ("bias-corrected", "naive"))
        if not all(isinstance(transform, Identity) for transform in model.transforms):
            self.report.settings["backtransform"] = self.backtransform
        self.report.notes += fit.notes

    def pick(self, values: np.ndarray) -> np.ndarray:
        """Of values for all rows, those that were asked for."""
        return values[..., self.rows, :]

    def _on_picked(self, function: Callable[[Floats], Floats], values: Floats) -> Floats:
        """Apply a function of all rows, since a transform may differ by row."""
        full = np.full((*values.shape[:-2], *self.mean.shape), np.nan)
        full[..., self.rows, :] = values
        return self.pick(function(full))

    def _estimate(self, mean: Floats, variance: Floats) -> Floats:
        naive = self.backtransform == "naive"
        return self.scales.inverse(mean) if naive else self.scales.mean(mean, variance)

    def _keep_known(self, values: Floats) -> Floats:
        return np.where(self.known, self.model._table(self.model.known_values), values)

    @cached_property
    def _real_estimate(self) -> Floats:
        return self._keep_known(self._estimate(self.mean, self.model._table(self.fitted.variance)))

    def _real_inverse(self, values: Floats) -> Floats:
        return self._keep_known(self.scales.inverse(values))

    def _working(
        self, mean: Floats, spread: Floats, endog: Floats | None, truth: Floats | None
    ) -> WorkingScale:
        model = self.model
        return WorkingScale(
            self.pick(mean),
            self.pick(np.maximum(spread, np.finfo(float).tiny)),
            None if truth is None else self.pick(truth),
            None if endog is None else self.pick(endog),
            self.pick(model._table(model._cells(np.sqrt(model.sampling_var)))),
            partial(self._on_picked, self.scales.forward),
            partial(self._on_picked, self._real_inverse if truth is None else self.scales.inverse),
        )

    def point(self, run: Run) -> Draws:
        model, table = self.model, self.model._table
        spread = table(np.sqrt(self.fitted.variance + self.fitted.from_params))
        endog = None if model.endog is None else table(model._cells(model.endog))[None]
        working = self._working(self.mean[None], spread[None], endog, None)
        estimate = self.pick(self._real_estimate[None])
        if endog is None:
            return Draws(estimate, working=working)
        error = np.sqrt(np.where(model.direct_var > 0, model.direct_var, np.nan))
        direct, error = table(model.direct), np.where(self.known, 0, table(error))
        return Draws(estimate, None, self.pick(direct[None]), self.pick(error[None]), working)

    def replicates(self, run: Run, direct: bool) -> Iterator[Draws]:
        model = self.model
        for block in self.fitted.replicates(run):
            scaled, endog, mean, variance, spread = (
                model._table(model._off_grid(values))
                for values in (block.truth, block.endog, block.mean, block.variance, block.spread)
            )
            truth, survey = self.scales.inverse(scaled), None
            endog = np.where(model._table(model.in_sample), endog, np.nan)
            if direct:
                # Linear in the error, because a survey is unbiased on the user's scale.
                error = self.scales.slope(scaled) * (endog - scaled)
                survey = self.pick(truth + np.where(self.known, 0, error))
            estimate = np.where(self.known, truth, self._estimate(mean, variance))
            centre = np.where(self.known, scaled, mean)
            working = self._working(centre, spread, endog if direct else None, scaled)
            yield Draws(self.pick(estimate), self.pick(truth), survey, None, working)

    @cached_property
    def _mspe(self) -> Floats:
        """Of all rows, on the user's scale."""
        scaled = self.model._table(self.fitted.parts.mspe)
        columns = zip(
            self.model.transforms, self._real_estimate.T, self.mean.T, scaled.T, strict=True
        )
        mspe = [user_mspe(transform, self.backtransform, *rest) for transform, *rest in columns]
        return np.where(self.known, 0, np.column_stack(mspe))

    def _of_cells(self, weights: sparse.csr_array, factors: Floats) -> sparse.csr_array:
        """Weights on the cells that were asked for, times a factor, as weights on the grid."""
        cells = self.pick(self.model._table(np.arange(self.mean.size))).ravel()
        at = cells[weights.indices]
        entries = weights.data * factors.ravel()[at], at, weights.indptr
        return self.fitted.on_grid(sparse.csr_array(entries, (weights.shape[0], self.mean.size)))

    def combined_mspe(self, weights: sparse.csr_array) -> Floats:
        """The second-order MSPE of weighted sums of the estimates.

        Under a transform each cell keeps its own MSPE, and their correlations are the model's.
        """
        scaled = self.model._table(self.fitted.parts.mspe)
        ratio = np.divide(self._mspe, scaled, out=np.zeros(scaled.shape), where=scaled > 0)
        slopes = np.sqrt(ratio) * self.model._table(self.model._directions)
        return self.fitted.expansion.mspe(self._of_cells(weights, slopes)).mspe

    def combined_direct_se(self, weights: sparse.csr_array) -> Floats:
        """The standard errors of weighted sums of the direct estimates that there are."""
        model = self.model
        slopes = np.sqrt(model.direct_var / model._cells(model.sampling_var)) * model._directions
        on_grid = self._of_cells(weights, np.nan_to_num(slopes))
        return np.sqrt(self.fitted.expansion.sampling_variance(on_grid))

    def analytic_mspe(self, method: str, grouping: Grouping | None, run: Run) -> Floats:
        if grouping is None:
            return self.pick(self._mspe)
        width = self.cells.width
        weights = sparse.csr_array(sparse.kron(grouping.weights, sparse.identity(width)))
        return self.combined_mspe(weights).reshape(-1, width)

    def normal_interval(self, mspe_method: str, z: float, run: Run) -> tuple[Floats, Floats]:
        spread = np.sqrt(self.model._table(self.fitted.parts.mspe))
        scale = self._working(self.mean, spread, None, None)
        return scale.interval(scale.centre, -z * scale.spread, z * scale.spread)
