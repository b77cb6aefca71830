"""Columns that stand alone in a formula, as numbers or as levels, and their usual faults."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from saemodels.intake.columns import MISSING_MARKS, NUMBER, numeric, text_message
from saemodels.intake.labels import factorize_labels, label_order, tidy
from saemodels.tools.arrays import Ints
from saemodels.tools.messages import few

LABELS_OR_CODES = (
    "One table may hold value labels, as from Stata or SPSS, and the other their codes: read both "
    "alike, as with pandas.read_stata(convert_categoricals=False)."
)
_LOOKS_NUMERIC = re.compile(
    r"[(<>]?\s?[-+\u2212]?\s?[$€£¥]?\s?-?(\d[\d.,'\u2019 ]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£¥]?\)?"
)


def covariate(
    values: pd.Series, what: str, as_levels: bool, labels: pd.Index | None = None
) -> pd.Series:
    """A column in a type that patsy reads rightly: float, bool, or Categorical.

    ``as_levels`` says that the formula wraps the column in ``C()``.
    """
    kind = values.dtype.kind
    if kind in "iuf" and not as_levels:
        return pd.Series(numeric(values, what, labels), name=values.name)
    if kind in "mM" and not as_levels:
        return values.reset_index(drop=True)
    if kind == "f":
        values = pd.Series(numeric(values, what, labels), name=values.name)
    if not (isinstance(values.dtype, pd.CategoricalDtype) or as_levels or kind == "b"):
        found = values.dropna().unique().tolist()
        if any(map(is_number, found)) and not any(isinstance(v, str) and tidy(v) for v in found):
            return pd.Series(numeric(values, what, labels), name=values.name)
        refuse_numbers_as_text(found, what, values.name)
    return _as_levels(values, what)


def is_number(value: object) -> bool:
    """Whether a value is an amount or a code, and no text or truth value."""
    return isinstance(value, NUMBER) and not isinstance(value, bool)


def is_word(value: object) -> bool:
    """Whether a value is text that spells no number."""
    return isinstance(value, str) and not _LOOKS_NUMERIC.fullmatch(tidy(value))


def refuse_numbers_as_text(found: list[Hashable], what: str, name: Hashable) -> None:
    """Refuse a column whose distinct values are mostly numbers, with some or all held as text."""
    text = [tidy(item) for item in found if isinstance(item, str) and tidy(item)]
    words = list(filter(is_word, text))
    amounts = sum(map(is_number, found)) + len(text) - len(words)
    if text and amounts >= max(1, sum(word.casefold() not in MISSING_MARKS for word in words)):
        message = text_message(what, text, name)
        raise ValueError(f"{message} If these are categories, write C({name}).")


def partly_labelled(values: pd.Series) -> str | None:
    """The message for a number of which only some values have labels, as Stata and SPSS allow."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return None
    found = values.cat.categories.tolist()
    text = [item for item in found if isinstance(item, str)]
    if not text or not any(map(is_number, found)):
        return None
    return (
        f"Column {values.name!r} mixes numbers with the labels {few(text)}, as Stata's value "
        "labels do on part of a number, so it is a factor. For the number, read the file with "
        f"convert_categoricals=False. If these are categories, write C({values.name})."
    )


def unseen_levels(
    name: Hashable, what: str, unseen: Iterable[Hashable], known: list[Hashable]
) -> str:
    """The message for levels that have no coefficient."""
    unseen = list(unseen)
    remedy = "Recode them, or merge levels in both tables and fit again."
    if (not any(map(is_word, unseen)) and any(map(is_word, known))) or (
        any(map(is_word, unseen)) and not any(map(is_word, known)) and any(map(is_number, known))
    ):
        remedy = f"{LABELS_OR_CODES} {remedy.replace('Recode', 'Otherwise recode')}"
    return (
        f"{name} has levels in {what} that the fit never saw: {few(unseen)}. The fit knows "
        f"{few(known, 10)}. {remedy}"
    )


def _as_levels(values: pd.Series, what: str) -> pd.Series:
    """The levels in use, in their declared order or else sorted. No value is missing."""
    codes, found = factorize_labels(values, what)
    if found.dtype == bool:
        return pd.Series(found.to_numpy()[codes], name=values.name)
    if declared := isinstance(values.dtype, pd.CategoricalDtype):
        first_rows = np.unique(codes, return_index=True)[1]
        order: Ints = np.argsort(values.cat.codes.to_numpy()[first_rows])
    else:
        order = label_order(found)
    levels = [tidy(level) if isinstance(level, str) else level for level in found[order].tolist()]
    coded = pd.Categorical.from_codes(
        np.argsort(order)[codes],
        pd.Index(levels, tupleize_cols=False),
        declared and values.cat.ordered,
    )
    return pd.Series(coded, name=values.name)
