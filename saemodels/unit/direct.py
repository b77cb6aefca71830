"""The survey's own estimates of what a prediction is asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from saemodels.census.encoding import complete_column
from saemodels.census.layout import Layout
from saemodels.indicators import Indicators, read_indicators
from saemodels.intake.columns import column, has_column, numeric
from saemodels.intake.labels import factorize_labels, match_labels
from saemodels.intake.where import read_where, where_columns
from saemodels.prediction.predictor import Report, Weighting
from saemodels.survey.beside_model import DirectByDomain
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few
from saemodels.unit.engine import Engine
from saemodels.unit.request import Query
from saemodels.unit.specification import UnitModel


def _side_by_side(estimators: Sequence[DirectByDomain], values: Floats) -> Floats:
    return np.concatenate([estimator(values) for estimator in estimators], axis=-1)


class SurveyView:
    """The model's survey, under a query's weights, subpopulation and domains."""

    def __init__(self, model: UnitModel, engine: Engine, query: Query, report: Report) -> None:
        self.model, self.engine, self.query, self.report = model, engine, query, report
        self._weightings: dict[str, DirectByDomain] = {}
        #: The other weightings under which replicates give their direct estimates too.
        self.reweighted: list[str] = []

    @cached_property
    def values(self) -> Floats:
        """The real survey, as a block of one in the engine's order."""
        return self.engine.encode(self.model.observed)[None, self.engine.survey.order]

    @cached_property
    def weights(self) -> Floats:
        model, name = self.model, self.query.weights
        people = 1 if name is None else complete_column(model.survey, name, "the survey", True)
        return model._units.weights * people

    def median(self) -> float:
        self.model._need_survey("A share of the median")
        weights = self.weights
        if not weights.all():
            weights = self.model._units.weights
            self.report.note(
                f"{self.query.weights!r} is 0 in some rows, so it picks out a subpopulation. The "
                "line comes from the median of all the survey's rows, by the survey's own weights."
            )
        return float(read_indicators("median").evaluate(self.model.endog, weights)[0])

    def domains(self, layout: Layout) -> Ints | None:
        """Each survey row's domain or -1; None if the survey cannot tell."""
        survey, by = self.model.survey, self.query.by
        domain = layout.domain_of_areas(len(self.model.areas))[self.model.area_codes]
        if not (domain == -2).any():
            return domain
        if not (isinstance(by, str | tuple) and has_column(survey, by)):
            return None
        codes, labels = factorize_labels(column(survey, by, "the survey"), f"The survey's {by!r}")
        found = match_labels(labels, layout.labels, f"{by!r} in the survey", "the census")
        return np.where(domain == -1, -1, np.append(found, -1)[codes])

    def estimator(
        self, domain: Ints | None, count: int, indicators: Indicators
    ) -> DirectByDomain | None:
        """The direct estimator for ``count`` domains, given each survey row's."""
        model, query = self.model, self.query
        needed = [name for name in (query.weights, *indicators.columns) if name is not None]
        needed += where_columns(query.where, query.source.columns if query.source else ())
        absent = [name for name in needed if not has_column(model.survey, name)]
        if absent or domain is None:
            lacking = few(absent or [query.by])
            self.report.note(f"There are no direct estimates: the survey lacks {lacking}.")
            return None
        lines = {k: complete_column(model.survey, k, "the survey") for k in indicators.columns}
        indicators.check_lines(lines, "the survey")
        used = (
            (domain >= 0) & (self.weights > 0) & read_where(query.where, model.survey, "the survey")
        )
        order, units = self.engine.survey.order, self.engine.survey.units
        columns = {**units.columns, **{name: values[order] for name, values in lines.items()}}
        units = replace(units, domain=domain[order], weight=self.weights[order], columns=columns)
        rows = np.flatnonzero(used[order])
        return self.engine.direct(indicators, rows, units.take(rows), count)

    def weightings(self, direct: DirectByDomain) -> Iterator[Weighting]:
        """The model's own weights, and then each column that could hold others."""
        model, order = self.model, self.engine.survey.order
        own = "the survey's weights" if model.weighted else "the sample's sizes"
        yield Weighting(own, direct.totals, True)
        for label, values in model.survey.items():
            if values.dtype.kind in "iuf" and (values.to_numpy(float, na_value=0) > 0).all():
                name = f"the column {label!r}"
                weights = self.weights / model.weights * numeric(values, name)
                self._weightings[name] = other = direct.weighted(weights[order])
                yield Weighting(name, other.totals, False, other(self.values))

    def for_replicates(self, direct: DirectByDomain) -> partial[Floats]:
        """All the estimators that steps have asked for, side by side along the last axis."""
        return partial(_side_by_side, [direct, *(self._weightings[k] for k in self.reweighted)])
