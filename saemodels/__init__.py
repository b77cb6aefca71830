"""Small area estimation in the style of statsmodels."""

from saemodels import datasets, selection, spree, survey, testing
from saemodels._version import __version__
from saemodels.area import AreaDraw, AreaFit, AreaPrediction, FayHerriot, FayHerriotResults
from saemodels.area.variants import (
    BayesFayHerriot,
    MeasurementErrorFayHerriot,
    RobustFayHerriot,
    SpatialFayHerriot,
    morans_i,
)
from saemodels.base.benchmark import Benchmark
from saemodels.base.change import change
from saemodels.base.estimates import AreaEstimates
from saemodels.base.messages import BoundaryWarning, ConvergenceWarning, DataWarning, SAEWarning
from saemodels.base.options import limits
from saemodels.base.saving import load
from saemodels.base.steps import FillUnsampled, LimitedTranslation, Step, StepContext, Winsorize
from saemodels.base.transforms import Log, Transform
from saemodels.census.sources import CensusFile
from saemodels.spree import SPREEModel, SPREEResults
from saemodels.unit import (
    Atkinson,
    BoxCox,
    DualPower,
    IncomeBands,
    Indicator,
    LogShift,
    NestedErrorEBP,
    NestedErrorResults,
    Quantile,
    ShareOfMedian,
    UnitFit,
    Units,
)
from saemodels.unit.variants import (
    LogitEBP,
    LogitResults,
    MultidimensionalEBP,
    MultidimensionalResults,
)

__all__ = [
    "AreaDraw",
    "AreaEstimates",
    "AreaFit",
    "AreaPrediction",
    "Atkinson",
    "BayesFayHerriot",
    "Benchmark",
    "BoundaryWarning",
    "BoxCox",
    "CensusFile",
    "ConvergenceWarning",
    "DataWarning",
    "DualPower",
    "FayHerriot",
    "FayHerriotResults",
    "FillUnsampled",
    "IncomeBands",
    "Indicator",
    "LimitedTranslation",
    "Log",
    "LogShift",
    "LogitEBP",
    "LogitResults",
    "MeasurementErrorFayHerriot",
    "MultidimensionalEBP",
    "MultidimensionalResults",
    "NestedErrorEBP",
    "NestedErrorResults",
    "Quantile",
    "RobustFayHerriot",
    "SAEWarning",
    "SPREEModel",
    "SPREEResults",
    "ShareOfMedian",
    "SpatialFayHerriot",
    "Step",
    "StepContext",
    "Transform",
    "UnitFit",
    "Units",
    "Winsorize",
    "__version__",
    "change",
    "datasets",
    "limits",
    "load",
    "morans_i",
    "selection",
    "spree",
    "survey",
    "testing",
]
