"""Cached attributes for objects that threads work on side by side."""

import functools
from typing import Any, TypeVar

Value = TypeVar("Value")


class lazy(functools.cached_property[Value]):
    """A `cached_property` without the lock that Python 3.11 shares among all instances."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))
