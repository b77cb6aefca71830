"""Scores of Fay-Herriot candidates, from arrays. Lower is better.

A candidate is a mask over the columns of ``exog``.
"""

import numpy as np

from saemodels.area.kernels.gls import project, row_products
from saemodels.selection.subsets import NoisyFits, Subsets, triangle_of
from saemodels.selection.wise import HeldFit, SampledAreas
from saemodels.tools.arrays import Bools, Floats, Ints

_BLOCK_VALUES = 2**18


class MomentScore:
    """The rise in the moment estimate of the variance over the full model's, plus 3 a column."""

    def __init__(self, sample: SampledAreas, exog: Floats) -> None:
        self.sample = sample
        _, resid, room = project(sample.exog, sample.endog)
        self.full = (resid @ resid - room @ sample.sampling_var) / sample.df_resid
        self.fits = NoisyFits(exog, sample.endog, np.sqrt(sample.sampling_var))

    def __call__(self, masks: Bools) -> Floats:
        sampling_var, widths = self.sample.sampling_var, masks.sum(axis=1)
        squares, absorbed = self.fits(masks)
        rise = squares + absorbed - sampling_var.sum() - (len(sampling_var) - widths) * self.full
        return rise / (max(self.full, 0) + sampling_var.mean()) + 3 * widths


class OutOfResampleScore:
    """The mean squared error, on the other areas, of fits to small draws of areas."""

    def __init__(self, held: HeldFit, exog: Floats, drawn: int, orders: Ints) -> None:
        rows = np.column_stack([held.scale[:, None] * exog, held.endog])
        size = max(1, _BLOCK_VALUES // rows.size)
        blocks = (rows[orders[start : start + size]] for start in range(0, len(orders), size))
        pairs = [(triangle_of(b[:, :drawn]), triangle_of(b[:, drawn:])) for b in blocks]
        fitted, others = (np.moveaxis(np.concatenate(p), 0, -1) for p in zip(*pairs, strict=True))
        self.subsets = Subsets(fitted[:-1], np.zeros((1, len(orders))), others)
        self.undrawn = len(rows) - drawn

    def __call__(self, masks: Bools) -> Floats:
        return self.subsets.squares(masks)[:, 0].mean(axis=1) / self.undrawn


def conditional_aic(sample: SampledAreas, exog: Floats, masks: Bools, sigma2_u: Floats) -> Floats:
    """The EBLUP's squared residuals plus twice its degrees of freedom, at ML variances."""
    scores, widths = np.empty(len(masks)), masks.sum(axis=1)
    for width in np.unique(widths):
        alike, size = np.flatnonzero(widths == width), max(1, _BLOCK_VALUES // max(exog.size, 1))
        for block in np.split(alike, range(size, len(alike), size)):
            columns = np.nonzero(masks[block])[1].reshape(len(block), width)
            scores[block] = _conditional_aic(sample, exog.T[columns], sigma2_u[block])
    return scores


def _conditional_aic(sample: SampledAreas, columns: Floats, sigma2_u: Floats) -> Floats:
    """With P the weighted residual operator, the EBLUP is y - DPy, and dP / dA is -PP."""
    unit = sample.sampling_var.mean()
    sampling_var, endog = sample.sampling_var / unit, sample.endog / np.sqrt(unit)
    weights = 1 / (sigma2_u[:, None] / unit + sampling_var)
    scale = np.sqrt(weights)
    basis = np.linalg.qr((scale[:, None] * columns).swapaxes(1, 2))[0]

    def residual_operator(values: Floats) -> Floats:
        scaled = scale * values
        return scale * (scaled - (basis @ (scaled[:, None] @ basis).swapaxes(1, 2))[..., 0])

    once = residual_operator(endog)
    twice = residual_operator(once)
    freedom = len(endog) - (weights * (1 - row_products(basis, basis))) @ sampling_var
    curvature = row_products(once, twice) - row_products(weights, weights) / 2
    freedom += twice**2 @ sampling_var / np.where(sigma2_u > 0, curvature, np.inf)
    return once**2 @ sampling_var + 2 * freedom
