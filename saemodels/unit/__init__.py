"""Unit-level models: the nested error regression, its indicators and the pass over a census."""

from saemodels.unit.indicators import Atkinson, IncomeBands, Indicator, Quantile, ShareOfMedian
from saemodels.unit.model import NestedErrorEBP
from saemodels.unit.records import UnitFit, Units
from saemodels.unit.results import NestedErrorResults
from saemodels.unit.transforms import BoxCox, DualPower, LogShift

__all__ = [
    "Atkinson",
    "BoxCox",
    "DualPower",
    "IncomeBands",
    "Indicator",
    "LogShift",
    "NestedErrorEBP",
    "NestedErrorResults",
    "Quantile",
    "ShareOfMedian",
    "UnitFit",
    "Units",
]
