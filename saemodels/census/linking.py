"""Finding the survey's units among the rows of a census."""

import numpy as np
import pandas as pd

from saemodels.census.sources import CENSUS
from saemodels.intake.columns import column
from saemodels.intake.labels import distinct, factorize_labels, tidy, unique_labels
from saemodels.tools.arrays import Ints
from saemodels.tools.messages import DataWarning, count, few, warn


def _comparable(ids: pd.Index, as_numbers: bool) -> pd.Index:
    """Identifiers as numbers, or as text without padding and letter case."""
    if ids.dtype.kind in "iuf":
        return ids
    text = [tidy(str(label)).casefold() for label in ids.tolist()]
    if as_numbers:
        return pd.Index([int(label) if label.isdecimal() else label for label in text])
    return pd.Index(text, dtype=object)


class Linker:
    """Gives each census row its row of the survey, or -1."""

    def __init__(self, name: str, survey: pd.DataFrame) -> None:
        self.name = name
        self.ids = unique_labels(column(survey, name, "the survey"), f"The survey's {name!r}")

    def __call__(self, frame: pd.DataFrame) -> Ints:
        values = column(frame, self.name, CENSUS)
        if values.dtype.kind in "iuf":
            codes, found = factorize_labels(values, self.name)
        else:
            codes, found = distinct(values, f"Column {self.name!r} of {CENSUS}")
        mixed = found.dtype.kind in "iuf" or self.ids.dtype.kind in "iuf"
        rows = _comparable(self.ids, mixed).get_indexer(_comparable(found, mixed))
        return np.append(rows, -1)[codes]

    def check(
        self, rows: Ints, census_area: Ints, survey_area: Ints, areas: Ints, announce: bool
    ) -> None:
        """Check the links: survey ``rows`` were found in these areas, of all the census's."""
        times = np.bincount(rows, minlength=len(self.ids))
        moved = rows[census_area != survey_area[rows]]
        lost = (times == 0) & np.isin(survey_area, areas)
        if times.max() > 1:
            raise ValueError(
                f"The census repeats the sampled {self.name!r} {few(self.ids[times > 1])}. "
                "Use an identifier that is unique in the whole country."
            )
        if len(moved):
            raise ValueError(
                f"The units with {self.name!r} {few(self.ids[moved])} are in different areas in "
                "the survey and the census. Correct the areas or the identifiers."
            )
        if announce and not len(rows):
            raise ValueError(
                f"No {self.name!r} of the survey ({few(self.ids)}) is in the census. Check the "
                "identifiers, or pass excludes_sample=True if the census holds only the others."
            )
        if lost.any():
            warn(
                f"The census lacks {count(lost.sum(), 'sampled unit')}, with {self.name!r} "
                f"{few(self.ids[lost])}. They are used in the fit, and not in the population.",
                DataWarning,
            )
