"""The places and dates of a table's rows, and what is joined to them by label."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from saemodels.intake import columns
from saemodels.intake.columns import has_column, per_row, to_pandas
from saemodels.intake.compound import leading_labels
from saemodels.intake.escaping import label_text
from saemodels.intake.kinds import PerRow
from saemodels.intake.labels import (
    factorize_labels,
    is_blank,
    match_labels,
    unique_labels,
    value_label_hint,
)
from saemodels.reporting.displays import Tabulated
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import require

#: A value for each area, by its label.
ByArea: TypeAlias = pd.Series | Mapping[Hashable, object]


def places_and_times(index: pd.Index, estimates: Tabulated) -> tuple[pd.Index, pd.Index | None]:
    """Each row's area less its date, as one flat label, and its date if there is one."""
    depth, time = estimates.area_levels, estimates.settings.get("time")
    if depth == 1 or time is None or time not in index.names[:depth]:
        return leading_labels(index, depth), None
    return leading_labels(index.droplevel(time), depth - 1), index.get_level_values(time)


def distinct_places(places: pd.Index) -> tuple[Ints, pd.Index]:
    """Number the places in order of appearance."""
    codes = pd.factorize(places)[0]
    return codes, places[np.unique(codes, return_index=True)[1]]


def _joined(values: ByArea, places: pd.Index, what: str) -> pd.Series:
    """A value for each row, missing where its place has none."""
    values = to_pandas(values)
    if isinstance(values, Mapping):
        values = pd.Series(dict(values))
    if not isinstance(values, pd.Series):
        raise TypeError(
            f"{what} must be a Series indexed by area, or a dict, not {type(values).__name__}. "
            "From a table, pass table.set_index(area_column)[column]."
        )
    codes, wanted = distinct_places(places)
    labels = unique_labels(values.index, f"The index of {what}")
    found = match_labels(wanted, labels, "the estimates", what)
    numbered = isinstance(values.index, pd.RangeIndex) and values.index.name is None
    if (found < 0).all() or (numbered and (found < 0).any()):
        raise ValueError(
            f"{what} is labelled {few(labels)}, and the estimates {few(wanted)}. Index it by "
            f"area, as table.set_index(area_column)[column] does.{value_label_hint(labels, wanted)}"
        )
    return values.reset_index(drop=True).reindex(found[codes])


def names_of(places: pd.Index, names: ByArea | None) -> list[str]:
    """Each row's name, or its label where it has none."""
    if names is None:
        return [label_text(place) for place in places.tolist()]
    found = _joined(names, places, "names").tolist()
    absent = np.array([pd.isna(name) is True or is_blank(name) for name in found], dtype=bool)
    if absent.any():
        unnamed = places[absent].unique()
        warn(
            f"names lacks {count(len(unnamed), 'area')}, shown by label: {few(unnamed)}.",
            DataWarning,
        )
    return [
        label_text(place if lacks else name)
        for place, name, lacks in zip(places.tolist(), found, absent, strict=True)
    ]


def populations_of(index: pd.Index, estimates: Tabulated, population: ByArea) -> Floats:
    """Each row's population, from values by area, or by area and date."""
    places, times = places_and_times(index, estimates)
    if times is not None and times.name in getattr(getattr(population, "index", None), "names", ()):
        places = leading_labels(index, estimates.area_levels)
    values = columns.numeric(_joined(population, places, "population"), "population", places)
    if (bad := (values < 0) | np.isinf(values)).any():
        raise ValueError(f"population is negative or infinite for {few(places[bad].unique())}.")
    if (absent := np.isnan(values)).any():
        warn(f"population lacks {few(places[absent].unique())}, left empty.", DataWarning)
    return values


class JoinedShapes:
    """The shapes that can be drawn, with each one's label and its place among ``places``, or -1."""

    def __init__(self, shapes: pd.DataFrame, area: PerRow | None, places: pd.Index) -> None:
        if not isinstance(shapes, require("geopandas", "maps").GeoDataFrame):
            raise TypeError(f"shapes must be a GeoDataFrame, not {type(shapes).__name__}.")
        codes, labels = factorize_labels(_labels(shapes, area, places), "The shapes' area column")
        found = match_labels(labels, places, "the shapes", "the estimates")
        geometry = shapes.geometry
        drawn = ~(require("shapely", "maps").is_missing(geometry.to_numpy()) | geometry.is_empty)
        self.frame, codes = shapes[drawn.to_numpy()], codes[drawn.to_numpy()]
        self.codes, self.labels, self.rows = codes, labels, np.append(found, -1)[codes]
        self._places = places
        if (self.rows < 0).all():
            raise ValueError(
                f"No shape has an estimate: the shapes are labelled {few(labels)}, and the "
                f"estimates {few(places)}. Pass the matching column as area=."
                + value_label_hint(labels, places)
            )
        #: The places that have no shape.
        self.unmapped = np.setdiff1d(np.arange(len(places)), self.rows)

    def column(self, name: str) -> pd.Series:
        """A column of the shapes by place. One with no shape has its own label."""
        values = columns.column(self.frame, name, "the shapes").to_numpy(object)
        found = pd.Series(values).groupby(self.rows).first().reindex(range(len(self._places)))
        found = found.astype(object)
        found.iloc[self.unmapped] = names_of(self._places[self.unmapped], None)
        return found.set_axis(self._places)


def given_names(names: ByArea | str | None, shapes: JoinedShapes | None) -> ByArea | None:
    """Names by area, where a text is a column of the shapes."""
    if not isinstance(names, str):
        return names
    if shapes is None:
        raise ValueError(
            f"names={names!r} would be a column of shapes=, which is not given. Pass the names as "
            "a Series indexed by area."
        )
    return shapes.column(names)


def _labels(shapes: pd.DataFrame, area: PerRow | None, places: pd.Index) -> pd.Series | pd.Index:
    if area is not None:
        return per_row(area, shapes, "area", "the shapes")
    if has_column(shapes, places.name):
        return columns.column(shapes, places.name, "the shapes")
    if isinstance(shapes.index, pd.RangeIndex) and not places.equals(shapes.index):
        raise ValueError(
            f"Say which column labels the shapes: area= one of {few(shapes.columns, 12)}."
        )
    return shapes.index
