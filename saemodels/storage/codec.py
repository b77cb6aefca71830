"""Objects as a tree of tagged JSON values, with binary members for arrays and code."""

import pickle
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.storage import user_code as code
from saemodels.storage.migrations import migrate
from saemodels.storage.portable import BUILDERS, array_bytes, read_array, take_apart
from saemodels.storage.records import (
    CLASSES,
    NAMES,
    Kind,
    Saveable,
    listed_attributes,
    own_attributes,
    record_names,
)
from saemodels.storage.screening import Screen, holds_records
from saemodels.tools.messages import warn


def _is_object(value: object) -> bool:
    return isinstance(value, Saveable) or bool(record_names(type(value)))


class Writer:
    """Turns an object into JSON values, and collects the binary members that they refer to."""

    def __init__(self, remove_data: bool) -> None:
        self.remove_data = remove_data
        self.members: dict[str, bytes] = {}
        self._screen = Screen(None, remove_data)
        self._open: set[int] = set()

    def _member(self, content: bytes, suffix: str) -> str:
        name = f"{len(self.members)}.{suffix}"
        self.members[name] = content
        return name

    def write(self, value: object, alias: object = None) -> Any:
        """``alias`` is the name that the value is held under, if any."""
        if isinstance(value, np.generic) and value.dtype.kind in "iufbU":
            value = float(value) if value.dtype.kind == "f" else value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) is list:
            return [self.write(item) for item in value]
        return self._tagged(value, alias)

    def _tagged(self, value: object, alias: object = None) -> dict[str, Any]:
        if type(value) is dict:
            return {"dict": [[self.write(k), self.write(item, k)] for k, item in value.items()]}
        if parts := take_apart(value):
            return {parts[0]: self.write(parts[1])}
        if isinstance(value, np.ndarray):
            return {"array": self._member(array_bytes(value), "npy")}
        if isinstance(value, type) and value in NAMES:
            return {"class": NAMES[value]}
        if _is_object(value):
            return {"object": self._object(value)}
        return {"code": self._code(value, alias)}

    def _object(self, value: Any) -> list[Any]:
        if id(value) in self._open:
            raise ValueError(
                f"A {type(value).__name__} holds an attribute that leads back to itself, which "
                "cannot be saved. Delete that attribute, or make it a functools.cached_property."
            )
        outer = self._screen
        self._open.add(id(value))
        try:
            saves = isinstance(value, Saveable)
            state = value._saved_state(self.remove_data) if saves else own_attributes(value)
            model = state.get("model", value)
            if isinstance(model, Saveable) and hasattr(model, "endog_names"):
                self._screen = Screen(model, self.remove_data)
            return self.write([type(value), self._allowed(type(value), state)])
        finally:
            self._open.remove(id(value))
            self._screen = outer

    def _allowed(self, cls: type, state: dict[str, Any]) -> dict[str, Any]:
        """What the allow-list lets through, and the user's attributes that hold no records."""
        listed, allowed = listed_attributes(cls), {}
        declared = {name for base in cls.__mro__ for name in vars(base).get("data_attributes", ())}
        for name, value in state.items():
            kind = listed.get(name)
            if kind is Kind.CENSUS or (
                self.remove_data and (kind is Kind.RECORDS or name in declared)
            ):
                value = None
            elif kind is Kind.ROWS and self.remove_data:
                value = sparse.csr_array(value.shape) if sparse.issparse(value) else pd.Index([])
            elif kind is Kind.HOOKS and self._screen.has_own_hooks and isinstance(value, Mapping):
                value = {key: self._screened(str(key), item) for key, item in value.items()}
            elif kind is None:
                if cls in NAMES and not callable(getattr(cls, name, None)):  # A hook may be set.
                    warn(
                        f"{name} is not among the attributes that are saved of a {cls.__name__}. "
                        "It is treated as your own, and saved unless it holds records. To save "
                        "it without this warning, use a subclass."
                    )
                value = self._screened(name, value, name in declared)
            allowed[name] = value
        return allowed

    def _screened(self, name: str, value: object, declared: bool = False) -> Any:
        if self._screen.finds_records(value, declared):
            return code.withheld(name, "seems to hold survey or census records")
        return value

    def _is_record(self, value: object) -> bool:
        """Whether a part of a pickle has a form of its own in the file."""
        if _is_object(value):
            return id(value) not in self._open
        return isinstance(value, np.ndarray) or take_apart(value) is not None

    def _code(self, value: object, alias: object) -> dict[str, Any]:
        name = getattr(value, "__name__", None)
        if not isinstance(name, str) or name == "<lambda>":
            name = alias if isinstance(alias, str) else name or type(value).__name__
        try:
            if record := code.reference(value):
                return record | {"pickle": None}
            if holds_records(value) or self._screen.finds_values(value):
                raise code.HoldsDataError
            pickled, set_aside = code.pickle_code(value, self._is_record)
        except code.HoldsDataError:
            return self._code(code.withheld(name), None)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            return self._code(code.withheld(name, f"cannot be written ({error})"), None)
        return {
            "name": name,
            "python": code.PYTHON if b"cloudpickle" in pickled else None,
            "pickle": self._member(pickled, "pickle"),
            "parts": [self._tagged(part) for part in set_aside],
        }


class Reader:
    """The inverse of `Writer`, for a file in format ``version``."""

    def __init__(
        self, member: Callable[[str], bytes], namespace: Mapping[str, object], version: int
    ) -> None:
        self.member, self.namespace, self.version = member, namespace, version

    def read(self, value: object, alias: object = None) -> Any:
        if isinstance(value, list):
            return [self.read(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "dict":
            return {(name := self.read(key)): self.read(item, name) for key, item in content}
        if kind == "array":
            return read_array(self.member(content))
        if kind == "class":
            return CLASSES[content]
        if kind == "object":
            return self._object(*self.read(content))
        if kind == "code":
            pickled = content["pickle"] and self.member(content["pickle"])
            parts = self.read(content.get("parts", []))
            return code.restore_code(content, pickled, parts, self.namespace, alias)
        return BUILDERS[kind](self.read(content))

    def _object(self, cls: Any, state: dict[str, Any]) -> Any:
        if isinstance(cls, code.Unavailable):
            cls.refuse()
        state = migrate(record_names(cls), state, self.version)
        instance = object.__new__(cls)
        if isinstance(instance, Saveable):
            instance._restore(state)
        else:
            vars(instance).update(state)
        return instance
