"""The user's own functions and classes, in pickles and in saved files."""

import contextvars
import copyreg
import io
import pickle
import pickletools
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from saemodels.storage.import_paths import cloudpickle, imported
from saemodels.storage.lasting import find, import_path, lasting_name
from saemodels.storage.portable import extended_float
from saemodels.storage.screening import MOST_CONSTANTS, holds_records
from saemodels.tools.messages import warn

PYTHON = "{}.{}".format(*sys.version_info)
_PLAIN = (type(None), bool, int, float, str, bytes, tuple, list, dict, set, frozenset)
_LIBRARIES = ("numpy", "pandas", "scipy", "statsmodels", "patsy")
_in_saved_file = contextvars.ContextVar("in_saved_file", default=False)


class CarriesCode:
    """An object that pickles although it may hold modules, lambdas and local functions."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        if isinstance(state, bytes):
            state = _Unpickler(state, []).load() if _in_saved_file.get() else pickle.loads(state)
        vars(self).update(state)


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

    def __getitem__(self, key: object) -> NoReturn:
        self.refuse()

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        self.refuse()


def withheld(name: str, reason: str = "holds or refers to data") -> Unavailable:
    """Say that an object stays out of a file."""
    warn(
        f"{name} {reason}, so only its name was saved. "
        f"Load the file with namespace={{{name!r}: ...}}."
    )
    return Unavailable(name)


class HoldsDataError(Exception):
    """Code turned out to carry records."""


class _Pickler(cloudpickle.CloudPickler):
    """Pickles code, and sets aside whatever the file can hold in a more lasting form."""

    def __init__(self, stream: io.BytesIO, is_record: Callable[[Any], bool]) -> None:
        super().__init__(stream, protocol=4)
        self.is_record = is_record
        self.set_aside: list[Any] = []

    def persistent_id(self, obj: Any) -> int | None:
        # An object of a compiled library shows what it holds only as it is pickled.
        if type(obj) in _PLAIN:
            if type(obj) in (list, set, dict) and len(obj) > MOST_CONSTANTS:
                raise HoldsDataError
            return None
        if not (lasting_name(obj) or _in_library(obj)):
            if not self.is_record(obj):
                return None
            if holds_records(obj):
                raise HoldsDataError
        for position, earlier in enumerate(self.set_aside):
            if earlier is obj:
                return position
        self.set_aside.append(obj)
        return len(self.set_aside) - 1

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, CarriesCode):
            # Its own state is a finished pickle, which would hide data and module paths.
            return copyreg.__newobj__, (type(obj),), vars(obj)  # type: ignore[attr-defined]
        return super().reducer_override(obj)


def _in_library(value: object) -> bool:
    path = import_path(value)
    return path is not None and path[0].partition(".")[0] in _LIBRARIES


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, set_aside: list[Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self.set_aside = set_aside

    def persistent_load(self, pid: int) -> Any:
        return self.set_aside[pid]

    def find_class(self, module: str, name: str) -> Any:
        return imported(module, name)


def reference(value: object) -> dict[str, Any] | None:
    """The record of an object that a name is enough to find."""
    if isinstance(value, Unavailable):
        return {"name": value.name}
    if lasting := lasting_name(value):
        return {"ours": lasting, "name": getattr(value, "__name__", "").rpartition(".")[2]}
    path = import_path(value)
    return path and {"module": path[0], "name": path[1]}


def pickle_code(value: object, is_record: Callable[[Any], bool]) -> tuple[bytes, list[Any]]:
    """An object's pickle, and the objects that it refers to by their position in a list."""
    stream = io.BytesIO()
    pickler = _Pickler(stream, is_record)
    pickler.dump(value)
    return stream.getvalue(), pickler.set_aside


def restore_code(
    record: Mapping[str, Any],
    pickled: bytes | None,
    set_aside: list[Any],
    namespace: Mapping[str, Any],
    alias: Any,
) -> Any:
    """Find a described object. ``alias`` is the name that it was held under, if any."""
    name = record["name"].rpartition(".")[2] or record.get("module", "")
    for key in (alias, name):
        if key in namespace:
            return namespace[key]
    token = _in_saved_file.set(True)
    try:
        if "ours" in record:
            return find(record["ours"])
        if "module" in record:
            return imported(record["module"], record["name"])
        if pickled is not None and name in ("longdouble", "float128"):
            arguments = (argument for _, argument, _ in pickletools.genops(pickled))
            return extended_float(next(a for a in arguments if isinstance(a, bytes)))
        whole = not any(isinstance(part, Unavailable) for part in set_aside)
        if pickled is not None and whole and record["python"] in (None, PYTHON):
            return _Unpickler(pickled, set_aside).load()
    except (ImportError, AttributeError, TypeError, ValueError, NotImplementedError):
        pass  # Another release of a library wrote it. All that does not need it still works.
    finally:
        _in_saved_file.reset(token)
    return Unavailable(alias if name == "<lambda>" and alias else name)
