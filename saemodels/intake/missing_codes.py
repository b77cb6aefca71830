"""Codes such as 9999999 or -99, which questionnaires write where there is no answer."""

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats
from saemodels.tools.messages import DataWarning, count, few, warn

_LONG = [
    *(10.0**digits - less for digits in range(2, 16) for less in (1, 2, 3)),
    *(float(digit * digits) for digits in range(4, 16) for digit in "78"),
    *(float("9" * digits + end) for digits in range(3, 13) for end in (".9", ".99")),
]
_SHORT = -np.arange(1.0, 10)
_CODES = np.sort([*_LONG, *np.negative(_LONG), -77, -88, -777, -888, *_SHORT])
# How rarely chance may give a code's count: beyond all other values, and among them.
_CHANCE_BEYOND, _CHANCE_AMONG = 1e-3, 1e-5


def warn_of_missing_codes(values: Floats, what: str) -> str | None:
    """Warn of values that look like codes for "no answer", and return the warning's text.

    A value counts if it is spelled like a code, and is more frequent than the values around it
    explain. NaN is passed over.
    """
    values = values[np.isfinite(values)]
    coded = _CODES.take(_CODES.searchsorted(values), mode="clip") == values
    if not coded.any() or coded.all():
        return None
    rest = values[~coded]
    codes, counts = np.unique(values[coded], return_counts=True)
    short = np.isin(codes, _SHORT)
    suspect = np.array([_stands_out(c, n, rest) for c, n in zip(codes, counts, strict=True)])
    # -1 is an ordinary value, unless nothing else is negative and the rest is far from it.
    suspect[short] = (
        rest.min() >= 0
        and short.sum() <= 4
        and (codes[short].max(initial=-9) <= -7 or np.median(rest) >= 100)
    )
    if not suspect.any():
        return None
    shown = [int(code) if code.is_integer() else code for code in codes[suspect].tolist()]
    message = (
        f"{what} is {few(shown)} in {count(int(counts[suspect].sum()), 'row')}, which looks like "
        "a missing-value code, and is used as a number. If it is a code, make it missing first, "
        f"with .replace({shown}, np.nan)."
    )
    warn(message, DataWarning)
    return message


def _stands_out(code: float, times: int, rest: Floats) -> bool:
    size, rest = abs(code), rest * np.sign(code)
    largest = rest.max()
    if size < 100 and largest > 0.8 * size:
        # Ages and percentages reach 99 honestly.
        return False
    if size > 3 * np.abs(rest).max() and len(rest) >= 10:
        return True
    # The rows for each whole number nearby. The narrow span serves data that are packed closely.
    expected = max(
        (np.count_nonzero(np.abs(rest - size) <= reach) + extra) / (2 * reach)
        for reach, extra in ((0.6 * size, 1), (max(0.02 * size, 5), 0))
    )
    chance = special.gammainc(times, expected)
    return bool(chance < (_CHANCE_BEYOND if size > largest else _CHANCE_AMONG))
