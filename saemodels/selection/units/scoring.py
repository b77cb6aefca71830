"""The scores of a nested error model's candidates, after one pass over the survey."""

import numpy as np

from saemodels.selection.checks import HELD_HOOKS, check_units, held_fit
from saemodels.selection.fence import Fence, adaptive_fence
from saemodels.selection.likelihood import UnitProfile
from saemodels.selection.scoring import BATCHED_BLOCK, BY_LIKELIHOOD_INSTEAD, FitScorer, Scorer
from saemodels.selection.units.sums import UnitSums
from saemodels.selection.wise import Space
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.unit.model import NestedErrorEBP

# A fit refuses a ratio of the variances long before this.
_ANY_RATIO = 1e14


def _sums(model: NestedErrorEBP, exog: Floats) -> UnitSums:
    return UnitSums.of(exog, model.transform.forward(model.endog), model.area_codes)


class UnitScorer(FitScorer):
    """A likelihood criterion."""

    block, workers = BATCHED_BLOCK, "threads"

    model: NestedErrorEBP

    def __post_init__(self) -> None:
        super().__post_init__()
        self.profile = UnitProfile(_sums(self.model, self.columns.exog))

    def _block(self, rows: Bools) -> tuple[Floats, list[str]]:
        masks = self.columns.masks(rows)
        fits = self.profile.maxima(masks)
        scores = fits.deviance + self.charge * (masks.sum(axis=1, keepdims=True) + 2)
        beyond = np.isinf(fits.variance[:, 0])
        scores[beyond], unconverged = super()._block(rows[beyond])
        return scores, unconverged


class UnitWiseScorer(Scorer):
    """WiSE, exactly or from draws."""

    def __post_init__(self) -> None:
        super().__post_init__()
        what = f"criterion={self.criterion!r}"
        self.held = held_fit(self.model, True, what, HELD_HOOKS, BY_LIKELIHOOD_INSTEAD)
        self.note_plain("Its penalty is from whole areas' residuals, which allows for the rest.")
        space, draws = Space(self.held, self.columns.exog), None
        if self.criterion == "wise-resampled":
            self.run.check_memory(len(space.noise))
            draws = self.run.stream(0).standard_normal((self.run.reps, len(space.noise)))
        self.fits = space.fits(draws)

    def _block(self, rows: Bools) -> tuple[Floats, list[str]]:
        squares, absorbed = self.fits(self.columns.masks(rows))
        return (squares + self.charge * absorbed)[:, None], []


class _Deviances:
    """Deviances above the full model's, over a range of variances that widens if it must."""

    def __init__(self, sums: UnitSums, full: Bools) -> None:
        self.sums, self.full, self.profile = sums, full, UnitProfile(sums)

    def with_full(self, masks: Bools) -> tuple[Floats, Floats]:
        """The deviances and the ratios of the variances, with the full model's last."""
        masks = np.vstack([masks, self.full])
        fits = self.profile.maxima(masks)
        if np.isinf(fits.variance).any():
            fits = UnitProfile(self.sums, _ANY_RATIO).maxima(masks)
        return fits.deviance, fits.variance

    def __call__(self, masks: Bools) -> Floats:
        deviances = self.with_full(masks)[0]
        return deviances[:-1] - deviances[-1]


class UnitFenceScorer(Scorer):
    """The deviance above the full model's, and the fence around it."""

    model: NestedErrorEBP

    def __post_init__(self) -> None:
        super().__post_init__()
        check_units(self.model, "criterion='fence'", (), BY_LIKELIHOOD_INSTEAD)
        self.note_plain('It may then keep too many terms, which criterion="wise" guards against.')
        full = self.columns.masks(self.terms.full)
        self.gaps = _Deviances(_sums(self.model, self.columns.exog), full)

    def _block(self, rows: Bools) -> tuple[Floats, list[str]]:
        return self.gaps(self.columns.masks(rows)), []

    def fence(self, rows: Bools, gaps: Floats, sizes: Ints) -> Fence:
        run, sums, full = self.run, self.gaps.sums, self.gaps.full
        run.check_memory(gaps.size + len(sums.sizes))
        ratio = float(self.gaps.with_full(full[None])[1][0, 0])
        resampled = _Deviances(sums.resampled(full, ratio, run.reps, run.stream(0)), full)
        others = self.in_blocks(resampled, rows)
        areas, units = len(sums.sizes), self.model.nobs
        return adaptive_fence(gaps, others, sizes, full.sum() + 1, areas, units)
