"""One-to-one changes of scale between the user's data and a model."""

from saemodels.transforms.families import (
    BoxCox,
    DualPower,
    Family,
    LogShift,
    best_parameters,
    is_free,
    read_unit_transform,
    support,
)
from saemodels.transforms.fixed import (
    Arcsine,
    BaseTransform,
    Identity,
    Log,
    Logit,
    Transform,
    read_transform,
)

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
    "Transform",
    "best_parameters",
    "is_free",
    "read_transform",
    "read_unit_transform",
    "support",
]
