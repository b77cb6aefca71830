"""Structure preserving estimation, and its building blocks."""

from saemodels.spree.hybrid import HybridMargins
from saemodels.spree.margins import Margins
from saemodels.spree.model import SPREEModel
from saemodels.spree.results import SPREEResults
from saemodels.spree.table_functions import Decomposition, Raking, allocate, decompose, rake

__all__ = [
    "Decomposition",
    "HybridMargins",
    "Margins",
    "Raking",
    "SPREEModel",
    "SPREEResults",
    "allocate",
    "decompose",
    "rake",
]
