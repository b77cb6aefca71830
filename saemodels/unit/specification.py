"""What a unit-level model is: its data, its parts, and the hooks that a subclass may override."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from saemodels.base.model import RegressionModel
from saemodels.census.encoding import Encoder, Piece, complete_column
from saemodels.census.layout import Layout
from saemodels.census.linking import Linker
from saemodels.census.sources import Source
from saemodels.indicators import SHORTHANDS, Indicator, Indicators
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.workers import Run
from saemodels.transforms import BaseTransform
from saemodels.unit.engine import Engine, OrderedSurvey
from saemodels.unit.fit import UnitFit, Units
from saemodels.unit.hooks import HOOKS, HookEngine, predict_units
from saemodels.unit.inputs.beside import NOBODY, Beside
from saemodels.unit.inputs.clusters import Clusters
from saemodels.unit.inputs.means import Recipe, read_means
from saemodels.unit.inputs.population import JoinedSurvey, Population
from saemodels.unit.inputs.variances import VarianceFormula
from saemodels.unit.linear.engine import LinearEngine
from saemodels.unit.linear.errors import ErrorLaw
from saemodels.unit.linear.mixed import linear_engine


class UnitModel(RegressionModel):
    """`NestedErrorEBP`, apart from the reading of its options and its ``fit``."""

    nobs: int
    survey: pd.DataFrame
    areas: pd.Index
    area_codes: Ints
    area_name: Hashable
    weights: Floats
    weighted: bool
    transform: BaseTransform
    population: Source | None
    population_means: pd.DataFrame | None
    population_covariances: pd.DataFrame | None = None
    size: str | None
    unit_id: str | None
    excludes_sample: bool
    linear_columns: list[Recipe]
    errors: ErrorLaw | None = None
    clusters: Clusters | None = None
    variance: VarianceFormula | None = None
    area_variances = False
    beside: Beside | None = None
    #: The design's mean, in a file without the data. A census's cells are measured from it.
    saved_origin: Floats | None = None
    #: The survey's columns that a saved file left out.
    unsaved_columns: Sequence[Hashable] = ()

    #: The indicators that have names, and those that are estimated by default.
    indicators: Mapping[str, Indicator] = SHORTHANDS
    default_indicators: Sequence[str] = ("mean",)
    #: The range of the response, where it is not the transform's.
    response_bounds: tuple[float, float] | None = None
    #: Whether the response can be 0 whatever the transform.
    has_zeros = False
    #: Further numeric columns that the hooks find in ``units.columns``.
    survey_columns: Sequence[str] = ()
    census_columns: Sequence[str] = ()
    #: One of both lists: how many units a row stands for. It multiplies the row's weight.
    unit_size: str | None = None
    #: Whether a `predict_area` of your own simulates, so that ``draws`` has a meaning.
    uses_draws = True

    @property
    def is_plain(self) -> bool:
        """Whether the model has one level of effects, and one variance for all units."""
        return self.clusters is None and self.variance is None and not self.area_variances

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
        engine = self._linear
        sigma2_u, sigma2_e = engine.variances(endog[None, engine.survey.order], method)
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
        survey = self._linear.survey
        return self._linear.estimate(
            endog[survey.order],
            method,
            lambda scaled: self.estimate_variance(scaled[survey.places], method),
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
        return self._own_engine.draw_effects(fit, (1, count), rng, None)[0][0]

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
        engine, own = self._own_engine, replace(units._cells(), area=np.arange(len(units)))
        return engine.decode(
            engine.truth(fit, None).given((effects[None],)).draw(own, 1, rng)[0, 0]
        )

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
        return indicators.evaluate(self._own_engine.encode(values), units.weights, units.columns)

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
        return predict_units(self._own_engine.law([fit]), units, indicators, draws, rng)

    def _need_survey(self, what: str) -> None:
        if self.endog is None:
            raise ValueError(f"{what} needs the survey, which was left out by remove_data=True.")

    @cached_property
    def _units(self) -> Units:
        columns = {k: complete_column(self.survey, k, "the survey") for k in self.survey_columns}
        weights = self.weights if self.unit_size is None else self.weights * columns[self.unit_size]
        return Units(self.exog, self.area_codes, weights, columns)

    @cached_property
    def _survey(self) -> OrderedSurvey | None:
        if self.endog is None:
            return None
        units = replace(
            self._units._cells(), cluster=self.clusters.codes if self.clusters else None
        )
        if self.variance is not None:
            further = self.variance.matrix(self.survey, "the survey")
            units = replace(units, exog=np.hstack([self.exog, further]))
        return OrderedSurvey(self.endog, units)

    @cached_property
    def _linear(self) -> LinearEngine:
        least = np.nan if self.endog is None else self.endog.min()
        parts = self.transform, self.errors, self.weighted, least, len(self.exog_names)
        return linear_engine(parts, None if self.is_plain else self.area_variances, self._survey)

    @cached_property
    def _own_engine(self) -> Engine:
        """The engine of the built-in model that this one is, or derives from."""
        return self._linear

    @property
    def _engine(self) -> Engine:
        """The same, with the hooks in which this model differs from that one."""
        built_in = next(cls for cls in type(self).__mro__ if "_own_engine" in vars(cls))
        if not (changed := self._overrides(built_in, *HOOKS)):
            return self._own_engine
        # Workers get this copy, which does not carry the census.
        light = self._replace(population=None)
        kept = vars(self).keys() & {"_units", "_survey", "_linear", "_own_engine"}
        vars(light).update({name: vars(self)[name] for name in kept})
        return HookEngine(self._own_engine, light, changed)

    @cached_property
    def _records(self) -> JoinedSurvey | None:
        if self.endog is None:
            return None
        survey = self.survey, self.exog, self.areas, self.area_codes
        return JoinedSurvey(*survey, self.beside or NOBODY, self.unsaved_columns)

    def _joined_with(self, source: Source) -> Population:
        """The model's own census, or another."""
        if self.unit_id is not None or self.excludes_sample:
            self._need_survey("A census that is joined with the sample")
        linker = None if self.unit_id is None else Linker(self.unit_id, self.survey)
        check = partial(_check_census, self._replace(population=None))
        columns, checks = tuple(self.census_columns), [check] if self.census_columns else []
        encoder = Encoder(self.design, self.areas, linker, self.unit_size, columns, checks)
        if self.variance is not None:
            self.variance.check_census(source.columns)
        coder = self.clusters.coder(source.columns) if self.clusters else None
        encoder = replace(encoder, clusters=coder, further=self.variance)
        own, rows = source is self.population, len(self._records or range(self.nobs))
        layout, pieces = (None, self._pieces) if own else (self._layout, None)
        return Population(
            source,
            encoder,
            self._records,
            rows,
            self.excludes_sample,
            layout,
            pieces,
            self.clusters,
        )

    @cached_property
    def _pieces(self) -> list[Piece] | None:
        """The model's own census, encoded, if it is small."""
        return None

    @cached_property
    def _layout(self) -> Layout | None:
        """The population's sums by area."""
        if self.population_means is not None and self.endog is not None:
            return read_means(self, self.population_means, self.size, False)[0]
        if self.population is None:
            return None
        return self._joined_with(self.population).read(Run(2, 0)).layout

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_pieces"}


def _check_census(model: UnitModel, columns: Mapping[str, Floats], what: str) -> None:
    model.check_census(columns)
