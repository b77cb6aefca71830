"""The table that other people get: the estimates with names, sizes and counts."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TextIO

import numpy as np
import pandas as pd

from saemodels.intake.escaping import spreadsheet_text
from saemodels.reporting.contents import flat_rows
from saemodels.reporting.displays import Display, Tabulated
from saemodels.reporting.places import ByArea, names_of, places_and_times, populations_of
from saemodels.tools.arrays import Bools


@dataclass(frozen=True)
class Handout:
    """Estimates less what is withheld from readers, and what a file says beside them.

    ``sizes`` holds the columns ``n`` and ``population`` where the estimates know them.
    """

    estimates: Tabulated
    sizes: Mapping[str, np.ndarray]
    max_cv: float | None
    suppress_cv: float | None
    records: bool


def handout_table(
    handout: Handout,
    displays: Mapping[Hashable, Display],
    names: ByArea | None = None,
    population: ByArea | None = None,
) -> pd.DataFrame:
    """`summary_frame`, after ``name`` and before ``se``, ``n``, ``population`` and ``count``."""
    estimates = handout.estimates
    table = estimates.summary_frame(max_cv=handout.max_cv)
    added = {"se": np.sqrt(table["mspe"].to_numpy(float)), **handout.sizes}
    if population is not None:
        added["population"] = populations_of(table.index, estimates, population)
        table = table.drop(columns="population", errors="ignore")
    table = table.assign(**{name: values for name, values in added.items() if name not in table})
    if "population" in table and "count" not in table:
        long = table.index.nlevels > estimates.area_levels
        keys = table.index.get_level_values(-1).tolist() if long else [None] * len(table)
        if any(counted := [displays[key].counts for key in keys]):
            table["count"] = (table["estimate"] * table["population"]).where(counted)
    if names is not None:
        table = table.drop(columns="name", errors="ignore")
        table.insert(0, "name", names_of(places_and_times(table.index, estimates)[0], names))
    return table


def limit_notes(handout: Handout) -> list[str]:
    """The rule behind the column ``reliable``, in every file that has room for it."""
    if handout.max_cv is None:
        return []
    return [
        "An estimate is reliable if its coefficient of variation is at most "
        f"{100 * handout.max_cv:g}% (max_cv={handout.max_cv:g})."
    ]


def reader_marks(rows: pd.DataFrame) -> dict[str, Bools]:
    """Which rows of one indicator a reader is warned of, and why."""
    known, nowhere = np.isfinite(rows["estimate"].to_numpy(float)), np.zeros(len(rows), dtype=bool)
    unreliable = nowhere
    if "reliable" in rows and rows["mspe"].notna().any():
        # A value of 0 that is known exactly has no CV, and needs no warning.
        exact = rows["mspe"].eq(0) & ~rows["upper"].gt(rows["lower"])
        unreliable = known & (rows["reliable"].eq(False) & ~exact).to_numpy()
    return {
        "unsampled": known & rows["in_sample"].eq(False).to_numpy(),
        "unreliable": unreliable,
        "suppressed": rows["suppressed"].eq(True).to_numpy() if "suppressed" in rows else nowhere,
    }


def write_csv(file: TextIO, table: pd.DataFrame, sep: str, decimal: str) -> None:
    """Text in quotes, and numbers at full precision."""
    if decimal not in (".", ","):
        raise ValueError(f'decimal={decimal!r} must be "." or ",".')
    if not isinstance(sep, str) or len(sep) != 1 or sep in f'"\r\n{decimal}' or sep.isalnum():
        raise ValueError(
            f'sep={sep!r} must be one character that no number holds. With decimal=",", use '
            'sep=";".'
        )
    depth = table.index.nlevels

    def written(cell: object, column: int) -> str:
        if cell is None or isinstance(cell, str):
            return '"' + spreadsheet_text(cell or "").replace('"', '""') + '"'
        return str(cell) if column < depth else str(cell).replace(".", decimal)

    for row in flat_rows(table):
        file.write(sep.join(map(written, row, range(len(row)))) + "\r\n")
