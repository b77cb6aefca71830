"""From a piece of a census to checked arrays. An encoder needs no other piece, and pickles."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from saemodels.census.clusters import ClusterCoder
from saemodels.census.linking import Linker
from saemodels.census.sources import CENSUS
from saemodels.intake.columns import column, numeric
from saemodels.intake.formulas.design import Design
from saemodels.intake.labels import distinct, factorize_labels, find_labels, locate_labels
from saemodels.intake.where import read_where, where_columns
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few


def complete_column(frame: pd.DataFrame, name: str, what: str, weights: bool = False) -> Floats:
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
class Coded:
    """Each row's position among a piece's own labels."""

    codes: Ints
    labels: pd.Index

    @classmethod
    def read(cls, values: pd.Series, what: str) -> "Coded":
        where = f"Column {values.name!r} of {what}"
        codes, found = distinct(values, where)
        blank = np.append(factorize_labels(found, where)[0], -1) < 0
        if blank[:-1].any() or codes.min() < 0:
            raise ValueError(
                f"{where} is missing at {few(values.index[blank[codes]])}. "
                "Fill it in, or remove those rows yourself."
            )
        return cls(codes, found)


@dataclass(frozen=True)
class Piece:
    """The rows that are in the subpopulation. A domain is what gets an estimate.

    ``sampled`` is the position of each area label in the survey, and ``link`` each row's place
    there; -1 is none. ``links`` has the places and areas of all linked rows, wherever they are.
    """

    area: Coded
    domain: Coded
    sampled: Ints
    exog: Floats
    weight: Floats | None
    columns: dict[str, Floats]
    link: Ints | None
    links: Ints
    cluster: Ints | None = None


class Further(Protocol):
    """Columns that follow the design's."""

    @property
    def variables(self) -> list[str]: ...
    @property
    def column_names(self) -> list[str]: ...
    def matrix(self, frame: pd.DataFrame, what: str) -> Floats: ...


@dataclass(frozen=True)
class Encoder:
    """What to read. ``by`` names columns, or is a Series by area.

    ``size`` is the one of ``columns`` that says how many units a row stands for.
    """

    design: Design
    sampled: pd.Index
    linker: Linker | None = None
    size: str | None = None
    columns: Sequence[str] = ()
    checks: Sequence[Callable[[Mapping[str, Floats], str], None]] = field(default=(), compare=False)
    by: Hashable | pd.Series = None
    weights: str | None = None
    where: str | None = None
    clusters: ClusterCoder | None = None
    further: Further | None = None

    def names(self, available: Sequence[Hashable]) -> list[Hashable]:
        """The columns that are read, apart from the design's."""
        by = None if isinstance(self.by, pd.Series) else self.by
        named = [self.sampled.name, self.weights, self.linker and self.linker.name, by]
        named += [
            self.clusters and self.clusters.name,
            *(self.further.variables if self.further else ()),
        ]
        named += [*self.columns, *where_columns(self.where, available)]
        parts = (name if isinstance(name, tuple) else [name] for name in named if name is not None)
        return [part for several in parts for part in several]

    def __call__(self, frame: pd.DataFrame) -> Piece:
        area = Coded.read(column(frame, self.sampled.name, CENSUS), CENSUS)
        link = None if self.linker is None else self.linker(frame)
        return self.encode(frame, area, None, link, CENSUS)

    def encode(
        self, frame: pd.DataFrame, area: Coded, exog: Floats | None, link: Ints | None, what: str
    ) -> Piece:
        """The same for rows whose areas and links are known, and perhaps their design."""
        links = np.empty((2, 0), dtype=np.intp)
        if link is not None:
            links = np.array([link[link >= 0], area.codes[link >= 0]])
        if self.where is not None:
            inside = read_where(self.where, frame, what)
            frame, area = frame[inside], Coded(area.codes[inside], area.labels)
            exog = None if exog is None else exog[inside]
            link = None if link is None else link[inside]
        if exog is None:
            nothing = np.empty((0, len(self.design.column_names)))
            exog = self.design.matrix(frame, what) if len(frame) else nothing
        if self.further is not None:
            nothing = np.empty((0, len(self.further.column_names)))
            exog = np.hstack([exog, self.further.matrix(frame, what) if len(frame) else nothing])
        weight = None
        if self.weights is not None:
            weight = complete_column(frame, self.weights, what, weights=True)
        columns = {name: complete_column(frame, name, what) for name in self.columns}
        for check in self.checks:
            check(columns, what)
        if self.size is not None:
            weight = columns[self.size] if weight is None else weight * columns[self.size]
        domain, sampled = self._domains(frame, area, what), find_labels(area.labels, self.sampled)
        cluster = None if self.clusters is None else area.codes
        if self.clusters is not None and len(frame):
            own = Coded.read(column(frame, self.clusters.name, what), what)
            cluster = self.clusters(own.codes, own.labels, sampled[area.codes])
        return Piece(area, domain, sampled, exog, weight, columns, link, links, cluster)

    def _domains(self, frame: pd.DataFrame, area: Coded, what: str) -> Coded:
        if not len(frame):
            return Coded(area.codes, area.labels[:0])
        if self.by is None and self.where is None:
            return area
        if not (self.by is None or isinstance(self.by, pd.Series)):
            return Coded.read(column(frame, self.by, what), what)
        codes, present = pd.factorize(area.codes)
        if self.by is None:
            return Coded(codes, area.labels[present])
        places = locate_labels(area.labels[present], self.by.index, what, "by")
        groups = Coded.read(self.by.iloc[places], "by")
        return Coded(groups.codes[codes], groups.labels)
