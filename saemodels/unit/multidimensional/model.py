"""Multidimensional poverty, where the census lacks some of the deprivations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from saemodels.indicators import Indicator
from saemodels.intake.columns import column, numeric
from saemodels.intake.formulas.names import parse
from saemodels.intake.kinds import Frame
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import BoundaryWarning, few, warn
from saemodels.unit.fit import UnitFit, Units
from saemodels.unit.logit import checks
from saemodels.unit.logit.model import DEFAULT_NODES, LogitEBP
from saemodels.unit.logit.results import LogitResults
from saemodels.unit.model import NestedErrorEBP
from saemodels.unit.multidimensional import counting, dependence, scores
from saemodels.unit.multidimensional.law import PatternEngine
from saemodels.unit.multidimensional.results import MultidimensionalResults

# Prediction adds up all combinations of chained deprivations, and all scores of others.
_MOST_CHAINED, _MOST_LEVELS = 10, 1024
# A unit's deprivations are the binary digits of one float.
_MOST_PREDICTED = 52
_BY_ROW = ("simulate", "evaluate")


@saveable(
    "MultidimensionalEBP",
    figures="nodes cutoff chained predicted deprivations survey_columns census_columns "
    "counts unit_size",
)
class MultidimensionalEBP(NestedErrorEBP):
    """Alkire-Foster poverty by area, with a logit model for each deprivation that a census lacks.

    The approach is that of Arias-Salazar et al. (arXiv:2304.03901). It assumes that the area
    effects of the predicted deprivations are independent, and that given those and the covariates
    each predicted deprivation is independent of all others. To relax the second, put the census's
    deprivations in the formula and pass ``chained=True``.

    Parameters
    ----------
    endog : str
        A formula with the deprivations that the census lacks on its left: ``"a + b ~ x + z"``.
    exog : DataFrame
        The survey, with a 0/1 column for every deprivation.
    deprivations : list or mapping
        All of them: a list of columns, for equal weights; ``{column: weight}``; or
        ``{dimension: list or mapping of its columns}``. Weights are scaled to add up to 1.
    cutoff : float
        A unit is poor if the weights of its deprivations add up to at least this.
    dimension_weights : mapping, optional
        Each dimension's weight. They are equal by default.
    chained : bool, default False
        Each predicted deprivation is a covariate of those after it in the formula.
    counts : str, optional
        For a census of cells, its column with the number of units in each.
    nodes : int, default 11
        Quadrature nodes of the fits.
    **options
        ``area`` (required), ``data``, ``population``, ``clusters``, ``link_clusters``,
        ``cluster_size``, ``weights``, ``unit_id``, ``excludes_sample``, ``missing`` and
        ``eval_env``, as in `NestedErrorEBP`. With ``weights`` the likelihood is a weighted one.

    Attributes
    ----------
    deprivations : dict
        Each column's weight, with the predicted ones first.
    predicted : list of str

    Examples
    --------
    >>> import saemodels as sae
    >>> country = sae.datasets.make_country(households=5_000, areas=20, rng=1)
    >>> model = sae.MultidimensionalEBP(
    ...     "no_insurance + food_insecure ~ schooling + zone + members", country.survey,
    ...     area="area", population=country.census, cutoff=0.5,
    ...     deprivations=["no_insurance", "food_insecure", "no_water", "overcrowded"],
    ... )
    >>> table = model.fit().predict(population_weights="members")
    """

    methods: ClassVar[tuple[str, ...]] = ("ml",)
    results_class: ClassVar[type[MultidimensionalResults]] = MultidimensionalResults
    default_indicators = counting.MEASURES
    uses_draws = False
    counts: str | None = None

    def __init__(
        self,
        endog: str,
        exog: Frame | None = None,
        *,
        deprivations: Sequence[str] | Mapping[str, object] | pd.Series,
        cutoff: float,
        dimension_weights: Mapping[str, float] | pd.Series | None = None,
        chained: bool = False,
        counts: str | None = None,
        nodes: int = DEFAULT_NODES,
        **options: Any,
    ) -> None:
        self.nodes = checks.check_options(type(self).__name__, options, nodes)
        self.cutoff, self.chained = counting.check_cutoff(cutoff), bool(chained)
        weights = counting.read_weights(deprivations, dimension_weights)
        self.predicted, single = _split_formula(endog, list(weights))
        self.deprivations = {name: weights[name] for name in self.predicted} | weights
        self.survey_columns = list(self.deprivations)
        self.census_columns = self.survey_columns[len(self.predicted) :]
        self._check_work()
        if counts is not None:
            _check_counts(counts, self.deprivations, options)
            self.counts = self.unit_size = counts
            self.census_columns = [*self.census_columns, counts]
        super().__init__(single, exog, **options)
        if counts is not None and (own := self._overrides(MultidimensionalEBP, *_BY_ROW)):
            raise TypeError(
                f"{type(self).__name__} overrides {' and '.join(own)}, which takes a row for one "
                "unit. Pass a census of single units, without counts."
            )
        self.formula, self.endog_names = endog, " + ".join(self.predicted)
        if both := [name for name in self.predicted if name in self.design.variables]:
            raise ValueError(
                f"{few(both)} is on both sides of the formula. To let predicted deprivations "
                "depend on each other, pass chained=True."
            )
        for name, values in self.survey_deprivations.items():
            checks.check_binary(values, f"Column {name!r} of the survey")
        _ = self.indicators
        given = "the covariates" + " and the earlier predicted deprivations" * self.chained
        self.notes.append(
            "Assumed: the deprivations' area effects are independent, and given those and "
            f"{given}, each predicted deprivation is independent of the others."
        )

    def _check_work(self) -> None:
        count, most = len(self.predicted), _MOST_CHAINED if self.chained else _MOST_PREDICTED
        if count > most:
            remedy = "Leave chained out, or model" if self.chained else "Model"
            raise ValueError(
                f"{count} predicted deprivations are past the limit of {most}. {remedy} being "
                "poor itself, with LogitEBP."
            )
        weights = [self.deprivations[name] for name in self.predicted]
        if scores.count_levels(weights, self.cutoff, _MOST_LEVELS) > _MOST_LEVELS:
            raise ValueError(
                f"The weights of the {count} predicted deprivations give more than "
                f"{_MOST_LEVELS:,} different scores below the cut-off. Round them to multiples "
                "of one step, such as thousandths."
            )

    @cached_property
    def _units(self) -> Units:
        # Only the census has counts: a row of the survey is one unit.
        return Units(self.exog, self.area_codes, self.weights, self.survey_deprivations)

    @cached_property
    def indicators(self) -> Mapping[str, Indicator]:  # type: ignore[override]
        return counting.measures(
            counting.Counting(self.deprivations, len(self.predicted), self.cutoff)
        )

    @cached_property
    def survey_deprivations(self) -> dict[str, Floats]:
        """The survey's column of each deprivation."""
        return {
            name: numeric(column(self.survey, name, "the survey"), f"Column {name!r} of the survey")
            for name in self.deprivations
        }

    @property
    def observed(self) -> Floats:
        """The survey's predicted deprivations, (units, predicted)."""
        return np.column_stack([self.survey_deprivations[name] for name in self.predicted])

    @property
    def param_names(self) -> list[str]:
        return [
            f"{name}:{covariate}"
            for position, name in enumerate(self.predicted)
            for covariate in self._covariates(position)
        ]

    def _covariates(self, position: int) -> list[str]:
        return [*self.exog_names, *self.predicted[: position * self.chained]]

    @cached_property
    def _own_engine(self) -> PatternEngine:
        return PatternEngine(self._survey, self.nodes, self.weighted, self.predicted, self.chained)

    def components(self, fit: UnitFit) -> dict[str, LogitResults]:
        """The results of each predicted deprivation's own logit model, within a fit."""
        found, values, index = {}, self.observed, self.survey.index
        design: dict[str, Any] = {
            "weights": pd.Series(self.weights, index) if self.weighted else None
        }
        if (clusters := self.clusters) is not None:
            design["clusters"] = pd.Series(
                clusters.labels[clusters.codes], index, name=clusters.name
            )
        for position, (name, part) in enumerate(
            zip(self.predicted, fit.extra["parts"], strict=True)
        ):
            columns = np.column_stack([self.exog, values[:, : position * self.chained]])
            model = LogitEBP(
                pd.Series(values[:, position], index, name=name),
                pd.DataFrame(columns, index, self._covariates(position)),
                area=pd.Series(self.areas[self.area_codes], index, name=self.area_name),
                nodes=self.nodes,
                **design,
            )
            found[name] = LogitResults(model, part, "ml")
        return found

    def check_census(self, columns: Mapping[str, Floats]) -> None:
        for name in self.census_columns:
            if name == self.counts:
                checks.check_whole(columns[name], f"Column {name!r} of the census", 0)
            else:
                checks.check_binary(columns[name], f"Column {name!r} of the census")

    def estimate(self, endog: Floats, method: str) -> UnitFit:
        engine = self._own_engine
        return engine.estimate(engine.encode(endog)[engine.survey.order])

    def review(self, fit: UnitFit) -> UnitFit:
        components = self.components(fit)
        notes = [note for x in components.values() for note in x.model.review(x.fit).notes]
        if at_zero := [name for name, part in components.items() if part.sigma2_u == 0]:
            so = ", so its predictions are the regression's alone" * (self.clusters is None)
            warn(
                f"The variance of the area effects of {few(at_zero)} is estimated as 0{so}.",
                BoundaryWarning,
            )
        table = dependence.independence_table(components, self.survey_deprivations)
        return replace(fit, notes=(*notes, *dependence.cautions(table)))

    if TYPE_CHECKING:

        def fit(self, method: str | None = None) -> MultidimensionalResults: ...


def _check_counts(
    counts: object, deprivations: Mapping[str, float], options: dict[str, Any]
) -> None:
    if not isinstance(counts, str) or counts in deprivations:
        raise TypeError("counts must name the census's column with each row's number of units.")
    if options.get("unit_id") is not None or options.get("excludes_sample"):
        raise ValueError(
            "With counts a row of the census is many units, so the sample cannot be joined with "
            "it. Leave out unit_id and excludes_sample, or pass a census of single units."
        )


def _split_formula(formula: Any, names: list[str]) -> tuple[list[str], str]:
    """The deprivations on the left side, and the formula of the first alone."""
    if not isinstance(formula, str):
        raise TypeError("MultidimensionalEBP needs a formula, such as 'a + b ~ x', not arrays.")
    spellings = {form.format(name): name for name in names for form in ("{}", 'Q("{}")', "Q('{}')")}
    codes = [term.name() for term in parse(formula).lhs_termlist]
    if not codes or not spellings.keys() >= set(codes):
        raise ValueError(
            f"The left side of {formula!r} must add up the deprivations that the census lacks, "
            f"from {few(names, 12)}."
        )
    return [spellings[code] for code in codes], f"{codes[0]} ~{formula.partition('~')[2]}"
