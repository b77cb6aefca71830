"""From a model and the name of a criterion to the scores of candidates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from saemodels.area import FayHerriot
from saemodels.selection import criteria, wise
from saemodels.selection.checks import (
    HELD_HOOKS,
    SIMULATION_HOOKS,
    area_sample,
    held_fit,
    is_plain,
    quiet_fit,
)
from saemodels.selection.fence import Fence, adaptive_fence
from saemodels.selection.likelihood import AreaProfile
from saemodels.selection.search import Score
from saemodels.selection.terms import Columns, Terms
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.workers import Run

#: The criteria, with the default number of draws of those that are random.
CRITERIA = {
    "wise": None,
    "wise-resampled": 200,
    "wise-literal": 200,
    "aic": None,
    "bic": None,
    "kic": None,
    "caic": None,
    "fence": 100,
    "moment": None,
    "penalized": None,
    "out-of-resample": 100,
    "lasso": None,
}
#: Those that take ``penalty``, with its default over log(observations).
TUNABLE = {"wise": 2, "wise-resampled": 2, "wise-literal": 1, "penalized": 2}
BY_LIKELIHOOD = ("aic", "bic", "kic", "penalized")

ON_THE_PLAIN_MODEL = "Select on the plain model, then fit this one with the chosen terms."
BY_LIKELIHOOD_INSTEAD = (
    'Use criterion="bic" or "aic", which fit each candidate by maximum likelihood.'
)
BATCHED_BLOCK, _SINGLE_BLOCK = 4096, 16


@dataclass
class Scorer:
    """Scores rows of terms, with one column for each of ``effects``. All have the ``kept`` ones."""

    terms: Terms
    criterion: str
    effects: list[bool]
    run: Run
    penalty: float | None
    kept: Bools

    block, workers = BATCHED_BLOCK, "threads"

    def __post_init__(self) -> None:
        self.model, self.notes = self.terms.model.for_comparison()
        self.columns = Columns(self.terms)
        log_rows = float(np.log(len(self.model.exog)))
        #: For each parameter, in a criterion by likelihood.
        self.charge = self.penalty or {"aic": 2.0, "kic": 3.0}.get(self.criterion, log_rows)
        self.unconverged: list[str] = []
        #: The full model at its variances, if the criterion has needed that.
        self.held: wise.Held | None = None

    def __call__(self, rows: Bools) -> Floats:
        blocks = [rows[start : start + self.block] for start in range(0, len(rows), self.block)]
        outcomes = list(self.run.map(self._block, blocks, "selection", self.workers))
        scores = np.concatenate([scores for scores, _ in outcomes])
        self.unconverged += [name for _, names in outcomes for name in names]
        if not np.isfinite(scores).all():
            failed = self.terms.right_side(rows[np.isfinite(scores).all(axis=1).argmin()])
            raise ValueError(f"The {self.criterion} score of {failed!r} is not a finite number.")
        return scores

    def _block(self, rows: Bools) -> tuple[Floats, list[str]]:
        """The scores, and the candidates whose fit did not converge."""
        raise NotImplementedError

    def fence(self, rows: Bools, gaps: Floats, sizes: Ints) -> Fence:
        """Set the fence by resampling from the full model's ML fit."""
        raise NotImplementedError

    def in_blocks(self, gaps: Callable[[Bools], Floats], rows: Bools) -> Floats:
        """The deviances of all resamples, with a row for each candidate and area effect."""
        masks, size = self.columns.masks(rows), BATCHED_BLOCK // 16
        blocks = [masks[start : start + size] for start in range(0, len(masks), size)]
        return np.concatenate(list(self.run.map(gaps, blocks, "fence"))).reshape(-1, self.run.reps)

    def note_plain(self, consequence: str, what: str | None = None) -> None:
        """Say so if a criterion passes over clusters or unequal variances."""
        if not is_plain(self.model):
            self.notes.append(
                f"{what or f'The criterion {self.criterion!r}'} works on the plain model, with no "
                f"clusters and one variance for all units. {consequence} The chosen fit has all "
                "the model's options."
            )

    def held_for_lasso(self) -> wise.Held:
        """The full model by which the lasso's rows are whitened."""
        remedy = 'Use search="stepwise" with criterion="bic".'
        held = self.held or held_fit(self.model, any(self.effects), "The lasso", HELD_HOOKS, remedy)
        self.note_plain("Its folds, if it has any, are whole areas.", "The lasso")
        return held


class FitScorer(Scorer):
    """A likelihood criterion from each candidate's own ``fit``, which calls all its hooks."""

    block, workers = _SINGLE_BLOCK, "processes"

    def _block(self, rows: Bools) -> tuple[Floats, list[str]]:
        scores, unconverged = np.empty((len(rows), len(self.effects))), []
        for row, score in zip(rows, scores, strict=True):
            model = self.terms.build(row, self.model)
            for place, effect in enumerate(self.effects):
                results = quiet_fit(model, "ml", **({} if effect else {"sigma2_u": 0.0}))
                score[place] = -2 * results.llf + self.charge * results.k_params
                if not results.converged:
                    unconverged.append(self.terms.right_side(row))
        return scores, unconverged


class AreaScorer(Scorer):
    """Any criterion for the Fay-Herriot model, without building the candidates."""

    model: FayHerriot

    def __post_init__(self) -> None:
        super().__post_init__()
        model, criterion = self.model, self.criterion
        harmless: tuple[str, ...] = () if criterion == "fence" else SIMULATION_HOOKS
        if criterion in ("wise", "wise-resampled", "out-of-resample"):
            harmless = HELD_HOOKS
        remedy = BY_LIKELIHOOD_INSTEAD if "ml" in model.methods else ON_THE_PLAIN_MODEL
        sample = area_sample(model, f"criterion={criterion!r}", harmless, remedy)
        order = sample.order if CRITERIA[criterion] else slice(None)
        self.sample = wise.SampledAreas(*(values[order] for values in vars(sample).values()))
        self.exog, self.full = self.columns.exog[order], self.columns.masks(self.terms.full)
        self.areas = len(self.exog)
        self.tau = self.penalty or 2 * np.log(self.areas)
        self._from_masks: Score = {
            "wise": self._wise,
            "wise-resampled": self._wise,
            "wise-literal": self._literal,
            "caic": self._conditional,
            "fence": self._gaps,
            "moment": self._moment,
            "out-of-resample": self._out_of_resample,
        }.get(criterion, self._likelihood)()

    def _block(self, rows: Bools) -> tuple[Floats, list[str]]:
        return self._from_masks(self.columns.masks(rows)), []

    def _draws(self) -> Floats:
        self.run.check_memory(self.areas)
        return self.run.stream(0).standard_normal((self.run.reps, self.areas))

    def _held(self) -> wise.HeldFit:
        if not any(self.effects):
            return wise.HeldFit(self.sample, 0.0)
        fit = self.model.estimate(self.model.endog.copy(), self.model.methods[0])
        return wise.HeldFit(self.sample, float(fit.sigma2_u))

    def _tested(self, score: Score) -> Score:
        """Let the test decide on the area effect: the side that it rejects pays its margin."""
        charges = np.zeros(len(self.effects))
        if len(self.effects) > 1:
            margin = wise.effect_margin(self.sample, self.tau)
            charges = np.maximum(np.where(self.effects, -margin, margin), 0)
        return lambda masks: score(masks)[:, None] + charges

    def _wise(self) -> Score:
        fits = self._held().fits(self.exog, None if self.criterion == "wise" else self._draws())
        return self._tested(lambda masks: np.array([1, self.tau]) @ np.array(fits(masks)))

    def _literal(self) -> Score:
        self.block = _SINGLE_BLOCK
        score = wise.LiteralScore(self.sample, self.exog, self.tau, self._draws())
        return lambda masks: np.array([[score(m, e) for e in self.effects] for m in masks])

    def _moment(self) -> Score:
        return self._tested(criteria.MomentScore(self.sample, self.exog))

    def _out_of_resample(self) -> Score:
        drawn = max(self.exog.shape[1] + 4, int(np.ceil(self.areas / np.log(self.areas))))
        if drawn >= self.areas:
            raise ValueError(
                f'criterion="out-of-resample" fits {drawn} areas and predicts the others, and '
                f"there are only {self.areas}. Use fewer covariates, or another criterion."
            )
        orders = self._draws().argsort(axis=1)
        return self._tested(criteria.OutOfResampleScore(self._held(), self.exog, drawn, orders))

    def _profile(self, endog: Floats) -> AreaProfile:
        common = self.columns.masks(self.kept) & self.full
        return AreaProfile(self.exog, endog, self.sample.sampling_var, common)

    @cached_property
    def _observed(self) -> AreaProfile:
        return self._profile(self.sample.endog[:, None])

    def _deviances(self, profile: AreaProfile, masks: Bools) -> Floats:
        """As (candidates, effects, responses)."""
        fits = profile.maxima(masks)
        return np.stack([fits.deviance if e else fits.deviance_at_zero for e in self.effects], 1)

    def _above_full(self, profile: AreaProfile, masks: Bools) -> Floats:
        deviances = self._deviances(profile, np.vstack([masks, self.full]))
        return deviances[:-1] - deviances[-1].min(axis=0)

    def _likelihood(self) -> Score:
        return lambda masks: (
            self._deviances(self._observed, masks)[..., 0]
            + self.charge * (masks.sum(axis=1)[:, None] + self.effects)
        )

    def _conditional(self) -> Score:
        self.block = BATCHED_BLOCK // 8

        def score(masks: Bools) -> Floats:
            variance = self._observed.maxima(masks).variance[:, 0]
            at = partial(criteria.conditional_aic, self.sample, self.exog, masks)
            return np.column_stack([at(variance * effect) for effect in self.effects])

        return score

    def _gaps(self) -> Score:
        return lambda masks: self._above_full(self._observed, masks)[..., 0]

    def fence(self, rows: Bools, gaps: Floats, sizes: Ints) -> Fence:
        sample, run = self.sample, self.run
        run.check_memory(gaps.size)
        sigma2_u = self.model.estimate_variance(self.model.endog, "ml") * any(self.effects)
        held = wise.HeldFit(sample, sigma2_u)
        profile = self._profile((held.fitted + self._draws() / held.scale).T)
        others = self.in_blocks(partial(self._above_full, profile), rows)
        full_size = sample.exog.shape[1] + any(self.effects)
        return adaptive_fence(gaps, others, sizes, full_size, self.areas)
