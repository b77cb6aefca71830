"""The nested error model."""

import copy
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.base.model import source_notes
from saemodels.census.sources import read_source
from saemodels.intake.formulas.names import caller_namespace
from saemodels.intake.kinds import Frame, Namespace, PerRow
from saemodels.intake.rows import RowRules
from saemodels.storage.records import saveable
from saemodels.tools.messages import BoundaryWarning, ConvergenceWarning, warn
from saemodels.transforms import BaseTransform, for_records, read_transform
from saemodels.unit.hooks import HOOKS
from saemodels.unit.inputs import checks, covariates
from saemodels.unit.inputs.beside import read_beside
from saemodels.unit.inputs.clusters import read_clusters
from saemodels.unit.inputs.population import CensusOption
from saemodels.unit.inputs.variances import read_variance
from saemodels.unit.linear.errors import ErrorLaw, read_errors
from saemodels.unit.refits import Refittable
from saemodels.unit.results import NestedErrorResults

_TRANSFORMS = ("log", "log-shift", "box-cox", "dual", "logit", "ordered-quantile")


@saveable(
    "NestedErrorEBP",
    figures="clusters variance area_variances "
    "formula design endog_names exog_names notes nobs weighted areas area_name "
    "transform unit_id excludes_sample size population_means layout linear_columns "
    "unsaved_columns errors population_covariances saved_origin",
    records="endog exog area_codes weights survey beside",
    rows="dropped",
    census="population",
)
class NestedErrorEBP(Refittable):
    r"""The unit-level model of Battese, Harter and Fuller (1988), with empirical best prediction.

    .. math:: T(y_{ij}) = x_{ij}'\beta + u_i + e_{ij}, \quad
        u_i \sim N(0, \sigma_u^2), \quad e_{ij} \sim N(0, \sigma_e^2)

    Parameters
    ----------
    endog : str or array_like
        A formula, or the sampled units' responses.
    exog : DataFrame or array_like, optional
        The survey, one row for each unit; or the design matrix, with its constant.
    data : DataFrame, optional
        The survey, by keyword.
    area : str, Series or array_like
        Each unit's area; a list names several columns that make one label. The population has
        columns of the same names ("area" for an array).
    population : DataFrame, path or Dask DataFrame, optional
        The census, one row for each unit. A path is a file or a folder, read in pieces.
    population_means : DataFrame, optional
        Instead, the covariates' means by area. They give the untransformed mean exactly, and
        other means over units, such as the headcount, approximately.
    population_covariances : DataFrame, optional
        With ``population_means``, the covariates' covariances within each area, as
        ``census.groupby("area")[variables].cov()`` gives them. They improve that approximation.
    size : str or Series, optional
        With ``population_means``, their column of the areas' numbers of units. The estimates
        are then of the finite population's means.
    transform : str or transform object, optional
        The scale on which the model holds: "log", "log-shift", "box-cox", "dual", "logit" or
        "ordered-quantile".
    clusters : str, Series or array_like, optional
        The survey's clusters, which get effects of their own within the areas. The census should
        have a column of that name. Labels may repeat from one area to the next.
    link_clusters : bool, default False
        The labels mean the same places in the survey and in the census.
    cluster_size : float, optional
        For a census that names no clusters, the number of its rows in a typical one.
    errors : {"normal", "empirical"} or ErrorLaw, default "normal"
        The law of the unit errors in predictions. "empirical" is that of the residuals.
    variance : str, optional
        A formula for the logarithm of the unit errors' variance, such as ``"~ zone + assets"``.
    area_variances : bool, default False
        Give each area its own variance of the unit errors, shrunk toward the common one.
    weights : str, Series or array_like, optional
        Survey weights, for the pseudo-EB of Guadarrama, Molina and Rao (2018).
    unit_id : str, optional
        A column of the survey and the census that links the sampled units, which then count
        with their observed values, as in Molina and Rao (2010).
    excludes_sample : bool, default False
        The census holds only the units outside the sample, which is added to it.
    missing : {"raise", "drop"}, default "raise"
        What to do with a survey row that lacks a value. In the census it is always an error.
    eval_env : int or mapping, default 0
        Where a formula finds names that are not columns: a number of frames above the caller,
        or a mapping.

    Attributes
    ----------
    endog, exog : ndarray
        The response on the user's scale, and the design matrix.
    areas : Index
        The sampled areas, sorted.
    area_codes : ndarray
        Each survey row's position in ``areas``.
    survey : DataFrame
        The rows in use.
    dropped : Index
        The rows that ``missing="drop"`` removed.

    Examples
    --------
    >>> import saemodels as sae
    >>> country = sae.datasets.make_country(households=5_000, areas=20, rng=1)
    >>> model = sae.NestedErrorEBP(
    ...     "income ~ age + schooling", country.survey, area="area",
    ...     population=country.census, transform="log",
    ... )
    >>> table = model.fit().get_prediction(poverty_line=300, rng=1).summary_frame()
    """

    methods: ClassVar[tuple[str, ...]] = ("reml", "ml")
    results_class: ClassVar[type[NestedErrorResults]] = NestedErrorResults
    data_attributes: ClassVar[tuple[str, ...]] = (
        "endog",
        "exog",
        "area_codes",
        "weights",
        "survey",
        "beside",
    )

    _hook_names = ("fit", *HOOKS)

    def __init__(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None = None,
        *,
        data: Frame | None = None,
        area: PerRow,
        population: CensusOption | None = None,
        population_means: Frame | None = None,
        population_covariances: pd.DataFrame | None = None,
        size: str | pd.Series | None = None,
        transform: str | BaseTransform | None = None,
        clusters: PerRow | None = None,
        link_clusters: bool = False,
        cluster_size: float | None = None,
        errors: str | ErrorLaw = "normal",
        variance: str | None = None,
        area_variances: bool = False,
        weights: PerRow | None = None,
        unit_id: str | None = None,
        excludes_sample: bool = False,
        missing: str = "raise",
        eval_env: Namespace = 0,
    ) -> None:
        options = {"area": area, "weights": weights, "clusters": clusters}
        options |= {name: name for name in self.survey_columns}
        options |= checks.variance_columns(variance, exog if data is None else data)
        rules = RowRules(options, tuple(options), missing)
        rows = self._read_rows(endog, exog, data, eval_env, rules)
        self.endog, self.exog, self.survey = rows.endog, rows.exog, rows.frame.copy()
        self.nobs, self.weighted = len(self.endog), weights is not None
        self.area_codes, self.areas = checks.read_areas(rows)
        self.area_name, self.weights = self.areas.name, checks.read_weights(rows)
        self.clusters = read_clusters(rows, self.area_codes, link_clusters, cluster_size)
        if variance is not None:
            self.variance = read_variance(variance, self.survey, caller_namespace(self, eval_env))
        self.area_variances = bool(area_variances)
        checks.check_varies(rows)
        self.transform = self._checked_transform(read_transform(transform, _TRANSFORMS))
        self.errors = read_errors(errors)
        self.unit_id, self.excludes_sample, self.size = unit_id, bool(excludes_sample), size
        if excludes_sample:
            plain = np.shape(self.observed) == self.endog.shape and self.unit_size is None
            self.beside = read_beside(rows, self.areas, plain)
        self.population = None if population is None else read_source(population, self.survey)
        self.population_means = population_means
        self.population_covariances = copy.copy(population_covariances)
        checks.check_population_options(self)
        checks.check_hooks(self)
        self.notes += [n for n in source_notes(population, population_means) if n not in self.notes]
        checks.read_population(self, announce=True)

    def _checked_transform(self, transform: BaseTransform) -> BaseTransform:
        what = f"The response {self.endog_names}"
        try:
            return for_records(transform, self.endog, what, self.survey.index)
        except ValueError as error:
            if self.endog.min() != 0 or "outside the domain" not in str(error):
                raise
            advice = "If zeros are common, as for earnings, use TwoPartEBP instead."
            raise ValueError(f"{error} {advice}") from None

    def fit(self, method: str | None = None) -> NestedErrorResults:
        """Estimate the variances, the coefficients and any parameter of the transform.

        Parameters
        ----------
        method : {"reml", "ml"}, default "reml"

        Returns
        -------
        NestedErrorResults
        """
        self._need_survey("A fit")
        method = self._method(method)
        fit = self.estimate(self.observed.copy(), method)
        checks.check_fit(self, fit)
        fit = self.review(fit)
        if np.ndim(fit.sigma2_u) == 0 and fit.sigma2_u == 0:
            so = ", so the estimates are the regression's alone" if self.clusters is None else ""
            warn(f"The variance of the area effects is estimated as 0{so}.", BoundaryWarning)
        if not fit.converged:
            warn("The fit did not converge. Check the data for outliers.", ConvergenceWarning)
        for note in fit.notes:
            warn(note)
        return self.results_class(self, fit, method)

    def compare_covariates(self) -> pd.DataFrame:
        """Check that the survey and the population agree in their covariates.

        Both means are over the areas that are in both, weighted by the areas' populations.

        Returns
        -------
        DataFrame
            For each column of the design and each level of a factor: the ``survey`` and
            ``population`` means, the survey's ``se``, their ``difference`` in standard deviations,
            its ``pvalue``, and a ``flag`` where these are above 0.1 and below 0.01.
        """
        self._need_survey("Comparing covariates")
        if self._layout is None:
            raise ValueError("There is nothing to compare with. Give the model a population=.")
        return covariates.compare_covariates(self)

    def _saved_state(self, remove_data: bool) -> dict[str, Any]:
        return super()._saved_state(remove_data) | checks.saved_tables(self, remove_data)

    def _restore(self, state: dict[str, Any]) -> None:
        self._layout = state.pop("layout")
        super()._restore(state)
