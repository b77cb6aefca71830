"""Fits of the two-part model, from those of its logit and linear parts."""

import copy
import dataclasses

import numpy as np
import pandas as pd
from scipy import linalg

from saemodels.tools.arrays import Floats
from saemodels.tools.lazy import lazy
from saemodels.unit.engine import Abilities, Engine, OrderedSurvey
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.effects import Drawn
from saemodels.unit.kernels.linear_law import LinearLaw
from saemodels.unit.logit.law import LogitEngine
from saemodels.unit.twopart.amounts import Amounts, EngineOn, completing, on_common_slices
from saemodels.unit.twopart.law import TwoPartLaw, joined_effects

PARTS = ("amount", "positive")
_BY_UNIT = "the chance of a zero depends on each unit's covariates"


def _judged(fit: UnitFit) -> UnitFit:
    amount = fit.extra["parts"][0]
    floors = amount.extra
    return dataclasses.replace(amount, sigma2_u=floors["judged_u"], sigma2_v=floors["judged_v"])


class TwoPartEngine(Engine):
    """A fit's ``extra["parts"]`` has the fits of the amounts and of being positive."""

    abilities = Abilities(
        {
            "population_means": _BY_UNIT,
            "sums": _BY_UNIT,
            "prasad-rao": "it is for the linear model",
            "residual": "its zeros have no residuals to resample",
            "ell": "the chance of a zero rests on each area's own sample",
        }
    )

    def __init__(self, survey: OrderedSurvey | None, engine_on: EngineOn, nodes: int) -> None:
        super().__init__(survey)
        self.engine_on, self.linear, narrow = engine_on, engine_on(None), copy.copy(survey)
        self.width = self.linear.width
        if narrow is not None:
            narrow.units = dataclasses.replace(
                narrow.units, exog=narrow.units.exog[:, : self.width]
            )
        self.logit = LogitEngine(narrow, None, nodes, self.linear.weighted)

    def estimate(self, values: Floats, method: str) -> UnitFit:
        amount = Amounts(self.engine_on, self.survey.units, values).estimate(method)
        parts = [amount, self.logit.estimate(1.0 * (values != 0))]
        return UnitFit(
            params=np.concatenate([part.params for part in parts]),
            cov_params=linalg.block_diag(*(part.cov_params for part in parts)),
            sigma2_u=pd.Series([part.sigma2_u for part in parts], PARTS, name="sigma2_u"),
            sigma2_v=pd.Series([part.sigma2_v for part in parts], PARTS, name="sigma2_v"),
            sigma2_e=amount.sigma2_e,
            effects=np.column_stack([part.effects for part in parts]),
            effect_var=np.column_stack([part.effect_var for part in parts]),
            llf=sum(part.llf for part in parts),
            converged=all(part.converged for part in parts),
            transform=amount.transform,
            components=amount.components,
            extra={"parts": parts},
        )

    def law(self, fits: list[UnitFit]) -> TwoPartLaw:
        amounts, positive = ([fit.extra["parts"][at] for fit in fits] for at in (0, 1))
        if len(fits) > 1:
            amounts = [
                dataclasses.replace(x, errors=x.errors and on_common_slices(x.errors))
                for x in amounts
            ]
        return TwoPartLaw(self.linear.law(amounts), self.logit.logit_law(positive), self.width)

    def truth(self, fit: UnitFit, errors: Floats | None) -> TwoPartLaw:
        return dataclasses.replace(self.law([fit]), amount=self.linear.truth(_judged(fit), None))

    def draw_effects(
        self, fit: UnitFit, shape: tuple[int, int], rng: np.random.Generator, pool: Floats | None
    ) -> Drawn:
        amount = self.linear.draw_effects(_judged(fit), shape, rng, None)
        return joined_effects(
            amount, self.logit.draw_effects(fit.extra["parts"][1], shape, rng, None)
        )

    @lazy
    def _bases(self) -> list[Floats]:
        exog, further = np.hsplit(self.survey.units.exog, [self.width])
        designs = exog, np.column_stack([np.ones(len(exog)), further])
        return [np.linalg.qr(design)[0] for design in designs]

    def _refitted(self, values: Floats, real: UnitFit, method: str) -> LinearLaw:
        units, values = self.survey.units, values.copy()
        for basis in self._bases:
            # A level that is left with zeros alone keeps the real fit's coefficient.
            if len(rows := completing(basis, values != 0)):
                values[rows] = real.transform.inverse(units.exog[rows, : self.width] @ real.params)
        return Amounts(self.engine_on, units, values).refit(real, method)

    def refit(self, values: Floats, fit: UnitFit, method: str) -> TwoPartLaw:
        amount, positive = fit.extra["parts"]
        # Each survey has its amounts in other rows, so they share no design.
        laws = [self._refitted(survey, amount, method) for survey in values]
        chances = self.logit.refitted(1.0 * (values != 0), positive)
        return TwoPartLaw(LinearLaw.join(laws, [1] * len(laws)), chances, self.width)
