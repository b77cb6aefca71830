"""Area-level models for rates and counts, with zeros."""

from saemodels.area.counts.model import BetaBinomial, PoissonGamma
from saemodels.area.counts.results import BetaBinomialResults, PoissonGammaResults

__all__ = ["BetaBinomial", "BetaBinomialResults", "PoissonGamma", "PoissonGammaResults"]
