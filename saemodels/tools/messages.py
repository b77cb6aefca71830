"""Warning categories, and the wording that errors and warnings share."""

import contextlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

import numpy as np

_PACKAGE = str(Path(__file__).parent.parent / "_")[:-1]


class SAEWarning(UserWarning):
    """Base class of every warning that saemodels gives."""


class DataWarning(SAEWarning):
    """Rows or areas were dropped, or could be used only in part."""


class BoundaryWarning(SAEWarning):
    """A variance was estimated as 0. The fit is valid."""


class ConvergenceWarning(SAEWarning):
    """An iteration stopped before it met its tolerance."""


_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


@contextlib.contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Drop our own warnings of these categories, or all of them, in this thread alone.

    `warnings.catch_warnings` changes the filters of the whole process, so threads that overlap in
    it can leave every warning off for good.
    """
    token = _SILENCED.set(_SILENCED.get() + (categories or (Warning,)))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def silenced_categories() -> tuple[type[Warning], ...]:
    """What is silenced here, for handing on to a worker."""
    return _SILENCED.get()


def warn(message: str, category: type[Warning] = SAEWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    if issubclass(category, _SILENCED.get()):
        return
    frame: FrameType | None = sys._getframe(1)
    level = 2
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def few(values: Iterable[object], most: int = 5) -> str:
    """List the first few values, and count the rest."""
    items = list(values)
    shown = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def count(number: int, noun: str) -> str:
    """Write "1 area" or "2 areas"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
