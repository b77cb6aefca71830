"""Area-level models that borrow strength over dates, responses and levels."""

from saemodels.area.blocks.multivariate import MultivariateFayHerriot
from saemodels.area.blocks.multivariate_results import MultivariateResults
from saemodels.area.blocks.results import BlockResults
from saemodels.area.blocks.subarea import SubareaFayHerriot
from saemodels.area.blocks.temporal.model import TemporalFayHerriot
from saemodels.area.blocks.temporal.results import TemporalResults

__all__ = [
    "BlockResults",
    "MultivariateFayHerriot",
    "MultivariateResults",
    "SubareaFayHerriot",
    "TemporalFayHerriot",
    "TemporalResults",
]
