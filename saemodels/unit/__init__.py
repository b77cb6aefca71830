"""Unit-level models: the nested error regression, its indicators and the pass over a census."""

from saemodels.indicators import Atkinson, IncomeBands, Indicator, Quantile, ShareOfMedian
from saemodels.transforms import BoxCox, DualPower, LogShift
from saemodels.unit.fit import UnitFit, Units
from saemodels.unit.linear.errors import ErrorLaw
from saemodels.unit.model import NestedErrorEBP
from saemodels.unit.results import NestedErrorResults
from saemodels.unit.twopart.model import TwoPartEBP
from saemodels.unit.twopart.results import TwoPartResults

__all__ = [
    "Atkinson",
    "BoxCox",
    "DualPower",
    "ErrorLaw",
    "IncomeBands",
    "Indicator",
    "LogShift",
    "NestedErrorEBP",
    "NestedErrorResults",
    "Quantile",
    "ShareOfMedian",
    "TwoPartEBP",
    "TwoPartResults",
    "UnitFit",
    "Units",
]
