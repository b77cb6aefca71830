"""Area estimates from the chosen model, with an MSPE and intervals that allow for the choice."""

import dataclasses

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area import FayHerriot, FayHerriotResults
from saemodels.area.predictor import AreaPredictor
from saemodels.base.model import replaced
from saemodels.intake.kinds import Frame
from saemodels.prediction.predictor import Grouping
from saemodels.tools.arrays import Floats
from saemodels.tools.workers import Run

METHOD = "post-selection"
ALLOWED_FOR = "The MSPE and the intervals allow for the choice of the model."


class SelectionPredictor(AreaPredictor):
    """The full model's MSPE, plus the squared distance between the two models' predictions.

    The full model's error does not depend on the choice. Its variance is by "amrl", since an
    estimate of 0 would leave the area effects out of the interval.
    """

    def __init__(
        self,
        best: FayHerriotResults,
        full: FayHerriot,
        exog: Frame | ArrayLike | None,
        backtransform: str,
    ) -> None:
        endog, width = full.endog, len(full.exog_names)
        if len(endog) < width + 3:
            raise ValueError(
                f"The MSPE after selection needs {width + 3} sampled areas for the full model's "
                f"{width} coefficients, and there are {len(endog)}. Start from fewer covariates."
            )
        # Named REML, its MSPE is g1 + g2 + 2 g3, and nothing is taken off for amrl's upward bias.
        fit = dataclasses.replace(full.estimate(endog.copy(), "amrl"), method="reml")
        self.full = AreaPredictor(
            full, fit, full.predict_areas(fit, endog.copy()), exog, backtransform
        )
        if exog is not None and full.formula is None and not hasattr(exog, "keys"):
            exog = pd.DataFrame(np.array(exog, ndmin=2), columns=vars(full.design)["names"])
        chosen = replaced(best.model, fixed=best.fixed)
        super().__init__(chosen, best.fit, best.prediction, exog, backtransform)
        self.mspe_methods, self.interval_methods = (METHOD,), ()
        # A variance of 0 in the chosen model takes no part in this MSPE, and needs no caution.
        self.report.notes[:] = [ALLOWED_FOR]

    def why_not(self, method: str) -> str | None:
        return None

    def analytic_mspe(self, method: str, grouping: Grouping | None, run: Run) -> Floats:
        distance = (self.point(run).estimate - self.full.point(run).estimate)[0]
        if grouping is not None:
            distance = grouping.combine(distance)
        return self.full.analytic_mspe("prasad-rao", grouping, run) + distance**2

    def normal_interval(self, mspe_method: str, z: float, run: Run) -> tuple[Floats, Floats]:
        full, centre = self.full, self.pick(self.prediction.mean)
        mspe = full.pick(full.mspe_on_model_scale("prasad-rao", run))
        reach = z * np.sqrt(mspe + (centre - full.pick(full.prediction.mean)) ** 2)
        low, high = (self._on_picked(self._real_inverse, centre + sign * reach) for sign in (-1, 1))
        return np.minimum(low, high), np.maximum(low, high)
