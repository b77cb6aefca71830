"""Design-based estimation: direct estimates, design effects, weight trimming and baselines."""

from saemodels.survey.estimation import direct
from saemodels.survey.indirect import composite, synthetic
from saemodels.survey.joint import covariances, lag_correlations
from saemodels.survey.replicates import ReplicateWeights, replicate_weights
from saemodels.survey.tables import area_table, smooth_variances
from saemodels.survey.trimming import TrimmedWeights, trim_weights

__all__ = [
    "ReplicateWeights",
    "TrimmedWeights",
    "area_table",
    "composite",
    "covariances",
    "direct",
    "lag_correlations",
    "replicate_weights",
    "smooth_variances",
    "synthetic",
    "trim_weights",
]
