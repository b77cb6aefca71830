"""Objects as plain records: JSON for the structure, and NumPy's format for the numbers.

Our classes are written under the names that `saveable` gives them, never under a module path,
with their attributes by name. Those names are the file format.
"""

import datetime
import functools
import io
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.base.code import Unavailable, describe_code, restore_code

Class = TypeVar("Class", bound=type)
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def saveable(name: str) -> Callable[[Class], Class]:
    """Give a class its lasting name in saved files."""

    def register(cls: Class) -> Class:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def own_attributes(instance: object) -> dict[str, Any]:
    """An object's attributes, without the cached ones that it can compute again."""
    return {
        name: value
        for name, value in vars(instance).items()
        if not isinstance(getattr(type(instance), name, None), functools.cached_property)
    }


class Saveable:
    """An object that chooses what it writes to a saved file."""

    #: Attributes that hold survey records. ``save(remove_data=True)`` writes them as None.
    data_attributes: ClassVar[tuple[str, ...]] = ()

    def _saved_state(self, remove_data: bool) -> dict[str, Any]:
        state = own_attributes(self)
        for cls in type(self).__mro__ if remove_data else ():
            state.update(dict.fromkeys(state.keys() & vars(cls).get("data_attributes", ())))
        return state

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


class Writer:
    """Turns an object into JSON values, and collects the binary members that they refer to."""

    def __init__(self, remove_data: bool) -> None:
        self.remove_data = remove_data
        self.members: dict[str, bytes] = {}

    def _member(self, content: bytes, suffix: str) -> str:
        name = f"{len(self.members)}.{suffix}"
        self.members[name] = content
        return name

    def write(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "iufbU":
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) is list:
            return [self.write(item) for item in value]
        kind, content = self._tagged(value)
        return {kind: content}

    def _tagged(self, value: Any) -> tuple[str, Any]:
        write = self.write
        if type(value) is tuple:
            return "tuple", write(list(value))
        if type(value) is dict:
            return "dict", [[write(key), write(item)] for key, item in value.items()]
        if value is pd.NA or value is pd.NaT:
            return "missing", None
        if isinstance(value, datetime.date):
            return ("time" if isinstance(value, datetime.datetime) else "date"), value.isoformat()
        if isinstance(value, pd.Period):
            return "period", [str(value), value.freqstr]
        if isinstance(value, pd.Interval):
            return "interval", write([value.left, value.right, value.closed])
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return "objects", [write(value.ravel().tolist()), list(value.shape)]
            stream = io.BytesIO()
            np.save(stream, value, allow_pickle=False)
            return "array", self._member(stream.getvalue(), "npy")
        if isinstance(value, pd.Categorical):
            return "categorical", write([value.codes, value.categories, bool(value.ordered)])
        if isinstance(value, pd.MultiIndex):
            return "levels", write([value.get_level_values(i) for i in range(value.nlevels)])
        if isinstance(value, pd.Index):
            return "index", write([_values(value), value.name])
        if isinstance(value, pd.Series):
            return "series", write([_values(value), value.index, value.name])
        if isinstance(value, pd.DataFrame):
            columns = [_values(values) for _, values in value.items()]
            return "frame", write([columns, value.index, value.columns])
        if sparse.issparse(value):
            rows = sparse.csr_array(value)
            return "sparse", write([rows.data, rows.indices, rows.indptr, list(rows.shape)])
        if isinstance(value, type) and value in _NAMES:
            return "class", _NAMES[value]
        if isinstance(value, Saveable):
            return "object", write([type(value), value._saved_state(self.remove_data)])
        if any(cls in _NAMES for cls in type(value).__mro__):
            return "object", write([type(value), own_attributes(value)])
        record, pickled = describe_code(value)
        return "code", record | {"pickle": pickled and self._member(pickled, "pickle")}


def _values(labelled: Any) -> Any:
    """The values of a Series or Index, in a form that every pandas reads alike."""
    dtype = labelled.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return labelled.array
    if isinstance(dtype, np.dtype) and not dtype.hasobject:
        return labelled.to_numpy()
    if dtype.kind in "iuf":
        return labelled.to_numpy(
            **{"dtype": float, "na_value": np.nan}
            if labelled.hasnans
            else {"dtype": dtype.numpy_dtype}
        )
    return list(labelled)


class Reader:
    """The inverse of `Writer`."""

    def __init__(self, member: Callable[[str], bytes], namespace: Mapping[str, Any]) -> None:
        self.member = member
        self.namespace = namespace

    def read(self, value: Any, alias: Any = None) -> Any:
        if isinstance(value, list):
            return [self.read(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "dict":
            return {(name := self.read(key)): self.read(item, name) for key, item in content}
        if kind == "array":
            return np.load(io.BytesIO(self.member(content)), allow_pickle=False)
        if kind == "class":
            return _CLASSES[content]
        if kind == "code":
            pickled = content["pickle"] and self.member(content["pickle"])
            return restore_code(content, pickled, self.namespace, alias)
        return _BUILDERS[kind](self.read(content))


def _object(cls: Any, state: dict[str, Any]) -> Any:
    if isinstance(cls, Unavailable):
        cls.refuse()
    instance = object.__new__(cls)
    if isinstance(instance, Saveable):
        instance._restore(state)
    else:
        vars(instance).update(state)
    return instance


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    return (
        pd.DataFrame(dict(enumerate(columns)), index=range(len(index)))
        .set_axis(index)
        .set_axis(names, axis=1)
    )


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "tuple": tuple,
    "missing": lambda _: None,
    "time": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "period": lambda parts: pd.Period(*parts),
    "interval": lambda parts: pd.Interval(*parts),
    "objects": lambda parts: np.fromiter(parts[0], dtype=object).reshape(parts[1]),
    "categorical": lambda parts: pd.Categorical.from_codes(*parts),
    "levels": pd.MultiIndex.from_arrays,
    "index": lambda parts: pd.Index(parts[0], name=parts[1], tupleize_cols=False),
    "series": lambda parts: pd.Series(parts[0], index=parts[1], name=parts[2]),
    "frame": lambda parts: _frame(*parts),
    "sparse": lambda parts: sparse.csr_array(tuple(parts[:3]), shape=tuple(parts[3])),
    "object": lambda parts: _object(*parts),
}
