"""The unit-level logit model with area effects."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from saemodels.indicators import Indicator
from saemodels.intake.columns import column, numeric
from saemodels.intake.kinds import Frame
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.unit.fit import UnitFit
from saemodels.unit.logit import checks
from saemodels.unit.logit.law import LogitEngine
from saemodels.unit.logit.results import LogitResults
from saemodels.unit.model import NestedErrorEBP

DEFAULT_NODES = 11
_MEAN = NestedErrorEBP.indicators["mean"]


@saveable("LogitEBP", figures="nodes unit_size survey_columns census_columns")
class LogitEBP(NestedErrorEBP):
    r"""A binomial model with normal area effects, and the empirical best predictor of area rates.

    .. math:: y_{ij} \mid u_i \sim \text{Binomial}(n_{ij}, p_{ij}), \quad
        \text{logit}(p_{ij}) = x_{ij}'\beta + u_i, \quad u_i \sim N(0, \sigma_u^2)

    The fit is by maximum likelihood, with adaptive Gauss-Hermite quadrature. ``clusters`` adds a
    second normal effect, for each cluster within an area.

    Parameters
    ----------
    endog : str or array_like
        A formula, or the responses: 0 or 1, or with ``trials`` the numbers of successes.
    exog : DataFrame or array_like, optional
        The survey; or the design matrix, with its constant.
    trials : str, optional
        A column of both the survey and the census: the number of units that a row stands for.
    nodes : int, default 11
        Quadrature nodes of the fit. 1 is the Laplace approximation.
    **options
        ``area`` (required), ``data``, ``population``, ``clusters``, ``link_clusters``,
        ``cluster_size``, ``weights``, ``unit_id``, ``excludes_sample``, ``missing`` and
        ``eval_env``, as in `NestedErrorEBP`. With ``weights`` the likelihood is a weighted one.

    Examples
    --------
    >>> import saemodels as sae
    >>> country = sae.datasets.make_country(households=5_000, areas=20, rng=1)
    >>> model = sae.LogitEBP(
    ...     "no_insurance ~ schooling + zone", country.survey, area="area",
    ...     population=country.census,
    ... )
    >>> table = model.fit().get_prediction(reps=50, rng=1).summary_frame()
    """

    methods: ClassVar[tuple[str, ...]] = ("ml",)
    results_class: ClassVar[type[LogitResults]] = LogitResults
    indicators: Mapping[str, Indicator] = {"mean": _MEAN}
    response_bounds = (0.0, 1.0)
    uses_draws = False

    def __init__(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None = None,
        *,
        trials: str | None = None,
        nodes: int = DEFAULT_NODES,
        **options: Any,
    ) -> None:
        self.nodes = checks.check_options(type(self).__name__, options, nodes)
        if trials is not None:
            if not isinstance(trials, str):
                raise TypeError("trials must name a column of both the survey and the census.")
            if options.get("unit_id") is not None:
                raise ValueError(
                    "unit_id links single units, and with trials a row is many. Take the sampled "
                    "units out of the census's counts, and pass excludes_sample=True."
                )
            self.unit_size = trials
            self.survey_columns = (*self.survey_columns, trials)
            self.census_columns = (*self.census_columns, trials)
        super().__init__(endog, exog, **options)
        what = f"The response {self.endog_names}"
        if trials is None:
            checks.check_binary(self.endog, what, "Recode it, or for counts pass trials=.")
        else:
            checks.check_whole(self.trials, f"Column {trials!r} of the survey", 1)
            checks.check_whole(self.endog, what, 0, self.trials)

    @cached_property
    def trials(self) -> Floats:
        """The number of units in each row of the survey."""
        if self.unit_size is None:
            return np.ones(self.nobs)
        return numeric(column(self.survey, self.unit_size, "the survey"), "trials")

    @cached_property
    def _own_engine(self) -> LogitEngine:
        return LogitEngine(self._survey, self.unit_size, self.nodes, self.weighted)

    @property
    def observed(self) -> Floats:
        """Each row's share of successes."""
        return self.endog / self.trials

    def check_census(self, columns: Mapping[str, Floats]) -> None:
        if (name := self.unit_size) is not None:
            checks.check_whole(columns[name], f"Column {name!r} of the census", 0)

    def estimate(self, endog: Floats, method: str) -> UnitFit:
        return self._own_engine.estimate(endog[self._own_engine.survey.order])

    def review(self, fit: UnitFit) -> UnitFit:
        engine, name = self._own_engine, self.endog_names
        values = (self.endog / self.trials)[engine.survey.order]
        notes = checks.review_fit(engine, values, fit, name, self.exog_names)
        return replace(fit, notes=tuple(notes))

    if TYPE_CHECKING:

        def fit(self, method: str | None = None) -> LogitResults: ...
