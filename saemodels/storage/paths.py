"""The import paths in files, which may be those of another release of a package."""

import importlib
from typing import Any

from saemodels.storage.lasting import PACKAGE, AnyModule, attribute, find, is_ours

try:
    import cloudpickle
except ImportError:  # joblib carried its own copy before it came to depend on it
    from joblib.externals import cloudpickle

#: Where release 0.1.0 kept its saveable and public objects. Format 1 names them by these paths.
RELEASE_0_1 = {
    "area.fit.AreaDraw": "public:AreaDraw",
    "area.fit.AreaFit": "record:AreaFit",
    "area.fit.AreaPrediction": "record:AreaPrediction",
    "area.model.FayHerriot": "record:FayHerriot",
    "area.results.FayHerriotResults": "record:FayHerriotResults",
    "area.variants.bayes.BayesFayHerriot": "record:BayesFayHerriot",
    "area.variants.bayes.BayesFayHerriotResults": "record:BayesFayHerriotResults",
    "area.variants.contamination.Contamination": "record:Contamination",
    "area.variants.measurement_error.MeasurementErrorFayHerriot": (
        "record:MeasurementErrorFayHerriot"
    ),
    "area.variants.measurement_error.MeasurementErrorFayHerriotResults": (
        "record:MeasurementErrorFayHerriotResults"
    ),
    "area.variants.moran.morans_i": "public:morans_i",
    "area.variants.posterior.Posterior": "record:Posterior",
    "area.variants.prior.Prior": "record:Prior",
    "area.variants.robust.RobustFayHerriot": "record:RobustFayHerriot",
    "area.variants.robust.RobustFayHerriotResults": "record:RobustFayHerriotResults",
    "area.variants.spatial.SpatialFayHerriot": "record:SpatialFayHerriot",
    "base.benchmark.Benchmark": "public:Benchmark",
    "base.change.change": "public:change",
    "base.design.ArrayDesign": "record:design.array",
    "base.design.Factor": "record:design.factor",
    "base.design.FormulaDesign": "record:design.formula",
    "base.design.Term": "record:design.term",
    "base.estimates.AreaEstimates": "record:AreaEstimates",
    "base.messages.BoundaryWarning": "public:BoundaryWarning",
    "base.messages.ConvergenceWarning": "public:ConvergenceWarning",
    "base.messages.DataWarning": "public:DataWarning",
    "base.messages.SAEWarning": "public:SAEWarning",
    "base.saving.load": "public:load",
    "base.steps.FillUnsampled": "public:FillUnsampled",
    "base.steps.LimitedTranslation": "public:LimitedTranslation",
    "base.steps.Step": "public:Step",
    "base.steps.StepContext": "public:StepContext",
    "base.steps.Winsorize": "public:Winsorize",
    "base.transforms.Arcsine": "record:transform.arcsine",
    "base.transforms.Identity": "record:transform.none",
    "base.transforms.Log": "record:transform.log",
    "base.transforms.Logit": "record:transform.logit",
    "base.transforms.Transform": "record:transform.custom",
    "datasets.country.Country": "public:datasets.Country",
    "datasets.country.make_country": "public:datasets.make_country",
    "datasets.published.load_crop_means": "public:datasets.load_crop_means",
    "datasets.published.load_crops": "public:datasets.load_crops",
    "datasets.published.load_milk": "public:datasets.load_milk",
    "selection.checks.area_effect_test": "public:selection.area_effect_test",
    "selection.checks.variance_inflation": "public:selection.variance_inflation",
    "selection.results.SelectionResults": "public:selection.SelectionResults",
    "selection.selecting.select": "public:selection.select",
    "spree.blocks.Decomposition": "public:spree.Decomposition",
    "spree.blocks.Raking": "public:spree.Raking",
    "spree.blocks.allocate": "public:spree.allocate",
    "spree.blocks.decompose": "public:spree.decompose",
    "spree.blocks.rake": "public:spree.rake",
    "spree.census.PredictedCensus": "record:SPREEPredictedCensus",
    "spree.margins.Allocation": "record:SPREEAllocation",
    "spree.margins.Margins": "public:spree.Margins",
    "spree.model.SPREEModel": "record:SPREEModel",
    "spree.results.SPREEResults": "record:SPREEResults",
    "spree.sampling.Covariances": "record:SPREECovariances",
    "spree.sampling.DesignEffects": "record:SPREEDesignEffects",
    "spree.survey.Survey": "record:SPREESurvey",
    "survey.estimation.direct": "public:survey.direct",
    "survey.indirect.composite": "public:survey.composite",
    "survey.indirect.synthetic": "public:survey.synthetic",
    "survey.replicates.ReplicateWeights": "public:survey.ReplicateWeights",
    "survey.replicates.replicate_weights": "public:survey.replicate_weights",
    "survey.tables.area_table": "public:survey.area_table",
    "survey.tables.smooth_variances": "public:survey.smooth_variances",
    "survey.trimming.TrimmedWeights": "public:survey.TrimmedWeights",
    "survey.trimming.trim_weights": "public:survey.trim_weights",
    "testing.check_model": "public:testing.check_model",
    "unit.indicators.IncomeBands": "public:IncomeBands",
    "unit.indicators.Indicator": "public:Indicator",
    "unit.indicators.Quantile": "public:Quantile",
    "unit.indicators.ShareOfMedian": "public:ShareOfMedian",
    "unit.layout.Layout": "record:unit.layout",
    "unit.model.NestedErrorEBP": "record:NestedErrorEBP",
    "unit.records.UnitFit": "record:unit.fit",
    "unit.records.Units": "public:Units",
    "unit.results.NestedErrorResults": "record:NestedErrorResults",
    "unit.transforms.BoxCox": "record:transform.box-cox",
    "unit.transforms.DualPower": "record:transform.dual",
    "unit.transforms.LogShift": "record:transform.log-shift",
    "unit.variants.logit.LogitEBP": "record:LogitEBP",
    "unit.variants.multidimensional.MultidimensionalEBP": "record:MultidimensionalEBP",
    "unit.variants.multidimensional_results.MultidimensionalResults": (
        "record:MultidimensionalResults"
    ),
    "unit.variants.results.LogitResults": "record:LogitResults",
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
    if not name:
        try:
            return find(f"public:{module}")
        except AttributeError:
            return AnyModule(PACKAGE)
    try:
        return find(f"private:{name}")
    except AttributeError:
        # Several modules use this name. The old path tells them apart for as long as it exists.
        return attribute(importlib.import_module(f"{PACKAGE}.{module}"), name)
