"""Codes as statistical packages store them: as bytes, or as floats that may have lost digits."""

import numpy as np
import pandas as pd

from saemodels.tools.messages import DataWarning, few, warn

_REMEDY = (
    "Take the codes again from their source, as text or integers (in Stata: long, double or a "
    "string; in pandas.read_csv: dtype=str). Converting them now cannot bring the digits back."
)


def decoded(code: bytes) -> str:
    """The text of bytes, as pandas reads SAS files without an encoding."""
    code = code.rstrip(b"\0")
    for encoding in ("utf-8", "cp1252"):
        try:
            return code.decode(encoding)
        except UnicodeDecodeError:
            continue
    return code.decode("latin-1")


def as_typed(number: float) -> float:
    """The decimal that a float32 stands for, such as 1.1 for 1.100000023841858."""
    if abs(number) < 2**24 and float(single := np.float32(number)) == number:
        # Seven digits are what it can hold. A longer one is a number in its own right.
        short = float(f"{number:.7g}")
        return short if np.float32(short) == single else number
    return number


def check_digits(found: pd.Index, stored: object, what: str) -> None:
    """Point out distinct codes, from a column of dtype ``stored``, too long for their floats."""
    if found.dtype.kind not in "fO":
        return
    codes = np.asarray(found)
    if codes.dtype.kind == "O":
        codes = np.array([code for code in codes if isinstance(code, float | np.floating)])
    if codes.dtype.kind != "f":
        return
    # Factorizing can widen the floats, so their width is taken from the column.
    if isinstance(stored, pd.CategoricalDtype):
        stored = stored.categories.dtype
    stored = getattr(stored, "numpy_dtype", stored)
    codes = codes[np.isfinite(codes)].astype(
        stored if getattr(stored, "kind", "") == "f" else codes.dtype
    )
    exact = 2 ** (np.finfo(codes.dtype).nmant + 1)
    if len(long := np.sort(codes[np.abs(codes) > exact])):
        message = (
            f"{what} holds codes as {codes.dtype}, whose precision ends at {exact:,}: "
            f"{few(map(int, long))}. They can have lost digits, which merges distinct codes. "
        )
        if _crowded(long):
            raise ValueError(message + _REMEDY)
        warn(message + _REMEDY, DataWarning)
    elif len(long := np.sort(codes[np.abs(codes) > 2**25])) > 2:
        single = long.astype(np.float32)
        if (single == long).all() and _crowded(single):
            warn(
                f"{what} holds codes that seem to have lost digits as float32, which merges "
                f"distinct codes: {few(map(int, long))}. {_REMEDY}",
                DataWarning,
            )


def _crowded(codes: np.ndarray) -> bool:
    """Whether two sorted codes are neighbouring floats, as rounding a run of codes leaves them."""
    return bool((np.nextafter(codes[:-1], codes[1:]) == codes[1:]).any())
