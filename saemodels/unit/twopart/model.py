"""The two-part model."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from saemodels.intake.formulas.design import check_rank
from saemodels.intake.kinds import Frame
from saemodels.storage.records import own_attributes, saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.transforms import BaseTransform, Identity, for_records
from saemodels.unit.fit import UnitFit
from saemodels.unit.inputs.checks import check_fit
from saemodels.unit.linear.mixed import linear_engine
from saemodels.unit.logit.checks import check_options, review_fit
from saemodels.unit.logit.model import DEFAULT_NODES, LogitEBP
from saemodels.unit.model import NestedErrorEBP
from saemodels.unit.twopart.engine import PARTS, TwoPartEngine
from saemodels.unit.twopart.results import TwoPartResults, effects_correlation

Part = TypeVar("Part", bound=NestedErrorEBP)
_CORRELATED = 0.01


@saveable("TwoPartEBP", figures="nodes")
class TwoPartEBP(NestedErrorEBP):
    r"""Empirical best prediction for a response that is 0 for some units, such as earnings.

    .. math:: \text{logit}\, P(y_{ij} > 0) = x_{ij}'\theta + b_i, \qquad
        T(y_{ij}) = x_{ij}'\beta + u_i + e_{ij} \quad \text{where } y_{ij} > 0

    The two parts have the same covariates, and independent normal effects.

    Parameters
    ----------
    endog : str or array_like
        A formula, or the responses, which are 0 or positive.
    exog : DataFrame or array_like, optional
        The survey; or the design matrix, with its constant.
    transform : str or transform object, default "log"
        The scale of the positive amounts.
    nodes : int, default 11
        Quadrature nodes of the logit part.
    **options
        Those of `NestedErrorEBP`, but for ``population_means``. ``clusters`` and ``weights``
        apply to both parts; ``errors``, ``variance`` and ``area_variances`` to the amounts.

    Examples
    --------
    >>> import saemodels as sae
    >>> country = sae.datasets.make_country(households=5_000, areas=20, rng=1)
    >>> survey = country.survey.eval("earnings = income * (1 - no_insurance)")
    >>> model = sae.TwoPartEBP(
    ...     "earnings ~ age + schooling", survey, area="area", population=country.census
    ... )
    >>> table = model.fit().get_prediction(poverty_line=300, reps=50, rng=1).summary_frame()
    """

    results_class: ClassVar[type[TwoPartResults]] = TwoPartResults
    response_bounds = (0.0, np.inf)
    has_zeros = True

    def __init__(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None = None,
        *,
        transform: str | BaseTransform | None = "log",
        nodes: int = DEFAULT_NODES,
        **options: Any,
    ) -> None:
        self.nodes = check_options(type(self).__name__, {}, nodes)
        super().__init__(endog, exog, transform=transform, **options)
        self._amount_model()

    def _checked_transform(self, transform: BaseTransform) -> BaseTransform:
        what, labels, positive = (
            f"The response {self.endog_names}",
            self.survey.index,
            self.endog > 0,
        )
        if (negative := self.endog < 0).any():
            raise ValueError(
                f"{what} is negative at {few(labels[negative])}. Set those values to 0, or use "
                'NestedErrorEBP with transform="log-shift".'
            )
        if positive.all():
            raise ValueError(f"{what} is never 0, so it has only one part. Use NestedErrorEBP.")
        if not np.ptp(self.endog[positive]):
            raise ValueError(f"{what} has only one value besides 0. Use LogitEBP.")
        return for_records(transform, self.endog[positive], what, labels[positive])

    @property
    def param_names(self) -> list[str]:
        return [f"{part}:{name}" for part in PARTS for name in self.exog_names]

    @cached_property
    def _own_engine(self) -> TwoPartEngine:
        least = np.nan if self.endog is None else self.endog[self.endog > 0].min()
        parts = self.transform, self.errors, self.weighted, least, len(self.exog_names)
        engine_on = partial(linear_engine, parts, None if self.is_plain else self.area_variances)
        return TwoPartEngine(self._survey, engine_on, self.nodes)

    def _as(self, kind: type[Part], **attributes: object) -> Part:
        """A model of one part, on the same rows and without a census."""
        part = object.__new__(kind)
        vars(part).update(
            own_attributes(self), population=None, excludes_sample=False, **attributes
        )
        return part

    def _check_amounts(self, endog: Floats) -> None:
        rows, what = endog != 0, f"sampled units whose {self.endog_names} is not 0"
        check_rank(self.exog[rows], self.exog_names, what)
        if self.variance is not None:
            design = self.variance.design
            matrix = design.matrix(self.survey[rows], "the survey")
            check_rank(matrix, design.column_names, f"{what}, for the variance")

    def _amount_model(self) -> NestedErrorEBP:
        self._check_amounts(self.endog)
        whole = self._as(NestedErrorEBP)
        del vars(whole)["nodes"]
        try:
            return whole.with_rows(self.endog > 0)
        except ValueError as error:
            raise ValueError(
                f"Among the rows whose {self.endog_names} is not 0: {error}"
            ) from error

    def _positive_model(self) -> LogitEBP:
        response = {"endog": 1.0 * (self.endog > 0), "endog_names": f"{self.endog_names} > 0"}
        plain = {"transform": Identity(), "errors": None, "variance": None, "area_variances": False}
        return self._as(LogitEBP, **response, **plain)

    def estimate(self, endog: Floats, method: str) -> UnitFit:
        self._check_amounts(endog)
        return self._own_engine.estimate(endog[self._own_engine.survey.order], method)

    def review(self, fit: UnitFit) -> UnitFit:
        (amount, positive), logit = fit.extra["parts"], self._own_engine.logit
        check_fit(self._amount_model(), amount)
        values, name = 1.0 * (self.endog > 0)[logit.survey.order], f"{self.endog_names} > 0"
        notes = review_fit(logit, values, positive, name, self.exog_names)
        correlation, pvalue = effects_correlation(fit)
        if pvalue < _CORRELATED:
            notes.append(
                f"The predicted area effects of the two parts have a correlation of "
                f"{correlation:.2f} (p = {pvalue:.1g}). The model takes them as independent, so "
                "its own MSPE can be wrong. Add area-level covariates that explain both."
            )
        return replace(fit, notes=tuple(notes))

    if TYPE_CHECKING:

        def fit(self, method: str | None = None) -> TwoPartResults: ...
