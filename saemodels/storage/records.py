"""How our classes take part in saved files.

A class is written under the name that `saveable` gives it, never under a module path, with the
attributes that `schema.SCHEMA` lists for that name. Those names are the file format.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

Class = TypeVar("Class", bound=type)
CLASSES: dict[str, type] = {}
NAMES: dict[type, str] = {}


def saveable(name: str) -> Callable[[Class], Class]:
    """Give a class its lasting name in saved files."""

    def register(cls: Class) -> Class:
        CLASSES[name], NAMES[cls] = cls, name
        return cls

    return register


def record_names(cls: type) -> list[str]:
    """The lasting names of a class and of its bases, the most basic first."""
    return [NAMES[base] for base in reversed(cls.__mro__) if base in NAMES]


def own_attributes(instance: object) -> dict[str, Any]:
    """An object's attributes, without the cached ones that it can compute again."""
    return {
        name: value
        for name, value in vars(instance).items()
        if not isinstance(getattr(type(instance), name, None), functools.cached_property)
    }


class Saveable:
    """An object that prepares its attributes for a saved file."""

    #: Attributes that hold survey records. ``save(remove_data=True)`` writes them as None.
    data_attributes: ClassVar[tuple[str, ...]] = ()

    def _saved_state(self, remove_data: bool) -> dict[str, Any]:
        return own_attributes(self)

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
