"""A column of dates, as places on a line of time."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saemodels.intake.labels import factorize_labels
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_DAYS = {"week": 7.0, "day": 1.0, "year of days": 365.25}
_SPAN = re.compile(r"(\d{4})\s*[-/\u2013]\s*(\d{4}|\d{2})")
_PERIOD = re.compile(r"\d{4}(-?Q[1-4]|-\d{2})", re.IGNORECASE)


@dataclass(frozen=True)
class Timeline:
    """Each row's date, or -1; the distinct dates in order; and their ``times``, in a ``unit``."""

    codes: Ints
    dates: pd.Index
    times: Floats
    unit: str


def read_dates(values: pd.Series, what: str, unit: str | None = None) -> Timeline:
    """Numbers count as they stand, and calendar dates in the longest unit that divides them."""
    codes, dates = factorize_labels(values, what)
    found = dates.tolist()
    if _is_ordered_text(values, found) and unit in (None, "category"):
        times: Floats = np.zeros(len(dates) + 1)
        times[codes] = values.cat.codes.to_numpy()
        times, unit = times[:-1], "category"
    else:
        times, unit = _times(found, what, unit)
    order = np.argsort(times, kind="stable")
    if (alike := np.diff(times[order]) == 0).any():
        raise ValueError(
            f"{what} writes one date in two ways, such as {few(dates[order][:-1][alike][:1])} and "
            f"{few(dates[order][1:][alike][:1])}. Write each date in one way."
        )
    return Timeline(np.append(np.argsort(order), -1)[codes], dates[order], times[order], unit)


def _is_ordered_text(values: pd.Series, found: list[Hashable]) -> bool:
    ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered
    words = all(isinstance(date, str) for date in found)
    return bool(ordered) and words and _from_text(list(map(str, found))) is None


def _times(dates: list[Hashable], what: str, unit: str | None) -> tuple[Floats, str]:
    index = pd.Index(dates, tupleize_cols=False)
    if all(isinstance(date, str) for date in dates):
        parsed = _from_text(list(map(str, dates)))
        index = index if parsed is None else parsed
    if index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(index)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and unit in (None, *_MONTHS, *_DAYS):
        return _calendar(index.tz_localize(None), unit)
    numbers = ("integer", "floating", "mixed-integer-float", "decimal")
    if index.inferred_type in numbers and unit in (None, "number"):
        times = index.to_numpy(dtype=float)
        _refuse_packed(times, what)
        return times, "number"
    if unit is not None:
        raise ValueError(f"{what} holds {few(dates)}. Write the dates as in the fitted data.")
    raise ValueError(
        f"{what} holds {few(dates)}, whose order and spacing are not known. Use numbers such as "
        "years, dates, pandas periods, or an ordered categorical with a category for each step."
    )


def _from_text(dates: list[str]) -> pd.Index | None:
    dates = [date.strip() for date in dates]
    spans = [(span[1], span[2]) for date in dates if (span := _SPAN.fullmatch(date))]
    if len(spans) == len(dates):
        lengths = {(int(last) - int(first)) % 100 for first, last in spans}
        if len(lengths) == 1 and 0 < min(lengths) < 10:
            return pd.Index([int(first) for first, _ in spans])
    try:
        if all(map(_PERIOD.fullmatch, dates)):
            return pd.DatetimeIndex([pd.Period(date).to_timestamp() for date in dates])
        if all(re.fullmatch(r"\d{4}-\d{2}-\d{2}", date) for date in dates):
            return pd.DatetimeIndex(dates)
        return pd.Index([float(date) for date in dates])
    except ValueError:
        return None


def _calendar(dates: pd.DatetimeIndex, unit: str | None) -> tuple[Floats, str]:
    months = (12 * dates.year + dates.month).to_numpy(dtype=float)
    days = ((dates - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if unit is None:
        gaps = np.diff(np.sort(days))
        if (gaps >= 28).all() and (dates.day.nunique() == 1 or dates.is_month_end.all()):
            unit = next(k for k, size in _MONTHS.items() if not (np.diff(months) % size).any())
        elif (gaps % 7 == 0).all() and gaps.min() < 28:
            unit = "week"
        else:
            unit = "year of days" if gaps.min() >= 28 else "day"
    return (months / _MONTHS[unit] if unit in _MONTHS else days / _DAYS[unit]), unit


def _refuse_packed(times: Floats, what: str) -> None:
    """Numbers such as 201912 and 202001 are a month apart, and not 89 units."""
    for base, most in ((100, 12), (10, 4)):
        years, parts = np.divmod(times, base)
        packed = (years >= 1900) & (years <= 2200) & np.isin(parts, np.arange(1, most + 1))
        if packed.all() and np.ptp(years) > 0 and np.ptp(parts) > 0:
            raise ValueError(
                f"{what} seems to join a year and a part of it, as in {times.max():.0f}, so its "
                "differences are no lags. Use dates or pandas periods, or count the periods."
            )


def lags_between(times: Floats) -> Floats:
    """The time between each two dates, free of the rounding in fractions of a year."""
    return np.abs(times[:, None] - times).round(9)
