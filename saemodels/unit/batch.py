"""The census rows of a few domains, arranged for the kernels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from saemodels.census.store import AREA, DOMAIN, FIXED_COLUMNS, LINK, WEIGHT
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.fit import Units


@dataclass(frozen=True)
class Batch:
    """Rows in the order of their domains, which begin at ``starts``.

    ``link`` is a row's column among the observed values, or -1. ``centre`` is its regression
    value under the real fit.
    """

    units: Units
    link: Ints
    centre: Floats
    starts: Ints

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    @property
    def domain(self) -> Ints:
        return np.arange(self.count).repeat(np.diff(self.starts))

    def domains(self) -> Iterator["Batch"]:
        for start, stop in pairwise(self.starts):
            rows = slice(start, stop)
            yield Batch(
                self.units._take(rows),
                self.link[rows],
                self.centre[rows],
                np.array([0, stop - start]),
            )


def arrange(
    tables: Sequence[Floats],
    names: Sequence[str],
    areas: Ints,
    links: Ints,
    params: Floats,
    canonical: bool,
) -> Batch:
    """Join pieces of the store. ``areas`` renumbers the areas, and ``links`` lists survey rows.

    With ``canonical``, each domain's rows are sorted by area, columns and centre: like rows are
    then adjacent, and random draws do not depend on the order of the census.
    """
    table = tables[0] if len(tables) == 1 else np.concatenate(tables)
    first = FIXED_COLUMNS + len(names)
    centre = np.einsum("np,p->n", table[:, first:], params[: table.shape[1] - first])
    domain = table[:, DOMAIN].astype(np.intp)
    domain -= domain.min()
    starts = np.append(0, np.cumsum(np.bincount(domain)))
    order = np.argsort(domain, kind="stable")
    area = areas[table[:, AREA].astype(np.intp)]
    if canonical:
        minor = [x for x in (table[:, LINK], table[:, WEIGHT]) if x.min() < x.max()]
        major = [x for x in table[:, FIXED_COLUMNS:first].T if x.min() < x.max()]
        spans = order[starts[:-1]]
        if (area != area[spans][domain]).any():
            major.append(area)
        for start, stop in pairwise(starts):
            rows = order[start:stop]
            keys = [key[rows] for key in (*minor, centre, *major)]
            order[start:stop] = rows[np.lexsort(keys) if len(keys) > 1 else keys[0].argsort()]
    table = table.take(order, axis=0)
    columns = {name: table[:, i].copy() for i, name in enumerate(names, FIXED_COLUMNS)}
    link = table[:, LINK].astype(np.intp)
    link[link >= 0] = np.searchsorted(links, link[link >= 0])
    units = Units(table[:, first:], area[order], table[:, WEIGHT].copy(), columns)
    return Batch(units, link, centre[order], starts)
