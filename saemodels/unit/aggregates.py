"""A request for estimates from a table of area means, beyond the plain model's own mean."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from saemodels.census.encoding import complete_column
from saemodels.census.layout import Layout
from saemodels.indicators import Known
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.tools.workers import Run
from saemodels.transforms import Identity
from saemodels.unit.fit import UnitFit
from saemodels.unit.inputs.covariances import read_covariances
from saemodels.unit.inputs.means import read_means
from saemodels.unit.kernels import additive
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.law import Law
from saemodels.unit.kernels.means import Means
from saemodels.unit.linear.aggregates import WithinAreas, area_cells
from saemodels.unit.misfit.predictor import MisfitPredictor
from saemodels.unit.request import Query
from saemodels.unit.specification import UnitModel

_TRUTH_STREAM = 5
_MEANS = "population_means"


class AggregatePredictor(MisfitPredictor):
    """Indicators that are means over units come from cells that have each area's moments."""

    def __init__(self, model: UnitModel, fit: UnitFit, method: str, query: Query) -> None:
        super().__init__(model, fit, method, query)
        if not (exact := self.indicators.exact).all():
            raise ValueError(
                f"{_MEANS} give means over units, such as the mean, the headcount and the gap. For "
                f"{few(np.array(self.indicators.names)[~exact])}, build the model with census rows "
                "as population=."
            )
        if self.indicators.names != ["mean"] or not isinstance(fit.transform, Identity):
            known = "shape" if model.population_covariances is not None else "shape and spread"
            self.report.note(
                f"There is no census, so the covariates within each area are given the {known} "
                "that they have in the survey. The MSPE leaves out the error of that."
            )

    @cached_property
    def layout(self) -> Layout:
        model = self.model
        if not self.linear:
            model._need_survey("An estimate from area means")
        if self.query.means is None:
            assert model._layout is not None
            return super().layout if self.linear else model._layout
        layout, self.area_data = read_means(model, self.query.means, model.size, False)
        return layout

    def _within(self) -> WithinAreas:
        model, own, units = self.model, self.model._layout, self.engine.survey.units
        assert own is not None
        means = Means.of(own, len(model.areas))
        domain = own.domain_of_areas(len(model.areas))[units.area]
        rows = domain >= 0
        centres = (means.exog + means.observed @ model.exog)[domain[rows]]
        return WithinAreas(units.exog[rows] - centres, units.weight[rows], self.fit.params)

    @cached_property
    def _lines(self) -> dict[str, Floats]:
        """The columns of the table of means that hold each area's lines."""
        lines = {name: complete_column(self.area_data, name, _MEANS) for name in self._columns}
        self.indicators.check_lines(lines, _MEANS)
        return lines

    @cached_property
    def _area_cells(self) -> Cells:
        model, layout, params, variances = self.model, self.layout, self.fit.params, None
        if model.population_covariances is not None:
            matrices = read_covariances(model, model.population_covariances, layout.labels)
            variances = np.maximum(matrices @ params @ params, 0)
        cells = area_cells(layout, self._within(), variances)
        cells = replace(cells, columns={k: x[cells.domain] for k, x in self._lines.items()})
        if model.clusters is None:
            return cells
        shared = np.zeros(len(cells))
        if layout.counted:
            units = np.bincount(layout.area, layout.size).astype(float)
            size = self.report.settings["cluster_size"] = model.clusters.guessed_size(units)
            shared = np.minimum(size / layout.weight[cells.domain], 1)
            if model.clusters.size is None:
                self.report.note(
                    f"The population's clusters are taken to hold {size:g} units each. Smaller "
                    "ones would give a smaller MSPE: pass cluster_size=."
                )
        return replace(cells, cluster=np.full(len(cells), -1), shared=shared)

    def _sample_sums(self, law: Law, values: Floats | None) -> tuple[Floats, Floats]:
        """The observed units' part in the estimates, and in the true values."""
        if values is None:
            return np.zeros(1), np.zeros(1)
        terms, weights = self.indicators.terms, self.layout.observed[:, self.means.rows]
        domain = weights.tocsc().indices
        units = self.engine.survey.units.take(self._linked)
        units = replace(units, columns={k: x[domain] for k, x in self._lines.items()})
        known = Known(values.T, units.upright)
        sides = known if self.conditional else law.marginals(units), known
        first, second = (np.array([weights @ x for x in terms.by_unit(side)]).T for side in sides)
        return first, second

    def _pass(
        self, run: Run, law: Law, truth: Law | None, values: Floats | None
    ) -> tuple[Floats, Floats]:
        arguments = self._area_cells, self.indicators.terms, 0, len(self.layout.labels)
        sample, size = self._sample_sums(law, values), self.layout.size[:, None]
        found = self.indicators.from_terms((additive.expected(law, *arguments) + sample[0]) / size)
        if truth is None:
            return found, np.zeros(found.shape)
        sums = additive.drawn(truth, *arguments, run.stream(_TRUTH_STREAM)) + sample[1]
        return found, self.indicators.from_terms(sums / size)
