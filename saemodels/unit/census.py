"""One reading of a census: check and encode its rows, add them up, and keep them if asked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.census.layout import Layout, area_numbers
from saemodels.census.linking import Linker
from saemodels.census.sources import CENSUS, Source
from saemodels.census.store import AREA, DOMAIN, FIXED_COLUMNS, LINK, WEIGHT, Store
from saemodels.intake.columns import column, numeric
from saemodels.intake.labels import (
    distinct,
    factorize_labels,
    label_order,
    locate_labels,
    match_labels,
    plain_index,
)
from saemodels.intake.where import read_where, where_columns
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn

if TYPE_CHECKING:
    from saemodels.unit.model import NestedErrorEBP

PIECE_VALUES = 2**21
_AREAS_AT_MOST = 2**31


class Numbering:
    """Numbers labels in the order in which they first appear, over many pieces."""

    def __init__(self, name: Any) -> None:
        self.name = name
        self.labels = self._seen = pd.Index([], dtype=object)
        self._numbers: Ints = np.empty(0, dtype=np.intp)

    def __call__(self, values: pd.Series, what: str) -> Ints:
        where = f"Column {self.name!r} of {what}"
        codes, found = distinct(values, where)
        places = self._seen.get_indexer(found)
        if (places < 0).any():
            new = found[places < 0]
            self._seen = self._seen.append(new) if len(self._seen) else new
            self._numbers, self.labels = factorize_labels(self._seen, where)
            places = self._seen.get_indexer(found)
        numbers = np.append(self._numbers[places], -1)[codes]
        if numbers.min() < 0:
            raise ValueError(
                f"{where} is missing at {few(values.index[numbers < 0])}. "
                "Fill it in, or remove those rows yourself."
            )
        return numbers

    def sorted(self) -> tuple[pd.Index, Ints]:
        """The labels in order, and each number's place among them."""
        order = label_order(self.labels)
        return self.labels[order].rename(self.name), np.argsort(order)


def complete_column(frame: pd.DataFrame, name: Any, what: str, weights: bool = False) -> Floats:
    """A numeric column with no gaps, and no negative value if it holds weights."""
    where = f"Column {name!r} of {what}"
    values = numeric(column(frame, name, what), where)
    invalid = ~(values >= 0) if weights else np.isnan(values)
    if invalid.any():
        raise ValueError(
            f"{where} is missing{' or negative' if weights else ''} at "
            f"{few(frame.index[invalid])}. Correct it, or remove those rows yourself."
        )
    return values


@dataclass(frozen=True)
class Reading:
    """What to read beside the covariates. ``by`` names columns, or is a Series by area."""

    by: Any = None
    weights: str | None = None
    columns: Sequence[str] = ()
    check: Callable[[dict[str, Floats], str], None] | None = None
    where: str | None = None


@dataclass(frozen=True)
class Census:
    """A census's rows by domain.

    The store numbers domains and areas as they first appeared. ``domains`` and ``areas`` turn
    those numbers into the layout's, and ``rows`` counts by the store's numbers. ``empty`` lists
    the areas that have no unit in the subpopulation.
    """

    layout: Layout
    store: Store
    domains: Ints
    areas: Ints
    rows: Ints
    empty: pd.Index


class _Scan:
    def __init__(self, model: "NestedErrorEBP", reading: Reading, keep: bool) -> None:
        self.model, self.reading, self.keep = model, reading, keep
        self.areas = Numbering(model.area_name)
        name = getattr(reading.by, "name", reading.by)
        self.domains = Numbering(model.area_name if reading.by is None else name or "group")
        if reading.by is None and reading.where is None:
            self.domains = self.areas
        self.store = Store(FIXED_COLUMNS + len(reading.columns) + len(model.exog_names))
        self.keys: list[Ints] = []
        self.sums: list[Floats] = []
        self.observed: list[Floats] = [np.empty((0, 4))]

    def _domains(self, frame: pd.DataFrame, area: Ints, what: str) -> Ints:
        by = self.reading.by
        if self.domains is self.areas:
            return area
        if isinstance(by, str | tuple):
            return self.domains(column(frame, by, what), what)
        area, present = pd.factorize(area)
        groups = self.areas.labels[present].to_series()
        if by is not None:
            groups = by.iloc[locate_labels(groups.index, by.index, what, "by")]
        return self.domains(groups, "by")[area]

    def add(
        self, frame: pd.DataFrame, exog: Floats | None, area: Ints, link: Any, what: str
    ) -> None:
        """Take in rows. ``link`` is each one's row of the survey or -1, or None for no links."""
        reading = self.reading
        if reading.where is not None:
            inside = read_where(reading.where, frame, what)
            if not inside.any():
                return
            frame, area = frame[inside], area[inside]
            exog, link = (None if x is None else x[inside] for x in (exog, link))
        exog = self.model.design.matrix(frame, what) if exog is None else exog
        domain = self._domains(frame, area, what)
        weights = None
        if reading.weights is not None:
            weights = complete_column(frame, reading.weights, what, weights=True)
        columns = {name: complete_column(frame, name, what) for name in reading.columns}
        self.model.check_census(columns)
        if (size := self.model.unit_size) is not None:
            weights = columns[size] if weights is None else weights * columns[size]
        if reading.check is not None:
            reading.check(columns, what)
        unobserved = weights
        if link is not None:
            weights = np.ones(len(area)) if weights is None else weights
            known = link >= 0
            self.observed.append(np.column_stack([x[known] for x in (link, domain, area, weights)]))
            unobserved = np.where(known, 0, weights)
        self._add_up(domain, area, unobserved, exog)
        if self.keep:
            table = np.empty((len(area), self.store.width))
            table[:, DOMAIN], table[:, AREA] = domain, area
            table[:, WEIGHT] = 1 if weights is None else weights
            table[:, LINK] = -1 if link is None else link
            for position, values in enumerate(columns.values(), FIXED_COLUMNS):
                table[:, position] = values
            table[:, FIXED_COLUMNS + len(columns) :] = exog
            self.store.add(table, domain)

    def _add_up(self, domain: Ints, area: Ints, weights: Floats | None, exog: Floats) -> None:
        part, keys = pd.factorize(domain * _AREAS_AT_MOST + area)
        rows = np.bincount(part)
        if weights is None:
            sums = [rows, rows, *(np.bincount(part, values) for values in exog.T)]
        else:
            sums = [np.bincount(part, weights * values) for values in (weights, *exog.T)]
            sums.insert(0, np.bincount(part, weights))
        self.keys.append(keys)
        self.sums.append(np.column_stack([rows, *sums]).astype(float))
        if len(self.keys) > 16:
            self._merge()

    def _merge(self) -> tuple[Ints, Floats]:
        keys, part = np.unique(np.concatenate(self.keys), return_inverse=True)
        sums: Any = np.column_stack([np.bincount(part, x) for x in np.concatenate(self.sums).T])
        self.keys, self.sums = [keys], [sums]
        return keys, sums

    def add_survey(self, own: Layout | None, announce: bool) -> None:
        """Add all of the survey's units to a census that holds only the others."""
        model, beside = self.model, self.model._beside
        labels = plain_index(model.areas.append(beside.areas).unique(), model.area_name)
        found = match_labels(labels, self.areas.labels, "the survey", CENSUS)
        whole = _enumerated(labels, found < 0, own, announce)
        if whole.any():
            found[whole] = self.areas(labels[whole].to_series(), "the survey")
        area = found[np.append(model.area_codes, labels.get_indexer(beside.areas))]
        fitted, known, unknown = np.split(area, [model.nobs, model.nobs + beside.known])
        links = np.arange(model.nobs + beside.known)
        for frame, exog, own_area, link in (
            (model.survey, model.exog, fitted, links[: model.nobs]),
            (beside.frame[: beside.known], beside.exog[: beside.known], known, links[model.nobs :]),
            (beside.frame[beside.known :], beside.exog[beside.known :], unknown, 0 * unknown - 1),
        ):
            if len(rows := np.flatnonzero(own_area >= 0)):
                self.add(frame.iloc[rows], exog[rows], own_area[rows], link[rows], "the survey")

    def finish(self, areas: Ints) -> Census:
        labels, domains = self.domains.sorted()
        keys, sums = self._merge()
        first_seen, area = np.divmod(keys, _AREAS_AT_MOST)
        empty = self.areas.labels.delete(np.unique(area))
        domain, area = domains[first_seen], areas[area]
        order = np.lexsort((area, domain))
        known = np.concatenate(self.observed)
        link, linked_domain = known[:, 0].astype(int), domains[known[:, 1].astype(int)]
        observed = sparse.csr_array(
            (known[:, 3], (linked_domain, link)),
            (len(labels), self.model.nobs + self.model._beside.known),
        )
        size = np.bincount(domain, sums[:, 1]) + observed.sum(axis=1)
        if not size.all():
            raise ValueError(
                f"population_weights is 0 in all rows of {few(labels[size == 0])}. "
                "Correct it, or remove those rows."
            )
        parts = (domain[order], area[order], sums[order, 1], sums[order, 2], sums[order, 3:])
        rows = np.bincount(first_seen, sums[:, 0]).astype(int)
        layout = Layout(labels, *parts, observed, size)
        return Census(layout, self.store, domains, areas, rows, empty)


def _enumerated(labels: pd.Index, absent: Bools, own: Layout | None, announce: bool) -> Bools:
    """The survey's areas that a census of the other units lacks because all were sampled.

    A census that lacks most areas is of a part of the country, and says nothing of the rest.
    """
    if 2 * absent.sum() > len(absent):
        return np.zeros(len(absent), dtype=bool)
    if own is not None:
        rest = np.bincount(own.domain, own.weight)
        absent = absent & labels.isin(own.labels[rest < own.size / 2])
    if announce and absent.any():
        warn(
            f"The census has no other unit in {count(absent.sum(), 'area')}: "
            f"{few(labels[absent])}. The survey is taken to hold all units there, so they have no "
            "error. If the census merely lacks them, add their other units to it.",
            DataWarning,
        )
    return absent


def read_census(
    model: "NestedErrorEBP", source: Source, reading: Reading, *, keep: bool, announce: bool = False
) -> Census:
    """Read a census once. Without ``keep`` the store stays empty."""
    if model.unit_id is not None or model.excludes_sample:
        model._need_survey("A census that is joined with the sample")
    scan = _Scan(model, reading, keep)
    linker = None if model.unit_id is None else Linker(model.unit_id, model.survey)
    named = [model.area_name, reading.weights, model.unit_id, *reading.columns]
    named += [reading.by] if isinstance(reading.by, str | tuple) else []
    named += where_columns(reading.where, source.columns)
    names = [*_parts(named), *model.design.variables]
    links = [np.empty((2, 0), dtype=int)]
    for frame in source.pieces(names, PIECE_VALUES // scan.store.width):
        area = scan.areas(column(frame, model.area_name, CENSUS), CENSUS)
        link = None if linker is None else linker(frame)
        links += [] if link is None else [np.array([link[link >= 0], area[link >= 0]])]
        scan.add(frame, None, area, link, CENSUS)
    if not len(scan.areas.labels):
        raise ValueError("The census has no rows. Check that it was read as meant.")
    if model.excludes_sample:
        model._check_saved_columns(_parts(named))
        scan.add_survey(None if source is model.population else model._layout, announce)
    if not scan.keys:
        raise ValueError(f"No unit of the census meets where={reading.where!r}. Check it.")
    labels, places = scan.areas.sorted()
    areas = area_numbers(labels, model.areas, CENSUS, announce)[places]
    if linker is not None:
        rows, area = np.hstack(links)
        linker.check(rows, areas[area], model.area_codes, areas, announce)
    return scan.finish(areas)


def _parts(names: Sequence[Any]) -> list[Any]:
    several = (name if isinstance(name, tuple) else [name] for name in names if name is not None)
    return [part for parts in several for part in parts]


def area_column(model: "NestedErrorEBP", source: Source, name: str, labels: pd.Index) -> pd.Series:
    """A census column that has one value in each area, in the order of ``labels``."""
    areas, values = Numbering(model.area_name), Numbering(name)

    def pairs(frame: pd.DataFrame, what: str) -> Ints:
        area, value = (each(column(frame, each.name, what), what) for each in (areas, values))
        return pd.unique(area * _AREAS_AT_MOST + value)

    pieces = source.pieces(_parts([model.area_name, name]), PIECE_VALUES // 8)
    found = [pairs(frame, CENSUS) for frame in pieces]
    if (absent := match_labels(labels, areas.labels, "the areas", CENSUS) < 0).any():
        # Only the survey knows the areas that it enumerated.
        model._check_saved_columns([name])
        enumerated = match_labels(model.areas, labels[absent], "the survey", CENSUS) >= 0
        rows = enumerated[model.area_codes]
        frame = model.survey[rows].copy()
        frame[model.area_name] = model.areas[model.area_codes[rows]]
        found.append(pairs(frame, "the survey"))
    area, value = np.divmod(np.unique(np.concatenate(found)), _AREAS_AT_MOST)
    if len(area) > len(areas.labels):
        raise ValueError(
            f"Column {name!r} of the census varies within the areas "
            f"{few(areas.labels[np.bincount(area) > 1])}, where one value for each area is needed. "
            "Pass a Series by area."
        )
    own = value[locate_labels(labels, areas.labels, "the areas", CENSUS)]
    return pd.Series(values.labels[own], labels, name=name)
