"""The Fay-Herriot model: its fit, and its formulas for the uncertainty."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area import intervals, mspe
from saemodels.area.hooks import DEFINING_HOOKS, AreaModel, Fixed
from saemodels.area.kernels.records import AreaFit
from saemodels.area.results import FayHerriotResults
from saemodels.area.survey_route import model_from_survey
from saemodels.intake.columns import per_row
from saemodels.intake.formulas.names import caller_namespace
from saemodels.intake.kinds import Frame, Namespace, PerRow
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import BoundaryWarning, ConvergenceWarning, warn
from saemodels.tools.options import check_positive
from saemodels.transforms import BaseTransform

Coefficients: TypeAlias = ArrayLike | Mapping[str, float]


@saveable(
    "FayHerriot",
    figures="formula design endog_names exog_names notes areas area_column transform bounds "
    "area_exog in_sample exog sampling_var fixed known_values sampling_df sizes origin methods",
    records="endog direct direct_var area_data direct_estimates",
    rows="dropped",
)
class FayHerriot(AreaModel):
    r"""The area-level model of Fay and Herriot (1979).

    .. math:: y_i = \theta_i + e_i, \quad \theta_i = x_i'\beta + u_i, \quad
        u_i \sim N(0, A), \quad e_i \sim N(0, D_i)

    Parameters
    ----------
    endog : str or array_like
        A formula, or the direct estimates. An area without one is unsampled, and is predicted.
    exog : DataFrame or array_like, optional
        The formula's data, one row for each area; or the design matrix, with its constant.
    data : DataFrame, optional
        The formula's data, by keyword.
    sampling_var : str, Series or array_like
        The variances of the direct estimates, on their own scale. They are not transformed with
        a response such as ``np.log(y)``: use ``transform`` for that.
    effective_n : str, Series or array_like
        For rates, instead: the sample sizes over the design effects.
    sampling_df : str, Series or array_like, optional
        The degrees of freedom of variances that are themselves estimates. They are then moderated
        towards a variance function, on the model's scale, and the MSPE allows for their error. An
        area whose variance is 0 or missing, or has no degrees of freedom, gets the function's.
    variance : str, optional
        The terms of that log-linear function, such as ``"~ np.log(n)"``. The default is the
        logarithm of one more than ``sampling_df``, or a constant if that hardly varies.
    size, sample_size : str, Series or array_like, optional
        The number of units in each area's population, and in its sample. A small population then
        varies more around the regression, and its own sample counts for more. Give the sampling
        variances without a finite population correction, which the model makes.
    enumerated : str, Series or array_like, optional
        True for the areas whose every unit was observed. They inform the fit, and keep their
        values, with no error. By default these are the areas with an infinite ``effective_n``,
        and those with a variance of 0 that a column ``enumerated`` marks, as in
        `saemodels.survey.area_table`.
    area : str, list of str, Series or array_like, optional
        The areas' labels. Several columns give a MultiIndex. The default is the index.
    transform : {"log", "logit", "arcsine"} or Transform, optional
        The scale on which the model holds.
    missing : {"raise", "drop"}, default "raise"
        What to do with an area that lacks a covariate or its label.
    eval_env : int or mapping, default 0
        Where a formula finds names that are not columns: a number of frames above the caller,
        or a mapping.

    Attributes
    ----------
    endog, exog, sampling_var : ndarray
        Of the sampled areas, on the model's scale.
    areas, in_sample, area_exog, area_data
        The labels, the flags, the design matrix and the data of all areas. A label of several
        columns is a tuple here.
    known : ndarray of bool
        Which of `areas` were enumerated. Their `sampling_var` is negligible, but above 0.
    direct_estimates : AreaEstimates or None
        After `from_survey`, what `saemodels.survey.direct` gave.
    fixed : dict
        Within a hook, the parameters that `fit` was asked to hold.
    dropped : Index
        The rows that ``missing="drop"`` removed.

    Examples
    --------
    >>> import saemodels as sae
    >>> milk = sae.datasets.load_milk()
    >>> model = sae.FayHerriot("spending ~ C(region)", milk, sampling_var="variance", area="area")
    >>> table = model.fit("reml").get_prediction().summary_frame()
    """

    mspe_methods: ClassVar[tuple[str, ...]] = mspe.METHODS
    interval_methods: ClassVar[tuple[str, ...]] = intervals.METHODS
    results_class: ClassVar[type] = FayHerriotResults
    _hook_names = ("fit", *DEFINING_HOOKS, "loglike", "analytic_mspe", "analytic_interval")

    @classmethod
    def from_survey(
        cls,
        formula: str,
        survey: Frame,
        areas: Frame,
        *,
        area: PerRow,
        weights: PerRow | None = None,
        strata: PerRow | None = None,
        clusters: PerRow | None = None,
        transform: str | BaseTransform | None = "auto",
        variances: str = "auto",
        size: PerRow | None = None,
        eval_env: Namespace = 0,
        **options: Any,
    ) -> Self:
        """Build the model from a survey's records, its design and the covariates of the areas.

        It makes the direct estimates, steadies their variances, and allows for the size of each
        area's population. `fit` then defaults to a method whose variance is never 0. The summary
        says what was chosen. The model keeps figures by area, and none of the records.

        Parameters
        ----------
        formula : str
            The response is read from ``survey``, and the covariates from ``areas``. The mean of
            a 0/1 response, or of a comparison such as ``I(income < 300)``, is a rate.
        survey : DataFrame
            The whole survey, one row for each unit.
        areas : DataFrame
            One row for each area, sampled or not.
        area : str or list of str
            The survey's area labels. ``areas`` has them under the same name, or as its index.
        weights, strata, clusters : optional
            The design, as in `saemodels.survey.direct`.
        transform : {"auto", "log", "logit", "arcsine"}, Transform or None, default "auto"
            "auto" is the arcsine for rates and poverty indicators, the logarithm for what is
            positive and skewed, such as income, and otherwise none.
        variances : {"auto", "moderated", "pooled", "direct"}, default "auto"
            "pooled" is one variance between units, on the model's scale, over each area's
            effective sample size. "direct" is each area's own, and "moderated" lies between them.
            "auto" pools for rates, and moderates otherwise.
        size : str, Series, array_like or False, optional
            The number of units in each area's population, such as a column of ``areas``. By
            default it is estimated from the weights. False takes all populations as infinite.
        eval_env : int or mapping, default 0
            Where the formula finds names that are not columns.
        **options
            The other keywords of `saemodels.survey.direct`, such as ``fpc``, ``replicates``,
            ``where``, ``poverty_line``, ``indicators`` (one), ``deff`` (here "pooled" by default)
            and ``lonely`` (here "center"); and those of a variant, such as ``neighbors``.
            ``missing="drop"`` applies to both the records and the areas.

        Returns
        -------
        model

        Examples
        --------
        >>> import saemodels as sae
        >>> country = sae.datasets.make_country(households=20_000, areas=30, rng=1)
        >>> model = sae.FayHerriot.from_survey(
        ...     "income ~ schooling", country.survey, country.areas,
        ...     area="area", weights="weight", strata="stratum", clusters="cluster",
        ... )
        >>> table = model.fit().get_prediction().summary_frame()
        """
        depth = eval_env + 1 if isinstance(eval_env, int) and eval_env >= 0 else eval_env
        options |= {"area": area, "weights": weights, "strata": strata, "clusters": clusters}
        return model_from_survey(
            cls, formula, survey, areas, caller_namespace(None, depth), transform, variances, size,
            options,
        )  # fmt: skip

    def fit(
        self,
        method: str | None = None,
        *,
        sigma2_u: float | None = None,
        params: Coefficients | None = None,
    ) -> FayHerriotResults:
        """Estimate the variance of the area effects and the coefficients.

        Parameters
        ----------
        method : str, default "reml", or "amrl" after `from_survey`
            "reml" or "ml"; the moment estimators "fh" and "pr"; or the adjusted likelihoods
            "amrl", "ampl", "amrl_yl" and "ampl_yl", whose estimates are never 0.
        sigma2_u : float, optional
            Hold the variance at this value, on the model's scale.
        params : array_like or Series, optional
            Hold the coefficients too.

        Returns
        -------
        FayHerriotResults
        """
        fixed = self._read_fixed(sigma2_u, params)
        fit = self._holding(fixed)._estimate(self._data(), self._method(method))
        if any(not np.array_equal(getattr(fit, name), value) for name, value in fixed.items()):
            raise ValueError(f"{type(self).__name__} cannot hold its parameters fixed.")
        if fit.sigma2_u == 0 and not fixed:
            remedy = ' method="amrl_yl" keeps it above 0.' if "amrl_yl" in self.methods else ""
            warn(
                "The variance of the area effects is estimated as 0, so the estimates lean wholly "
                f"on the regression, and their MSPE may be too small.{remedy}",
                BoundaryWarning,
            )
        for note in fit.notes:
            warn(note)
        if not fit.converged:
            warn("The fit did not converge. Check the data for outliers.", ConvergenceWarning)
        return self.results_class(self, fit, fixed)

    def analytic_mspe(self, fit: AreaFit, endog: Floats, method: str) -> Floats:
        """Hook: one of `mspe_methods` for all of `areas`, on the model's scale.

        It is refused for a subclass that changes the model without overriding it too. The
        inherited "jackknife" goes through the other hooks, and holds for independent areas.

        Parameters
        ----------
        fit : AreaFit
        endog : ndarray
        method : str

        Returns
        -------
        ndarray
        """
        return mspe.analytic(self, fit, endog, method)

    def analytic_interval(
        self, fit: AreaFit, endog: Floats, method: str, alpha: float
    ) -> tuple[Floats, Floats]:
        """Hook: one of `interval_methods` for all of `areas`, on the model's scale.

        It is refused for a subclass that changes the model without overriding it too.

        Parameters
        ----------
        fit : AreaFit
        endog : ndarray
        method : str
        alpha : float

        Returns
        -------
        lower, upper : ndarray
            NaN in an area that has no such interval.
        """
        return intervals.analytic(self, fit, endog, method, alpha)

    def _read_fixed(self, sigma2_u: float | None, params: Coefficients | None) -> Fixed:
        if sigma2_u is None:
            if params is not None:
                raise ValueError("params can be held fixed only together with sigma2_u. Pass both.")
            return {}
        fixed: Fixed = {"sigma2_u": check_positive("sigma2_u", sigma2_u, or_zero=True)}
        if params is not None:
            names = pd.DataFrame(index=self.exog_names)
            params = pd.Series(params) if isinstance(params, Mapping) else params
            fixed["params"] = per_row(params, names, "params", "the list of coefficients").to_numpy(
                float, copy=True
            )
            if not np.isfinite(fixed["params"]).all():
                raise ValueError(f"params needs a finite value for each of {self.exog_names}.")
        return fixed
