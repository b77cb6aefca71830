"""SPREE's side of the shared prediction pipeline."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from saemodels.base.model import Model, replaced
from saemodels.intake.columns import has_column, to_pandas
from saemodels.intake.compound import expand_labels, is_compound
from saemodels.prediction.predictor import Draws, Estimands, Predictor
from saemodels.spree.fitted import SPREEFit
from saemodels.spree.fitting import SPREECore
from saemodels.spree.inputs.tables import positions, read_table
from saemodels.spree.inputs.total_rows import without_extra_totals
from saemodels.spree.replicates import SOURCES, TableBootstrap
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import ConvergenceWarning, warn
from saemodels.tools.options import choose
from saemodels.tools.workers import Run

_MARGIN_ERRORS = {
    "none": "exact",
    "population": "almost exact",
    "survey": "estimates from the same survey",
    "table": "estimates from the same survey",
    "sample": "estimates from another survey",
    "variance": "estimates with the given variances",
    "replicates": "estimates that vary as their replicates do",
}


def read_exclude(exclude: str | Iterable[str]) -> frozenset[str]:
    """The sources of error that an option lists."""
    listed = [exclude] if isinstance(exclude, str) else exclude or ()
    return frozenset(choose("exclude", source, SOURCES) for source in listed)


def _target(model: SPREECore, exog: object) -> tuple[SPREECore, Ints]:
    """The model with another table's data, and where that table's categories stand in its own."""
    if not isinstance(exog, Model):
        exog, area = to_pandas(exog), model.areas.name
        labelled = isinstance(exog, pd.DataFrame) and has_column(exog, area)
        table = read_table(exog, "exog", area if labelled else None)
        table = without_extra_totals(table, model.areas, "exog")
        table = without_extra_totals(table.T, model.categories, "exog").T
        try:
            rows = positions(model.areas, table.index, "exog", "the model's areas")
        except ValueError as error:
            raise ValueError(
                f"{error} Other areas need their own margins: pass "
                "SPREEModel(table, row_margins=..., col_margins=...) as exog."
            ) from None
        columns = positions(model.categories, table.columns, "exog", "the model's categories")
        census = model._labelled(table.to_numpy()[np.ix_(rows, columns)])
        target = replaced(model, census=census, predicted=None)
        target._check_rows(counted=False)
        return target, np.arange(len(columns))
    if not isinstance(exog, SPREECore):
        raise TypeError(f"exog must be a census table or a SPREEModel, not {type(exog).__name__}.")
    data = {name: getattr(exog, name) for name in ("census", "predicted", "sample", "allocation")}
    order = positions(data["census"].columns, model.categories, "the fit", "exog's categories")
    data["census"] = data["census"].set_axis(model.categories[order], axis=1)
    return replaced(model, **data), order


class SPREEPredictor(Predictor):
    """The updated table, as counts or as within-area proportions."""

    def __init__(
        self, results: SPREEFit, exog: object, proportions: bool, exclude: frozenset[str]
    ) -> None:
        super().__init__()
        self.results, self.proportions, self.exclude = results, proportions, exclude
        model, self.beta, self.shares = results.model, results.beta_matrix, results.shares
        if exog is not None:
            if model._estimators.uses_variance:
                model.sample.require("Applying this fit to another table")
            model, order = _target(model, exog)
            self.beta = self.beta[np.ix_(order, order)]
            self.shares = model._update(self.beta, results.sigma2_u)[0]
        self.model, allocation = model, model.allocation
        self.cells = Estimands(
            model.areas,
            model.categories,
            model.in_sample,
            lower=0.0,
            upper=1.0 if proportions else np.inf,
            size=allocation.rows,
            totals=not proportions,
            known=model.known,
        )
        self.report.settings["proportions"] = proportions
        labels = [model.areas] if is_compound(model.areas) else []
        if (regions := allocation.regions) is not None:
            name = "region" if regions.name is None else regions.name
            labels.append(regions[allocation.codes].rename(name))
        parts = {
            index.names[level]: index.get_level_values(level)
            for index in map(expand_labels, labels)
            for level in range(index.nlevels)
        }
        if parts:
            self.area_data = pd.DataFrame(parts, model.areas)

    def area_column(self, name: str) -> pd.Series:
        predicted, own = self.model.predicted, self.area_data
        if predicted and predicted.results is not None and (own is None or name not in own):
            return predicted.predictor().area_column(name)
        return super().area_column(name)

    def _scaled(self, shares: Floats, rows: Floats | None = None) -> Floats:
        rows = self.model.allocation.rows if rows is None else rows
        return shares if self.proportions else shares * rows[..., None]

    def _in_all_areas(self, sampled: Floats) -> Floats:
        values = np.full((len(sampled), *self.shares.shape), np.nan)
        values[:, self.model.sample.sampled] = sampled
        return self._scaled(values)

    def point(self, run: Run) -> Draws:
        endog = self.model.endog[None]
        error = np.sqrt(self.model.sample.sampling.variance(endog))
        error[:, self.model.known[self.model.in_sample]] = 0
        direct, direct_se = self._in_all_areas(endog), self._in_all_areas(error)
        return Draws(self._scaled(self.shares[None]), direct=direct, direct_se=direct_se)

    def replicates(self, run: Run, direct: bool) -> Iterator[Draws]:
        if "predict_areas" in self.model.changed_hooks:
            self.results.model.sample.require("The bootstrap of a subclass's predict_areas")
        self._describe()
        bootstrap = TableBootstrap(self.results, self.model, self.beta, self.exclude, run)
        prefer = "processes" if self.model._estimators.hooks else "threads"
        failures = 0
        for block in run.map(bootstrap.block, run.blocks(bootstrap.block_size), prefer=prefer):
            failures += block.failures
            yield Draws(
                self._scaled(block.estimate, block.rows),
                self._scaled(block.truth),
                self._in_all_areas(block.survey) if direct else None,
            )
        if failures:
            note = f"{failures:,} of {run.reps:,} replicates did not converge; their errors count."
            self.report.note(note)
            if failures > 0.05 * run.reps:
                warn(
                    f"{note} Merge rare categories, or use a simpler structure.", ConvergenceWarning
                )

    def _describe(self) -> None:
        """Say what the bootstrap assumes, and what it leaves out."""
        report, allocation = self.report, self.model.allocation
        if self.exclude:
            left_out = [source for source in SOURCES if source in self.exclude]
            report.settings["exclude"] = left_out
            report.note(f"MSPE and intervals leave out, on request: {', '.join(left_out)}.")
        if np.isnan(self.results.sigma2_u) and "departures" not in self.exclude:
            report.caution(
                "MSPE and intervals leave out the areas' departures from the census structure, "
                "which are often most of the error. Pass a survey table or fit(sigma2_u=...), or "
                'accept that with exclude="departures".'
            )
        if "margins" not in self.exclude:
            report.note(
                f"The bootstrap takes the row margins as {_MARGIN_ERRORS[allocation.row_error]}, "
                f"and the column margins as {_MARGIN_ERRORS[allocation.col_error]}."
            )
