"""Area-level models."""

from saemodels.area.kernels.records import AreaDraw, AreaFit, AreaPrediction
from saemodels.area.model import FayHerriot
from saemodels.area.results import FayHerriotResults

__all__ = ["AreaDraw", "AreaFit", "AreaPrediction", "FayHerriot", "FayHerriotResults"]
