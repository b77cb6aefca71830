"""The type in which a factor gets each column, so that later rows are read as the survey was."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from saemodels.intake.columns import is_missing, numeric
from saemodels.intake.formulas.covariates import LABELS_OR_CODES, is_word, unseen_levels
from saemodels.intake.labels import factorize_labels, match_labels, plain_index, tidy
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Ints
from saemodels.tools.messages import few


@dataclass(frozen=True)
class Column:
    """A column's rows; or, with ``codes``, its distinct values and each row's place among them."""

    values: pd.Series
    codes: Ints | None = None

    def rows(self) -> pd.Series:
        """One value for each row."""
        if self.codes is None:
            return self.values
        return self.values.take(self.codes).reset_index(drop=True)

    def take(self, rows: Ints) -> Self:
        """Some of the rows."""
        if self.codes is None:
            return replace(self, values=self.values.iloc[rows].reset_index(drop=True))
        return replace(self, codes=self.codes[rows])


@dataclass(frozen=True)
class Origin:
    """What errors call a column, its table and its rows."""

    name: Hashable
    what: str
    labels: pd.Index

    def __str__(self) -> str:
        return f"Column {self.name!r} of {self.what}"

    def locate(self, items: list[Hashable], known: list[Hashable]) -> tuple[Ints, list[Hashable]]:
        """Each value's place among the known, and the values that have none."""
        places = locate(items, known, f"{self.name!r} in {self.what}")
        return places, [item for item, place in zip(items, places, strict=True) if place < 0]

    def refuse_missing(self, missing: Bools) -> None:
        """Refuse the rows that have no value."""
        if missing.any():
            raise ValueError(
                f"{self} is missing at {few(self.labels[missing])}. "
                "Every row needs its covariates: fill them in, or remove those rows yourself."
            )


@saveable("design.reading", figures="kind values ordered shared")
@dataclass(frozen=True)
class Reading:
    """How one factor gets one column.

    ===============  ===========================================================================
    ``kind``         The column becomes
    ===============  ===========================================================================
    float, float32   Numbers of that type
    int              64-bit integers, unless it holds fractions
    bool             True and False, also from 0 and 1
    time             Times, of the type that ``values`` names
    float or time    Whichever it holds. Format 1 did not record which the survey had
    text             Text as it is, but in the survey's spelling (``values``) where it has one
    objects          Other values, as they are
    levels           A categorical of the levels ``values``, followed by any new ones
    ranks            A categorical of the levels ``values``, with new ones in their declared rank
    codes            A categorical of the levels ``values`` alone
    ===============  ===========================================================================

    Only the first ``shared`` of the values are known to say nothing about a single record.
    ``values`` is None where a saved file left them out, and they are needed.
    """

    kind: str
    values: list[Hashable] | None = None
    ordered: bool = False
    shared: int = 0

    def read(self, raw: pd.Series, origin: Origin, constants: Collection[str] = ()) -> Column:
        """Read a column without missing values. ``constants`` is the text that the factor names."""
        if self.kind == "float or time":
            return Reading("time" if raw.dtype.kind in "mM" else "float").read(raw, origin)
        if self.kind in ("float", "float32", "int"):
            return Column(pd.Series(self._numbers(raw, origin), name=origin.name, copy=False))
        if self.kind == "time":
            return Column(self._times(raw, origin))
        if self.kind in ("text", "objects"):
            codes, found = pd.factorize(raw)
            origin.refuse_missing(np.append(is_missing(pd.Series(found)), True)[codes])
            items = found.tolist()
            if self.kind == "text":
                items = self._respelled(items, raw, origin, constants)
            return Column(pd.Series(items, name=origin.name), codes)
        if self.kind in ("levels", "bool"):
            codes, found = factorize_labels(raw, str(origin))
        else:
            codes, found = pd.factorize(raw)
        origin.refuse_missing(codes < 0)
        read = self._flags if self.kind == "bool" else self._levels
        return Column(pd.Series(read(found.tolist(), raw, origin), name=origin.name), codes)

    def _numbers(self, raw: pd.Series, origin: Origin) -> np.ndarray:
        if isinstance(raw.dtype, pd.CategoricalDtype):
            words = list(filter(is_word, raw.dropna().unique().tolist()))
            if words:
                raise ValueError(
                    f"{origin} holds text where the fit had numbers: {few(words)}. "
                    f"{LABELS_OR_CODES}"
                )
        values = numeric(raw, str(origin), origin.labels)
        origin.refuse_missing(np.isnan(values))
        if self.kind != "int":
            return values.astype(self.kind, copy=False)
        if np.abs(values).max(initial=0) >= 2**63 or (values != np.trunc(values)).any():
            return values
        # Floats have lost the last digits of long codes.
        return raw.to_numpy(dtype=np.int64)

    def _times(self, raw: pd.Series, origin: Origin) -> pd.Series:
        origin.refuse_missing(is_missing(raw) if raw.dtype.kind == "O" else raw.isna().to_numpy())
        values = raw.reset_index(drop=True)
        try:
            if values.dtype.kind in "iufb":
                raise TypeError("it holds numbers")
            if values.dtype.kind not in "mM":
                values = pd.to_datetime(values.astype(object), format="ISO8601")
            if self.values and str(values.dtype) != self.values[0]:
                values = values.astype(self.values[0])
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{origin} cannot be read as the fit's times ({str(error).splitlines()[0]}). "
                "Convert it with pandas.to_datetime, to the type that the survey has."
            ) from error
        return values

    def _respelled(
        self, items: list[Hashable], raw: pd.Series, origin: Origin, constants: Collection[str]
    ) -> list[Hashable]:
        spellings = self.values or []
        if spellings and not set(items) <= set(spellings):
            places = origin.locate(items, spellings)[0]
            items = [
                item if place < 0 or item in constants else spellings[place]
                for item, place in zip(items, places.tolist(), strict=True)
            ]
        stored = raw.cat.categories if isinstance(raw.dtype, pd.CategoricalDtype) else raw
        numbers = stored.dtype.kind in "iufb" and [v for v in items if not isinstance(v, str)]
        if numbers:
            raise ValueError(
                f"{origin} holds numbers where the fit had text: {few(numbers)}. {LABELS_OR_CODES} "
                "Read codes as text, with dtype=str, to keep their leading zeros."
            )
        if not constants:
            return items
        # Padding that no reader can see must not decide a comparison.
        return [
            tidy(v) if isinstance(v, str) and v not in constants and tidy(v) in constants else v
            for v in items
        ]

    def _flags(self, items: list[Hashable], raw: pd.Series, origin: Origin) -> Bools:
        places, unseen = origin.locate(items, [False, True])
        if unseen:
            raise ValueError(unseen_levels(origin.name, origin.what, unseen, [False, True]))
        return places == 1

    def _levels(self, items: list[Hashable], raw: pd.Series, origin: Origin) -> pd.Categorical:
        if self.values is None:
            raise ValueError(
                f"The categories of {origin.name!r} could identify records, so they were not "
                f"saved, and {origin.what} cannot be encoded. Fit the model again."
            )
        known = self.values
        places, unseen = origin.locate(items, known)
        places[places < 0] = len(known) + np.arange(len(unseen))
        levels = pd.Index([*known, *unseen], tupleize_cols=False)
        values = pd.Categorical.from_codes(places, levels, self.ordered)
        if not unseen or self.kind == "levels":
            return values
        order = _declared_order(known, unseen, raw, origin) if self.kind == "ranks" else None
        if order is None:
            raise ValueError(
                f"{unseen_levels(origin.name, origin.what, unseen, known)} The formula uses the "
                "levels' order: declare the same categories in both tables."
            )
        return values.reorder_categories(levels[order])


def _declared_order(
    known: list[Hashable], new: list[Hashable], raw: pd.Series, origin: Origin
) -> Ints | None:
    """The order of the known and the new levels together, if the two declarations settle it."""
    if not (isinstance(raw.dtype, pd.CategoricalDtype) and raw.cat.ordered):
        return None
    declared = origin.locate(raw.cat.categories.tolist(), [*known, *new])[0]
    declared = declared[declared >= 0]
    old = declared < len(known)
    bounds = np.concatenate([[-1], declared[old], [len(known)]])
    gap = np.cumsum(old)[~old]
    if (np.diff(bounds) <= 0).any() or (np.diff(bounds)[gap] != 1).any():
        return None
    return np.insert(np.arange(len(known)), bounds[gap + 1], declared[~old])


def locate(items: list[Hashable], known: list[Hashable], what: str) -> Ints:
    """Each value's place among the known: as it is spelled, or else as labels are matched."""
    place = {value: i for i, value in enumerate(known)}
    exact = np.array([place.get(item, -1) for item in items], dtype=np.intp)
    if (exact >= 0).all() or not known:
        return exact
    found, reference = (pd.Index(part, tupleize_cols=False) for part in (items, known))
    return np.where(exact >= 0, exact, match_labels(plain_index(found), reference, what, "the fit"))
