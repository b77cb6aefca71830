"""What is estimated from the values of an area's units."""

from saemodels.indicators.definitions import (
    SHORTHANDS,
    Atkinson,
    Entropy,
    IncomeBands,
    Indicator,
    Line,
    Moments,
    Quantile,
    QuantileRatio,
    ShareOfMedian,
    line_values,
)
from saemodels.indicators.distribution import Distribution
from saemodels.indicators.evaluation import Asked, Indicators, Known, read_indicators

__all__ = [
    "SHORTHANDS",
    "Asked",
    "Atkinson",
    "Distribution",
    "Entropy",
    "IncomeBands",
    "Indicator",
    "Indicators",
    "Known",
    "Line",
    "Moments",
    "Quantile",
    "QuantileRatio",
    "ShareOfMedian",
    "line_values",
    "read_indicators",
]
