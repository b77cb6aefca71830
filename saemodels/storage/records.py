"""How our classes take part in saved files.

A class is written under the name that `saveable` gives it, never under a module path, with the
attributes that are listed there. Those names are the file format.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

Class = TypeVar("Class", bound=type)
CLASSES: dict[str, type] = {}
NAMES: dict[type, str] = {}


class Kind(enum.Enum):
    """What an attribute holds, which decides how it is written."""

    FIGURES = "Settings, estimates, and figures by area. Always written."
    RECORDS = "Survey records. None with remove_data."
    ROWS = "Labels or a sparse matrix of survey rows. Empty with remove_data."
    CENSUS = "Census records, or a way to them. Always None."
    HOOKS = "A dict that a subclass's hooks may fill. Each item is screened for records."


#: The allow-list of each record name. A class also has the entries of its bases.
SCHEMA: dict[str, dict[str, Kind]] = {}


def saveable(name: str, **attributes: str) -> Callable[[Class], Class]:
    """Give a class its lasting name in saved files, and list what they hold of it.

    Each keyword is a `Kind` in lower case, with the names of such attributes between spaces.
    """

    def register(cls: Class) -> Class:
        CLASSES[name], NAMES[cls] = cls, name
        SCHEMA[name] = {
            one: Kind[kind.upper()] for kind, names in attributes.items() for one in names.split()
        }
        return cls

    return register


def record_names(cls: type) -> list[str]:
    """The lasting names of a class and of its bases, the most basic first."""
    return [NAMES[base] for base in reversed(cls.__mro__) if base in NAMES]


def listed_attributes(cls: type) -> dict[str, Kind]:
    """The allow-list of a class and its bases."""
    return {name: kind for key in record_names(cls) for name, kind in SCHEMA[key].items()}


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
