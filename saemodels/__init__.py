"""Small area estimation in the style of statsmodels."""

import importlib.util

from saemodels._version import __version__
from saemodels.base.benchmark import Benchmark
from saemodels.base.change import change
from saemodels.base.estimates import AreaEstimates
from saemodels.base.messages import BoundaryWarning, ConvergenceWarning, DataWarning, SAEWarning
from saemodels.base.options import limits
from saemodels.base.saving import load
from saemodels.base.steps import FillUnsampled, LimitedTranslation, Step, StepContext, Winsorize
from saemodels.base.transforms import Log, Transform

__all__ = [
    "AreaEstimates",
    "Benchmark",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "FillUnsampled",
    "LimitedTranslation",
    "Log",
    "SAEWarning",
    "Step",
    "StepContext",
    "Transform",
    "Winsorize",
    "__version__",
    "change",
    "limits",
    "load",
]

for _name in (
    "datasets",
    "area",
    "area.variants",
    "unit",
    "unit.variants",
    "spree",
    "survey",
    "selection",
    "testing",
):
    if all(importlib.util.find_spec(f"saemodels.{n}") for n in (_name.split(".")[0], _name)):
        _module = importlib.import_module(f"saemodels.{_name}")
        if _name.startswith(("area", "unit", "spree")):
            globals().update({n: getattr(_module, n) for n in getattr(_module, "__all__", ())})
