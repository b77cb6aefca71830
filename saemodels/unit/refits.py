"""A unit-level model again, with other terms or on other rows."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.base.model import read_keep, replaced
from saemodels.intake.formulas.design import Design
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import silenced
from saemodels.transforms import is_free
from saemodels.unit.fit import UnitFit
from saemodels.unit.inputs import checks
from saemodels.unit.specification import UnitModel


class Refittable(UnitModel):
    """The family's part of the refit protocol."""

    def with_rows(self, keep: ArrayLike) -> Self:
        self._need_survey("Leaving rows out")
        kept = read_keep(keep, self.nobs)
        if self.excludes_sample and not kept.all():
            raise ValueError(
                "With excludes_sample=True the rows left out would be lost from the population. "
                "Build the model with from_formula(subset=), which keeps them in it."
            )
        present, codes = np.unique(self.area_codes[kept], return_inverse=True)
        rows = {name: getattr(self, name)[kept] for name in ("endog", "exog", "survey", "weights")}
        copy = self._replace(nobs=len(codes), areas=self.areas[present], area_codes=codes, **rows)
        copy.clusters = self.clusters and self.clusters.take(np.flatnonzero(kept), codes)
        return copy._with_design(self.design, copy.exog, self.formula)

    def for_comparison(self) -> tuple[Self, list[str]]:
        # No score needs the census, and each candidate would read it again.
        copy, notes = self._replace(population=None, population_means=None), []
        if is_free(self.transform):
            # Likelihoods compare only on one scale.
            with silenced():
                scale = copy.fit().transform
            copy = replaced(copy, transform=scale)
            notes.append(f"Candidates are compared on the full model's scale, {scale.name}.")
        own_fit = {"fit", "estimate_variance", "estimate", "observed"} & set(self.changed_hooks)
        if self.weighted and not own_fit:
            copy = replaced(copy, weighted=False)
            notes.append(
                "The scores are by the unweighted likelihood. The chosen fit has the weights."
            )
        return copy, notes

    def _rows(self) -> tuple[pd.DataFrame, Floats, slice]:
        self._need_survey("Another design")
        return self.survey, self.exog, slice(None)

    def _with_design(self, design: Design, exog: Floats, formula: str | None) -> Self:
        names, notes = design.column_names, list(self.notes)
        copy = self._replace(
            formula=formula, design=design, exog=exog, exog_names=names, notes=notes
        )
        if (beside := self.beside) is not None and len(beside.frame):
            rows = np.tile(exog.mean(axis=0), (len(beside.frame), 1))
            rows[beside.known :] = design.matrix(beside.frame[beside.known :], "the survey")
            copy.beside = replace(beside, exog=rows)
        checks.read_population(copy, announce=False)
        return copy


def simulate_survey(model: UnitModel, fit: UnitFit, rng: np.random.Generator) -> Floats:
    """One survey from the model's hooks, as ``estimate`` takes it."""
    if not model.is_plain:
        # The hooks know of one level of effects, and of one variance.
        engine = model._own_engine
        drawn = engine.draw_effects(fit, (1, len(model.areas)), rng, None)
        values = engine.truth(fit, None).given(drawn).draw(engine.survey.units, 1, rng)
        return engine.decode(values[0, 0, engine.survey.places])
    effects = model.simulate_effects(fit, len(model.areas), rng)
    return model.simulate(fit, model._units, effects[model.area_codes], rng)
