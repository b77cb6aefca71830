"""A fitted nested error model."""

import copy
import functools
from typing import Any

import numpy as np
import pandas as pd

from saemodels.base.diagnostics import Diagnostics
from saemodels.base.results import RegressionResults
from saemodels.census.sources import read_source
from saemodels.indicators import Asked, Indicators, Line, read_indicators
from saemodels.intake.compound import expand_labels
from saemodels.prediction.predictor import Draws, Predictor
from saemodels.reporting.summary import Table, frame_table
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import warn
from saemodels.tools.options import check_repeats, choose
from saemodels.tools.workers import Run
from saemodels.transforms import BoxCox, OrderedQuantile, is_free
from saemodels.unit.aggregates import AggregatePredictor
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.means import Means, prasad_rao
from saemodels.unit.linear.diagnostics import fitted_values, standardized, unit_diagnostics
from saemodels.unit.misfit.predictor import MisfitPredictor
from saemodels.unit.predictor import KeptPredictor
from saemodels.unit.request import Query, estimands, no_census
from saemodels.unit.specification import UnitModel

_WITH_A_LINE = ("mean", "headcount", "poverty_gap")


def _named(name: str, values: float | pd.Series) -> dict[str, float]:
    return dict(values.add_prefix(f"{name} ")) if isinstance(values, pd.Series) else {name: values}


@saveable(
    "NestedErrorResults",
    figures="model method sigma2_u converged fit nobs k_params llf llf_restricted sigma2_e "
    "transform kept",
)
class NestedErrorResults(RegressionResults):
    """What `NestedErrorEBP.fit` returns.

    `get_prediction`, `predict`, `mspe` and `intervals` take these options of the model's own.

    ``indicators`` : str, Indicator, function, or a list or mapping of them
        "mean", "headcount", "poverty_gap", "poverty_severity", "gini", "quintile_share",
        "median", "quantile_10" (at any level), "theil", "mean_log_deviation", "atkinson" or
        "p90_p10". The default is the mean, and with a poverty line also the headcount and the gap.
    ``poverty_line`` : float, str or ShareOfMedian
        A string names a column of the census and the survey.
    ``population_weights`` : str
        A column such as household size, by which the indicators count people.
    ``where`` : str or Series
        A subpopulation: a column of the census, or an expression such as ``"age < 18"``.
    ``draws`` : int, default 50
        Simulated censuses, for indicators that have no exact form.
    ``estimator`` : {"eb", "ell"}, default "eb"
        "ell" makes no use of an area's own sample.
    ``bootstrap`` : {"parametric", "residual"}, default "parametric"
        Draw normal effects and errors, or resample the standardised residuals.
    ``misfit`` : {"auto", "ignore", "widen", "correct"}, default "auto"
        What to do where the survey shows that the model is wrong about an indicator. "widen" adds
        that error to the MSPE and the intervals. "correct" also moves the estimates towards the
        survey, and is recommended. "auto" widens the default MSPE and interval, and leaves
        Prasad-Rao and any method that is asked for by name as the textbook has them.

    The MSPE methods are "prasad-rao" (for the untransformed mean), "bootstrap" and
    "bootstrap-corrected".

    Attributes
    ----------
    model : NestedErrorEBP
    fit : UnitFit
        The estimates, as the model's hooks take them.
    sigma2_u, sigma2_e : float
        The variances of the area effects and the unit errors.
    transform
        The transform, with its parameter estimated.
    llf, llf_restricted : float
        The ordinary and the restricted log-likelihood of the transformed response.
    """

    model: UnitModel
    _predictor_class: type[MisfitPredictor] = MisfitPredictor

    def __init__(self, model: UnitModel, fit: UnitFit, method: str) -> None:
        self.model, self.fit, self.method = model, fit, method
        self.sigma2_u = fit.sigma2_u.copy() if np.ndim(fit.sigma2_u) else float(fit.sigma2_u)
        self.sigma2_e = float(fit.sigma2_e)
        self.llf, self.llf_restricted = float(fit.llf), float(fit.llf_restricted)
        self.converged, self.nobs, self.transform = bool(fit.converged), model.nobs, fit.transform
        others = np.isfinite(self.sigma2_e), is_free(model.transform), len(self._extra_numbers)
        self.k_params = len(fit.params) + np.size(fit.sigma2_u) + sum(map(int, others))
        self.k_params += np.size(fit.sigma2_u) * (model.clusters is not None) + model.area_variances
        self.k_params += 0 if model.variance is None else len(model.variance.column_names)
        self.kept: dict[str, Any] = {}

    def __getattr__(self, name: str) -> Any:
        if "fit" in vars(self) and name in self.fit.extra:
            return self.fit.extra[name]
        return object.__getattribute__(self, name)

    @property
    def _extra_numbers(self) -> dict[str, float]:
        return {name: v for name, v in self.fit.extra.items() if isinstance(v, float)}

    def _coefficients(self) -> tuple[Floats, Floats]:
        return self.fit.params, self.fit.cov_params

    def _indicators(self, indicators: Asked | None, poverty_line: Line | None) -> Indicators:
        known = self.model.indicators
        if indicators is None:
            with_line = poverty_line is not None and known.keys() >= set(_WITH_A_LINE)
            indicators = _WITH_A_LINE if with_line else self.model.default_indicators
        return read_indicators(indicators, poverty_line, known)

    def _predictor(
        self,
        exog: Any,
        *,
        indicators: Asked | None = None,
        poverty_line: Line | pd.Series | None = None,
        population_weights: str | pd.Series | None = None,
        where: str | pd.Series | None = None,
        draws: int = 50,
        estimator: str = "eb",
        bootstrap: str = "parametric",
        misfit: str = "auto",
    ) -> Predictor:
        model = self.model
        estimator = choose("estimator", estimator, ("eb", "ell"))
        bootstrap = choose("bootstrap", bootstrap, ("parametric", "residual"))
        misfit = choose("misfit", misfit, ("auto", "ignore", "widen", "correct"))
        for name, option in (("estimator", estimator), ("bootstrap", bootstrap)):
            if reason := model._engine.abilities.refusals.get(option):
                raise ValueError(f'{name}="{option}" would pass over what this model is: {reason}.')
        means = exog if model.population_means is not None else None
        source = (
            model.population
            if exog is None or means is not None
            else read_source(exog, model.survey)
        )
        if source is not None and np.iterable(poverty_line):
            source, poverty_line = source.with_column("poverty_line", poverty_line)
        if source is None and not (population_weights is None and where is None):
            raise ValueError(no_census(model))
        if source is not None and population_weights is not None:
            source, population_weights = source.with_column(
                "population_weights", population_weights
            )
        if source is not None and where is not None:
            source, where = source.with_column("where", where)
        draws = check_repeats("draws", draws, least=4)
        request = Query(
            self._indicators(indicators, poverty_line),
            source,
            means,
            exog is None,
            population_weights,
            draws + draws % 2,
            estimator,
            bootstrap,
            where,
            misfit,
        )
        kind = self._predictor_class if model.population_means is None else AggregatePredictor
        predictor = kind(model, self.fit, self.method, request)
        if request.indicators.members == self._indicators(None, None).members:
            predictor.remember = functools.partial(setattr, self, "_last_default")
        no_rows = source is None and model.population_means is None
        needs_data = model.endog is None or (no_rows and not predictor.linear)
        usual = exog is None and estimator == "eb" and misfit != "correct"
        if needs_data and usual and (kept := self._kept(request)):
            return kept
        return predictor

    def _kept(self, request: Query) -> KeptPredictor | None:
        """The saved default estimates, if they are what is asked for."""
        layout, default = self.model._layout, self._indicators(None, None)
        names, members = request.indicators.names, request.indicators.members
        if "estimate" not in self.kept or layout is None or names != default.names:
            return None
        if list(map(type, members)) != list(map(type, default.members)):
            return None
        if any(hasattr(m, "function") and m not in default.members for m in members):
            return None
        draws = Draws(self.kept["estimate"], None, self.kept["direct"], self.kept["direct_se"])
        refusal, counts = "This needs the survey, which was left out by remove_data=True.", None
        if self.model.endog is not None:
            domain = layout.domain_of_areas(len(self.model.areas))[self.model.area_codes]
            counts = np.bincount(domain[domain >= 0], minlength=len(layout.labels))
            refusal = no_census(self.model)
        predictor = KeptPredictor(
            estimands(self.model, self.fit, layout, default), draws, counts, refusal
        )
        predictor.area_data = self.model.population_means
        return predictor

    def _default_point(self) -> Draws | None:
        """The default estimates, which outlast the census in a saved file."""
        layout = self.model._layout
        if layout is None or vars(self).get("_last_default"):
            return self._last_default
        try:
            predictor = self._predictor(None)
            point = predictor.point(Run(reps=2, seed=0, progress=False))
            if predictor.cells.areas.equals(layout.labels) and (
                not layout.counted or np.array_equal(predictor.sizes(None), layout.size)
            ):
                return point
            cause = "It has changed."
        except (OSError, ValueError) as error:
            cause = str(error)
        warn(
            f"The fit is saved without its estimates, since its census cannot be read again: "
            f"{cause} After loading, pass the census to predict."
        )
        return None

    @functools.cached_property
    def _last_default(self) -> Draws | None:
        """Set by a prediction of the default estimates."""
        return None

    def _saved_state(self, remove_data: bool) -> dict[str, Any]:
        kept = dict(self.kept)
        if not kept and (point := self._default_point()) is not None:
            kept = {name: getattr(point, name) for name in ("estimate", "direct", "direct_se")}
            kept["eblup"] = self.eblup.to_numpy() if self._is_linear_model else None
        if remove_data and kept:
            # In an area of one unit, the direct estimate is a survey record.
            kept |= {"direct": None, "direct_se": None}
        return super()._saved_state(remove_data) | {"kept": kept}

    @property
    def _is_linear_model(self) -> bool:
        return self.model._engine.has_errors(self.fit)

    def _by_area(self, sampled: Floats, unsampled: float, name: str) -> pd.Series:
        """The population's areas in its order, and then the survey's others."""
        if sampled.ndim == 2:
            named = zip(self.sigma2_u.index, sampled.T, strict=True)
            return pd.concat([self._by_area(x, unsampled, key) for key, x in named], axis=1)
        layout, areas = self.model._layout, self.model.areas
        if layout is None:
            return pd.Series(sampled, expand_labels(areas), name=name, copy=True)
        others = np.setdiff1d(np.arange(len(areas)), layout.area)
        numbers = np.minimum(np.append(layout.area, others), len(areas))
        labels = layout.labels.append(areas[others]) if len(others) else layout.labels
        return pd.Series(np.append(sampled, unsampled)[numbers], expand_labels(labels), name=name)

    @property
    def random_effects(self) -> pd.Series:
        """Each area's predicted effect, which is 0 if it is unsampled."""
        return self._by_area(self.fit.effects, 0, "random_effects")

    @property
    def sigma2_v(self) -> float | pd.Series:
        """The variance of the cluster effects, which is 0 in a model without them."""
        return copy.copy(self.fit.sigma2_v)

    @property
    def cluster_effects(self) -> pd.Series:
        """Each sampled cluster's predicted effect, by area and cluster."""
        self.model._need_survey("The clusters' effects")
        if (clusters := self.model.clusters) is None:
            raise ValueError("The model has no cluster effects. Give it clusters=.")
        index = pd.MultiIndex.from_arrays([self.model.areas[clusters.area], clusters.labels])
        return pd.Series(self._cluster_values(), expand_labels(index), name="cluster_effects")

    def _cluster_values(self) -> Floats:
        assert self.fit.components is not None
        return self.fit.components.cluster_effects[0].copy()

    @property
    def variance_params(self) -> pd.Series:
        """The coefficients of the logarithm of the unit errors' variance."""
        level, formula = np.log(self.sigma2_e), self.model.variance
        if formula is None or self.fit.components is None:
            return pd.Series({"Intercept": level}, name="variance_params")
        slopes = self.fit.components.variance_params[0]
        values = [level - slopes @ formula.centre, *slopes]
        return pd.Series(values, formula.design.column_names, name="variance_params")

    @property
    def area_variances(self) -> pd.Series:
        """Each area's variance of the unit errors, at the mean covariates."""
        found = self.fit.components
        scales = np.ones(len(self.model.areas)) if found is None else found.area_scales[0]
        return self.sigma2_e * self._by_area(scales, 1, "area_variances")

    @property
    def shrinkage(self) -> pd.Series:
        """Each area's weight on the regression, which is 1 if it is unsampled."""
        variance, prior = self.fit.effect_var, np.asarray(self.sigma2_u)
        shrinkage = np.divide(variance, prior, out=np.ones(variance.shape), where=prior > 0)
        return self._by_area(shrinkage, 1, "shrinkage")

    @property
    def eblup(self) -> pd.Series:
        """The EBLUP of each area's mean, on the model's scale."""
        model, layout, values = self.model, self.model._layout, self.kept.get("eblup")
        if layout is None:
            raise ValueError(
                "The EBLUP needs the areas' covariates. Give the model a population= or "
                "population_means=."
            )
        if values is None:
            means, observed = Means.of(layout, len(model.areas)), None
            if len(means.rows) and not self._is_linear_model:
                raise ValueError("This model's observations have no value on its scale.")
            if len(means.rows) and model._records is not None:
                known = model._records.with_beside(model.endog[None])
                observed = self.transform.forward(known[:, means.rows])
            effects = means.padded(self.fit.effects[None], 0.0)
            values = means.values(self.fit.params[None], effects, observed)[0]
        return pd.Series(values, expand_labels(layout.labels), name="eblup", copy=True)

    def _by_row(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self.model.survey.index, name=name)

    @property
    def fittedvalues(self) -> pd.Series:
        """The survey's regression values with their area effects, on the model's scale."""
        return self._by_row(fitted_values(self.model, self.fit), "fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The transformed response less `fittedvalues`."""
        fitted = self.fittedvalues.to_numpy()
        return self._by_row(self.transform.forward(self.model.endog) - fitted, "resid")

    @property
    def resid_standardized(self) -> pd.Series:
        """`resid` over its standard deviation."""
        return self._by_row(standardized(self.model, self.fit).resid, "resid_standardized")

    @property
    def effects_standardized(self) -> pd.Series:
        """The sampled areas' `random_effects` over their standard deviations."""
        return pd.Series(
            standardized(self.model, self.fit).effects,
            expand_labels(self.model.areas),
            name="effects_standardized",
        )

    def mspe_components(self) -> pd.DataFrame:
        """The parts of the Prasad-Rao MSPE of `eblup`, on the model's scale.

        Returns
        -------
        DataFrame
            By area: ``g1`` (the area effect and the unit errors), ``g2`` (the coefficients),
            ``g3`` (the variances), ``bias`` (what the bias of ML adds to g1), and ``mspe``,
            which is g1 + g2 + 2 g3 - bias.
        """
        model, labels = self.model, self.eblup.index
        if reason := model._engine.abilities.refusals.get("prasad-rao"):
            raise ValueError(f'These parts do not hold here: {reason}. Use mspe("bootstrap").')
        assert model._layout is not None
        model._need_survey("An MSPE")
        fit, means = model._linear.judged(self.fit), Means.of(model._layout, len(model.areas))
        regression, ml = model._linear.regression, self.method == "ml"
        parts = prasad_rao(means, regression, fit.sigma2_u, fit.sigma2_e, ml)
        return pd.DataFrame(parts, labels)

    def diagnostics(self) -> Diagnostics:
        """Checks of the model's assumptions, on the model's scale.

        Returns
        -------
        Diagnostics
        """
        self.model._need_survey("Diagnostics")
        known = self.model._layout is not None and self._is_linear_model
        return unit_diagnostics(self.model, self.fit, self.eblup.to_numpy() if known else None)

    def summary_facts(self) -> dict[str, Any]:
        model, layout = self.model, self.model._layout
        unsampled = np.nan if layout is None else int((layout.area >= len(model.areas)).sum())
        facts = {
            "Dep. Variable": model.endog_names,
            "Model": type(model).__name__,
            "Method": self.method.upper() + (", weighted" if model.weighted else ""),
            "Transform": self.transform.name,
            "Errors": model.errors and repr(model.errors),
            "No. Observations": self.nobs,
            "Sampled areas": len(model.areas),
            "Unsampled areas": unsampled,
            "Sampled clusters": model.clusters.count if model.clusters else None,
            "Converged": self.converged,
            **_named("sigma2_u", self.sigma2_u),
            **(_named("sigma2_v", self.sigma2_v) if model.clusters else {}),
            "sigma2_e": self.sigma2_e,
            **self._extra_numbers,
            "Log-Likelihood": self.llf,
            "Restricted log-lik.": self.llf_restricted,
            "AIC": self.aic,
            "BIC": self.bic,
        }
        return {name: value for name, value in facts.items() if not pd.isna(value)}

    def _summary_tables(self, alpha: float) -> list[Table]:
        tables = super()._summary_tables(alpha)
        if self.model.variance is None:
            return tables
        return [
            *tables,
            frame_table(self.variance_params.to_frame("coef"), "Log of the unit variance"),
        ]

    def _summary_notes(self) -> list[str]:
        notes, transform = [*super()._summary_notes(), *self.fit.notes], self.transform
        if self.model.area_variances and self.fit.components is not None:
            low, high = np.quantile(self.fit.components.area_scales, [0, 1])
            notes.append(
                f"The areas' unit variances run from {low:.2f} to {high:.2f} times sigma2_e."
            )
        if isinstance(transform, OrderedQuantile):
            notes.append(
                "The normal scores are estimated again in each bootstrap replicate. The likelihood "
                "is that of the scores, and cannot be compared with another transform's."
            )
        elif is_free(self.model.transform):
            notes.append(
                "The transform's parameter is estimated by scaled REML. The standard errors "
                "take it as known, and the bootstrap does not."
            )
        if isinstance(transform, BoxCox) and transform.parameter < 0:
            notes.append(
                "Under a negative power the mean is infinite, so predicted values are capped at "
                f"{transform.ceiling - transform.shift:.4g}."
            )
        return notes
