"""Small area estimation in the style of statsmodels."""

import importlib.util
from typing import Any

from saemodels._version import __version__
from saemodels.base.messages import BoundaryWarning, ConvergenceWarning, DataWarning, SAEWarning
from saemodels.base.options import limits

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "SAEWarning",
    "__version__",
    "limits",
]

_FAMILIES = ("area", "unit", "spree", "survey", "selection", "datasets", "reporting", "testing")


def __getattr__(name: str) -> Any:
    if name in _FAMILIES:
        return importlib.import_module(f"saemodels.{name}")
    for family in ("area", "area.variants", "unit", "unit.variants", "spree"):
        if importlib.util.find_spec(f"saemodels.{family.split('.')[0]}") and (
            importlib.util.find_spec(f"saemodels.{family}")
        ):
            module = importlib.import_module(f"saemodels.{family}")
            if name in getattr(module, "__all__", ()):
                return getattr(module, name)
    raise AttributeError(name)
