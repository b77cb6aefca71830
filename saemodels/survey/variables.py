"""The option ``column``: one variable or several, each of numbers or of categories."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from saemodels.intake.columns import MISSING_MARKS, describe, has_column, to_pandas
from saemodels.intake.kinds import PerRow
from saemodels.intake.labels import factorize_labels, label_order, tidy
from saemodels.survey.sample import VARIABLE, SurveyRecords
from saemodels.tools.arrays import Bools
from saemodels.tools.messages import few
from saemodels.tools.options import check_limit

# Digits with at most a sign, marks and a currency or unit: a number that was read as text.
_NUMBER_LIKE = re.compile(r"[^\w]*(\w{0,2}\$)?\s*\d[\d\s.,']*([eE][+-]?\d+)?[^\w+]*")


@dataclass(frozen=True)
class Variable:
    """``option`` gives its numbers. Those of a categorical one are positions in ``categories``."""

    name: Hashable
    option: Any
    categories: pd.Index | None = None


def read_variables(
    survey: SurveyRecords,
    column: PerRow | Mapping[Hashable, PerRow],
    rows: Bools,
    categorical: bool | None,
) -> tuple[list[Variable], bool]:
    """The variables, and whether they came as a collection.

    With ``categorical=None``, each variable's values in ``rows`` decide.
    """
    if isinstance(table := to_pandas(column), pd.DataFrame):
        column = [cast(pd.DataFrame, column)[name] for name in table.columns]
    if isinstance(column, pd.Index) and all(has_column(survey.frame, name) for name in column):
        column = list(column)
    if isinstance(column, Mapping):
        named, listed = list(column.items()), True
    else:
        options = survey.listed(column)
        listed = not options or options[0] is not column
        named = [(_name(option, number), option) for number, option in enumerate(options, 1)]
    names = pd.Index([name for name, _ in named], dtype=object, tupleize_cols=False)
    if not named:
        raise ValueError("column is empty. Name at least one variable.")
    if names.has_duplicates:
        raise ValueError(
            f"column repeats {few(names[names.duplicated()])}. Name each variable once, or pass "
            "a dict from names to variables."
        )
    return [_read_one(survey, *item, rows, categorical) for item in named], listed


def _name(option: Any, number: int) -> Hashable:
    if isinstance(option, str | int):
        return _inside_c(option) or option
    name = getattr(option, "name", None)
    return f"variable_{number}" if name in (None, "") else name


def _inside_c(option: Any) -> str | None:
    found = re.fullmatch(r"C\((.+)\)", option.strip()) if isinstance(option, str) else None
    return found[1].strip(" `") if found else None


def _read_one(
    survey: SurveyRecords, name: Hashable, option: Any, rows: Bools, categorical: bool | None
) -> Variable:
    if (inner := _inside_c(option)) and not has_column(survey.frame, option):
        if categorical is False:
            raise ValueError(
                f"{option} gives shares. Leave out indicators, poverty_line and denominator."
            )
        option, categorical = inner, True
    if categorical is False:
        return Variable(name, option)
    values, what = survey.series(option, VARIABLE), describe(option, VARIABLE)
    if not categorical and not _holds_categories(survey, values[rows], what):
        return Variable(name, option)
    codes, labels = factorize_labels(values[rows], what)
    check_limit(
        "design_columns",
        len(labels),
        f"{what} has {len(labels):,} categories",
        "Merge them, or convert it with pandas.to_numeric if it holds numbers",
    )
    order = label_order(labels)
    if isinstance(values.dtype, pd.CategoricalDtype):
        place = np.zeros(len(labels) + 1, dtype=np.intp)
        place[codes] = values.cat.codes.to_numpy()[rows]
        order = np.argsort(place[:-1])
    marks = [v for v in labels if isinstance(v, str) and v.casefold() in MISSING_MARKS - {"none"}]
    if marks:
        survey.tell(
            f"{few(marks)} counts as a category of {what}. If it means missing, read the file with "
            'na_values= and pass missing="drop"'
        )
    numbers = np.full(len(rows), np.nan)
    numbers[rows] = np.append(np.argsort(order), np.nan)[codes]
    coded = pd.Series(survey.spread(numbers), survey.frame.index, name=values.name)
    return Variable(name, coded, labels[order])


def _holds_categories(survey: SurveyRecords, values: pd.Series, what: str) -> bool:
    """Whether the values are words. Numbers that were read as text are no categories."""
    if values.dtype.kind in "iufbmM":
        return False
    found = [v for v in pd.factorize(values)[1].tolist() if not isinstance(v, str) or tidy(v)]
    words = [v for v in found if isinstance(v, str)]
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if not words:
        if declared:
            survey.notes.append(
                f"The categories of {what} are numbers, so this is their mean. For their shares, "
                'pass indicators="shares".'
            )
        return False
    numbers = [v for v in found if not isinstance(v, str) or _NUMBER_LIKE.fullmatch(tidy(v))]
    if not numbers or (declared and len(words) == len(found)):
        return True
    offenders = [v for v in words if v not in numbers] or words
    raise ValueError(
        f"{what} holds text where numbers are needed: {few(offenders)}. Convert it with "
        "pandas.to_numeric, or read it with decimal=, thousands= or na_values=. For the share of "
        'each value, pass indicators="shares".'
    )
