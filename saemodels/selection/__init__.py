"""Choosing covariates, and uncertainty that allows for the choice."""

from saemodels.selection.checks import area_effect_test, variance_inflation
from saemodels.selection.results import SelectionResults
from saemodels.selection.selecting import select
from saemodels.selection.units.transforms import compare_transforms

__all__ = [
    "SelectionResults",
    "area_effect_test",
    "compare_transforms",
    "select",
    "variance_inflation",
]
