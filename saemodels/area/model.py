"""The Fay-Herriot model and its hooks."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from saemodels.area import intervals, mspe, scales
from saemodels.area.fit import AreaDraw, AreaFit, AreaPrediction
from saemodels.area.kernels.blup import blup, spread_out
from saemodels.area.kernels.gls import AreaRegression
from saemodels.area.kernels.variance import METHODS, VarianceEstimator
from saemodels.area.known import beyond_scale, known_notes, read_known, with_stand_ins
from saemodels.area.response import variance_scale_notes
from saemodels.area.results import FayHerriotResults
from saemodels.area.totals import warn_of_sums
from saemodels.base.model import RegressionModel
from saemodels.intake.columns import describe, per_row
from saemodels.intake.formulas.design import check_rank
from saemodels.intake.labels import label_order, unique_labels, warn_of_totals
from saemodels.intake.rows import RowRules, redesign
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import BoundaryWarning, ConvergenceWarning, warn
from saemodels.tools.options import check_positive, choose
from saemodels.transforms import Transform, read_transform


@saveable("FayHerriot")
class FayHerriot(RegressionModel):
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

    methods: ClassVar[tuple[str, ...]] = METHODS
    #: What `analytic_mspe` and `analytic_interval` offer. The first MSPE is the default.
    mspe_methods: ClassVar[tuple[str, ...]] = mspe.METHODS
    interval_methods: ClassVar[tuple[str, ...]] = intervals.METHODS
    #: The default MSPE where the first of `mspe_methods` does not hold.
    default_bootstrap: ClassVar[str] = "bootstrap"
    #: A method whose variance is never 0. Intervals from pivots use it after one that can be.
    pivot_method: ClassVar[str | None] = "amrl"
    results_class: ClassVar[type] = FayHerriotResults
    data_attributes: ClassVar[tuple[str, ...]] = ("endog", "direct", "direct_var", "area_data")
    #: The values of the enumerated areas, and NaN in the others. None if there are none.
    known_values: Floats | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        data: Any = None,
        sampling_var: Any = None,
        effective_n: Any = None,
        enumerated: Any = None,
        area: Any = None,
        transform: Any = None,
        missing: str = "raise",
        eval_env: int | Mapping[str, Any] = 0,
    ) -> None:
        options = {"area": area, "sampling_var": sampling_var, "effective_n": effective_n}
        options["enumerated"] = enumerated
        rules = RowRules(options, ("area",), missing, response_optional=True, named_by="area")
        rows = self._read_rows(endog, exog, data, eval_env, rules)
        self.area_data = rows.frame.copy()
        self.areas = _area_labels(rows.options.get("area"), rows.frame.index)
        warn_of_totals(self.areas, "The data")
        self.area_column = None if area is None else self.areas.name
        self.areas = self.areas.rename("area" if self.areas.name is None else self.areas.name)
        self.transform = read_transform(transform, scales.SHORTHANDS)
        if isinstance(self.transform, Transform):
            self.transform = self.transform.with_args(
                scales.transform_args(self.transform, rows.frame, self.areas)
            )
        self.bounds = self.transform.bounds if effective_n is None else (0.0, 1.0)
        self.direct, self.area_exog = rows.endog, rows.exog
        known = read_known(self.direct, rows.options, rows.frame, self.areas)
        outside = beyond_scale(self.direct, known, self.transform)
        modelled = np.where(outside, np.nan, self.direct)
        self.direct_var, scaled_var = scales.sampling_variances(
            modelled, known, rows.options, self.transform, self.areas, self.endog_names
        )
        if known.any():
            self.known_values = np.where(known, self.direct, np.nan)
        self.in_sample: Bools = ~np.isnan(modelled)
        self.notes += scales.lost_responses(self.in_sample | known, rows.options, self.areas)
        self.notes += known_notes(known, outside, self.areas) + variance_scale_notes(rows)
        self.notes += warn_of_sums(rows.frame, self.direct, self.areas)
        self.endog = self.transform.forward(modelled)[self.in_sample]
        self.exog = self.area_exog[self.in_sample]
        self.sampling_var = with_stand_ins(
            scaled_var[self.in_sample], known[self.in_sample], self.endog
        )
        self.fixed: dict[str, Any] = {}
        check_rank(self.exog, self.exog_names, "sampled areas")

    def fit(
        self, method: str | None = None, *, sigma2_u: float | None = None, params: Any = None
    ) -> Any:
        """Estimate the variance of the area effects and the coefficients.

        Parameters
        ----------
        method : str, default "reml"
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
        model = self._replace(fixed=fixed) if fixed else self
        fit = model._estimate(model._data(), self._method(method))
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

    def estimate_variance(self, endog: Floats, method: str) -> float:
        """Hook: the variance of the area effects, for the data and for each replicate.

        Parameters
        ----------
        endog : ndarray
            The sampled areas' direct estimates, on the model's scale.
        method : str

        Returns
        -------
        float
        """
        return float(self._estimator(method)(np.asarray(endog, dtype=float)[None])[0])

    def log_adjustment(self, sigma2_u: Floats) -> Floats:
        """Hook: the logarithm of the factor h(A) of the methods "amrl" and "ampl".

        Parameters
        ----------
        sigma2_u : ndarray
            Values of A, all above 0.

        Returns
        -------
        ndarray
            By default log A.
        """
        return np.log(sigma2_u)

    def estimate(self, endog: Floats, method: str) -> AreaFit:
        """Hook: all parameters, for the data and for each replicate.

        Parameters
        ----------
        endog : ndarray
        method : str

        Returns
        -------
        AreaFit
        """
        if "params" in self.fixed:
            return AreaFit(cov_params=np.zeros((len(self.exog_names),) * 2), **self.fixed)
        sigma2_u = self.fixed["sigma2_u"] if self.fixed else self.estimate_variance(endog, method)
        sigma2_u = check_positive("The result of estimate_variance", float(sigma2_u), or_zero=True)
        regression = self._regression
        fit = regression.solve(endog[None], np.array([sigma2_u]))
        return AreaFit(
            params=regression.params(fit)[0],
            cov_params=regression.cov_params(fit)[0],
            sigma2_u=sigma2_u,
        )

    def predict_areas(self, fit: AreaFit, endog: Floats) -> AreaPrediction:
        """Hook: predict all of `areas`, on the model's scale.

        Parameters
        ----------
        fit : AreaFit
        endog : ndarray
            All NaN when new areas are predicted after ``remove_data=True``.

        Returns
        -------
        AreaPrediction
        """
        return blup(
            self.area_exog @ fit.params, fit.sigma2_u, endog, self.sampling_var, self.in_sample
        )

    def simulate_effects(self, fit: AreaFit, rng: np.random.Generator) -> Floats:
        """Hook: draw an effect for each of `areas`.

        Parameters
        ----------
        fit : AreaFit
        rng : numpy.random.Generator

        Returns
        -------
        ndarray
        """
        return np.sqrt(fit.sigma2_u) * rng.standard_normal(len(self.areas))[self.draw_order]

    def simulate(self, fit: AreaFit, rng: np.random.Generator) -> AreaDraw:
        """Hook: draw true values and direct estimates, for one bootstrap replicate.

        Parameters
        ----------
        fit : AreaFit
        rng : numpy.random.Generator

        Returns
        -------
        AreaDraw
        """
        truth = self.area_exog @ fit.params + self.simulate_effects(fit, rng)
        errors = rng.standard_normal(len(self.exog))[self._sampled_order]
        return AreaDraw(
            truth=truth, endog=truth[self.in_sample] + np.sqrt(self.sampling_var) * errors
        )

    def loglike(self, fit: AreaFit, endog: Floats) -> float:
        """Hook: the ordinary log-likelihood at the estimates.

        Parameters
        ----------
        fit : AreaFit
        endog : ndarray

        Returns
        -------
        float
        """
        total, resid = fit.sigma2_u + self.sampling_var, endog - self.exog @ fit.params
        return float(-(np.log(2 * np.pi * total) + resid**2 / total).sum() / 2)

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

    def _read_fixed(self, sigma2_u: float | None, params: Any) -> dict[str, Any]:
        if sigma2_u is None:
            if params is not None:
                raise ValueError("params can be held fixed only together with sigma2_u. Pass both.")
            return {}
        fixed: dict[str, Any] = {"sigma2_u": check_positive("sigma2_u", sigma2_u, or_zero=True)}
        if params is not None:
            names = pd.DataFrame(index=self.exog_names)
            params = pd.Series(params) if isinstance(params, Mapping) else params
            fixed["params"] = per_row(params, names, "params", "the list of coefficients").to_numpy(
                float, copy=True
            )
            if not np.isfinite(fixed["params"]).all():
                raise ValueError(f"params needs a finite value for each of {self.exog_names}.")
        return fixed

    def _with_formula(self, formula: str) -> Self:
        """The same areas and options, with other terms on the right side."""
        self._data()
        design, area_exog = redesign(self.design, formula, self.area_data)
        check_rank(area_exog[self.in_sample], design.column_names, "sampled areas")
        copy = self._replace(formula=formula, design=design, exog_names=design.column_names)
        return copy._with_exog(area_exog)

    def _data(self) -> Floats:
        if self.endog is None:
            raise ValueError(
                "This needs the direct estimates, which were left out by remove_data=True."
            )
        return self.endog.copy()

    def _estimate(self, endog: Floats, method: str) -> AreaFit:
        return dataclasses.replace(self.estimate(endog, method), method=method)

    @property
    def known(self) -> Bools:
        """Which of `areas` were enumerated."""
        if self.known_values is None:
            return np.zeros(len(self.areas), dtype=bool)
        return ~np.isnan(self.known_values)

    def _keep_known(self, values: Floats, exact: Floats | float | None = None) -> Floats:
        """Values of all areas, with ``exact``, or else the known value, in the enumerated ones."""
        if self.known_values is None:
            return values
        return np.where(self.known, self.known_values if exact is None else exact, values)

    @cached_property
    def _regression(self) -> AreaRegression:
        return AreaRegression(self.exog, self.sampling_var, self.known[self.in_sample])

    def _estimator(self, method: str) -> VarianceEstimator:
        return VarianceEstimator(
            self._regression, choose("method", method, METHODS), self.log_adjustment
        )

    @cached_property
    def draw_order(self) -> Ints:
        """Index one draw for each area by this, and a seed gives one result in any row order."""
        by_label = np.argsort(label_order(self.areas))
        variances = spread_out(self.sampling_var, self.in_sample, np.inf).astype(np.float32)
        return np.argsort(np.lexsort((by_label, *self.area_exog.T.astype(np.float32), variances)))

    @cached_property
    def _sampled_order(self) -> Ints:
        return np.argsort(np.argsort(self.draw_order[self.in_sample]))

    def _unexplained_exog(self, fit: AreaFit, shrinkage: Floats) -> Floats:
        """The sampled areas' covariates, less what correlated effects of other areas take up."""
        return self.exog

    def _with_exog(self, area_exog: Floats) -> Self:
        return self._replace(area_exog=area_exog, exog=area_exog[self.in_sample])

    def _without(self, position: int) -> Self:
        """The same model, with one of the sampled areas unsampled."""
        in_sample = self.in_sample.copy()
        in_sample[np.flatnonzero(in_sample)[position]] = False
        rest = {
            name: np.delete(getattr(self, name), position, 0)
            for name in ("endog", "exog", "sampling_var")
        }
        return self._replace(in_sample=in_sample, **rest)


def _area_labels(area: pd.Series | None, index: pd.Index) -> pd.Index:
    if area is not None:
        return unique_labels(area, describe(area, "area"))
    if index.name is None and index.dtype.kind in "iu":
        # Row numbers that repeat, as after concatenation, are not labels.
        return index if index.is_unique else pd.RangeIndex(len(index))
    return unique_labels(index, "The index, which labels the areas when area= is not given,")
