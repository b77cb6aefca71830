"""What selection needs to know of each kind of model."""

from typing import Any

import numpy as np

from saemodels.area import FayHerriot
from saemodels.base.arrays import Floats
from saemodels.base.design import ArrayDesign, Design
from saemodels.base.intake import redesign
from saemodels.base.model import RegressionModel
from saemodels.selection.wise import Sample

_AREA_HOOKS = (
    "fit",
    "estimate_variance",
    "estimate",
    "predict_areas",
    "loglike",
    "simulate_effects",
    "simulate",
)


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
    design, exog = redesign(model.design, right_side, model.area_data)
    return design, exog[model.in_sample]


def with_columns(model: Any, positions: list[int]) -> Any:
    """A model made from arrays, with only some of its columns."""
    exog = model.area_exog[:, np.array(positions, dtype=int)]
    design = ArrayDesign([model.design.names[i] for i in positions], exog)
    return model._replace(design=design, exog_names=design.column_names)._with_exog(exog)
