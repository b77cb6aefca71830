"""The formula of the units' variances."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saemodels.intake.formulas import names
from saemodels.intake.formulas.design import Design, FormulaDesign, check_rank
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few


@saveable("unit.variance", figures="formula design centre")
@dataclass(frozen=True)
class VarianceFormula:
    """The covariates of the log variance, measured from the survey's mean, without a constant."""

    formula: str
    design: Design
    centre: Floats

    @property
    def variables(self) -> list[str]:
        return self.design.variables

    @property
    def column_names(self) -> list[str]:
        return self.design.column_names[1:]

    def check_census(self, columns: Sequence[Hashable]) -> None:
        """Refuse a census that lacks a variable."""
        if absent := [name for name in self.variables if name not in columns]:
            raise ValueError(
                f"The census cannot serve variance={self.formula!r}: it has no column "
                f"{few(absent)}. Use only columns that the survey and the census both have."
            )

    def matrix(self, frame: pd.DataFrame, what: str) -> Floats:
        try:
            return self.design.matrix(frame, what)[:, 1:] - self.centre
        except ValueError as error:
            raise ValueError(
                f"{what.capitalize()} cannot serve variance={self.formula!r}. {error}"
            ) from error


def read_variance(
    formula: str, survey: pd.DataFrame, namespace: Mapping[str, object]
) -> VarianceFormula:
    """Learn the design from the rows of the fit."""
    if not isinstance(formula, str):
        raise TypeError('variance must be a formula, such as "~ zone + assets".')
    terms = names.parse(formula)
    right = terms.rhs_termlist
    if terms.lhs_termlist or len(right) < 2 or right[0].factors:
        raise ValueError(
            f"variance={formula!r} must have no left side, and keep its constant beside at least "
            'one term, as in "~ zone + assets".'
        )
    references = names.resolve(right, survey, namespace)
    design, exog = FormulaDesign.learn(right, survey, references, survey.index, False)
    check_rank(exog, design.column_names, "sampled units, for the variance")
    return VarianceFormula(formula, design, np.mean(exog[:, 1:], axis=0))
