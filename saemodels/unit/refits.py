"""A unit-level model again, with other terms or on other rows."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from saemodels.intake.formulas.design import Design
from saemodels.tools.arrays import Floats
from saemodels.unit.inputs import checks
from saemodels.unit.specification import UnitModel


class Refittable(UnitModel):
    """The family's part of the refit protocol."""

    def _rows(self) -> tuple[pd.DataFrame, Floats, slice]:
        self._need_survey("Another design")
        return self.survey, self.exog, slice(None)

    def _with_design(self, design: Design, exog: Floats, formula: str | None) -> Self:
        names, notes = design.column_names, list(self.notes)
        copy = self._replace(
            formula=formula, design=design, exog=exog, exog_names=names, notes=notes
        )
        if (beside := self.beside) is not None and len(beside.frame):
            rows = np.tile(exog.mean(axis=0), (len(beside.frame), 1))
            rows[beside.known :] = design.matrix(beside.frame[beside.known :], "the survey")
            copy.beside = replace(beside, exog=rows)
        checks.read_population(copy, announce=False)
        return copy
