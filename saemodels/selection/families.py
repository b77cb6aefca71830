"""What selection needs to know of each kind of model."""

from typing import Any

import numpy as np

from saemodels.area import FayHerriot
from saemodels.base.model import RegressionModel
from saemodels.intake.formulas.design import ArrayDesign, Design
from saemodels.intake.rows import redesign
from saemodels.selection.wise import Sample
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import silenced
from saemodels.transforms import is_free
from saemodels.unit.model import NestedErrorEBP

_AREA_HOOKS = (
    "fit",
    "estimate_variance",
    "estimate",
    "predict_areas",
    "loglike",
    "simulate_effects",
    "simulate",
)
_UNIT_HOOKS = ("fit", "estimate_variance", "estimate", "observed")


def check_model(model: Any) -> None:
    """Refuse anything but a regression model that still has its data."""
    if not isinstance(model, RegressionModel):
        fitted = isinstance(getattr(model, "model", None), RegressionModel)
        raise TypeError(
            f"This takes a FayHerriot or NestedErrorEBP model, not {type(model).__name__}."
            + " Pass results.model." * fitted
        )
    if getattr(model, "endog", None) is None:
        raise ValueError("This needs the survey's data, which were left out by remove_data=True.")


def overridden(model: Any, harmless: tuple[str, ...] = ()) -> list[str]:
    """The hooks by which a subclass departs from the plain model, apart from the harmless ones."""
    if isinstance(model, NestedErrorEBP):
        return model._overrides(NestedErrorEBP, *_UNIT_HOOKS)
    return model._overrides(FayHerriot, *(hook for hook in _AREA_HOOKS if hook not in harmless))


def area_sample(model: Any, what: str, harmless: tuple[str, ...], remedy: str) -> Sample:
    """The data for a formula that holds only for the Fay-Herriot model itself."""
    name = type(model).__name__
    if not isinstance(model, FayHerriot):
        raise ValueError(f"{what} is for Fay-Herriot models, not {name}. {remedy}")
    if changed := overridden(model, harmless):
        raise ValueError(
            f"{what} does not hold for {name}, which overrides {' and '.join(changed)}. {remedy}"
        )
    return Sample(model.endog, model.exog, model.sampling_var)


def encode(model: Any, right_side: str) -> tuple[Design, Floats]:
    """The design of other terms, and its matrix for the rows of the fit."""
    if isinstance(model, NestedErrorEBP):
        return redesign(model.design, right_side, model.survey)
    design, exog = redesign(model.design, right_side, model.area_data)
    return design, exog[model.in_sample]


def with_columns(model: Any, positions: list[int]) -> Any:
    """A model made from arrays, with only some of its columns."""
    if isinstance(model, NestedErrorEBP):
        return model._with_columns(positions)
    exog = model.area_exog[:, np.array(positions, dtype=int)]
    design = ArrayDesign([model.design.names[i] for i in positions], exog)
    return model._replace(design=design, exog_names=design.column_names)._with_exog(exog)


def quiet_fit(model: Any, *method: str, **options: Any) -> Any:
    """A fit without our warnings, which would be taken for ones about the chosen model."""
    with silenced():
        return model.fit(*method, **options)


def _without_exact_areas(model: Any) -> tuple[Any, list[str]]:
    """A candidate that passed through the known areas would have a likelihood without bound."""
    known = model.known[model.in_sample] if isinstance(model, FayHerriot) else np.zeros(0, bool)
    if not known.any() or known.all():
        return model, []
    variances = np.where(known, model.sampling_var[~known].min(), model.sampling_var)
    note = (
        "In the scores, an enumerated area counts as much as the most precise sampled one. The "
        "chosen fit takes it as exact."
    )
    return model._replace(sampling_var=variances, known_values=None), [note]


def for_comparison(model: Any) -> tuple[Any, list[str]]:
    """The model from which candidates are built to be scored, and notes on how it differs."""
    if not isinstance(model, NestedErrorEBP):
        return _without_exact_areas(model)
    # No score needs the census, and each candidate would read it again.
    copy, notes = model._replace(population=None, population_means=None), []
    if is_free(model.transform):
        # Likelihoods compare only on one scale.
        copy = copy._replace(transform=quiet_fit(copy).transform)
        notes.append(f"Candidates are compared on the full model's scale, {copy.transform.name}.")
    if model.weighted and not overridden(model):
        copy = copy._replace(weighted=False)
        notes.append("The scores are by the unweighted likelihood. The chosen fit has the weights.")
    return copy, notes
