"""Reading the direct rates and their sizes, and refusing those that cannot be."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from saemodels.area.inputs.known import read_known
from saemodels.intake.columns import describe, numeric
from saemodels.intake.rows import Rows
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import few

# A weighted mean of ones can pass 1 by this much.
_ROUNDING = 1e-12
_BLANK = "blank the response of an area to predict it as unsampled"


@dataclass(frozen=True)
class DirectRates:
    """By area: the direct rate, NaN if unsampled; its size in the fit; and whether it is exact."""

    rate: Floats
    size: Floats
    known: Bools
    notes: list[str] = field(default_factory=list)


def refuse(invalid: Bools, problem: str, values: Floats, areas: pd.Index, remedy: str) -> None:
    """Raise an error that names the areas and their values, if there are any."""
    if invalid.any():
        raise ValueError(
            f"{problem} in {few(areas[invalid])}, with values {few(values[invalid])}. {remedy}."
        )


def _sizes(rows: Rows, option: str, areas: pd.Index, known: Bools, response: Floats) -> Floats:
    """A column of sizes. It is 0 only beside a count of 0, and infinite only where known."""
    given, name = rows.options[option], describe(rows.options[option], option)
    endless = given.eq(np.inf).to_numpy(dtype=bool, na_value=False)
    size = np.where(endless, np.inf, numeric(given.mask(endless), name, areas))
    is_count = option != "effective_n"
    possible = (size > 0) | ((size == 0) & (response == 0) & is_count & ~known)
    invalid = (size < 0) | (~np.isnan(response) & ~possible)
    refuse(invalid, f"{name} is zero, negative or missing", size, areas, f"Correct it, or {_BLANK}")
    remedy = "Give the real number, and mark an area whose rate is known with enumerated="
    refuse(endless & is_count, f"{name} is infinite", size, areas, remedy)
    return size


def _from_counts(rows: Rows, option: str, areas: pd.Index, known: Bools) -> DirectRates:
    counts, name = rows.endog, f"The count {rows.endog_name!r}"
    refuse(counts < 0, f"{name} is negative", counts, areas, f"Correct it, or {_BLANK}")
    size = _sizes(rows, option, areas, known, counts)
    rate = counts / np.where(size > 0, size, np.nan)
    empty = (size == 0) & (counts == 0)
    notes = [f"Taken as unsampled, with {option} of 0: {few(areas[empty])}."] if empty.any() else []
    return DirectRates(rate, size, known, notes + _lost(counts, size, option, areas))


def _lost(response: Floats, size: Floats, option: str, areas: pd.Index) -> list[str]:
    """Files often leave a count of 0 blank, and to drop the zeros would raise every estimate."""
    lost = np.isnan(response) & (size > 0)
    note = (
        f"Taken as unsampled, with {option} but no response: {few(areas[lost])}. If a blank "
        "means that no case was found, write 0."
    )
    return [note] if lost.any() else []


def read_counts(rows: Rows, areas: pd.Index) -> DirectRates:
    """Counts over exposures."""
    if "exposure" not in rows.options:
        raise TypeError(
            "PoissonGamma needs exposure=: each area's population at risk, or its expected count. "
            "Pass exposure=1 if the areas are alike in that."
        )
    known = np.zeros(len(areas), dtype=bool)
    if "enumerated" in rows.options:
        known = read_known(rows.endog, rows.options, rows.frame, areas)
    return _from_counts(rows, "exposure", areas, known)


def read_rates(rows: Rows, areas: pd.Index) -> DirectRates:
    """Rates with effective sizes, or counts out of trials."""
    options, name = rows.options, repr(rows.endog_name)
    if "effective_n" not in options and "trials" not in options:
        raise TypeError(
            "BetaBinomial needs effective_n= beside a response that is a rate, or trials= beside "
            "one that is a count."
        )
    known = read_known(rows.endog, options, rows.frame, areas)
    if "trials" in options:
        counted = _from_counts(rows, "trials", areas, known)
        rate, size, notes = counted.rate, counted.size, counted.notes
        problem = f"The count {name} is above {describe(options['trials'], 'trials')}"
        refuse(rate > 1 + _ROUNDING, problem, rows.endog, areas, "Correct one of them")
        if np.nanmax(rows.endog, initial=0) <= 1 and np.nansum(rows.endog % 1) > 0:
            raise ValueError(
                f"With trials= the response is a count, and {name} looks like a rate: it is "
                "fractional and never above 1. Pass the sizes as effective_n=, beside a rate."
            )
    else:
        rate, notes = rows.endog, []
        remedy = "Divide percentages by 100. If it is a count, pass the sizes as trials="
        outside = (rate < -_ROUNDING) | (rate > 1 + _ROUNDING)
        refuse(outside, f"The rate {name} is outside 0 to 1", rate, areas, remedy)
    if "effective_n" in options:
        effective = _sizes(rows, "effective_n", areas, known, rate)
        if "trials" in options:
            size = np.where(np.isinf(effective), size, effective)
        else:
            notes = _lost(rate, effective, "effective_n", areas)
            size = _finite_sizes(effective, ~np.isnan(rate), rows.frame, areas, notes)
    return DirectRates(np.clip(rate, 0, 1), size, known, notes)


def _finite_sizes(
    size: Floats, sampled: Bools, frame: pd.DataFrame, areas: pd.Index, notes: list[str]
) -> Floats:
    """An enumerated area's rate is exact, but tells of other areas only as much as its units do."""
    if not (endless := np.isinf(size) & sampled).any():
        return size
    if {"n", "flag"} <= set(frame.columns):
        units = pd.to_numeric(frame["n"], errors="coerce").to_numpy(float, na_value=np.nan)
        listed = frame["flag"].to_numpy(dtype=object, na_value=None) == "enumerated"
        size = np.where(endless & listed & (units > 0), units, size)
        endless &= np.isinf(size)
    if not endless.any():
        return size
    remedy = "Give the areas' numbers of units as effective_n, and mark them with enumerated="
    if not (others := size[sampled & ~endless]).size:
        refuse(endless, "effective_n is infinite", size, areas, remedy)
    notes.append(
        f"In the fit, {few(areas[endless])} count as much as the largest sample. To weigh them "
        "by their numbers of units, give those as effective_n, with enumerated=."
    )
    return np.where(endless, others.max(), size)
