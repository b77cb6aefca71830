"""Reading a response and its precision, and taking both to the model's scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saemodels.area.inputs import variances
from saemodels.area.inputs.known import beyond_scale, known_notes, read_known, with_stand_ins
from saemodels.area.inputs.response import variance_scale_notes
from saemodels.intake.columns import describe, numeric
from saemodels.intake.formulas.design import check_rank
from saemodels.intake.rows import Rows
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import few
from saemodels.transforms import BaseTransform, Transform, read_transform

# Below this, a correlation matrix is singular but for rounding.
_LEAST_EIGENVALUE = 1e-9
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True)
class ScaledResponse:
    """One value for each row, NaN where there is none. ``endog`` and ``variance`` are scaled.

    ``guess`` is a first estimate of the effects' variance. ``sign`` is -1 if the transform falls.
    """

    transform: BaseTransform
    bounds: tuple[float, float]
    direct: Floats
    direct_var: Floats
    known: Floats
    endog: Floats
    variance: Floats
    guess: float
    sign: float
    notes: list[str]


def read_response(
    rows: Rows, labels: pd.Index, transform: str | BaseTransform | None
) -> ScaledResponse:
    """By the rules of `FayHerriot`."""
    scale = read_transform(transform, variances.SHORTHANDS)
    if isinstance(scale, Transform):
        scale = scale.with_args(variances.transform_args(scale, rows.frame, labels))
    known = read_known(rows.endog, rows.options, rows.frame, labels)
    outside = beyond_scale(rows.endog, known, scale)
    modelled = np.where(outside, np.nan, rows.endog)
    _check_precision(rows.options, ~np.isnan(modelled) & ~known, labels)
    direct_var, variance = variances.sampling_variances(
        modelled, known, rows.options, scale, labels, rows.endog_name
    )
    seen, endog = ~np.isnan(modelled), scale.forward(modelled)
    exog = rows.exog[seen]
    check_rank(exog, rows.design.column_names, f"direct estimates of {rows.endog_name}")
    variance = np.where(seen, variance, np.nan)
    variance[seen] = with_stand_ins(variance[seen], known[seen], endog[seen])
    basis = np.linalg.qr(exog)[0]
    resid = endog[seen] - basis @ (basis.T @ endog[seen])
    typical = np.median(variance[seen])
    guess = max(resid @ resid / (len(exog) - exog.shape[1]) - variance[seen].mean(), typical / 4)
    with np.errstate(divide="ignore", invalid="ignore"):
        falls = (scale.derivative(modelled) < 0).sum() > seen.sum() / 2
    notes = variances.lost_responses(seen | known, rows.options, labels)
    return ScaledResponse(
        scale,
        (0.0, 1.0) if "effective_n" in rows.options else scale.bounds,
        rows.endog,
        direct_var,
        np.where(known, rows.endog, np.nan),
        endog,
        variance,
        float(guess),
        -1.0 if falls else 1.0,
        notes + known_notes(known, outside, labels) + variance_scale_notes(rows),
    )


def _check_precision(options: dict[str, pd.Series], sampled: Bools, labels: pd.Index) -> None:
    """With advice of its own, since these models take the variances as known."""
    name = "effective_n" if "effective_n" in options else "sampling_var"
    if name not in options or not sampled.any():
        return
    what = describe(options[name], name)
    values = numeric(options[name][sampled], what, labels[sampled])
    if (invalid := ~(values > _NEGLIGIBLE * np.median(np.nan_to_num(values).clip(0)))).any():
        raise ValueError(
            f"{what} is zero, negative or missing in {few(labels[sampled][invalid])}, with values "
            f"{few(values[invalid])}. Smooth the variances with saemodels.survey.smooth_variances, "
            'use transform="arcsine" with a pooled effective_n for rates, or blank the response '
            "there to have it predicted. If every unit was observed, mark it with enumerated=."
        )


def check_correlations(matrices: Floats, labels: pd.Index, what: str, remedy: str) -> None:
    """Refuse blocks whose sampling errors could not have these correlations."""
    invalid: Ints = np.flatnonzero(np.linalg.eigvalsh(matrices)[:, 0] < _LEAST_EIGENVALUE)
    if len(invalid):
        raise ValueError(
            f"With {what}, the covariance of the sampling errors is not positive definite in "
            f"{few(labels[invalid])}. {remedy}"
        )


class ResponseScales:
    """Each response's transform, for values of shape (..., rows, responses)."""

    def __init__(self, transforms: Sequence[BaseTransform], bounds: Floats) -> None:
        self.transforms, self.bounds = transforms, bounds

    def _each(self, function: str, *values: Floats) -> Floats:
        columns = [
            getattr(transform, function)(*(part[..., at] for part in values))
            for at, transform in enumerate(self.transforms)
        ]
        return np.stack(columns, axis=-1)

    def forward(self, values: Floats) -> Floats:
        return self._each("forward", values)

    def inverse(self, values: Floats) -> Floats:
        return np.clip(self._each("inverse", values), *self.bounds)

    def slope(self, values: Floats) -> Floats:
        """Of `inverse`."""
        return self._each("inverse_derivative", values)

    def mean(self, mean: Floats, variance: Floats) -> Floats:
        """On the user's scale, of a normal variable on the model's."""
        return np.clip(self._each("inverse_mean", mean, variance), *self.bounds)
