"""What the atlas shows, as the plain data that its script reads."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from saemodels.intake.escaping import label_text, printable
from saemodels.intake.kinds import PerRow
from saemodels.intake.labels import match_labels
from saemodels.reporting.atlas.outlines import outlines
from saemodels.reporting.classes import Classes, break_digits, class_breaks
from saemodels.reporting.displays import Display, Tabulated, by_indicator
from saemodels.reporting.handout import Handout, handout_table, reader_marks
from saemodels.reporting.places import (
    ByArea,
    JoinedShapes,
    distinct_places,
    given_names,
    names_of,
    places_and_times,
)
from saemodels.reporting.style import usual_range
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import DataWarning, count, few, warn

Json: TypeAlias = dict[str, Any]
#: The whole country's estimates, or its figure, or a figure for some indicators.
National: TypeAlias = Tabulated | float | Mapping[Hashable, float]
#: The rows of an indicator at a date, indexed by the number of their place.
_Views: TypeAlias = dict[tuple[Hashable, str], pd.DataFrame]

_FIGURES = ("estimate", "lower", "upper", "se", "cv")
_WHOLE_NUMBERS = ("rank", "rank_lower", "rank_upper", "n", "population", "count")


@dataclass(frozen=True)
class Edition:
    """One set of estimates in an atlas. ``ranks`` count from the highest estimate."""

    handout: Handout
    year: Hashable
    ranks: pd.DataFrame | None
    population: ByArea | None = None
    national: National | None = None


def atlas_content(
    editions: Sequence[Edition],
    displays: Mapping[Hashable, Display],
    shapes: pd.DataFrame | None,
    area: PerRow | None,
    names: ByArea | str | None,
    classes: Classes | Mapping[Hashable, Classes],
    scheme: str,
) -> Json:
    """The areas, their outlines, and each indicator's figures at each date."""
    places, years, views = _views(editions, displays)
    wholes = {key: whole for e in editions for key, whole in _nationals(e, displays).items()}
    content = _geography(places, shapes, area, names)
    if isinstance(classes, Mapping) and (unknown := [k for k in classes if k not in displays]):
        raise ValueError(f"classes names {few(unknown)}, and the indicators are {few(displays)}.")
    indicators = []
    for key, display in displays.items():
        own = {year: views[key, year] for year in years if (key, year) in views}
        values = np.concatenate([rows["estimate"].to_numpy(float) for rows in own.values()])
        asked = classes.get(key, 5) if isinstance(classes, Mapping) else classes
        breaks = class_breaks(values, asked, scheme)
        ends = pd.concat(own.values())[["estimate", "lower", "upper"]].to_numpy(float)
        figures = {
            year: _figures(rows.reindex(range(len(places))), display, breaks)
            | {"whole": wholes.get((key, year)) or _whole(rows, display)}
            for year, rows in own.items()
        }
        indicators.append(
            vars(display)
            | {
                "label": printable(display.label),
                "breaks": breaks.tolist(),
                "breakDigits": break_digits(breaks * display.scale, display.digits),
                "range": usual_range(ends[:, 0], ends[:, 1:]),
                "equalCounts": scheme.lower() == "quantiles" and np.ndim(asked) == 0,
                "views": [figures.get(year) for year in years],
            }
        )
    return content | {"years": years, "indicators": indicators}


def _views(
    editions: Sequence[Edition], displays: Mapping[Hashable, Display]
) -> tuple[pd.Index, list[str], _Views]:
    """All places, all dates in order, and the rows of each indicator at each date."""
    places, views = None, {}
    dates: dict[str, Any] = {}
    for edition in editions:
        estimates = edition.handout.estimates
        table = _table(edition, displays)
        own, times = places_and_times(table.index, estimates)
        codes, own = distinct_places(own)
        if places is None:
            places = own
        found = match_labels(own, places, "earlier", "these estimates")
        if (found < 0).all():
            raise ValueError(
                f"The estimates of {edition.year!r} are of {few(own)}, and these of "
                f"{few(places)}. An atlas needs the same labels in every year."
            )
        new = found < 0
        found[new] = len(places) + np.arange(new.sum())
        places = places.append(own[new]) if new.any() else places
        when = [edition.year] * len(table) if times is None else times.tolist()
        texts = {date: _date_text(date) for date in when}
        if repeated := dates.keys() & texts.values():
            raise ValueError(f"There are two sets of estimates for {few(repeated)}. Pass one.")
        dates |= {text: date for date, text in texts.items()}
        table = table.assign(_place=found[codes], _year=[texts[date] for date in when])
        for key, rows in by_indicator(table, estimates.area_levels).items():
            for year, part in rows.groupby("_year", sort=False):
                if part["_place"].duplicated().any():
                    twice = places[part["_place"][part["_place"].duplicated()]]
                    raise ValueError(f"The estimates repeat {few(twice)}. Keep one row for each.")
                views[key, year] = part.set_index("_place")
    assert places is not None
    try:
        years = sorted(dates, key=dates.__getitem__)
    except TypeError:
        years = sorted(dates)
    return places, years, views


def _date_text(date: Hashable) -> str:
    return "" if date is None else printable(label_text(date))


def _table(edition: Edition, displays: Mapping[Hashable, Display]) -> pd.DataFrame:
    estimates = edition.handout.estimates
    keys = by_indicator(estimates.summary_frame(), estimates.area_levels)
    if unknown := [key for key in keys if key not in displays]:
        raise ValueError(
            f"The estimates of {edition.year!r} have the indicators {few(unknown)}, and these "
            f"have {few(displays)}. Ask for the same indicators in every year."
        )
    table = handout_table(edition.handout, displays, population=edition.population)
    if edition.ranks is not None:
        ranks = edition.ranks[["rank", "lower", "upper"]].to_numpy(float, na_value=np.nan)
        # Ranks would give away an estimate, or a precision, that is withheld.
        vague = table[["se", "lower"]].isna().all(axis=1)
        table[["rank", "rank_lower", "rank_upper"]] = np.where(
            np.column_stack([table["estimate"].isna(), vague, vague]), np.nan, ranks
        )
        table["ranked"] = ~np.isnan(ranks[:, 0])
    return table


def _geography(
    places: pd.Index, shapes: pd.DataFrame | None, area: PerRow | None, names: ByArea | str | None
) -> Json:
    codes = names_of(places, None)
    if shapes is None:
        if area is not None:
            raise ValueError("area= says how shapes= is labelled. Pass both, or neither.")
        shown = names_of(places, given_names(names, None))
        return {"codes": _texts(codes), "names": _texts(shown), "map": None}
    joined = JoinedShapes(shapes, area, places)
    shown = names_of(places, given_names(names, joined))
    # Shapes with no estimate are numbered after the places.
    strays, among = np.unique(joined.codes[joined.rows < 0], return_inverse=True)
    owners = joined.rows.copy()
    owners[joined.rows < 0] = len(places) + among
    stray_codes = [label_text(joined.labels[code]) if code >= 0 else "?" for code in strays]
    stray_names = stray_codes
    if isinstance(names, str):
        given = joined.frame[names].groupby(owners).first().loc[len(places) :].tolist()
        stray_names = [
            code if pd.isna(name) else label_text(name)
            for code, name in zip(stray_codes, given, strict=True)
        ]
    for lacking, what in (
        (places[joined.unmapped], "{} without a shape, in the table but not on the map"),
        (stray_codes, "{} with a shape and no estimate, hatched on the map"),
    ):
        if len(lacking):
            listed = what.format(count(len(lacking), "area"))
            warn(f"The atlas lists {listed}: {few(lacking)}.", DataWarning)
    codes += stray_codes
    drawn, size = outlines(joined.frame, owners, codes)
    return {
        "codes": _texts(codes),
        "names": _texts(shown + stray_names),
        "map": {"size": size, "outlines": [drawn.get(i) for i in range(len(codes))]},
        "estimated": len(places),
    }


def _texts(values: list[str]) -> list[str]:
    return [printable(value) for value in values]


def _listed(values: Floats, pattern: str = "{:.7g}") -> list[float | None]:
    """Numbers that JSON can hold, with no more digits than a reader can use."""
    rounded = (float(pattern.format(v)) if np.isfinite(v) else None for v in values.tolist())
    return [int(v) if v is not None and v.is_integer() and abs(v) < 1e15 else v for v in rounded]


def _figures(rows: pd.DataFrame, display: Display, breaks: Floats) -> Json:
    """The columns that have any value, and each area's class and marks."""
    known = np.isfinite(rows["estimate"].to_numpy(float))
    figures: Json = {"estimate": [None] * len(rows)}
    for name in (*_FIGURES, *_WHOLE_NUMBERS):
        if name in rows and rows[name].notna().any():
            values = rows[name].to_numpy(float, na_value=np.nan)
            decimals = display.digits + 2 * display.percent + 3
            pattern = "{:.4f}" if name == "cv" else f"{{:.{decimals if name in _FIGURES else 0}f}}"
            figures[name] = _listed(values, pattern)
    classes = np.searchsorted(breaks, rows["estimate"].to_numpy(float), "right")
    marks = reader_marks(rows)
    return figures | {
        "ranked": int(rows["ranked"].eq(True).sum()) if "ranked" in rows else 0,
        "classes": np.where(known, classes, -1).tolist(),
        "marks": {name: np.flatnonzero(marked).tolist() for name, marked in marks.items()},
    }


def _whole(rows: pd.DataFrame, display: Display) -> Json | None:
    """The country's figure where the areas add up to it, and otherwise the middle area's.

    With an estimate withheld there is no sum, which would also give that estimate away.
    """
    values = rows["estimate"].to_numpy(float)
    known = np.isfinite(values)
    if known.all() and display.whole == "sum":
        return {"kind": "sum", "estimate": float(values.sum())}
    if known.all() and display.whole == "average" and "population" in rows:
        sizes = rows["population"].to_numpy(float, na_value=np.nan)
        if sizes.sum() > 0:
            return {"kind": "average", "estimate": float(values @ sizes / sizes.sum())}
    return {"kind": "median", "estimate": float(np.median(values[known]))} if known.any() else None


def _nationals(
    edition: Edition, displays: Mapping[Hashable, Display]
) -> dict[tuple[Hashable, str], Json]:
    """The figures that the user gave for the whole country, by indicator and date."""
    given, year = edition.national, _date_text(edition.year)
    if given is None:
        return {}
    time = edition.handout.estimates.settings.get("time")
    if isinstance(given, numbers.Real | Mapping):
        figures = given if isinstance(given, Mapping) else {None: given}
        parts = {k: pd.DataFrame({"estimate": [v]}, dtype=float) for k, v in figures.items()}
    elif hasattr(given, "summary_frame") and not isinstance(given, float):
        parts = by_indicator(given.summary_frame(), given.area_levels)
    else:
        raise TypeError(
            "national must be the estimates for the whole country, a number, or a dict of "
            f"numbers by indicator, not {type(given).__name__}."
        )
    if len(parts) == len(displays) == 1 and None in (*parts, *displays):
        parts = dict(zip(displays, parts.values(), strict=True))
    if unknown := [key for key in parts if key not in displays]:
        what = "is one figure" if unknown == [None] else f"names {few(unknown)}"
        raise ValueError(f"national {what}, and the indicators are {few(displays)}. Name them.")
    found = {}
    for key, rows in parts.items():
        dated = time is not None and time in rows.index.names
        dates = list(map(_date_text, rows.index.get_level_values(time))) if dated else [year]
        if len(set(dates)) != len(rows) or (time is not None and not dated):
            raise ValueError(
                "national must have one row for each indicator and date, as from "
                'get_prediction(by="all").'
            )
        ends = rows.reindex(columns=["estimate", "lower", "upper"])
        for date, values in zip(dates, ends.to_numpy(float), strict=True):
            if np.isfinite(values[0]):
                row = dict(zip(ends.columns, _listed(values, "{!r}"), strict=True))
                found[key, date] = {"kind": "national"} | row
    return found
