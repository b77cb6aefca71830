"""Unit-level models: the nested error regression, its indicators and the pass over a census."""

from saemodels.unit.indicators import IncomeBands, Indicator, Quantile, ShareOfMedian

__all__ = ["IncomeBands", "Indicator", "Quantile", "ShareOfMedian"]
