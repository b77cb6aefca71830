"""Finds survey and census records among the values that a user's code adds to a saved file."""

import dis
import functools
import logging
import types
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.storage.lasting import import_path
from saemodels.storage.records import NAMES, Saveable

#: More values than this are data. Fewer are a model's constants.
MOST_CONSTANTS = 100
_LONGEST_TEXT = 5_000
#: An area-level model may hold a table of its areas over the years, or of their neighbours.
MOST_ROWS_PER_AREA = 20
_ARRAYS = np.ndarray | pd.Series | pd.Index | pd.DataFrame | pd.api.extensions.ExtensionArray
_CODE = type | types.FunctionType


def _is_array(value: object) -> bool:
    if isinstance(value, _ARRAYS) or sparse.issparse(value):
        return True
    library = type(value).__module__.partition(".")[0]
    return library in ("pyarrow", "polars") and hasattr(value, "__len__")


def _shape(value: Any) -> tuple[int, ...]:
    """The dimensions of an array or container, and () for anything else."""
    if _is_array(value):
        return tuple(value.shape) if hasattr(value, "shape") else (len(value),)
    if isinstance(value, str | bytes | bytearray):
        return (len(value),) if len(value) > _LONGEST_TEXT else ()
    is_container = isinstance(value, Collection) and not isinstance(value, type | range)
    return (len(value),) if is_container else ()


def _global_names(code: types.CodeType) -> Iterator[str]:
    loads = ("LOAD_GLOBAL", "LOAD_NAME")
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in loads)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _code_parts(code: Any) -> Iterable[Any]:
    """What a function or class takes into a file."""
    if code.__module__ == "builtins":
        return []
    if isinstance(code, type):
        return [*code.__bases__, *(v for k, v in vars(code).items() if not _describes(k))]
    parts = [code.__globals__.get(name) for name in _global_names(code.__code__)]
    for cell in code.__closure__ or ():
        try:
            parts.append(cell.cell_contents)
        except ValueError:
            continue
    defaults = [*(code.__defaults__ or ()), *(code.__kwdefaults__ or {}).values()]
    return [*parts, *defaults, *vars(code).values()]


def _describes(name: str) -> bool:
    return name in ("__doc__", "__annotations__", "__dataclass_fields__", "_abc_impl")


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, str | bytes | bytearray | range | types.ModuleType | logging.Logger):
        return ()
    if callable(value) and import_path(value):
        return ()
    if isinstance(value, _CODE):
        return _code_parts(value)
    if isinstance(getattr(value, "__dict__", {}).get("kwds"), dict) and hasattr(value, "dist"):
        return [*value.args, *value.kwds.values()]  # One of SciPy's frozen distributions.
    if _is_array(value):
        boxed = getattr(value, "dtype", None) == np.dtype(object)
        return np.asarray(value).ravel().tolist() if boxed else ()
    if isinstance(value, Mapping):
        return [*value, *value.values()]
    if isinstance(value, Collection):
        return list(value)
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return [value.__self__, getattr(value, "__func__", None)]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, property | staticmethod | classmethod):
        return [getattr(value, "fget", None), getattr(value, "__func__", None)]
    slots = [
        getattr(value, name, None)
        for name, slot in vars(type(value)).items()
        if isinstance(slot, types.MemberDescriptorType) and hasattr(value, "__slots__")
    ]
    held = [v for k, v in getattr(value, "__dict__", {}).items() if not _describes(k)]
    return [type(value), *held, *slots]


def _reachable(value: object, *, into_ours: bool) -> Iterator[Any]:
    """An object, and all that it holds or refers to."""
    seen, waiting = {}, [value]
    while waiting:
        item = waiting.pop()
        if item is None or isinstance(item, int | float) or id(item) in seen:
            continue
        seen[id(item)] = item
        if into_ours or not (isinstance(item, _CODE | Saveable) or type(item) in NAMES):
            yield item
            waiting.extend(_parts(item))


def _count(value: object, depth: int = 8) -> int:
    """The values in an array, or in containers within containers."""
    shape = _shape(value)
    if _is_array(value) and getattr(value, "dtype", None) != np.dtype(object):
        return int(np.prod(shape))
    if not shape or not depth or shape[0] > MOST_CONSTANTS:
        return shape[0] if shape else 1
    items = value.values() if isinstance(value, Mapping) else _parts(value)
    return sum(_count(item, depth - 1) for item in items)


def holds_records(value: object) -> bool:
    """Whether an object could hold a survey's or a census's values, rather than a few constants."""
    return any(
        isinstance(item, pd.DataFrame | Saveable) or _count(item) > MOST_CONSTANTS
        for item in _reachable(value, into_ours=True)
    )


def _telling(values: object) -> np.ndarray:
    """The distinct numbers of a column that are unlikely to occur elsewhere by chance."""
    if isinstance(values, Mapping):
        values = list(values.values())
    if isinstance(values, list | tuple | set | frozenset):
        values = np.array([item for item in values if isinstance(item, float)])
    if not isinstance(values, _ARRAYS) or np.asarray(values).dtype.kind not in "iuf":
        return np.empty(0)
    numbers = np.unique(np.asarray(values, dtype=float))
    numbers = numbers[np.isfinite(numbers)]
    return numbers[np.where(abs(numbers) > 1000, numbers % 10 != 0, numbers.round(2) != numbers)]


def _columns(value: Any) -> list[Any]:
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    narrow = isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] < len(value)
    return list(value.T) if narrow else [value]


class Screen:
    """Tells one model's records from its figures by area, by their number and by their values.

    It never reads a census file. It can compare values only with a census that is in memory.
    """

    def __init__(self, model: object, remove_data: bool) -> None:
        held = getattr(model, "__dict__", {})
        self.remove_data = remove_data
        self.from_records = "area_codes" in held or "census" in held
        #: Whether a hook of the user's may have had a hand in the fit.
        self.has_own_hooks = type(model) not in NAMES or any(
            hasattr(type(model), k) and callable(v) for k, v in held.items()
        )
        layout = held.get("_layout")
        by_area = [held.get(name) for name in ("areas", "sampling_var", "places", "census")]
        by_area += [getattr(layout, name, None) for name in ("labels", "area")]
        self.area_counts = {size for table in by_area for size in _shape(table)[:1]}
        self.survey_counts: set[int] = set()
        self.census_counts: set[int] = set()
        self.survey = [held.get(name) for name in ("endog", "direct")]
        self.census: list[pd.DataFrame] = []
        if "area_codes" in held:
            rows = held.get("nobs", 0)
            self.survey_counts = {rows, rows + len(held.get("dropped", ()))}
            self.survey += [*_columns(held.get("survey")), *_columns(held.get("exog"))]
        if held.get("population") is not None:
            source = _reachable(held["population"], into_ours=False)
            self.census = [item for item in source if isinstance(item, pd.DataFrame)]
            self.census_counts = {len(frame) for frame in self.census}
            if layout is not None:
                self.census_counts |= {round(layout.size.sum()), round(layout.weight.sum())}

    def finds_records(self, value: object, declared: bool = False) -> bool:
        """Whether an attribute must stay out. ``declared`` says that it holds survey records."""
        return any(
            self._has_their_size(item, declared) or self._has_their_values(item)
            for item in _reachable(value, into_ours=False)
        )

    def finds_values(self, code: object) -> bool:
        """Whether code refers to the records' own numbers, however few."""
        return any(map(self._has_their_values, _reachable(code, into_ours=True)))

    def _has_their_size(self, item: object, declared: bool) -> bool:
        shape = _shape(item)
        sizes = set(shape)
        if shape and not _is_array(item) and shape[0] in self.area_counts:
            # Records that are split by area.
            parts = item.values() if isinstance(item, Mapping) else _parts(item)
            sizes.add(sum((_shape(part) or (1,))[0] for part in parts))
        barred = self.census_counts - self.survey_counts
        if self.remove_data:
            barred = self.census_counts | self.survey_counts
        if sizes & (barred - self.area_counts):
            return True
        if declared or max(shape, default=0) <= MOST_CONSTANTS:
            return False
        if set(shape) & (self.area_counts | self.survey_counts):
            return False
        # An unexplained length: part of the records, or else a grid or a posterior's draws.
        if isinstance(item, list | tuple):
            numbers = all(isinstance(part, float) for part in item)
        else:
            numbers = sparse.issparse(item) or (
                isinstance(item, np.ndarray) and item.dtype.kind in "fc"
            )
        if numbers:
            return self.remove_data and self.from_records
        by_area = max(shape) <= MOST_ROWS_PER_AREA * max(self.area_counts, default=0)
        return self.remove_data or self.from_records or not by_area

    @functools.cached_property
    def _survey_numbers(self) -> np.ndarray:
        return np.concatenate([_telling(column) for column in self.survey])

    def _has_their_values(self, item: object) -> bool:
        for column in _columns(item):
            numbers = _telling(column)
            if len(numbers) < 3:
                continue
            in_survey = np.isin(numbers, self._survey_numbers)
            if self.remove_data and in_survey.mean() > 0.5:
                return True
            others = numbers[~in_survey]
            if len(others) > len(numbers) / 10 and any(
                values.dtype.kind in "iuf" and pd.Series(others).isin(values).mean() > 0.5
                for frame in self.census
                for values in _columns(frame)
            ):
                return True
        return False
