"""Fits and predictions on the grid, for the data and for simulated replicates."""

from dataclasses import dataclass, field

import numpy as np

from saemodels.area.blocks.kernels.expansion import BlockExpansion
from saemodels.area.blocks.kernels.forms import CovarianceForm
from saemodels.area.blocks.kernels.inverse import (
    BlockGrid,
    BlockRegression,
    diagonal,
    flat,
    times,
    transposed,
)
from saemodels.area.blocks.kernels.search import maximize_likelihood
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Floats

# What a search may leave of the log-likelihood. A replicate ends within 0.015 standard errors.
_FIT_TOLERANCE, _REFIT_TOLERANCE = 1e-16, 1e-4
_VALUES_TOGETHER = 2**19
_MOST_REPS_TOGETHER = 50
# Past this many entries of S, only the first start is searched from.
_LARGE_MAP = 400**2


@saveable(
    "blocks.fit",
    figures="method params cov_params names values errors free point weights llf llf_restricted "
    "converged notes",
)
@dataclass(frozen=True, kw_only=True)
class BlockFit:
    """The estimates from one data set.

    ``values`` are the variance parameters, and ``point`` the same in the search's coordinates.
    ``weights`` is W times the residuals, from which the effect of any cell follows.
    """

    method: str
    params: Floats
    cov_params: Floats
    names: list[str]
    values: Floats
    errors: Floats
    free: Bools
    point: Floats
    weights: Floats
    llf: float
    llf_restricted: float
    converged: bool
    notes: list[str] = field(default_factory=list)


def _between_groups(grid: BlockGrid, form: CovarianceForm) -> int:
    """The number of entries in S."""
    return grid.groups ** (2 if "rho_space" in form.names else 1)


def together(grid: BlockGrid, form: CovarianceForm) -> int:
    """How many replicates to work on at once."""
    values = grid.errors.size + grid.exog.size + _between_groups(grid, form)
    return int(np.clip(_VALUES_TOGETHER // values, 1, _MOST_REPS_TOGETHER))


def fit_blocks(
    grid: BlockGrid, form: CovarianceForm, endog: Floats, held: Floats, method: str
) -> tuple[BlockFit, BlockExpansion]:
    """Fit one data set. ``held`` is NaN for each parameter that is to be estimated."""
    free, restricted = np.isnan(held), method == "reml"
    rough, resid = grid.rough_fit(endog[None])
    searched, reported = form.searched(free)
    starts = np.where(free, searched.array("starts"), held)
    starts = starts[:1] if _between_groups(grid, form) > _LARGE_MAP else starts
    summits = [
        maximize_likelihood(
            grid, searched, part, free, resid.repeat(len(part), 0), restricted, _FIT_TOLERANCE
        )
        for part in np.array_split(starts, -(-len(starts) // together(grid, form)))
    ]
    points, heights, converged = (
        np.concatenate([getattr(summit, name) for summit in summits])
        for name in ("points", "heights", "converged")
    )
    # On a level ridge, rounding must not choose among the searches.
    best = int(np.argmax(heights >= heights.max() - 1e-8))
    point = points[best]
    if searched.search is not None and searched.search.quadratic:
        point = np.where(np.abs(point) < 1e-6 * searched.array("scale"), 0, point)
    values = reported(point[None])[0]
    expansion = BlockExpansion(grid, form, values, free, restricted)
    params, weights = expansion.regression.project(resid[..., None])
    squares = np.vdot(weights, resid) + expansion.inverse.log_determinant[0]
    llf = -float(squares + grid.observed.sum() * np.log(2 * np.pi)) / 2
    to_params, errors = grid.to_params, np.full(len(free), np.nan)
    log_volume = np.log(2 * np.pi * diagonal(to_params) ** 2).sum()
    errors[free] = expansion.standard_errors()
    fit = BlockFit(
        method=method,
        params=to_params @ (rough[0] + params[0, :, 0]),
        cov_params=to_params @ expansion.regression.cov[0] @ to_params.T,
        names=form.names,
        values=values,
        errors=errors,
        free=free,
        point=point,
        weights=weights[0, ..., 0],
        llf=llf,
        llf_restricted=llf + float(log_volume - expansion.regression.log_precision[0]) / 2,
        converged=bool(converged[best]),
    )
    return fit, expansion


@dataclass(frozen=True)
class BlockReplicates:
    """Simulated data and their refits. ``spread`` is the root of g1 + g2."""

    truth: Floats
    endog: Floats
    mean: Floats
    variance: Floats
    spread: Floats
    params: Floats
    values: Floats


def _root(matrices: Floats) -> Floats:
    """A square root that allows a singular matrix, and suits rows in any units."""
    spread = np.sqrt(np.maximum(diagonal(matrices), 0))[..., None]
    safe = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(matrices / safe / transposed(safe))
    return spread * (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ transposed(vectors)


class BlockBootstrap:
    """Draws data from a fit, with the same gaps, and fits them again."""

    def __init__(self, grid: BlockGrid, form: CovarianceForm, fit: BlockFit) -> None:
        self.grid, self.form, self.fit = grid, form, fit
        point = fit.values[None]
        self.effects, self.errors = _root(form.blocks(point)[0]), _root(grid.errors)
        self.shared = None
        if form.shared is not None:
            shared = form.shared(point)
            self.shared = _root((shared.variance * shared.pattern)[0])

    def draw(self, rng: np.random.Generator, reps: int) -> tuple[Floats, Floats]:
        """True values and direct estimates."""
        grid = self.grid
        noise = rng.standard_normal((2, reps, *grid.observed.shape))
        truth = grid.exog @ self.fit.params + noise[0] @ self.effects.T
        if self.shared is not None:
            shared = times(self.shared, rng.standard_normal((reps, *self.shared.shape[:2], 1)))
            truth += shared.reshape(reps, -1, 1)[:, grid.group]
        return truth, (truth + times(self.errors, noise[1, ..., None])[..., 0]) * grid.observed

    def __call__(self, rng: np.random.Generator, reps: int) -> BlockReplicates:
        grid, fit = self.grid, self.fit
        truth, endog = self.draw(rng, reps)
        rough, resid = grid.rough_fit(endog)
        searched, reported = self.form.searched(fit.free)
        # On the boundary a score may vanish, so the searches start a little inside it.
        start = fit.point + fit.free * (searched.array("starts")[0] - fit.point) / 10
        starts, restricted = np.tile(start, (reps, 1)), fit.method == "reml"
        values = reported(
            maximize_likelihood(
                grid, searched, starts, fit.free, resid, restricted, _REFIT_TOLERANCE
            ).points
        )
        regression = BlockRegression(self.form.inverse(grid, values))
        shift, weights = regression.project(resid[..., None])
        params, variance = rough + shift[..., 0], regression.inverse.variance
        synthetic = (params @ flat(grid.basis[None])[0].T).reshape(truth.shape)
        return BlockReplicates(
            truth,
            endog,
            synthetic + regression.inverse.effects(weights)[..., 0],
            variance,
            np.sqrt(variance + regression.spread_of(regression.unexplained)),
            params @ grid.to_params.T,
            values,
        )
