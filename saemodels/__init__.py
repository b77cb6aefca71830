"""Small area estimation in the style of statsmodels."""

from saemodels import datasets, release, selection, spree, survey, testing
from saemodels._version import __version__
from saemodels.area import AreaDraw, AreaFit, AreaPrediction, FayHerriot, FayHerriotResults
from saemodels.area.bayes.model import BayesFayHerriot
from saemodels.area.blocks import (
    BlockResults,
    MultivariateFayHerriot,
    MultivariateResults,
    SubareaFayHerriot,
    TemporalFayHerriot,
    TemporalResults,
)
from saemodels.area.counts import (
    BetaBinomial,
    BetaBinomialResults,
    PoissonGamma,
    PoissonGammaResults,
)
from saemodels.area.measurement_error.model import MeasurementErrorFayHerriot
from saemodels.area.robust.model import RobustFayHerriot
from saemodels.area.spatial.model import SpatialFayHerriot
from saemodels.area.spatial.moran import morans_i
from saemodels.census.sources import CensusFile
from saemodels.prediction.benchmark import Benchmark
from saemodels.prediction.change import change
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.steps import (
    FillUnsampled,
    LimitedTranslation,
    Step,
    StepContext,
    Winsorize,
)
from saemodels.spree import SPREEModel, SPREEResults
from saemodels.storage.files import load
from saemodels.tools.messages import BoundaryWarning, ConvergenceWarning, DataWarning, SAEWarning
from saemodels.tools.options import limits
from saemodels.transforms import Log, Transform
from saemodels.unit import (
    Atkinson,
    BoxCox,
    DualPower,
    ErrorLaw,
    IncomeBands,
    Indicator,
    LogShift,
    NestedErrorEBP,
    NestedErrorResults,
    Quantile,
    ShareOfMedian,
    TwoPartEBP,
    TwoPartResults,
    UnitFit,
    Units,
)
from saemodels.unit.logit.model import LogitEBP
from saemodels.unit.logit.results import LogitResults
from saemodels.unit.multidimensional.bayes import (
    BayesMultidimensional,
    BayesMultidimensionalResults,
)
from saemodels.unit.multidimensional.model import MultidimensionalEBP
from saemodels.unit.multidimensional.results import MultidimensionalResults

__all__ = [
    "AreaDraw",
    "AreaEstimates",
    "AreaFit",
    "AreaPrediction",
    "Atkinson",
    "BayesFayHerriot",
    "BayesMultidimensional",
    "BayesMultidimensionalResults",
    "Benchmark",
    "BetaBinomial",
    "BetaBinomialResults",
    "BlockResults",
    "BoundaryWarning",
    "BoxCox",
    "CensusFile",
    "ConvergenceWarning",
    "DataWarning",
    "DualPower",
    "ErrorLaw",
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
    "MultivariateFayHerriot",
    "MultivariateResults",
    "NestedErrorEBP",
    "NestedErrorResults",
    "PoissonGamma",
    "PoissonGammaResults",
    "Quantile",
    "RobustFayHerriot",
    "SAEWarning",
    "SPREEModel",
    "SPREEResults",
    "ShareOfMedian",
    "SpatialFayHerriot",
    "Step",
    "StepContext",
    "SubareaFayHerriot",
    "TemporalFayHerriot",
    "TemporalResults",
    "Transform",
    "TwoPartEBP",
    "TwoPartResults",
    "UnitFit",
    "Units",
    "Winsorize",
    "__version__",
    "change",
    "datasets",
    "limits",
    "load",
    "morans_i",
    "release",
    "selection",
    "spree",
    "survey",
    "testing",
]
