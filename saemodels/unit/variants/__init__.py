"""Unit-level models that are built on the public hooks of `NestedErrorEBP`."""

from saemodels.unit.variants.logit import LogitEBP
from saemodels.unit.variants.multidimensional import MultidimensionalEBP
from saemodels.unit.variants.multidimensional_results import MultidimensionalResults
from saemodels.unit.variants.results import LogitResults

__all__ = ["LogitEBP", "LogitResults", "MultidimensionalEBP", "MultidimensionalResults"]
