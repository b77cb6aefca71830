"""``subset=``: the chosen rows of a frame, and of everything that has a value for each row."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.columns import empty_rows, has_column, per_row, to_pandas
from saemodels.tools.arrays import Bools
from saemodels.tools.messages import few


class Subset:
    """A frame, split into the rows ``inside`` a subset and those ``outside``."""

    def __init__(self, subset: object, frame: pd.DataFrame) -> None:
        self.frame, self.chosen = frame, _chosen(subset, frame)
        if not self.chosen.any():
            raise ValueError("subset= chooses no row. Check its condition or its labels.")
        self._others = ~self.chosen & ~empty_rows(frame)
        self.inside, self.outside = frame[self.chosen], frame[self._others]
        self._cuts: list[tuple[Any, pd.Series]] = []

    def cut(self, value: Any) -> Any:
        """The chosen part of a value for each row. Anything else is returned as it is."""
        if isinstance(value, dict):
            return {key: self.cut(item) for key, item in value.items()}
        if type(value).__module__.startswith(("polars", "pyarrow")):
            converted = to_pandas(value)
            if isinstance(converted, pd.Series) and len(converted) == len(self.frame):
                value = converted.set_axis(self.frame.index)
        if not self._is_per_row(value):
            return value
        whole = per_row(value, self.frame, "An option")
        part = whole[self.chosen] if isinstance(value, list) else value[self.chosen]
        self._cuts.append((part, whole))
        return part

    def _is_per_row(self, value: object) -> bool:
        if isinstance(value, pd.Series):
            return value.index.equals(self.frame.index)
        if isinstance(value, list):
            return len(value) == len(self.frame) and all(
                np.ndim(item) == 0 and not has_column(self.frame, item) for item in value
            )
        arrays = np.ndarray | pd.Index | pd.api.extensions.ExtensionArray
        return isinstance(value, arrays) and value.shape == (len(self.frame),)

    def options_outside(self, options: Mapping[str, object]) -> dict[str, pd.Series]:
        """The per-row options for the rows outside, with NaN where they cannot be known."""
        return {
            name: self._outside(option, name)
            for name, option in options.items()
            if option is not None
        }

    def _outside(self, option: object, name: str) -> pd.Series:
        for part, whole in self._cuts:
            if part is option:
                return whole[self._others]
        try:
            if isinstance(option, str | list | tuple | numbers.Real | pd.Series):
                return per_row(option, self.frame, name)[self._others]
        except ValueError:
            pass
        # A subclass's constructor has made this option from the chosen rows alone.
        return pd.Series(np.nan, index=self.outside.index)


def _chosen(subset: Any, frame: pd.DataFrame) -> Bools:
    if callable(subset):
        subset = subset(frame)
    if isinstance(converted := to_pandas(subset), pd.Series) and converted is not subset:
        subset = converted.array
    if isinstance(subset, slice):
        chosen = np.zeros(len(frame), dtype=bool)
        chosen[frame.index.slice_indexer(subset.start, subset.stop, subset.step)] = True
        return chosen
    if not pd.api.types.is_list_like(subset):
        raise TypeError(
            f"subset={subset!r} must be true or false for each row, as in "
            'subset=data["age"] >= 18, or a list of index labels.'
        )
    values = subset if isinstance(subset, pd.Series) else pd.Series(list(subset), dtype=object)
    if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
        mask = per_row(subset if subset is values else values.array, frame, "subset")
        unknown = mask.isna().to_numpy() & ~empty_rows(frame)
        if unknown.any():
            raise ValueError(
                f"subset is missing at {few(frame.index[unknown])}. "
                "Say whether those rows belong, as in subset.fillna(False)."
            )
        return mask.to_numpy(dtype=bool, na_value=False)
    if values.duplicated().any() and (frame.index.is_unique or len(values) == len(frame)):
        repeats = values[values.duplicated()].unique()
        raise ValueError(
            f"subset is read as index labels, and repeats {few(repeats)}. "
            'Name each row once, or pass a condition, as in subset=data["urban"] == 1.'
        )
    absent = ~pd.Index(values.tolist()).isin(frame.index)
    if absent.any():
        raise ValueError(
            f"subset names {few(values[absent])}, which the data's index lacks. Pass index labels, "
            'or a condition, as in subset=data["area"].isin([...]).'
        )
    return frame.index.isin(values.tolist())
