"""Checks of a unit-level model's survey, options and fit, and what of its tables is saved."""

import dataclasses
import re

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.census.layout import Layout
from saemodels.intake.columns import describe, numeric
from saemodels.intake.compound import part_names
from saemodels.intake.formulas.design import check_rank
from saemodels.intake.labels import sorted_labels
from saemodels.intake.rows import Rows
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few, warn
from saemodels.transforms import at_end_of_search, is_free
from saemodels.unit.fit import UnitFit
from saemodels.unit.hooks import HookEngine
from saemodels.unit.inputs import covariates
from saemodels.unit.inputs.clusters import check_levels
from saemodels.unit.inputs.covariances import read_covariances
from saemodels.unit.inputs.means import read_means
from saemodels.unit.inputs.population import encoded_if_small
from saemodels.unit.kernels.likelihood import LARGEST_RATIO
from saemodels.unit.kernels.regression import Regression
from saemodels.unit.specification import UnitModel

_LEAST_IN_GROUP = 5


def read_areas(rows: Rows) -> tuple[Ints, pd.Index]:
    """Each row's area as a number, and the sorted labels."""
    if "area" not in rows.options:
        raise ValueError("area= must give each unit's area, such as a column's name.")
    codes, labels = sorted_labels(rows.options["area"], describe(rows.options["area"], "area"))
    return codes, labels.rename("area" if labels.name is None else labels.name)


def check_varies(rows: Rows) -> None:
    """Refuse a constant response."""
    if not np.ptp(rows.endog):
        raise ValueError(f"{rows.endog_name} is the same in all rows, so it has no variance.")


def read_weights(rows: Rows) -> Floats:
    """The survey weights, or ones."""
    if "weights" not in rows.options:
        return np.ones(len(rows.endog))
    what = describe(rows.options["weights"], "weights")
    weights = numeric(rows.options["weights"], what)
    if (weights <= 0).any():
        raise ValueError(
            f"{what} is 0 or negative at {few(rows.frame.index[weights <= 0])}. "
            "Correct those weights, or remove the rows."
        )
    return weights


def check_population_options(model: UnitModel) -> None:
    """Refuse options that contradict each other."""
    if model.unit_id is not None and model.excludes_sample:
        raise ValueError("The census either holds the sample (unit_id=) or excludes it. Pass one.")
    if model.population_means is None:
        if model.size is not None:
            raise ValueError("size= goes with population_means. A census counts its own rows.")
        if model.population_covariances is not None:
            raise ValueError("population_covariances= goes with population_means. Pass both.")
        return
    if model.population is not None:
        raise ValueError("Pass population (census rows) or population_means, not both.")
    if model.unit_id is not None or model.excludes_sample:
        raise ValueError("With population_means, pass size= for a finite population.")
    if reason := model._engine.abilities.refusals.get("population_means"):
        raise ValueError(
            f"population_means serve only a linear model, and here {reason}. Pass census rows as "
            "population=."
        )
    if model.clusters is not None and model.clusters.linked:
        raise ValueError(
            "population_means name no clusters to link. Leave link_clusters out, or pass census "
            "rows as population=."
        )
    if model.variance is not None:
        raise ValueError(
            f"population_means cannot serve variance={model.variance.formula!r}, which needs each "
            "unit's covariates. Use area_variances=True, or pass census rows as population=."
        )


def read_population(model: UnitModel, announce: bool) -> None:
    """Check the design and read the population. A quiet model reads its census on demand."""
    check_rank(model.exog, model.exog_names, "sampled units")
    check_identified(model._linear.regression, model.unit_size is not None)
    if model.clusters is not None:
        check_levels(model.clusters, model.unit_size is not None)
    if model.population_means is not None:
        model.linear_columns = covariates.linear_columns(model)
        model._layout, model.population_means = read_means(
            model, model.population_means, model.size, announce
        )
        model.size = size_column(model.population_means, model.size, model._layout)
        if model.population_covariances is not None:
            read_covariances(model, model.population_covariances, model._layout.labels)
    elif announce and model.population is not None:
        encoder = model._joined_with(model.population).encoder
        model._pieces = encoded_if_small(model.population, encoder)
        model._layout = model._joined_with(model.population).checked()
    if announce and model._layout is not None:
        covariates.warn_of_gross_differences(model)


def size_column(means: pd.DataFrame, size: object, layout: Layout) -> str | None:
    """The name of the sizes' column in the model's own table of means, added if need be."""
    if size is None or isinstance(size, str):
        return size
    name = getattr(size, "name", None)
    if name not in means.columns or not np.array_equal(means[name], layout.size):
        name = "size values"
        means[name] = layout.size
    return name


def variance_columns(formula: object, data: object) -> dict[str, str]:
    """The variance's columns as options by row, so that a missing value is treated as any other."""
    columns = getattr(data, "columns", ())
    words = re.findall(r"[^\W\d]\w*", formula) if isinstance(formula, str) else []
    return {f"the variance's {name}": name for name in words if name in columns}


def check_hooks(model: UnitModel) -> None:
    """Refuse a subclass whose predictions would be of other indicators than its true values."""
    if "evaluate" in model.changed_hooks and "predict_area" not in model.changed_hooks:
        raise TypeError(
            f"{type(model).__name__} overrides evaluate, so it must override predict_area too."
        )
    changed = engine.changed if isinstance(engine := model._engine, HookEngine) else []
    if not model.is_plain and (own := [k for k in changed if k not in ("estimate", "observed")]):
        raise TypeError(
            f"{type(model).__name__} overrides {' and '.join(own)}, which knows of one level of "
            "effects and one variance. Leave out clusters, variance and area_variances."
        )


def check_identified(regression: Regression, grouped_rows: bool) -> None:
    """Refuse a design that cannot tell the two variances apart."""
    if regression.counts.max() < 2 and not grouped_rows:
        raise ValueError(
            "Every area has one unit, so area effects cannot be told from unit errors. "
            "Check area=, or use FayHerriot for data by area."
        )
    if regression.between_df < 1:
        raise ValueError(
            f"The covariates explain all differences between the {len(regression.counts)} sampled "
            "areas, which leaves nothing to estimate the area effects' variance from. Remove the "
            "area itself or area-level covariates from the formula, or use more areas."
        )


def check_fit(model: UnitModel, fit: object) -> None:
    """Refuse a fit with no unit errors, and say if the transform's parameter is at a limit."""
    if not isinstance(fit, UnitFit):
        raise TypeError(f"estimate must return a UnitFit, not {type(fit).__name__}.")
    if not model._engine.has_errors(fit):
        return
    level = np.abs(model.exog @ fit.params).max()
    if fit.sigma2_e <= max(2 * fit.sigma2_u / LARGEST_RATIO, (1e-14 * level) ** 2, 1e-290):
        raise ValueError(
            f"The covariates and the areas give {model.endog_names} exactly, so the unit errors "
            "have no variance. Check that the response varies within areas and is no covariate."
        )
    if is_free(model.transform) and at_end_of_search(fit.transform):
        warn(
            f"The estimated power, in {fit.transform.name}, is at the end of its range. "
            "Check the residuals, and try a shift or another transform."
        )


def saved_tables(model: UnitModel, remove_data: bool) -> dict[str, object]:
    """No census. Of the survey's unused columns, only possible lines, weights and groups."""
    state: dict[str, object] = {"population": None, "layout": model._layout}
    if remove_data and model.endog is not None and model.errors is not None:
        state["saved_origin"] = model.exog.mean(axis=0)
    if model.survey is not None and not remove_data:
        area = part_names(model.areas)
        used = {*model.design.variables, *area, model.unit_id, *model.survey_columns}
        used |= {
            *(model.variance.variables if model.variance else ()),
            model.clusters and model.clusters.name,
        }
        shared = model.survey.columns if model.population is None else model.population.columns
        kept = np.array(
            [
                name in used or values.dtype.kind in "iufb" or (name in shared and _groups(values))
                for name, values in model.survey.items()
            ],
            dtype=bool,
        )
        state["survey"] = model.survey.loc[:, kept]
        state["unsaved_columns"] = [*model.unsaved_columns, *model.survey.columns[~kept]]
        if model.beside is not None and len(frame := model.beside.frame):
            frame = frame.loc[:, frame.columns.isin(model.survey.columns[kept])]
            state["beside"] = dataclasses.replace(model.beside, frame=frame)
    elif model._layout is not None:
        nobody = sparse.csr_array(model._layout.observed.shape)
        state["layout"] = dataclasses.replace(model._layout, observed=nobody)
        state["dropped"] = model.dropped[:0]
    return state


def _groups(values: pd.Series) -> bool:
    """Whether a column puts units in groups, rather than telling them apart."""
    try:
        return _LEAST_IN_GROUP * values.nunique() <= len(values)
    except TypeError:
        return False
