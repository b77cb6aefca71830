"""Finding the survey's units among the rows of a census."""

import numpy as np
import pandas as pd

from saemodels.census.sources import CENSUS
from saemodels.intake.columns import column
from saemodels.intake.labels import distinct, find_labels, unique_labels
from saemodels.tools.arrays import Ints
from saemodels.tools.messages import DataWarning, count, few, warn


class Linker:
    """Gives each census row its row of the survey, or -1."""

    def __init__(self, name: str, survey: pd.DataFrame) -> None:
        self.name = name
        self.ids = unique_labels(column(survey, name, "the survey"), f"The survey's {name!r}")

    def __call__(self, frame: pd.DataFrame) -> Ints:
        codes, found = distinct(
            column(frame, self.name, CENSUS), f"Column {self.name!r} of {CENSUS}"
        )
        return np.append(find_labels(found, self.ids), -1)[codes]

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
