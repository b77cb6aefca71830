"""Units of a census, or cells of like units, as the kernels take them."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from saemodels.census.store import AREA, CLUSTER, DOMAIN, FIXED_COLUMNS, LINK, WEIGHT
from saemodels.tools.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Scatter:
    """The covariance of the design within cells, for each domain from ``first`` on, or for all."""

    matrices: Floats
    first: int = 0

    def between(self, first: int, stop: int) -> "Scatter":
        return self if len(self.matrices) == 1 else Scatter(self.matrices[first:stop], first)

    def variances(self, params: Floats, domain: Ints) -> Floats:
        """Those of each fit's regression values, (cells, fits)."""
        found = ((self.matrices @ params.T) * params.T).sum(axis=1)
        return found.take(domain - self.first, axis=0, mode="clip")


@dataclass(frozen=True)
class Cells:
    """Rows in the order of their domains and areas, which are numbered as in the layout.

    A cell has the means of its units' ``exog`` and ``columns``, and the sum of their ``weight``.
    It holds ``count`` units, whose squared weights add up to ``squares``. The variance of their
    regression values is ``spread`` above what ``scatter`` gives. A single unit has none of these,
    and may have ``link``, its survey row or -1.

    With cluster effects, ``cluster`` is the survey's number of a linked cluster, and negative for
    others. Where a cell spans many, ``shared`` is the part of their variance that its units share.
    """

    domain: Ints
    area: Ints
    exog: Floats
    weight: Floats
    columns: Mapping[str, Floats]
    link: Ints | None = None
    count: Floats | None = None
    squares: Floats | None = None
    spread: Floats | None = None
    scatter: Scatter | None = None
    cluster: Ints | None = None
    shared: Floats | None = None
    #: Each unit's regression value under the real fit.
    centre: Floats | None = None

    @classmethod
    def from_table(cls, table: Floats, names: Sequence[str], clustered: bool) -> "Cells":
        """The units of a table of the census's store."""
        domain, area, link = (table[:, at].astype(np.intp) for at in (DOMAIN, AREA, LINK))
        columns = {name: table[:, at].copy() for at, name in enumerate(names, FIXED_COLUMNS)}
        exog = table[:, FIXED_COLUMNS + len(names) :]
        cluster = table[:, CLUSTER].astype(np.intp) if clustered else None
        return cls(domain, area, exog, table[:, WEIGHT].copy(), columns, link, cluster=cluster)

    def __len__(self) -> int:
        return len(self.area)

    def take(self, rows: Ints | Bools | slice) -> "Cells":
        arrays: Any = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        columns = {name: values[rows] for name, values in self.columns.items()}
        return dataclasses.replace(self, columns=columns, **arrays)

    def between(self, first: int, stop: int) -> "Cells":
        """Those of the domains from ``first`` up to ``stop``."""
        own = self.take(slice(*np.searchsorted(self.domain, [first, stop])))
        return dataclasses.replace(own, scatter=self.scatter and self.scatter.between(first, stop))

    def by_domain(self) -> Iterator["Cells"]:
        ends = np.flatnonzero(np.diff(self.domain, prepend=-1, append=-1))
        return (self.take(slice(*rows)) for rows in pairwise(ends))

    @property
    def upright(self) -> dict[str, Floats]:
        """The columns, to stand beside values of (cells, replicates)."""
        return {name: values[:, None] for name, values in self.columns.items()}

    def runs(self) -> tuple["Cells", Ints | slice]:
        """One row for each run of rows that share their effects, and each row's run."""
        opens = np.ones(len(self), dtype=bool)
        opens[1:] = self.area[1:] != self.area[:-1]
        if self.cluster is not None:
            opens[1:] |= (np.diff(self.cluster) != 0) | (np.diff(self.domain) != 0)
        first = np.flatnonzero(opens)
        return self.take(first), slice(None) if len(first) == 1 else np.cumsum(opens) - 1


def adding(weights: Floats, domain: Ints, first: int, stop: int) -> sparse.csr_array:
    """The matrix that adds sorted rows, with these weights, into a range of domains."""
    ends = np.searchsorted(domain, np.arange(first, stop + 1))
    return sparse.csr_array((weights, np.arange(len(weights)), ends), (stop - first, len(weights)))
