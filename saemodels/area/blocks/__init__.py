"""Area-level models that borrow strength over dates, responses and levels."""

from saemodels.area.blocks.multivariate import MultivariateFayHerriot, MultivariateResults
from saemodels.area.blocks.results import BlockResults
from saemodels.area.blocks.subarea import SubareaFayHerriot
from saemodels.area.blocks.temporal import TemporalFayHerriot
from saemodels.area.blocks.temporal_results import TemporalResults

__all__ = [
    "BlockResults",
    "MultivariateFayHerriot",
    "MultivariateResults",
    "SubareaFayHerriot",
    "TemporalFayHerriot",
    "TemporalResults",
]
