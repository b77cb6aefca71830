"""The bootstrap: populations around the fitted structure, each surveyed and estimated afresh."""

from dataclasses import dataclass

import numpy as np

from saemodels.base.model import replaced
from saemodels.spree.fitted import SPREEFit
from saemodels.spree.fitting import SPREECore
from saemodels.spree.kernels.raking import ratio, to_shares
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.workers import Run

SOURCES = ("census", "margins", "beta", "departures", "population")
# Each source has its own stream, so that leaving one out changes the others' draws little.
_VARIANCES, _EBP, _DEPARTURES, _POPULATION, _SURVEY, _ROWS, _COLUMNS = range(7)
_CELLS_PER_BLOCK = 30_000
_REFIT_TOLERANCE = 1e-6
_COVARIANCE_REPS = 400


@dataclass(frozen=True)
class TableReplicates:
    """A block's proportions, the row margins that its estimates saw, and its failed fits."""

    truth: Floats
    survey: Floats
    estimate: Floats
    rows: Floats
    failures: int


class World:
    """Draws populations and surveys of one model's areas."""

    def __init__(
        self, model: SPREECore, beta: Floats, exclude: frozenset[str], run: Run, key: int = 0
    ) -> None:
        self.model, self.beta, self.exclude, self.run, self.key = model, beta, exclude, run, key
        seed = model._estimators.seeds(beta[None], np.zeros(1), model.endog[None])[0]
        # A cell that was empty in the census need not be now, unless it is impossible.
        seed = seed * model._support if model.fill_zeros == 0 else seed
        allocation = model.allocation
        self.centre = allocation.rake_checked(model._labelled(seed), allocation.true_columns())[0]
        self.census_errors = None
        if model.predicted and not ("census" in exclude and model.predicted.results is None):
            # An EBP's bands are nearly collinear, so beta is wild in the directions that its table
            # hardly varies in and its errors do. They persist as the whole structure does.
            spreads = (np.linalg.norm(model.interactions @ b.T) for b in (beta, np.eye(len(beta))))
            self.census_errors = model.predicted.errors(run, _EBP) * ratio(*spreads)

    def draw(self, block: int, part: slice, variances: Floats) -> tuple[Floats, Floats]:
        """True proportions, and the sampled areas' direct estimates of them."""
        model, variances = self.model, variances[part]
        shift = np.zeros((len(variances), *self.centre.shape))
        if "departures" not in self.exclude:
            stream = model._stream(self.rng(_DEPARTURES, block))
            shift += model._estimators.departures(variances, stream)
        if self.census_errors is not None and "census" not in self.exclude:
            shift += self.census_errors[part]
        truth = to_shares(self.centre * np.exp(np.clip(shift, -50, 50)))
        if "population" not in self.exclude and model.allocation.counted:
            stream = model._stream(self.rng(_POPULATION, block))
            truth = stream.shares(np.round(model.allocation.rows), truth)
        stream = model._stream(self.rng(_SURVEY, block), sampled=True)
        sampled = truth[:, model.sample.sampled]
        survey, known = model.sample.sampling.draw(sampled, stream), model.known[model.in_sample]
        return truth, np.where(known[:, None], sampled, survey) if known.any() else survey

    def rng(self, source: int, block: int) -> np.random.Generator:
        return self.run.stream(source, self.key, block)


class TableBootstrap:
    """Replicates of ``target``'s estimates, whose beta comes from the survey of ``results``."""

    def __init__(
        self,
        results: SPREEFit,
        target: SPREECore,
        beta: Floats,
        exclude: frozenset[str],
        run: Run,
    ) -> None:
        self.results, self.exclude, self.run = results, exclude, run
        model = results.model
        self.home = self.world = World(model, results.beta_matrix, exclude, run)
        if target is not model:
            self.world = World(target, beta, exclude, run, key=1)
        self.order = model.categories.get_indexer(target.categories)
        self.variances = self._variances()
        estimators = model._estimators
        self.start = None
        if estimators.design.free and "beta" not in exclude:
            near = results._fitted if model.sample.withheld else model.endog
            fit = estimators.fit_structure(model.structure, near[None], results.method)[1]
            self.start = fit.place if fit.converged.all() else None
        cells = max(model.interactions.size, target.interactions.size)
        self.block_size = max(1, _CELLS_PER_BLOCK // cells)

    def _variances(self) -> Floats:
        """Each population's variance of departures."""
        results, model, reps = self.results, self.results.model, self.run.reps
        variances = np.full(reps, np.nan_to_num(results.sigma2_u))
        estimators = model._estimators
        if "sigma2_u" in model.fixed or not estimators.sees_departures:
            return variances
        # An estimate of 0 is no proof that the structure holds.
        reml, grid, chances = results._figure("plausible")
        levels = (self.run.stream(_VARIANCES).permutation(reps) + 0.5) / reps
        # A subclass's own estimate is taken to be as uncertain as REML's.
        variances = np.maximum(
            variances - reml + grid[np.searchsorted(chances.cumsum()[:-1], levels)], 0
        )
        if self.home.census_errors is None:
            return variances
        # The survey's distance from a predicted census already includes the prediction's error.
        errors = self.home.census_errors[:, model.sample.sampled]
        absorbed = results._linearised.absorbed(errors, reml)
        return np.maximum(variances - absorbed, 0)

    def betas(self, survey: Floats) -> tuple[Floats, Bools]:
        results = self.results
        if "beta" in self.exclude:
            return results.beta_matrix[None], np.ones(1, dtype=bool)
        estimators = results.model._estimators
        return estimators.betas(survey, results.method, start=self.start, tol=_REFIT_TOLERANCE)

    def block(self, task: tuple[int, int]) -> TableReplicates:
        number, reps = task
        part = slice(number * self.block_size, number * self.block_size + reps)
        truth, survey = self.home.draw(number, part, self.variances)
        betas, converged = self.betas(survey)
        estimators, world = self.results.model._estimators, self.world
        variances: Floats = np.zeros(1)
        if estimators.uses_variance:
            variances = estimators.variances(survey, betas)
        if world is not self.home:
            truth, survey = world.draw(number, part, self.variances)
            betas = betas[:, self.order][:, :, self.order]
        model, exact = world.model, "margins" in self.exclude
        stream = model._stream(world.rng(_ROWS, number))
        rows = model.allocation.draw_rows(reps, stream, world.rng(_COLUMNS, number), exact)
        columns = model.allocation.draw_columns(
            truth, model.sample.sampled, survey, model._stream(world.rng(_COLUMNS, number)), exact
        )
        seeds = model._estimators.seeds(betas, variances, survey) * model._support
        estimate, met = model.allocation.rake(seeds, rows, columns, truth)
        return TableReplicates(truth, survey, estimate, rows, int((~(converged & met)).sum()))


def simulated_covariance(results: SPREEFit) -> Floats:
    """The covariance of a subclass's beta, for which no formula is known. The seed is fixed."""
    model = replaced(results.model, predicted=None)
    run = Run(_COVARIANCE_REPS, seed=0)
    world = World(model, results.beta_matrix, frozenset(), run)
    variances = np.full(1, np.nan_to_num(results.sigma2_u))
    surveys = (world.draw(number, slice(None), variances)[1] for number in range(run.reps))
    betas = np.array([model._estimators.betas(one, results.method)[0].ravel() for one in surveys])
    return np.cov(betas - betas[0], rowvar=False)
