"""One-to-one changes of scale between the user's data and a model."""

from saemodels.transforms.families import (
    BoxCox,
    DualPower,
    Family,
    LogShift,
    at_end_of_search,
    best_parameters,
    for_records,
    is_free,
    read_transform,
    support,
)
from saemodels.transforms.fixed import (
    Arcsine,
    BaseTransform,
    Identity,
    Log,
    Logit,
    Transform,
)
from saemodels.transforms.ordered_quantile import OrderedQuantile, OrderedQuantiles

__all__ = [
    "Arcsine",
    "BaseTransform",
    "BoxCox",
    "DualPower",
    "Family",
    "Identity",
    "Log",
    "LogShift",
    "Logit",
    "OrderedQuantile",
    "OrderedQuantiles",
    "Transform",
    "at_end_of_search",
    "best_parameters",
    "for_records",
    "is_free",
    "read_transform",
    "support",
]
