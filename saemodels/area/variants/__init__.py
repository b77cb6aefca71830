"""Variants of the Fay-Herriot model, each built on its public hooks."""

from saemodels.area.variants.bayes import BayesFayHerriot
from saemodels.area.variants.measurement_error import MeasurementErrorFayHerriot
from saemodels.area.variants.moran import morans_i
from saemodels.area.variants.robust import RobustFayHerriot
from saemodels.area.variants.spatial import SpatialFayHerriot

__all__ = [
    "BayesFayHerriot",
    "MeasurementErrorFayHerriot",
    "RobustFayHerriot",
    "SpatialFayHerriot",
    "morans_i",
]
