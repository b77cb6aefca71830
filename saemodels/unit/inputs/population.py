"""A unit-level model's census: reading it, and joining it with the survey."""

import os
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from saemodels.census import store
from saemodels.census.encoding import Coded, Encoder, Piece
from saemodels.census.layout import Layout, area_numbers
from saemodels.census.scan import Census, Merge, Numbering, Summariser, Tally
from saemodels.census.sources import CENSUS, CensusFile, FrameSource, Source
from saemodels.census.sums import Sums, number_rows
from saemodels.intake.columns import column
from saemodels.intake.kinds import Frame
from saemodels.intake.labels import locate_labels, match_labels, plain_index
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.workers import Run, usable_cores
from saemodels.unit.inputs.beside import Beside
from saemodels.unit.inputs.clusters import Clusters

PIECE_VALUES = 2**21
# Each thread holds a piece, and beyond a few they wait for Python's lock.
_MOST_READERS = 4
#: What ``population=`` takes. A Dask frame counts as a frame.
CensusOption: TypeAlias = Frame | str | os.PathLike[str] | Sequence[str] | CensusFile | Source


@dataclass(frozen=True)
class JoinedSurvey:
    """The survey's rows, as a census is joined with them. ``unsaved`` columns were left out."""

    frame: pd.DataFrame
    exog: Floats
    areas: pd.Index
    area_codes: Ints
    beside: Beside
    unsaved: Sequence[Hashable]

    def __len__(self) -> int:
        """Those that can be observed units of the population."""
        return len(self.frame) + self.beside.known

    def with_beside(self, values: Floats) -> Floats:
        """Blocks of surveys, followed by the known values of the rows outside the fit."""
        known = self.beside.values
        return np.hstack([values, np.tile(known, (len(values), 1))]) if len(known) else values

    @property
    def known_exog(self) -> Floats:
        known = self.beside.known
        return np.vstack([self.exog, self.beside.exog[:known]]) if known else self.exog

    def require(self, names: Sequence[Hashable]) -> None:
        if lost := [name for name in names if name in self.unsaved]:
            raise ValueError(
                f"This needs the survey's {few(lost)}, which saving left out: a file keeps no text "
                "that could name a person. Fit the model again on the survey."
            )

    def as_pieces(
        self, encoder: Encoder, present: pd.Index, own: Layout | None, announce: bool
    ) -> Iterator[Piece]:
        """All of them, for a census that holds only the other units of the areas ``present``."""
        beside, fitted = self.beside, len(self.frame)
        areas = self.areas.append(beside.areas) if len(beside.areas) else self.areas
        labels = plain_index(areas.unique(), self.areas.name)
        found = match_labels(labels, present, "the survey", CENSUS)
        whole = np.flatnonzero(_enumerated(labels, found < 0, own, announce))
        found[whole] = len(present) + np.arange(len(whole))
        known = present.append(labels[whole]).rename(labels.name)
        others = np.arange(len(beside.frame))
        for frame, exog, codes, link in (
            (self.frame, self.exog, self.area_codes, np.arange(fitted)),
            (
                beside.frame,
                beside.exog,
                labels.get_indexer(beside.areas),
                np.where(others < beside.known, fitted + others, -1),
            ),
        ):
            if len(rows := np.flatnonzero(found[codes] >= 0)):
                area, used = pd.factorize(found[codes[rows]])
                coded = Coded(area, known[used])
                yield encoder.encode(frame.iloc[rows], coded, exog[rows], link[rows], "the survey")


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


def _frames(source: Source, encoder: Encoder) -> tuple[list[Hashable], int]:
    """The columns to read, and the rows of a piece."""
    width = store.FIXED_COLUMNS + len(encoder.columns) + len(encoder.design.column_names)
    return [*encoder.names(source.columns), *encoder.design.variables], PIECE_VALUES // width


def _pairs(names: list[Hashable], frame: pd.DataFrame) -> list[Coded]:
    """The distinct combinations of some columns in a piece."""
    coded = [Coded.read(column(frame, name, CENSUS), CENSUS) for name in names]
    rows = number_rows([each.codes for each in coded])[1]
    return [Coded(each.codes[rows], each.labels) for each in coded]


def encoded_if_small(source: Source, encoder: Encoder) -> list[Piece] | None:
    """The pieces of a frame that fits in memory, which save most predictions their encoding."""
    names, rows = _frames(source, encoder)
    if not isinstance(source, FrameSource):
        return None
    small = 8 * PIECE_VALUES * len(source.frame) <= store.MEMORY_BYTES * rows
    return list(map(encoder, source.pieces(names, rows))) if small else None


@dataclass(frozen=True)
class Population:
    """A census, and how the survey stands to it. ``own`` is the model's, if this is another."""

    source: Source
    encoder: Encoder
    records: JoinedSurvey | None
    survey_rows: int
    excludes_sample: bool
    own: Layout | None = None
    pieces: list[Piece] | None = None
    clusters: Clusters | None = None

    def read(
        self, run: Run, tally: Tally | None = None, *, keep: bool = False, announce: bool = False
    ) -> Census:
        encoder, records = self.encoder, self.records
        summarise, merge = Summariser(encoder, tally, keep), Merge(encoder)
        if self.pieces is None:
            summaries = self.source.map(summarise, *_frames(self.source, encoder), run)
        else:
            summaries = run.map(summarise, self.pieces, "census")
        for summary in summaries:
            merge.add(summary)
        if not len(merge.areas.labels):
            raise ValueError("The census has no rows. Check that it was read as meant.")
        checks_links = announce and self.clusters is not None and self.clusters.linked
        linked = merge.clusters.total().keys[-1] if checks_links else None
        if self.excludes_sample and records is not None:
            records.require(encoder.names(self.source.columns))
            for piece in records.as_pieces(encoder, merge.areas.labels, self.own, announce):
                merge.add(summarise(piece))
        labels, places = merge.areas.sorted()
        areas = area_numbers(labels, encoder.sampled, CENSUS, announce)[places]
        if encoder.linker is not None and records is not None:
            rows, area = np.hstack(merge.links)
            encoder.linker.check(rows, areas[area], records.area_codes, areas, announce)
        if self.clusters is not None and linked is not None:
            self.clusters.check_links(linked, areas, encoder.sampled)
        return merge.finish(areas, self.survey_rows)

    def checked(self) -> Layout:
        """The reading that builds a model. It has no n_jobs, so a large census takes some cores."""
        cores = 1 if self.pieces is not None else min(usable_cores(), _MOST_READERS)
        return self.read(Run(2, 0, cores), announce=True).layout

    def area_column(self, name: str, labels: pd.Index) -> pd.Series:
        """A column that has one value in each area, in the order of ``labels``."""
        areas, values = Numbering(self.encoder.sampled.name), Numbering(name)

        def pairs(area: Coded, value: Coded) -> Sums:
            return Sums.of([areas.rows(area), values.rows(value)], [None])

        names = [areas.name, name]
        pieces = self.source.map(partial(_pairs, names), names, PIECE_VALUES // 8, Run(2, 0))
        found = [pairs(*piece) for piece in pieces]
        absent = labels[match_labels(labels, areas.labels, "the areas", CENSUS) < 0]
        if len(absent) and (records := self.records) is not None:
            # Only the survey knows the areas that it enumerated.
            records.require([name])
            codes = match_labels(records.areas, absent, "the survey", CENSUS)[records.area_codes]
            area = Coded(codes[codes >= 0], absent)
            value = column(records.frame[codes >= 0], name, "the survey")
            found.append(pairs(area, Coded.read(value, "the survey")))
        area_of, value_of = Sums.merge(found).keys
        if len(area_of) > len(areas.labels):
            raise ValueError(
                f"Column {name!r} of the census varies within the areas "
                f"{few(areas.labels[np.bincount(area_of) > 1])}, where one value for each area is "
                "needed. Pass a Series by area."
            )
        own = value_of[locate_labels(labels, areas.labels, "the areas", CENSUS)]
        return pd.Series(values.labels[own], labels, name=name)
