"""The data of a Fay-Herriot model, and the hooks that define it."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area.inputs import variances
from saemodels.area.inputs.known import beyond_scale, known_notes, read_known, with_stand_ins
from saemodels.area.inputs.moderated import absolute_smoothing_notes, moderated_variances, read_df
from saemodels.area.inputs.response import variance_scale_notes
from saemodels.area.inputs.sizes import AreaSizes, area_sizes, read_sample_sizes, read_sizes
from saemodels.area.inputs.totals import warn_of_sums
from saemodels.area.kernels.blup import blup, spread_out
from saemodels.area.kernels.finite import FiniteStage
from saemodels.area.kernels.gls import AreaRegression
from saemodels.area.kernels.records import AreaDraw, AreaFit, AreaPrediction
from saemodels.area.kernels.variance import METHODS, VarianceEstimator
from saemodels.area.survey_origin import SurveyOrigin
from saemodels.base.model import RegressionModel, read_keep, replaced
from saemodels.intake.columns import describe
from saemodels.intake.formulas.design import Design, check_rank
from saemodels.intake.formulas.names import caller_namespace
from saemodels.intake.kinds import Frame, Namespace, PerRow
from saemodels.intake.labels import label_order, unique_labels, warn_of_totals
from saemodels.intake.rows import RowRules
from saemodels.prediction.estimates import AreaEstimates
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.options import check_positive, choose
from saemodels.transforms import BaseTransform, Transform, read_transform

#: The hooks that define the model and its predictor.
DEFINING_HOOKS = ("estimate_variance", "estimate", "predict_areas", "simulate_effects", "simulate")
#: ``sigma2_u``, and perhaps ``params``, at the values where they are held.
Fixed: TypeAlias = dict[str, Any]


class AreaAbilities:
    """Which of the plain model's short cuts hold for a model with these changed hooks."""

    def __init__(self, changed: tuple[str, ...]) -> None:
        #: What rules out refits in blocks, and the parts of Prasad and Rao's MSPE.
        self.departures = [hook for hook in DEFINING_HOOKS if hook in changed]
        self.plain_predictor = "predict_areas" not in changed
        self.plain_pivot = self.plain_predictor and "estimate" not in changed
        self.plain_likelihood = "estimate" not in changed and "loglike" not in changed
        self.normal_errors = "simulate" not in changed
        self.plain_mspe = "analytic_mspe" not in changed


class AreaModel(RegressionModel):
    """All of `FayHerriot` that its MSPE, intervals, bootstrap and results are built on."""

    methods: ClassVar[tuple[str, ...]] = METHODS
    #: What `analytic_mspe` and `analytic_interval` offer. The first MSPE is the default.
    mspe_methods: ClassVar[tuple[str, ...]]
    interval_methods: ClassVar[tuple[str, ...]]
    #: The default MSPE where the first of `mspe_methods` does not hold.
    default_bootstrap: ClassVar[str] = "bootstrap"
    #: A method whose variance is never 0. Intervals from pivots use it after one that can be.
    pivot_method: ClassVar[str | None] = "amrl"
    data_attributes: ClassVar[tuple[str, ...]] = ("endog", "direct", "direct_var", "area_data")
    #: The values of the enumerated areas, and NaN in the others. None if there are none.
    known_values: Floats | None = None
    #: The degrees of freedom of `sampling_var`. None if the variances are taken as known.
    sampling_df: Floats | None = None
    #: The areas' populations. None if they are taken as infinite.
    sizes: AreaSizes | None = None
    #: Of a model that `from_survey` made.
    origin: SurveyOrigin | None = None
    direct_estimates: AreaEstimates | None = None

    analytic_mspe: Callable[[AreaFit, Floats, str], Floats]
    analytic_interval: Callable[[AreaFit, Floats, str, float], tuple[Floats, Floats]]

    def __init__(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None = None,
        *,
        data: Frame | None = None,
        sampling_var: PerRow | None = None,
        effective_n: PerRow | None = None,
        sampling_df: PerRow | None = None,
        variance: str | None = None,
        size: PerRow | None = None,
        sample_size: PerRow | None = None,
        enumerated: PerRow | None = None,
        area: PerRow | None = None,
        transform: str | BaseTransform | None = None,
        missing: str = "raise",
        eval_env: Namespace = 0,
    ) -> None:
        options = {"area": area, "sampling_var": sampling_var, "effective_n": effective_n}
        options |= {"enumerated": enumerated, "sampling_df": sampling_df}
        options |= {"size": size, "sample_size": sample_size}
        rules = RowRules(options, ("area",), missing, response_optional=True, named_by="area")
        rows = self._read_rows(endog, exog, data, eval_env, rules)
        self.area_data = rows.frame.copy()
        self.areas = _area_labels(rows.options.get("area"), rows.frame.index)
        warn_of_totals(self.areas, "The data")
        self.area_column = None if area is None else self.areas.name
        self.areas = self.areas.rename("area" if self.areas.name is None else self.areas.name)
        self.transform = read_transform(transform, variances.SHORTHANDS)
        if isinstance(self.transform, Transform):
            self.transform = self.transform.with_args(
                variances.transform_args(self.transform, rows.frame, self.areas)
            )
        self.bounds = self.transform.bounds if effective_n is None else (0.0, 1.0)
        self.direct, self.area_exog = rows.endog, rows.exog
        known = read_known(self.direct, rows.options, rows.frame, self.areas)
        outside = beyond_scale(self.direct, known, self.transform)
        modelled = np.where(outside, np.nan, self.direct)
        self.direct_var, scaled_var = variances.sampling_variances(
            modelled, known, rows.options, self.transform, self.areas, self.endog_names
        )
        if known.any():
            self.known_values = np.where(known, self.direct, np.nan)
        self.in_sample: Bools = ~np.isnan(modelled)
        self.notes += variances.lost_responses(self.in_sample | known, rows.options, self.areas)
        self.notes += known_notes(known, outside, self.areas) + variance_scale_notes(rows)
        self.notes += warn_of_sums(rows.frame, self.direct, self.areas)
        sampled, df = self.in_sample & ~known, np.full(len(known), np.inf)
        if sampling_df is not None:
            own = read_df(rows.options["sampling_df"], scaled_var > 0, self.areas)[sampled]
            scaled_var[sampled], df[sampled], note = moderated_variances(
                scaled_var[sampled], own, variance, rows.frame[sampled], self.areas[sampled],
                caller_namespace(self, eval_env),
            )  # fmt: skip
            self.sampling_df = df[self.in_sample]
            self.notes.append(note)
        elif variance is not None:
            raise ValueError("variance= is the function behind sampling_df=. Pass that too.")
        elif sampling_var is not None:
            self.notes += absolute_smoothing_notes(
                rows.options["sampling_var"], rows.frame, self.transform, modelled, scaled_var,
                self.area_exog,
            )  # fmt: skip
        self.endog = self.transform.forward(modelled)[self.in_sample]
        self.exog = self.area_exog[self.in_sample]
        self.sampling_var = with_stand_ins(
            scaled_var[self.in_sample], known[self.in_sample], self.endog
        )
        if size is not None or sample_size is not None:
            n = read_sample_sizes(rows.options, sampled, self.areas)
            sizes = read_sizes(rows.options["size"], self.areas, n)
            self.sizes = area_sizes(sizes, n, self.sampling_var, self.in_sample, known, column=size)
        self.fixed: Fixed = {}
        check_rank(self.exog, self.exog_names, "sampled areas")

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

    def unexplained_exog(self, fit: AreaFit, shrinkage: Floats) -> Floats:
        """Hook, for leverages: `exog`, less what the correlated effects of other areas take up.

        Parameters
        ----------
        fit : AreaFit
        shrinkage : ndarray
            Of the sampled areas.

        Returns
        -------
        ndarray
        """
        return self.exog

    def with_rows(self, keep: ArrayLike) -> Self:
        kept, regression = read_keep(keep, len(self._data())), self._regression
        # Areas whose leverages sum to less than 1 cannot take a coefficient with them.
        if regression.ols_leverage[~kept].sum() > 1 - 1e-10 or kept.sum() <= regression.width:
            check_rank(self.exog[kept], self.exog_names, "sampled areas")
        left_out = spread_out(1.0 - kept, self.in_sample) == 1
        others = {name: getattr(self, name)[kept] for name in ("endog", "exog", "sampling_var")}
        if self.sampling_df is not None:
            others["sampling_df"] = self.sampling_df[kept]
        for name in ("direct", "direct_var", "known_values"):
            if (values := getattr(self, name)) is not None:
                others[name] = np.where(left_out, np.nan, values)
        return self._replace(in_sample=self.in_sample & ~left_out, **others)

    def for_comparison(self) -> tuple[Self, list[str]]:
        # A candidate that passed through the known areas would have a likelihood without bound.
        known = self.known[self.in_sample]
        if not known.any() or known.all():
            return self, []
        inexact = np.where(known, self.sampling_var[~known].min(), self.sampling_var)
        return self._replace(sampling_var=inexact, known_values=None), [
            "In the scores, an enumerated area counts as much as the most precise sampled one. The "
            "chosen fit takes it as exact."
        ]

    def _rows(self) -> tuple[pd.DataFrame, Floats, Bools]:
        self._data()
        return self.area_data, self.area_exog, self.in_sample

    def _with_design(self, design: Design, exog: Floats, formula: str | None) -> Self:
        check_rank(exog[self.in_sample], design.column_names, "sampled areas")
        copy = self._replace(formula=formula, design=design, exog_names=design.column_names)
        return with_exog(copy, exog)

    def _holding(self, fixed: Fixed) -> Self:
        return self._replace(fixed=fixed) if fixed else self

    @property
    def _abilities(self) -> AreaAbilities:
        # Never cached, since a hook may be set on the instance at any time.
        return AreaAbilities(self.changed_hooks)

    def _outdating(self, formulas: str) -> list[str]:
        """The defining hooks that were overridden after the class that last defined a hook."""
        owner = next(cls for cls in type(self).__mro__ if formulas in vars(cls))
        return self._overrides(owner, *DEFINING_HOOKS)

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
    def _finite(self) -> FiniteStage | None:
        if self.sizes is None:
            return None
        return FiniteStage.of(self.sizes.variance, self.sampling_var, self.in_sample)

    def for_populations(self, prediction: AreaPrediction, endog: Floats) -> AreaPrediction:
        """The prediction of the areas' finite populations, from that of the hooks.

        Parameters
        ----------
        prediction : AreaPrediction
        endog : ndarray

        Returns
        -------
        AreaPrediction
            Unchanged if the areas have no sizes.
        """
        return prediction if self._finite is None else self._finite.prediction(prediction, endog)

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


AnyAreaModel = TypeVar("AnyAreaModel", bound=AreaModel)


def with_exog(model: AnyAreaModel, area_exog: Floats | None) -> AnyAreaModel:
    """The model with other values of its covariates, such as those of an `AreaDraw`."""
    if area_exog is None:
        return model
    return replaced(model, area_exog=area_exog, exog=area_exog[model.in_sample])


def _area_labels(area: pd.Series | None, index: pd.Index) -> pd.Index:
    if area is not None:
        return unique_labels(area, describe(area, "area"))
    if index.name is None and index.dtype.kind in "iu":
        # Row numbers that repeat, as after concatenation, are not labels.
        return index if index.is_unique else pd.RangeIndex(len(index))
    return unique_labels(index, "The index, which labels the areas when area= is not given,")
