"""Areas whose value is known, because every unit in them was observed."""

import numpy as np
import pandas as pd

from saemodels.intake.columns import column, describe, numeric
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import DataWarning, few, warn
from saemodels.transforms import BaseTransform

# The kernels divide by sampling variances, so a known area gets this share of a typical one.
# The fit is then its limit to six digits, and a smaller share would lose more to rounding.
_STAND_IN = 1e-6


def read_known(
    direct: Floats, options: dict[str, pd.Series], frame: pd.DataFrame, areas: pd.Index
) -> Bools:
    """The areas that the data mark as enumerated. A variance of 0 alone is no such mark."""
    known = _equals(options.get("effective_n"), np.inf, len(areas))
    if "enumerated" in options:
        name = describe(options["enumerated"], "enumerated")
        marks = np.nan_to_num(numeric(options["enumerated"], name, areas))
        if (invalid := ~np.isin(marks, (0, 1))).any():
            raise ValueError(
                f"{name} must be True or False, and is {few(marks[invalid])} in "
                f"{few(areas[invalid])}. Mark as True the areas whose every unit was observed."
            )
        if (lost := (marks == 1) & np.isnan(direct)).any():
            raise ValueError(
                f"{name} marks {few(areas[lost])}, where the response is missing. Fill it in, or "
                "mark those areas False to predict them."
            )
        known |= marks == 1
    elif "enumerated" in frame.columns:
        known |= _marked_in_table(frame, options, ~known & ~np.isnan(direct), areas)
    return known & ~np.isnan(direct)


def _equals(values: object, target: float, length: int) -> Bools:
    if not isinstance(values, pd.Series):
        return np.zeros(length, dtype=bool)
    return values.eq(target).to_numpy(dtype=bool, na_value=False, copy=True)


def _marked_in_table(
    frame: pd.DataFrame, options: dict[str, pd.Series], open_to_doubt: Bools, areas: pd.Index
) -> Bools:
    """A column that nobody named may mean something else, so a variance must bear it out."""
    values, length = column(frame, "enumerated", "the data"), len(areas)
    marked = _equals(values, 1, length)
    if not (marked | _equals(values, 0, length) | values.isna().to_numpy()).all():
        return np.zeros(length, dtype=bool)
    exact = (
        _equals(options.get("sampling_var"), 0, length)
        | _equals(frame.get("sampling_var"), 0, length)
        | _equals(frame.get("effective_n"), np.inf, length)
    )
    if (doubtful := marked & ~exact & open_to_doubt).any():
        warn(
            f"Column 'enumerated' marks {few(areas[doubtful])}, which have a sampling variance "
            'and are taken as sampled. Pass enumerated="enumerated" if their values are known, '
            "or enumerated=False if they are not.",
            DataWarning,
        )
    return marked & exact


def beyond_scale(direct: Floats, known: Bools, transform: BaseTransform) -> Bools:
    """Known values on a bound that the model's scale does not reach, as 0 under the logarithm."""
    if not known.any():
        return known
    on_bound = known & np.isin(direct, transform.bounds)
    with np.errstate(divide="ignore", invalid="ignore"):
        return on_bound & ~np.isfinite(transform.forward(direct))


def with_stand_ins(sampling_var: Floats, known: Bools, endog: Floats) -> Floats:
    """The sampled areas' variances on the model's scale, with a negligible one where known."""
    if not known.any():
        return sampling_var
    typical = (1e-3 * endog.var() or 1.0) if known.all() else np.median(sampling_var[~known])
    return np.where(known, _STAND_IN * typical, sampling_var)


def known_notes(known: Bools, outside: Bools, areas: pd.Index) -> list[str]:
    """What the results say of these areas."""
    notes = {
        "Kept as known, with no error, because they were enumerated": known,
        "Left out of the fit, because the model's scale does not reach their known values": outside,
    }
    return [f"{text}: {few(areas[which])}." for text, which in notes.items() if which.any()]
