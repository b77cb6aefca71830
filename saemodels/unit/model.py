"""The nested error model and its hooks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from saemodels.base.model import RegressionModel, source_notes
from saemodels.census.layout import Layout, read_means
from saemodels.census.sources import read_source
from saemodels.indicators import SHORTHANDS, Indicator, Indicators
from saemodels.intake.formulas.design import ArrayDesign, Design
from saemodels.intake.rows import RowRules, redesign
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import BoundaryWarning, ConvergenceWarning, few, warn
from saemodels.tools.options import check_positive
from saemodels.transforms import for_records, is_free, read_transform
from saemodels.unit import checks as intake
from saemodels.unit import covariates
from saemodels.unit.batch import Batch
from saemodels.unit.beside import NOBODY, Beside, read_beside
from saemodels.unit.census import Census, Reading, complete_column, read_census
from saemodels.unit.fit import Fits, UnitFit, Units
from saemodels.unit.results import NestedErrorResults
from saemodels.unit.simulation import predicted
from saemodels.unit.survey import Survey


@saveable("NestedErrorEBP")
class NestedErrorEBP(RegressionModel):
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
        Instead, the covariates' means by area, which give the untransformed mean alone.
    size : str or Series, optional
        With ``population_means``, their column of the areas' numbers of units. The estimates
        are then of the finite population's means.
    transform : {"log", "log-shift", "box-cox", "dual", "logit"} or transform object, optional
        The scale on which the model holds.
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
    results_class: ClassVar[type] = NestedErrorResults
    data_attributes: ClassVar[tuple[str, ...]] = (
        "endog",
        "exog",
        "area_codes",
        "weights",
        "survey",
        "beside",
    )

    beside: Beside | None = None
    #: The survey's columns that a saved file left out.
    unsaved_columns: Sequence[Any] = ()

    linear_columns: list[covariates.Recipe]

    #: The indicators that have names, and those that are estimated by default.
    indicators: Mapping[str, Indicator] = SHORTHANDS
    default_indicators: Sequence[str] = ("mean",)
    #: The range of the response, where it is not the transform's.
    response_bounds: tuple[float, float] | None = None
    #: Further numeric columns that the hooks find in ``units.columns``.
    survey_columns: Sequence[str] = ()
    census_columns: Sequence[str] = ()
    #: One of both lists: how many units a row stands for. It multiplies the row's weight.
    unit_size: str | None = None
    #: Whether a `predict_area` of your own simulates, so that ``draws`` has a meaning.
    uses_draws = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        data: Any = None,
        area: Any,
        population: Any = None,
        population_means: Any = None,
        size: Any = None,
        transform: Any = None,
        weights: Any = None,
        unit_id: str | None = None,
        excludes_sample: bool = False,
        missing: str = "raise",
        eval_env: int | Mapping[str, Any] = 0,
    ) -> None:
        options = {"area": area, "weights": weights} | {name: name for name in self.survey_columns}
        rules = RowRules(options, tuple(options), missing)
        rows = self._read_rows(endog, exog, data, eval_env, rules)
        self.endog, self.exog, self.survey = rows.endog, rows.exog, rows.frame.copy()
        self.nobs, self.weighted = len(self.endog), weights is not None
        self.area_codes, self.areas = intake.read_areas(rows)
        self.area_name, self.weights = self.areas.name, intake.read_weights(rows)
        intake.check_varies(rows)
        self.transform = for_records(
            read_transform(transform, ("log", "log-shift", "box-cox", "dual", "logit")),
            self.endog,
            f"The response {self.endog_names}",
            self.survey.index,
        )
        self.unit_id, self.excludes_sample, self.size = unit_id, bool(excludes_sample), size
        if excludes_sample:
            plain = np.shape(self.observed) == self.endog.shape and self.unit_size is None
            self.beside = read_beside(rows, self.areas, plain)
        self.population = None if population is None else read_source(population, self.survey)
        self.population_means = population_means
        intake.check_population_options(self)
        intake.check_evaluate(self)
        self.notes += [n for n in source_notes(population, population_means) if n not in self.notes]
        intake.read_population(self, announce=True)

    @cached_property
    def _layout(self) -> Layout | None:
        """The population's sums by area."""
        if self.population_means is not None and self.endog is not None:
            return read_means(self, self.population_means, self.size, False)[0]
        if self.population is None:
            return None
        reading = Reading(columns=self.census_columns)
        return read_census(self, self.population, reading, keep=False).layout

    @cached_property
    def _census(self) -> Census | None:
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_census"}

    def fit(self, method: str | None = None) -> Any:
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
        intake.check_fit(self, fit)
        fit = self.review(fit)
        if np.ndim(fit.sigma2_u) == 0 and fit.sigma2_u == 0:
            warn(
                "The variance of the area effects is estimated as 0, so the estimates are the "
                "regression's alone.",
                BoundaryWarning,
            )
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

    @property
    def observed(self) -> Floats:
        """Hook: the real survey's values, as `estimate` takes and `simulate` returns them."""
        return self.endog

    def check_census(self, columns: Mapping[str, Floats]) -> None:
        """Hook: refuse values of the ``census_columns``, for each piece of a census that is read.

        Parameters
        ----------
        columns : mapping of str to ndarray
        """

    def estimate_variance(self, endog: Floats, method: str) -> tuple[float, float]:
        """Hook: the two variances, for the data and for each replicate.

        Parameters
        ----------
        endog : ndarray
            The survey's responses, on the model's scale.
        method : str

        Returns
        -------
        sigma2_u, sigma2_e : float
        """
        regression = self._survey.regression
        responses = regression.responses(endog[None, self._survey.order])
        sigma2_u, sigma2_e = regression.variances(responses, method == "reml")
        return float(sigma2_u[0]), float(sigma2_e[0])

    def estimate(self, endog: Floats, method: str) -> UnitFit:
        """Hook: all parameters and the area effects, for the data and for each replicate.

        Parameters
        ----------
        endog : ndarray
            The survey's responses, on the user's scale.
        method : str

        Returns
        -------
        UnitFit
        """
        survey, transform = self._survey, self.transform
        scaled, parameter = survey.scale(endog[None, survey.order])
        if is_free(transform):
            transform = transform.at(float(parameter[0]))  # type: ignore[attr-defined]
        sigma2_u, sigma2_e = map(float, self.estimate_variance(scaled[0, survey.places], method))
        check_positive("The sigma2_u of estimate_variance", sigma2_u, or_zero=True)
        check_positive("The sigma2_e of estimate_variance", sigma2_e)
        fits = survey.fits(scaled, parameter, np.array([[sigma2_u], [sigma2_e]]))
        regression, params = survey.regression, fits.params[0]
        llf, llf_restricted = regression.log_likelihoods(scaled[0], params, sigma2_u, sigma2_e)
        return UnitFit(
            params=params,
            cov_params=regression.covariance(sigma2_u, sigma2_e),
            sigma2_u=sigma2_u,
            sigma2_e=sigma2_e,
            effects=fits.effects[0],
            effect_var=fits.effect_var[0],
            llf=llf,
            llf_restricted=llf_restricted,
            transform=transform,
        )

    def review(self, fit: UnitFit) -> UnitFit:
        """Hook: judge the fit of the real data, and never a replicate's. Raise, or add ``notes``.

        Parameters
        ----------
        fit : UnitFit

        Returns
        -------
        UnitFit
        """
        return fit

    def simulate_effects(self, fit: UnitFit, count: int, rng: np.random.Generator) -> Floats:
        """Hook: draw the true effects of all areas, for one replicate.

        Parameters
        ----------
        fit : UnitFit
        count : int
            The number of areas, sampled and unsampled.
        rng : numpy.random.Generator

        Returns
        -------
        ndarray, shape (count, ...)
        """
        return np.sqrt(fit.sigma2_u) * rng.standard_normal(count)

    def simulate(
        self, fit: UnitFit, units: Units, effects: Floats, rng: np.random.Generator
    ) -> Floats:
        """Hook: draw the values of the survey's units or of one area's, for one replicate.

        Parameters
        ----------
        fit : UnitFit
        units : Units
        effects : ndarray, shape (units, ...)
            The true effect of each unit's area.
        rng : numpy.random.Generator

        Returns
        -------
        ndarray, shape (units, ...)
            On the user's scale.
        """
        errors = np.sqrt(fit.sigma2_e) * rng.standard_normal(len(units))
        return fit.transform.inverse(units.exog @ fit.params + effects + errors)

    def evaluate(self, values: Floats, units: Units, indicators: Indicators) -> Floats:
        """Hook: the indicators of one area or group, for true values and direct estimates.

        Parameters
        ----------
        values : ndarray, shape (units, ...)
        units : Units
        indicators
            Has the ``names`` asked for, and ``evaluate(values, weights, columns)``.

        Returns
        -------
        ndarray, shape (names,)
        """
        return indicators.evaluate(values, units.weights, units.columns)

    def influence(self, values: Floats, units: Units, indicators: Indicators) -> Floats:
        """Hook: the linearised values of your own `evaluate`, for direct standard errors.

        Parameters
        ----------
        values, units, indicators
            One area's or group's sample, as in `evaluate`.

        Returns
        -------
        ndarray, shape (units, names)
            To first order, the direct estimate errs by their weighted mean. NaN by default.
        """
        return np.full((len(units), len(indicators.names)), np.nan)

    def predict_area(
        self,
        fit: UnitFit,
        units: Units,
        indicators: Indicators,
        draws: int,
        rng: np.random.Generator,
    ) -> Floats:
        """Hook: predict the indicators of one area's units, for the data and for each replicate.

        Parameters
        ----------
        fit : UnitFit
        units : Units
            Census rows. Their area is unsampled if ``units.area[0] >= len(fit.effects)``.
        indicators
            As in `evaluate`.
        draws : int
            The number of simulated populations, if any are needed.
        rng : numpy.random.Generator

        Returns
        -------
        ndarray, shape (names,)
        """
        fits, count = Fits.stack([fit]).for_areas(units.area[:1]), len(units)
        own = Units(units.exog, np.zeros(count, dtype=int), units.weights, units.columns)
        batch = Batch(own, np.full(count, -1), units.exog @ fit.params, np.array([0, count]))
        return predicted(batch, fits, indicators, None, draws, lambda _: rng)[0][0, 0]

    def _changed(self, *hooks: str) -> list[str]:
        return self._overrides(NestedErrorEBP, *hooks)

    def _need_survey(self, what: str) -> None:
        if self.endog is None:
            raise ValueError(f"{what} needs the survey, which was left out by remove_data=True.")

    def _check_saved_columns(self, names: Sequence[Any]) -> None:
        if lost := [name for name in names if name in self.unsaved_columns]:
            raise ValueError(
                f"This needs the survey's {few(lost)}, which saving left out: a file keeps no text "
                "that could name a person. Fit the model again on the survey."
            )

    @property
    def _beside(self) -> Beside:
        return self.beside or NOBODY

    def _with_beside(self, values: Floats) -> Floats:
        """Blocks of surveys, followed by the known values of the rows outside the fit."""
        known = self._beside.values
        return np.hstack([values, np.tile(known, (len(values), 1))]) if len(known) else values

    @property
    def _known_exog(self) -> Floats:
        known = self._beside.known
        return np.vstack([self.exog, self._beside.exog[:known]]) if known else self.exog

    @cached_property
    def _units(self) -> Units:
        columns = {k: complete_column(self.survey, k, "the survey") for k in self.survey_columns}
        weights = self.weights if self.unit_size is None else self.weights * columns[self.unit_size]
        return Units(self.exog, self.area_codes, weights, columns)

    @cached_property
    def _survey(self) -> Survey:
        return Survey(self.endog, self._units, self.weighted, self.transform)

    @property
    def _for_workers(self) -> Self:
        """A copy that does not carry the census into every task."""
        copy = self._replace(population=None)
        if self.endog is not None:
            copy.survey = self.survey[list(self.survey_columns)]
            vars(copy).update(_survey=self._survey, _units=self._units)
        return copy

    def _with_formula(self, formula: str) -> Self:
        """The same survey, population and options, with other terms on the right side."""
        self._need_survey("Another formula")
        design, exog = redesign(self.design, formula, self.survey)
        return self._with_design(design, exog, formula)

    def _with_columns(self, positions: list[int]) -> Self:
        """The same for a model made from arrays, with some of its columns."""
        self._need_survey("Another design")
        names, exog = self.design.names, self.exog[:, positions]  # type: ignore[attr-defined]
        return self._with_design(ArrayDesign([names[i] for i in positions], exog), exog, None)

    def _with_design(self, design: Design, exog: Floats, formula: str | None) -> Self:
        names, notes = design.column_names, list(self.notes)
        copy = self._replace(
            formula=formula, design=design, exog=exog, exog_names=names, notes=notes
        )
        if (beside := self.beside) is not None and len(beside.frame):
            rows = np.tile(exog.mean(axis=0), (len(beside.frame), 1))
            rows[beside.known :] = design.matrix(beside.frame[beside.known :], "the survey")
            copy.beside = replace(beside, exog=rows)
        intake.read_population(copy, announce=False)
        return copy

    def _saved_state(self, remove_data: bool) -> dict[str, Any]:
        return super()._saved_state(remove_data) | intake.saved_tables(self, remove_data)

    def _restore(self, state: dict[str, Any]) -> None:
        self._layout = state.pop("layout")
        super()._restore(state)
