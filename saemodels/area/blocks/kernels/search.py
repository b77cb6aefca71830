"""The likelihood of the variance parameters, and its maximum within their bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saemodels.area.blocks.kernels.forms import CovarianceForm
from saemodels.area.blocks.kernels.inverse import (
    BlockGrid,
    BlockRegression,
    flat,
    times,
    transposed,
)
from saemodels.tools.arrays import Bools, Floats, Ints

_MOST_STEPS = 200
_LEAST_DAMPING = 1e-10
# A search that stalls within this of the top is at the top, but for rounding.
_NEAR_TOP = 1e-5

Evaluation = tuple[Floats, Floats, Floats]


def likelihood(
    grid: BlockGrid, form: CovarianceForm, points: Floats, resid: Floats, restricted: bool
) -> Evaluation:
    """Heights up to a constant, scores, and the average of observed and expected information."""
    inverse = form.inverse(grid, points)
    regression, slopes = BlockRegression(inverse), form.derivatives(points)
    weights = regression.project(resid[..., None])[1]
    squares = (weights[..., 0] * resid).sum(axis=(1, 2))
    height = -(inverse.log_determinant + squares + restricted * regression.log_precision) / 2
    # The score is linear in each derivative, so the blocks are summed first.
    left = right = weights
    if restricted:
        carried = (flat(regression.solved) @ regression.cov).reshape(regression.solved.shape)
        left = np.concatenate([weights, carried], axis=-1)
        right = np.concatenate([weights, regression.solved], axis=-1)
    rows = [part.swapaxes(1, 2).reshape(len(points), resid.shape[2], -1) for part in (left, right)]
    excess = rows[0] @ transposed(rows[1]) - inverse.diagonal_blocks.sum(axis=1)
    score = (slopes * excess[:, None]).sum(axis=(2, 3)) / 2
    bend = _bend(form, excess) if form.search is not None and form.search.quadratic else 0
    moves = np.moveaxis(times(weights[:, None, ..., 0], slopes), 1, -1)
    if inverse.shared is not None:
        gathered = inverse.gather(left)
        excess = gathered @ transposed(inverse.gather(right)) - inverse.precision * inverse.unshrunk
        for at, slope in inverse.shared_slopes.items():
            score[:, at] += (slope * excess).sum(axis=(1, 2, 3)) / 2
            moves[..., at] += inverse.spread(times(slope, gathered[..., :1]))[..., 0]
    return height, score, transposed(flat(moves)) @ flat(regression.project(moves)[1]) / 2 + bend


def _bend(form: CovarianceForm, excess: Floats) -> Floats:
    """The curvature that a quadratic G adds. At a singular G the information has none."""
    second = form.derivatives(np.eye(len(form.coordinates)))
    values, vectors = np.linalg.eigh(np.einsum("abst,rst->rab", second, np.nan_to_num(excess)) / -2)
    return (vectors * np.maximum(values, 0)[:, None]) @ transposed(vectors)


@dataclass(frozen=True)
class Summits:
    """Where each search ended."""

    points: Floats
    heights: Floats
    converged: Bools


def maximize_likelihood(
    grid: BlockGrid,
    form: CovarianceForm,
    starts: Floats,
    free: Bools,
    resid: Floats,
    restricted: bool,
    tolerance: float,
) -> Summits:
    """A search for each row of ``starts`` and ``resid``, until it can gain under ``tolerance``."""

    def evaluate(points: Floats, rows: Ints) -> Evaluation:
        with np.errstate(all="ignore"):
            height, score, information = likelihood(grid, form, points, resid[rows], restricted)
            valid = np.isfinite(height + score.sum(axis=1) + information.sum(axis=(1, 2)))
        score[~valid], information[~valid] = 0, 0
        return np.where(valid, height, -np.inf), score, information

    return _Ascent(evaluate, form, starts, free).run(tolerance)


class _Ascent:
    """Levenberg and Marquardt's steps in a box, for many problems at once.

    The information alone converges only linearly, and slowly along the ridge between a lasting
    effect and a long memory. So secants learn what it lacks of the curvature.
    """

    def __init__(
        self,
        evaluate: Callable[[Floats, Ints], Evaluation],
        form: CovarianceForm,
        starts: Floats,
        free: Bools,
    ) -> None:
        self.evaluate, self.free, self.points = evaluate, free, starts.copy()
        self.lower = np.where(free, form.array("lower"), -np.inf)
        self.upper = np.where(free, form.array("upper"), np.inf)
        self.scale = form.array("scale")
        self.heights, self.scores, self.information = evaluate(starts, np.arange(len(starts)))
        self.lacking, self.damping = np.zeros(self.information.shape), np.ones(len(starts))

    def run(self, tolerance: float) -> Summits:
        gains, rows = np.full(len(self.points), np.inf), np.flatnonzero(np.isfinite(self.heights))
        for _ in range(_MOST_STEPS):
            gains[rows], trial, bend = self._propose(rows)
            going = (gains[rows] > tolerance) & (self.damping[rows] < 1e14)
            if not going.any():
                break
            rows = rows[going]
            self._try(rows, trial[going], bend[going])
        return Summits(self.points, self.heights, gains <= max(tolerance, _NEAR_TOP))

    def _reach(self, points: Floats) -> Floats:
        return self.scale + np.abs(points) * np.isinf(self.upper)

    def _propose(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """What a full step would gain, the next points, and the curvature on the way there."""
        points, reach = self.points[rows], self._reach(self.points[rows])
        score, identity = self.scores[rows] * reach, np.eye(len(self.free))
        down, up = (self.lower - points) / reach, (self.upper - points) / reach
        held = ~self.free | ((down == 0) & (score <= 0)) | ((up == 0) & (score >= 0))
        moving = (~held * reach)[:, :, None] * (~held * reach)[:, None]
        plain = self.information[rows] * moving
        curvature = plain + self.lacking[rows] * moving
        concave = np.linalg.eigvalsh(curvature + _LEAST_DAMPING * identity)[:, 0] > 0
        curvature[~concave] = plain[~concave]
        # Rounding must not make a singular information indefinite.
        curvature = curvature * (1 + 1e-12 * identity)

        def solve(damping: Floats, held: Bools, fixed: Floats) -> Floats:
            system = np.where(held[..., None], identity, curvature + damping * identity)
            return np.linalg.solve(system, np.where(held, fixed, score)[..., None])[..., 0]

        step: Floats = np.zeros(points.shape)
        gain = (solve(np.array(_LEAST_DAMPING), held, step) * score).sum(axis=1) / 2
        for _ in self.free:
            step = solve(self.damping[rows, None, None], held, step)
            outside = ~held & ((step < down) | (step > up))
            held, step = held | outside, np.clip(step, down, up)
            if not outside.any():
                break
        trial = np.where(step - down < 1e-12, self.lower, points + step * reach)
        trial = np.where(self.free, np.where(up - step < 1e-12, self.upper, trial), points)
        length = np.maximum((step**2).sum(axis=1), 1e-300)
        return np.abs(gain), trial, np.einsum("ra,rab,rb->r", step, curvature, step) / length

    def _try(self, rows: Ints, trial: Floats, bend: Floats) -> None:
        height, score, information = self.evaluate(trial, rows)
        rose = height >= self.heights[rows] - 1e-12 * (1 + np.abs(self.heights[rows]))
        damping = self.damping[rows]
        eased = np.maximum(damping / 5, _LEAST_DAMPING)
        self.damping[rows] = np.where(rose, eased, np.maximum(8 * damping, bend / 2))
        self.lacking[rows[~rose]] /= 2
        rows, trial, height, score, information = (
            values[rose] for values in (rows, trial, height, score, information)
        )
        step = trial - self.points[rows]
        expected = (information + self.information[rows]) / 2 + self.lacking[rows]
        miss = self.scores[rows] - score - np.einsum("rab,rb->ra", expected, step)
        # Powell's symmetric update, with lengths measured in each parameter's reach.
        along = step / self._reach(trial) ** 2
        along /= np.maximum((along * step).sum(axis=1, keepdims=True), 1e-300)
        miss -= (miss * step).sum(axis=1, keepdims=True) * along / 2
        update = miss[:, :, None] * along[:, None]
        self.lacking[rows] += update + transposed(update)
        self.points[rows], self.heights[rows] = trial, height
        self.scores[rows], self.information[rows] = score, information
