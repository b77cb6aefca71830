"""What the hooks of `FayHerriot` take and return. All values are on the model's scale."""

from dataclasses import dataclass, field
from typing import Any

from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats


@saveable(
    "AreaFit", figures="params cov_params sigma2_u converged notes method", hooks="extra state"
)
@dataclass(frozen=True, kw_only=True)
class AreaFit:
    """The estimates from one data set.

    Attributes
    ----------
    params, cov_params : ndarray
        The coefficients and their covariance.
    sigma2_u : float
        The variance of the area effects.
    extra : dict
        A variant's further parameters. Each number among them counts in the AIC, and shows in
        the summary and as an attribute of the results.
    state : dict
        Anything else that a variant's other hooks need.
    converged : bool
    notes : tuple of str
        Cautions. Those about the real data are warned once, and shown with the results.
    method : str
        The method of the fit, which the caller of the hook fills in.
    """

    params: Floats
    cov_params: Floats
    sigma2_u: float
    extra: dict[str, float] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    converged: bool = True
    notes: tuple[str, ...] = ()
    method: str = ""


@saveable("AreaPrediction", figures="mean variance shrinkage")
@dataclass(frozen=True, kw_only=True)
class AreaPrediction:
    """The prediction of every area, sampled or not.

    Attributes
    ----------
    mean : ndarray
    variance : ndarray
        Of the true value about ``mean``, were the parameters known.
    shrinkage : ndarray
        The weight on the regression.
    """

    mean: Floats
    variance: Floats
    shrinkage: Floats


@dataclass(frozen=True, kw_only=True)
class AreaDraw:
    """One simulated data set.

    Attributes
    ----------
    truth : ndarray
        The true value of every area.
    endog : ndarray
        The direct estimates of the sampled areas.
    area_exog : ndarray, optional
        The design matrix of every area, where that is simulated too.
    """

    truth: Floats
    endog: Floats
    area_exog: Floats | None = None
