"""The user's own functions and classes, in pickles and in saved files."""

import importlib
import io
import pickle
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from saemodels.base.messages import warn

try:
    import cloudpickle
except ImportError:  # joblib carried its own copy before it came to depend on it
    from joblib.externals import cloudpickle

PYTHON = "{}.{}".format(*sys.version_info)
_MOST_CONSTANTS = 100


class CarriesCode:
    """An object that pickles although it may hold modules, lambdas and local functions."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))


def holds_records(value: object) -> bool:
    """Whether an object could be a survey's or a census's values, rather than a few constants."""
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return value.size > _MOST_CONSTANTS
    return isinstance(value, pd.DataFrame) or (type(value) is list and len(value) > _MOST_CONSTANTS)


class _HoldsDataError(Exception):
    pass


class _CodePickler(cloudpickle.CloudPickler):
    """Stops at data: a function's globals must not carry a census into the file."""

    def persistent_id(self, obj: object) -> None:
        if holds_records(obj):
            raise _HoldsDataError


@dataclass(frozen=True)
class Unavailable:
    """Stands in for saved code that this process cannot find, until something needs it."""

    name: str

    def refuse(self) -> NoReturn:
        raise ValueError(
            f"The saved results use {self.name}, which cannot be found or rebuilt here. "
            f"Pass it when loading: saemodels.load(path, namespace={{{self.name!r}: ...}})."
        )

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        self.refuse()


def withheld(name: str) -> Unavailable:
    """Say that an object stays out of a file."""
    warn(
        f"{name} holds or refers to data, so only its name was saved. "
        f"Load the file with namespace={{{name!r}: ...}}."
    )
    return Unavailable(name)


def _imported(module: str, name: str) -> Any:
    found: Any = importlib.import_module(module)
    for part in name.split(".") if name else ():
        found = getattr(found, part)
    return found


def describe_code(value: Any) -> tuple[dict[str, Any], bytes | None]:
    """Where to import an object from, or else its pickle, which is tied to this Python."""
    if isinstance(value, Unavailable):
        return {"name": value.name}, None
    if isinstance(value, type(sys)):
        return {"module": value.__name__, "name": ""}, None
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if isinstance(module, str) and isinstance(name, str) and module != "__main__":
        try:
            if _imported(module, name) is value:
                return {"module": module, "name": name}, None
        except (ImportError, AttributeError):
            pass
    name = getattr(value, "__name__", type(value).__name__)
    stream = io.BytesIO()
    try:
        _CodePickler(stream, protocol=4).dump(value)
    except _HoldsDataError:
        return describe_code(withheld(name))
    bytecode = b"cloudpickle" in stream.getvalue()
    return {"name": name, "python": PYTHON if bytecode else None}, stream.getvalue()


def restore_code(
    record: Mapping[str, Any], pickled: bytes | None, namespace: Mapping[str, Any], alias: Any
) -> Any:
    """Find a described object. ``alias`` is the name that it was held under, if any."""
    name = record["name"].rpartition(".")[2] or record["module"]
    for key in (alias, name):
        if key in namespace:
            return namespace[key]
    try:
        if "module" in record:
            return _imported(record["module"], record["name"])
        if pickled is not None and record["python"] in (None, PYTHON):
            return pickle.loads(pickled)
    except (ImportError, AttributeError):
        pass
    return Unavailable(alias if name == "<lambda>" and alias else name)
