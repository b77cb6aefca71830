"""Least squares on many subsets of one matrix's columns, under several weightings at once.

The rows are first reduced to a triangle. Gram-Schmidt then runs over the columns in order, and
subsets that agree on the columns so far share that work. No cross-product matrix is formed, so
nearly collinear covariates cost no more accuracy than in a single fit.
"""

from dataclasses import dataclass

import numpy as np

from saemodels.selection.neighbours import wide_squares
from saemodels.tools.arrays import Bools, Floats

_BLOCK_VALUES = 2**20
# With more columns than this, a few subsets have too little in common to share Gram-Schmidt.
_WIDE = 32
# A column that keeps less than this share of its squared length adds nothing to those before it.
_ALIASED = 1e-22


def triangle_of(rows: Floats) -> Floats:
    """A square upper triangle whose columns have the same inner products."""
    triangle = np.asarray(np.linalg.qr(rows, mode="r"))
    absent = rows.shape[-1] - triangle.shape[-2]
    return (
        np.pad(triangle, [(0, 0)] * (rows.ndim - 2) + [(0, absent), (0, 0)]) if absent else triangle
    )


@dataclass(frozen=True)
class Subsets:
    """Covariates, then responses, in the coordinates of an orthonormal basis of the covariates.

    ``triangle`` is (covariates, covariates + responses, weightings), and ``outside`` holds the
    responses' squares that no covariate explains. ``held_out`` are further rows, which take no
    part in the fits and on which the errors are then measured.
    """

    triangle: Floats
    outside: Floats
    held_out: Floats | None = None

    @classmethod
    def from_rows(cls, exog: Floats, endog: Floats, scales: Floats) -> "Subsets":
        """Reduce covariates and responses, whose rows each row of ``scales`` multiplies."""
        width, rows = exog.shape[1], np.hstack([exog, endog])
        size = max(1, _BLOCK_VALUES // 8 // rows.size)
        triangle = np.zeros((len(scales), width, rows.shape[1]))
        outside = np.empty((len(scales), endog.shape[1]))
        for block in (slice(start, start + size) for start in range(0, len(scales), size)):
            scaled = scales[block, :, None] * rows
            if endog.shape[1] == 1:
                whole = triangle_of(scaled)
                upper, resid = whole[:, :width], whole[:, width:, width:]
            else:
                basis, upper = np.linalg.qr(scaled[..., :width])
                coordinates = basis.swapaxes(1, 2) @ scaled[..., width:]
                upper = np.concatenate([upper, coordinates], axis=2)
                resid = scaled[..., width:] - basis @ coordinates
            triangle[block, : upper.shape[1]] = upper
            outside[block] = np.einsum("wij,wij->wj", resid, resid)
        return cls(np.moveaxis(triangle, 0, -1).copy(), outside.T.copy())

    def squares(self, masks: Bools) -> Floats:
        """The sums of squared errors, as (subsets, responses, weightings)."""
        width, (responses, weightings) = len(self.triangle), self.outside.shape
        if width > _WIDE and 0 < len(masks) <= 2 * width and self.held_out is None:
            inside = wide_squares(np.moveaxis(self.triangle, -1, 0), masks)
            if inside is not None:
                return inside + self.outside
        rows = width + (0 if self.held_out is None else len(self.held_out))
        size = max(1, _BLOCK_VALUES // max(1, rows * (responses + width // 4) * weightings))
        if len(masks) <= size or not width:
            return self._descend(masks)
        squares = np.empty((len(masks), responses, weightings))
        order = np.lexsort(masks.T[::-1])
        for start in range(0, len(masks), size):
            block = order[start : start + size]
            squares[block] = self._descend(masks[block])
        return squares

    def _descend(self, masks: Bools) -> Floats:
        """``state`` holds, for each group of subsets, what is left of the later columns."""
        triangle, width = self.triangle, len(self.triangle)
        if self.held_out is None:
            # Leading columns that every subset has clear their rows of a triangle exactly.
            start = int(np.cumprod(masks.all(axis=0)).sum())
            state = triangle[None, :0, start:]
        else:
            start, state = 0, self.held_out[None]
        held = state.shape[1]
        least = _ALIASED * (triangle[:, :width] ** 2).sum(axis=0)
        group = np.zeros(len(masks), dtype=np.intp)
        for column in range(start, width):
            groups = len(state)
            key = group + groups * masks[:, column]
            occurs = np.bincount(key, minlength=2 * groups) > 0
            group = np.cumsum(occurs)[key] - 1
            parents, skipping = np.flatnonzero(occurs) % groups, np.count_nonzero(occurs[:groups])
            grown = np.empty((len(parents), state.shape[1] + 1, *state.shape[2:]))
            grown[:, :-1], grown[:, -1] = state[parents], triangle[column, column:]
            taking = grown[skipping:]
            pivot = taking[:, :, 0]
            products = np.einsum("srw,srcw->scw", pivot[:, held:], taking[:, held:])
            length = np.where(products[:, 0] > least[column], products[:, 0], np.inf)
            taking[:, :, 1:] -= pivot[:, :, None] * (products[:, 1:] / length[:, None])[:, None]
            state = grown[:, :, 1:]
        errors = state[:, :held] if held else state
        return (np.einsum("srcw,srcw->scw", errors, errors) + self.outside)[group]


class NoisyFits:
    """For subsets of columns: the residual squares, and how much of a noise the fit takes up.

    ``noise`` is either a standard deviation for each row, or a matrix of draws.
    """

    def __init__(self, exog: Floats, endog: Floats, noise: Floats) -> None:
        basis = np.linalg.qr(exog)[0]
        spread = noise[:, None] * basis if noise.ndim == 1 else noise @ basis / np.sqrt(len(noise))
        # These few columns have the same second moments within the covariates' span as the noise.
        stand_ins = basis @ triangle_of(spread).T
        self._total = (spread**2).sum()
        responses = np.column_stack([endog, stand_ins])
        self._subsets = Subsets.from_rows(exog, responses, np.ones((1, len(exog))))

    def __call__(self, masks: Bools) -> tuple[Floats, Floats]:
        squares = self._subsets.squares(masks)[..., 0]
        return squares[:, 0], self._total - squares[:, 1:].sum(axis=1)
