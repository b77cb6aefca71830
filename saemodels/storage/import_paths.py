"""The import paths in files, which may be those of another release of a package."""

import contextlib
import importlib
from typing import Any

from saemodels.storage.lasting import PACKAGE, attribute, find, is_ours

try:
    import cloudpickle
except ImportError:  # joblib carried its own copy before it came to depend on it
    from joblib.externals import cloudpickle

#: Format 1 names objects by their paths in release 0.1.0. These have another lasting name than
#: their own.
RELEASE_0_1 = {
    "base.design.ArrayDesign": "record:design.array",
    "base.design.Factor": "record:design.factor",
    "base.design.FormulaDesign": "record:design.formula",
    "base.design.Term": "record:design.term",
    "base.transforms.Arcsine": "record:transform.arcsine",
    "base.transforms.Identity": "record:transform.none",
    "base.transforms.Log": "record:transform.log",
    "base.transforms.Logit": "record:transform.logit",
    "base.transforms.Transform": "record:transform.custom",
    "spree.census.PredictedCensus": "record:SPREEPredictedCensus",
    "spree.margins.Allocation": "record:SPREEAllocation",
    "spree.sampling.Covariances": "record:SPREECovariances",
    "spree.sampling.DesignEffects": "record:SPREEDesignEffects",
    "spree.survey.Survey": "record:SPREESurvey",
    "unit.layout.Layout": "record:unit.layout",
    "unit.records.UnitFit": "record:unit.fit",
    "unit.transforms.BoxCox": "record:transform.box-cox",
    "unit.transforms.DualPower": "record:transform.dual",
    "unit.transforms.LogShift": "record:transform.log-shift",
}


def imported(module: str, name: str = "") -> Any:
    """What a file means by a module and a name in it."""
    if is_ours(module):
        return _ours(module.removeprefix(PACKAGE).lstrip("."), name)
    if "cloudpickle" in module.split("."):
        return imported if name == "subimport" else attribute(cloudpickle.cloudpickle, name)
    if name in ("PosixPath", "WindowsPath") and module.startswith("pathlib"):
        module, name = "pathlib", "Path"
    if module.startswith(("numpy.core", "numpy._core")):
        core = "numpy.core" if imported("numpy", "__version__") < "2" else "numpy._core"
        module = ".".join([core, *module.split(".")[2:]])
    try:
        return attribute(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        # These libraries move their private modules, and keep the public names.
        if not name or "." not in module or not module.startswith(("numpy.", "pandas.", "scipy.")):
            raise
        return imported(module.rpartition(".")[0], name)


def _ours(module: str, name: str) -> Any:
    first, _, rest = name.partition(".")
    if f"{module}.{first}" in RELEASE_0_1:
        return attribute(find(RELEASE_0_1[f"{module}.{first}"]), rest)
    package = module.partition(".")[0]
    meanings = [
        f"record:{first}",
        f"public:{package}.{first}",
        f"public:{first}",
        f"private:{first}",
    ]
    for lasting in meanings if name else [f"public:{module}", "module:"]:
        with contextlib.suppress(AttributeError):
            return attribute(find(lasting), rest)
    # Several modules use this name. The old path tells them apart for as long as it exists.
    return attribute(importlib.import_module(f"{PACKAGE}.{module}"), name)
