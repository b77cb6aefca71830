"""The Fay-Herriot model with a fit that outlying areas cannot pull far."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area import AreaFit, AreaPrediction, FayHerriot, FayHerriotResults
from saemodels.area.kernels.blup import from_params, spread_out
from saemodels.area.robust.contamination import Contamination
from saemodels.area.robust.huber import (
    HuberRegression,
    huber_gain,
    huber_weights,
    pseudo_linear_mspe,
)
from saemodels.intake.kinds import Frame
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.options import check_positive, choose


@saveable("RobustFayHerriotResults")
class RobustFayHerriotResults(FayHerriotResults):
    """What `RobustFayHerriot.fit` returns."""

    model: "RobustFayHerriot"

    @property
    def robust_weights(self) -> pd.Series:
        """Each sampled area's weight in the fit: 1, or less for a residual beyond ``k``."""
        areas = self.fittedvalues.index
        return pd.Series(self.fit.state["weights"], areas, name="robust_weights", copy=True)

    def summary_facts(self) -> dict[str, object]:
        model = self.model
        facts: dict[str, object] = {"Huber's k": model.k, "Outliers in": model.outliers}
        if model.max_shift is not None:
            facts["max_shift"] = model.max_shift
        facts["Downweighted areas"] = int((self.robust_weights < 1).sum())
        return super().summary_facts() | facts


@saveable("RobustFayHerriot", figures="k outliers max_shift")
class RobustFayHerriot(FayHerriot):
    """Fay-Herriot with Huber's bounded influence, as in Sinha and Rao (2009).

    The one method of `fit` is "huber". The default MSPE, "mixture", and the bootstrap allow for
    outlying area effects. The "pseudo-linear" MSPE does not, and is too small.

    Parameters
    ----------
    endog, exog
        As in `FayHerriot`.
    k : float, default 1.345
        Residuals count in full up to this many standard deviations.
    outliers : {"both", "effects"}, default "both"
        Where an outlier may arise. With "both", an outlying area whose sampling variance exceeds
        ``sigma2_u`` is taken for a sampling error, and is shrunk more than in the plain model.
        With "effects" its direct estimate is believed, and is shrunk less.
    max_shift : float, optional
        Keep each prediction within this many standard errors of the direct estimate, which
        limits the bias in outlying areas. 1 is usual.
    **options
        As in `FayHerriot`.

    Examples
    --------
    >>> import saemodels as sae
    >>> milk = sae.datasets.load_milk()
    >>> model = sae.RobustFayHerriot("spending ~ C(region)", milk, sampling_var="variance")
    >>> downweighted = model.fit().robust_weights.nsmallest(3)
    """

    methods: ClassVar[tuple[str, ...]] = ("huber",)
    mspe_methods: ClassVar[tuple[str, ...]] = ("mixture", "pseudo-linear")
    interval_methods: ClassVar[tuple[str, ...]] = ("direct", "cox-calibrated", "synthetic")
    results_class: ClassVar[type] = RobustFayHerriotResults
    fit: Callable[..., RobustFayHerriotResults]

    def __init__(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None = None,
        *,
        k: float = 1.345,
        outliers: str = "both",
        max_shift: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(endog, exog, **options)
        self.k = check_positive("k", k)
        self.outliers = choose("outliers", outliers, ("both", "effects"))
        self.max_shift = None if max_shift is None else check_positive("max_shift", max_shift)

    def estimate(self, endog: Floats, method: str) -> AreaFit:
        fit = HuberRegression(self.exog, self.sampling_var, endog, self.k).fit()
        resid = endog - self.exog @ fit.params
        contamination = Contamination.given(resid, self.sampling_var, fit.sigma2_u, len(fit.params))
        weights = huber_weights(resid / np.sqrt(fit.sigma2_u + self.sampling_var), self.k)
        return replace(fit, state={"contamination": contamination, "weights": weights})

    def _gains(self, fit: AreaFit, resid: Floats) -> tuple[Floats, Floats]:
        """The weights on the direct estimates, before and after ``max_shift``."""
        gain = huber_gain(resid, fit.sigma2_u, self.sampling_var, self.k, self.outliers == "both")
        if self.max_shift is None:
            return gain, gain
        least = 1 - huber_weights(resid / np.sqrt(self.sampling_var), self.max_shift)
        return gain, np.maximum(gain, least)

    def predict_areas(self, fit: AreaFit, endog: Floats) -> AreaPrediction:
        resid, contamination = endog - self.exog @ fit.params, fit.state["contamination"]
        gain = self._gains(fit, resid)[1]
        variance = contamination.effects(resid, self.sampling_var)[1]
        # The back-transformation uses this variance, so no outlier may inflate it in other areas.
        return AreaPrediction(
            mean=self.area_exog @ fit.params + spread_out(gain * resid, self.in_sample, 0),
            variance=spread_out(variance, self.in_sample, contamination.usual_variance),
            shrinkage=spread_out(1 - gain, self.in_sample, 1),
        )

    def simulate_effects(self, fit: AreaFit, rng: np.random.Generator) -> Floats:
        return fit.state["contamination"].draw(len(self.areas), rng)[self.draw_order]

    def analytic_mspe(self, fit: AreaFit, endog: Floats, method: str) -> Floats:
        resid = endog - self.exog @ fit.params
        if method == "pseudo-linear":
            return self._pseudo_linear(fit, endog, resid)
        contamination = fit.state["contamination"]
        effects, variance = contamination.effects(resid, self.sampling_var)
        squares = variance + (self._gains(fit, resid)[1] * resid - effects) ** 2
        g2 = from_params(self.predict_areas(fit, endog), self.area_exog, fit.cov_params)
        return spread_out(squares, self.in_sample, contamination.variance) + g2

    def _pseudo_linear(self, fit: AreaFit, endog: Floats, resid: Floats) -> Floats:
        (gain, limited), weights = self._gains(fit, resid), fit.state["weights"]
        mspe = pseudo_linear_mspe(
            self.area_exog, self.in_sample, self.sampling_var, fit.sigma2_u, weights, gain
        )
        # A prediction that max_shift moved counts as a fixed multiple of its direct estimate.
        moved = limited > gain
        with np.errstate(divide="ignore"):
            excess = ((limited - 1) * resid)[moved] / endog[moved]
        mean_square = fit.sigma2_u + (endog - resid)[moved] ** 2
        mspe[np.flatnonzero(self.in_sample)[moved]] = (
            excess**2 * mean_square + (1 + excess) ** 2 * self.sampling_var[moved]
        )
        return mspe
