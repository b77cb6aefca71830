"""What a factor's code does with its columns, and so in which types it must get them."""

import ast
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from saemodels.intake.formulas import names as formulas
from saemodels.intake.formulas.covariates import covariate, partly_labelled, refuse_numbers_as_text
from saemodels.intake.formulas.privacy import could_identify, shared_values
from saemodels.intake.formulas.readings import Column, Origin, Reading
from saemodels.intake.labels import match_labels

_MOST_SPELLINGS, _PROBED_ROWS = 1000, 300
# Methods that give the same on a categorical as on its plain values.
_BLIND_TO_ORDER = {"isin", "map", "replace", "astype", "eq", "ne", "str", "dt"}
# Single precision must stay so where it meets a constant: there, 0.1 is not double's 0.1.
_COMPARES = re.compile(r"[<>]|[=!]=|isin|map|replace|cut|between|digitize|searchsorted|\bC\(")
_ARITHMETIC = re.compile(r"(np\.\w+|\d*\.\d+|[\w\s()+*,=<>!-]|/(?!/))*+")
_ORDER = ast.Lt | ast.LtE | ast.Gt | ast.GtE


class Expression:
    """One factor's code, with the caller's objects that it uses."""

    def __init__(self, code: str, objects: Mapping[str, object]) -> None:
        self.code, self.roles = code, formulas.names(code)
        self.objects: dict[str, Any] = {
            name: objects[name] for name, _ in self.roles if name in objects
        }
        self._nodes = list(ast.walk(formulas.tree(code)))
        self._methods = {node.attr for node in self._nodes if isinstance(node, ast.Attribute)}
        #: Whether the code calls something of the caller's, which may do anything with a column.
        self.opaque = any(
            value is not np and value is not pd and (callable(value) or type(value) is type(np))
            for value in self.objects.values()
        )

    def constants(self) -> set[str]:
        """The text with which the code compares values. None if it works on their letters."""
        if self.opaque or "str" in self._methods:
            return set()
        found = [node.value for node in self._nodes if isinstance(node, ast.Constant)]
        for value in self.objects.values():
            listed = isinstance(value, dict | list | tuple | set) and len(value) <= _MOST_SPELLINGS
            found += value if listed else [value]
        return {item for item in found if isinstance(item, str)}

    def uses_order(self) -> bool:
        """Whether the order of a categorical's levels may matter."""
        compares = any(isinstance(node, _ORDER) for node in self._nodes)
        blind = "str" in self._methods or self._methods <= _BLIND_TO_ORDER
        return compares or not blind

    def evaluate(self, columns: Mapping[str, pd.Series]) -> Any:
        """The code's value, with any stateful transform learned on the spot."""
        return formulas.evaluate(self.code, columns, self.objects, self.code)

    def learn(
        self, raw: Mapping[str, pd.Series], labels: pd.Index
    ) -> tuple[dict[str, Reading], dict[str, pd.Series]]:
        """Choose the readings from the survey's complete columns, and read those by them."""
        raw = {name: raw[name] for name, role in self.roles if name in raw and role != "called"}
        whole, as_levels = formulas.whole_column(self.code)
        if whole is not None and list(raw) == [whole]:
            values = covariate(raw[whole], f"Column {whole!r}", as_levels, labels)
            if values.dtype.kind in "mM":
                values = _of_times(values).read(values, Origin(whole, "the data", labels)).values
            return {whole: _of_whole_column(values)}, {whole: values}
        readings = {name: self._reading(name, values) for name, values in raw.items()}
        columns = {
            name: self._survey_column(reading, raw[name], Origin(name, "the data", labels))
            for name, reading in readings.items()
        }
        integers = [name for name, values in columns.items() if values.dtype == np.int64]
        floats = self._as_floats(columns, integers) if integers else []
        readings |= dict.fromkeys(floats, Reading("float"))
        columns |= {name: columns[name].astype(float) for name in floats}
        return readings, columns

    def _reading(self, name: str, values: pd.Series) -> Reading:
        declared = isinstance(values.dtype, pd.CategoricalDtype)
        if not declared and f"{name}.cat." in self.code:
            values, declared = covariate(values, f"Column {name!r}", True), True
        if declared:
            by_code = self.opaque or bool(self._methods & {"cat", "codes", "factorize"})
            if by_code or (values.cat.ordered and self.uses_order()):
                levels = values.cat.categories.tolist()
                shared = 0 if could_identify(len(levels), len(values)) else len(levels)
                # The caller's function may ignore the order, and then takes any new level.
                free = "ranks" if values.cat.ordered else "levels"
                kind = "codes" if self._methods & {"cat", "codes"} else free
                return Reading(kind, levels, bool(values.cat.ordered), shared)
            values = pd.Series(np.asarray(values), name=name)
        content = pd.api.types.infer_dtype(values) if values.dtype == object else ""
        if values.dtype.kind in "iu" or content == "integer":
            return Reading("int")
        if values.dtype.kind == "b" or content == "boolean":
            return Reading("bool")
        if values.dtype.kind in "mM":
            return _of_times(values)
        if values.dtype.kind == "f" or content in ("floating", "mixed-integer-float", "decimal"):
            single = getattr(values.dtype, "itemsize", 8) == 4 and _COMPARES.search(self.code)
            return Reading("float32" if single else "float")
        codes, found = pd.factorize(values)
        items = found.tolist()
        if "decimal" in str(values.dtype):
            return Reading("float")
        if not any(isinstance(item, str) for item in items):
            return Reading("objects")
        if not (declared or self._expects_text()):
            refuse_numbers_as_text(items, f"Column {name!r}", name)
        return _of_text(items, np.bincount(codes))

    def _expects_text(self) -> bool:
        """Whether digits held as text are meant so: in ``I(x * 2)`` they would be repeated."""
        unquoted = re.sub(r"""Q\(('[^']*'|"[^"]*")\)""", "x", self.code)
        methods = re.search(r"""(?<!\bnp)\.[a-z]|['"]|\bC\(""", unquoted)
        return bool(methods or self.opaque or any(type(v) is str for v in self.objects.values()))

    def _survey_column(self, reading: Reading, raw: pd.Series, origin: Origin) -> pd.Series:
        values = reading.read(raw, origin, self.constants()).rows()
        if not isinstance(raw.dtype, pd.CategoricalDtype) or reading.kind == "bool":
            return values
        # patsy would see a categorical, and that can decide between levels and numbers.
        same = np.array_equal(np.asarray(raw, dtype=object), np.asarray(values, dtype=object))
        return raw.reset_index(drop=True) if same else values

    def _as_floats(self, columns: dict[str, pd.Series], integers: list[str]) -> list[str]:
        """The integer columns that mean the same here as floats, which do not overflow."""
        count = len(columns[integers[0]])
        ends = [at for name in integers for at in (columns[name].argmin(), columns[name].argmax())]
        rows = np.union1d(ends, np.linspace(0, count - 1, min(count, _PROBED_ROWS), dtype=int))
        some = {name: Column(values).take(rows).values for name, values in columns.items()}
        if self._floats_serve(some, integers):
            return integers
        # One column may need its bits while another is raised to a power.
        able = [name for name in integers if self._try(some, [name]) is not None]
        return able if able and able != integers and self._floats_serve(some, able) else []

    def _floats_serve(self, some: dict[str, pd.Series], integers: list[str]) -> bool:
        if _ARITHMETIC.fullmatch(self.code) and not self.opaque and "C(" not in self.code:
            exact = "=" not in self.code or all(some[k].abs().max() < 2**53 for k in integers)
            return exact and self._try(some, integers) is not None
        whole, floats = self._try(some, []), self._try(some, integers)
        if whole is None or floats is None:
            return floats is not None
        if any(some[name].abs().max() >= 2**53 for name in integers):
            return False
        if _agree(whole, floats):
            as_levels = patsy.categorical.guess_categorical(whole) and plain(whole).dtype != bool
            return not as_levels and "str" not in self.code
        # What differs on large numbers alone has overflowed.
        small = some | {name: some[name] % 5 + 1 for name in integers}
        whole, floats = self._try(small, []), self._try(small, integers)
        textual = "str" in self.code
        return not textual and whole is not None and floats is not None and _agree(whole, floats)

    def _try(self, columns: dict[str, pd.Series], floats: list[str]) -> Any:
        try:
            return self.evaluate(columns | {name: columns[name].astype(float) for name in floats})
        except ValueError:
            return None

    def explain(self, error: ValueError, raw: Mapping[str, pd.Series]) -> None:
        """Raise the cause of a failed evaluation, if a column's type gives it away."""
        for name in (name for name, _ in self.roles if name in raw):
            if message := partly_labelled(raw[name]):
                raise ValueError(f"{error}. {message}") from error
            if raw[name].dtype.kind == "O" and isinstance(error.__cause__, TypeError | ValueError):
                refuse_numbers_as_text(raw[name].unique().tolist(), f"Column {name!r}", name)


def _of_whole_column(values: pd.Series) -> Reading:
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories.tolist()
        # They name the coefficients, and so are no secret.
        return Reading("levels", levels, bool(values.cat.ordered), len(levels))
    if values.dtype.kind in "mM":
        return _of_times(values)
    return Reading("bool" if values.dtype == bool else "float")


def _of_times(values: pd.Series) -> Reading:
    """Arrow's timestamps are read as NumPy's, which allow more operations."""
    name = re.sub(r"timestamp\[(.*)\]\[pyarrow\]", r"datetime64[\1]", str(values.dtype))
    return Reading("time", [name.replace("tz=", "")], shared=1)


def _of_text(items: list[Hashable], counts: np.ndarray) -> Reading:
    """Keep the spellings that later rows can be matched with, the common ones first."""
    if len(items) > _MOST_SPELLINGS:
        return Reading("text", [])
    index = pd.Index(items, tupleize_cols=False)
    twin = match_labels(index, index, "the data", "the data")
    single = np.bincount(twin, minlength=len(items))[twin] == 1
    shared = shared_values(counts)
    common, rare = index[single & shared].tolist(), index[single & ~shared].tolist()
    return Reading("text", sorted(common, key=str) + rare, shared=len(common))


def plain(value: object) -> np.ndarray:
    """A factor's value as an array."""
    return np.asarray(formulas.unboxed(value))


def _agree(one: object, other: object) -> bool:
    """Whether two values of a factor are the same, but for rounding."""
    one, other = plain(one), plain(other)
    if one.shape != other.shape:
        return False
    if one.dtype.kind not in "iuf" or other.dtype.kind not in "iuf":
        return np.array_equal(one, other)
    return np.allclose(one, other, 1e-9, 0, equal_nan=True)
