"""The sampling variances, from the user's scale to the model's."""

import numpy as np
import pandas as pd

from saemodels.intake.columns import column, describe, is_missing, numeric
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import few
from saemodels.transforms import Arcsine, BaseTransform, Transform

SHORTHANDS = ("log", "logit", "arcsine")

# Rounding leaves such a variance where the formula gives 0, as in an area with one cluster.
_NEGLIGIBLE = 1e-14


def transform_args(transform: BaseTransform, frame: pd.DataFrame, areas: pd.Index) -> list[Floats]:
    """The columns that a transform which differs by area reads."""
    values = []
    for name in transform.args if isinstance(transform, Transform) else ():
        values.append(numeric(column(frame, name, "the area data"), f"Column {name!r}", areas))
        if np.isnan(values[-1]).any():
            raise ValueError(
                f"The transform needs {name!r} for every area, sampled or not, and it is missing "
                f"for {few(areas[np.isnan(values[-1])])}. Fill it in."
            )
    return values


def sampling_variances(
    direct: Floats,
    known: Bools,
    options: dict[str, pd.Series],
    transform: BaseTransform,
    areas: pd.Index,
    response: str,
) -> tuple[Floats, Floats]:
    """The sampling variances on the user's scale and on the model's, NaN where unsampled.

    The first is 0 in a known area, and the second is left to the caller there. With
    ``sampling_df``, the second is NaN too where an area's sample shows no variance.
    """
    sampled = ~np.isnan(direct) & ~known
    given: dict[str, Floats] = {}
    for name in ("sampling_var", "effective_n"):
        if name in options:
            values = options[name].where(~known) if known.any() else options[name]
            given[name] = np.where(sampled, numeric(values, describe(values, name), areas), np.nan)
    arcsine = isinstance(transform, Arcsine)
    if not given or (len(given) == 2 and not arcsine):
        raise ValueError(
            "Give the precision of the direct estimates in one way: sampling_var= (squared "
            "standard errors), or for rates effective_n= (sample sizes over design effects)."
        )
    source = "effective_n" if "effective_n" in given else "sampling_var"
    outside = (direct < 0) | (direct > 1)
    if source == "effective_n" and outside.any():
        raise ValueError(
            f"With effective_n the response {response} is a rate, and it lies outside [0, 1] in "
            f"{few(areas[outside])}, with values {few(direct[outside])}. Divide percentages by 100."
        )
    transform.check_domain(direct, f"The response {response}", areas)
    estimated, positive = "sampling_df" in options, _is_positive(given[source])
    invalid = sampled & (given[source] < 0 if estimated else ~positive)
    _refuse(given[source], invalid, describe(options[source], source), areas)
    given[source] = np.where(positive, given[source], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = (
            given["sampling_var"]
            if "sampling_var" in given
            else direct * (1 - direct) / given[source]
        )
        variance = np.where(known, 0.0, variance)
        if arcsine and source == "effective_n":
            return variance, 1 / (4 * given[source])
        scaled = variance * transform.derivative(direct) ** 2
    invalid = sampled & ~(np.isfinite(scaled) & (scaled > 0))
    if estimated:
        return variance, np.where(invalid, np.nan, scaled)
    if invalid.any():
        raise ValueError(
            f"The model's sampling variance is 0 or undefined in {few(areas[invalid])}, "
            f"where {response} is {few(direct[invalid])}. For rates of exactly 0 or 1, use "
            'transform="arcsine" with effective_n=.'
        )
    return variance, scaled


def lost_responses(in_sample: Bools, options: dict[str, pd.Series], areas: pd.Index) -> list[str]:
    """A note on areas that have a sampling variance but no response, which a file may have lost."""
    if in_sample.all() or "sampling_var" not in options:
        return []
    lost = ~in_sample & ~is_missing(options["sampling_var"])
    note = f"Taken as unsampled, with a sampling variance but no response: {few(areas[lost])}."
    return [note] if lost.any() else []


def _is_positive(values: Floats) -> Bools:
    positive = values[values > 0]
    wide = len(positive) and positive.min() <= _NEGLIGIBLE * positive.max()
    return values > (_NEGLIGIBLE * np.median(positive) if wide else 0)


def _refuse(values: Floats, invalid: Bools, what: str, areas: pd.Index) -> None:
    if invalid.any():
        raise ValueError(
            f"{what} is zero, negative or missing in {few(areas[invalid])}, with values "
            f"{few(values[invalid])}. Correct any that is negative. Smooth the variances by "
            "passing their degrees of freedom as sampling_df=, use "
            'transform="arcsine" with a pooled effective_n for rates, or blank the response of '
            "those areas to predict them as unsampled. If every unit of an area was observed, "
            "mark it with enumerated=."
        )
