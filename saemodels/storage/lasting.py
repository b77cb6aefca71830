"""Names for functions, classes and modules that outlast a move of the module that holds them.

One of ours is named ``record:`` and its name in saved files, ``public:`` and the name that users
know it by, or else ``private:`` and its bare name, which is looked for in the whole package.
"""

import contextlib
import functools
import importlib
import inspect
import pkgutil
import sys
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from saemodels.storage.records import CLASSES, NAMES

PACKAGE = "saemodels"
_PUBLIC_MODULES = ("datasets", "release", "selection", "spree", "survey", "testing")

#: Private names that files may hold and that the package has given up, with their lasting names.
RENAMED: dict[str, str] = {}


def is_ours(module: object) -> bool:
    """Whether a module's name lies in this package."""
    return isinstance(module, str) and module.partition(".")[0] == PACKAGE


@functools.cache
def _public() -> dict[str, Any]:
    """Everything that users can name, with the methods and indicators of the public classes."""
    package = sys.modules[PACKAGE]
    found = {"": package} | {name: getattr(package, name) for name in package.__all__}
    for module in _PUBLIC_MODULES:
        found |= {f"{module}.{k}": getattr(found[module], k) for k in found[module].__all__}
    for owner, cls in list(found.items()):
        for name, member in inspect.getmembers(cls) if isinstance(cls, type) else ():
            if isinstance(member, types.FunctionType) and is_ours(member.__module__):
                found[f"{owner}.{name}"] = member
            elif isinstance(member, Mapping) and not name.startswith("_"):
                ours = {k: v for k, v in member.items() if is_ours(type(v).__module__)}
                found |= {f"{owner}.{name}[{key}]": item for key, item in ours.items()}
    return found


@functools.cache
def _public_names() -> dict[int, str]:
    return {id(value): name for name, value in reversed(_public().items())}


@functools.cache
def _modules() -> list[types.ModuleType]:
    found = []
    for module in pkgutil.walk_packages(sys.modules[PACKAGE].__path__, f"{PACKAGE}."):
        with contextlib.suppress(ImportError):  # It needs an optional library.
            found.append(importlib.import_module(module.name))
    return found


def _private(name: str) -> Any:
    """The one object that has this name anywhere in the package."""
    first, _, rest = name.partition(".")
    if first in RENAMED:
        return attribute(find(RENAMED[first]), rest)
    found = {}
    for value in (vars(module)[first] for module in _modules() if first in vars(module)):
        if not isinstance(value, type | types.FunctionType) or is_ours(value.__module__):
            found[id(value)] = value
    if len(found) != 1:
        raise AttributeError(f"saemodels has no single object named {first}.")
    return attribute(found.popitem()[1], rest)


class AnyModule(types.ModuleType):
    """Stands in for a private module of ours, wherever its contents are."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return _public()[name] if name in _public() else _private(name)


def attribute(owner: object, dotted: str) -> Any:
    """Follow a dotted name, which may be empty."""
    return functools.reduce(getattr, dotted.split(".") if dotted else (), owner)


def lasting_name(value: Any) -> str | None:
    """The name of one of our objects, and None for any other.

    Raises AttributeError for a function or class of ours that no name leads back to.
    """
    if isinstance(value, type) and value in NAMES:
        return f"record:{NAMES[value]}"
    if isinstance(value, types.ModuleType) and is_ours(value.__name__):
        name = _public_names().get(id(value))
        return "module:" if name is None else f"public:{name}"
    is_code = isinstance(value, type | types.FunctionType)
    if not is_ours((value if is_code else type(value)).__module__):
        return None
    if id(value) in _public_names():
        return f"public:{_public_names()[id(value)]}"
    if not is_code:
        return None
    if _private(value.__qualname__) is not value:
        raise AttributeError(f"{value.__qualname__} has no lasting name.")
    return f"private:{value.__qualname__}"


def find(lasting: str) -> Any:
    """The inverse of `lasting_name`."""
    kind, _, name = lasting.partition(":")
    if kind == "module":
        return AnyModule(PACKAGE)
    if kind == "private":
        return _private(name)
    known = CLASSES if kind == "record" else _public()
    if name not in known:
        raise AttributeError(f"saemodels has no {name}.")
    return known[name]


def import_path(value: Any) -> tuple[str, str] | None:
    """The shortest path by which another package's object can be imported.

    The module that defines it is often private, and differs between that package's releases.
    """
    if isinstance(value, types.ModuleType):
        return (value.__name__, "") if sys.modules.get(value.__name__) is value else None
    module = getattr(value, "__module__", None)
    name = getattr(value, "__qualname__", None)
    if isinstance(value, np.ufunc):
        module, name = "numpy" if hasattr(np, value.__name__) else "scipy.special", value.__name__
    elif type(value).__module__.startswith("scipy.stats.") and name is None:
        name = getattr(value, "name", None)
    if not (isinstance(module, str) and isinstance(name, str)) or module == "__main__":
        return None
    parts = module.split(".")
    for length in range(1, len(parts) + 1):
        parent = ".".join(parts[:length])
        found = getattr(sys.modules.get(parent), "__dict__", {}).get(name.partition(".")[0])
        for part in name.split(".")[1:]:
            found = getattr(found, part, None)
        if found is value:
            return parent, name
    return None
