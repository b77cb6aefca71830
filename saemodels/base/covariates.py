"""Columns as a formula reads them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from saemodels.base.arrays import Ints
from saemodels.base.columns import MISSING_MARKS, NUMBER, numeric, text_message
from saemodels.base.labels import factorize_labels, label_order, tidy

_LOOKS_NUMERIC = re.compile(
    r"[(<>]?\s?[-+\u2212]?\s?[$€£¥]?\s?-?(\d[\d.,'\u2019 ]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£¥]?\)?"
)


def covariate(values: pd.Series, what: str, as_levels: bool, labels: Any = None) -> pd.Series:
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
        text = [tidy(item) for item in found if isinstance(item, str) and tidy(item)]
        amounts = sum(isinstance(v, NUMBER) and not isinstance(v, bool) for v in found)
        if amounts and not text:
            return pd.Series(numeric(values, what, labels), name=values.name)
        words = [item for item in text if not _LOOKS_NUMERIC.fullmatch(item)]
        amounts += len(text) - len(words)
        if amounts >= max(1, sum(word.casefold() not in MISSING_MARKS for word in words)):
            raise ValueError(
                f"{text_message(what, text)} If these are categories, write C({values.name})."
            )
    return _as_levels(values, what)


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
