"""Structure preserving estimation, and its building blocks."""

from saemodels.spree.blocks import Decomposition, Raking, allocate, decompose, rake
from saemodels.spree.margins import Margins
from saemodels.spree.model import SPREEModel
from saemodels.spree.results import SPREEResults

__all__ = [
    "Decomposition",
    "Margins",
    "Raking",
    "SPREEModel",
    "SPREEResults",
    "allocate",
    "decompose",
    "rake",
]
