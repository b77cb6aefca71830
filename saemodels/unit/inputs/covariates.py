"""Whether the survey and the population agree in their covariates."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from saemodels.intake.columns import column
from saemodels.intake.formulas.covariates import covariate
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import DataWarning, few, warn
from saemodels.unit.inputs.means import Recipe
from saemodels.unit.kernels.means import Means
from saemodels.unit.specification import UnitModel

_FLAGGED_DIFFERENCE, _FLAGGED_PVALUE = 0.1, 0.01
_GROSS_DIFFERENCE, _GROSS_RATIO, _GROSS_SCORE = 1, 8, 6


def affine_map(inputs: Floats, outputs: Floats) -> Floats:
    """Coefficients that give each output from the inputs exactly; NaN where none do."""
    norms = np.linalg.norm(inputs, axis=0)
    scaled = inputs / np.where(norms > 0, norms, 1)
    coefficients = np.linalg.lstsq(scaled, outputs, rcond=None)[0]
    error = np.linalg.norm(outputs - scaled @ coefficients, axis=0)
    exact = error <= 1e-10 * np.linalg.norm(outputs, axis=0)
    return np.where(exact, coefficients / np.where(norms > 0, norms, 1)[:, None], np.nan)


def linear_columns(model: UnitModel) -> list[Recipe]:
    """Each column of the design as a constant and slopes on variables, where it is linear."""
    frame = model.survey
    raw = {name: column(frame, name, "the data") for name in model.design.variables}
    numbers = {k: v.to_numpy(float) for k, v in raw.items() if v.dtype.kind in "iufb"}
    centres = np.array([values.mean() for values in numbers.values()])
    inputs = np.column_stack([np.ones(len(frame)), *(v - v.mean() for v in numbers.values())])
    recipes: list[Recipe] = []
    for own, slopes in zip(model.exog.T, affine_map(inputs, model.exog).T, strict=True):
        used = np.abs(slopes[1:]) * inputs[:, 1:].std(axis=0) > 1e-9 * np.abs(own).max()
        named = {k: float(v) for k, v, on in zip(numbers, slopes[1:], used, strict=True) if on}
        constant = float(slopes[0] - slopes[1:][used] @ centres[used])
        recipes.append(None if np.isnan(constant) else (constant, named))
    return recipes


def _with_levels(model: UnitModel) -> tuple[list[str], Floats]:
    """The design's columns with all levels of each factor, as combinations of those columns."""
    names, combinations = [], []
    for term in model.design.terms:
        labels = model.exog_names[term.start : term.stop]
        own: Floats = np.eye(len(model.exog_names))[:, term.start : term.stop]
        variable = term.name.removeprefix("C(").split(",")[0].removesuffix(")")
        if len(term.factors) == 1 and variable in getattr(model.design, "levels", ()):
            levels = covariate(column(model.survey, variable, "the data"), variable, True).cat
            dummies = levels.codes.to_numpy()[:, None] == np.arange(len(levels.categories))
            mapped = affine_map(model.exog, dummies.astype(float))
            if not np.isnan(mapped).any():
                labels, own = [f"{variable}[{level}]" for level in levels.categories], mapped
        names += labels
        combinations.append(own)
    return names, np.hstack(combinations)


def compare_covariates(model: UnitModel, levels: bool = True) -> pd.DataFrame:
    """Means over the areas that are in both, with the areas weighted alike in both."""
    layout = model._layout
    assert layout is not None and model._records is not None
    domain = layout.domain_of_areas(len(model.areas))[model.area_codes]
    rows = domain >= 0
    domain, weights = domain[rows], model._units.weights[rows]
    totals = np.bincount(domain, weights, len(layout.labels))
    sizes = (layout.size if layout.counted else totals) * (totals > 0)
    shares = weights * (sizes / sizes.sum())[domain] / totals[domain]
    means = Means.of(layout, len(model.areas))
    values, population = model.exog[rows], means.exog + means.observed @ model._records.known_exog
    names = model.exog_names
    if levels:
        names, combinations = _with_levels(model)
        values, population = values @ combinations, population @ combinations
    survey, census = shares @ values, sizes @ population / sizes.sum()
    sd = np.sqrt(shares @ (values - survey) ** 2)
    by_area = sparse.csr_array((weights / totals[domain], (domain, np.arange(len(domain)))))
    counts = np.bincount(domain)[domain][:, None]
    within = (values - (by_area @ values)[domain]) ** 2 * counts / np.maximum(counts - 1, 1)
    error = np.sqrt(shares**2 @ np.where(counts > 1, within, sd**2))
    varies = sd > 1e-12 * np.abs(values).max(axis=0)
    table = pd.DataFrame({"survey": survey, "population": census, "se": error}, names)[varies]
    table["difference"] = (survey - census)[varies] / sd[varies]
    score = np.abs(survey - census)[varies] / np.maximum(error, 1e-9 * sd)[varies]
    table["pvalue"] = 2 * special.ndtr(-score)
    table["flag"] = (table["difference"].abs() > _FLAGGED_DIFFERENCE) & (
        table["pvalue"] < _FLAGGED_PVALUE
    )
    return table


def warn_of_gross_differences(model: UnitModel) -> None:
    """Catch covariates in other units or codings, which no sampling error could explain."""
    table = compare_covariates(model, levels=False)
    gross = table["difference"].abs() > _GROSS_DIFFERENCE
    # A skewed variable in smaller units stays within a standard deviation, whatever the factor.
    sizes = table[["survey", "population"]].abs()
    spread = ((table["survey"] - table["population"]) / table["difference"]).abs()
    gross |= (sizes["survey"] > _GROSS_RATIO * sizes["population"]) & (sizes["survey"] > spread / 4)
    gross &= table["pvalue"] < 2 * special.ndtr(-_GROSS_SCORE)
    if gross.any():
        message = (
            f"The means of {few(table.index[gross])} differ between the survey and the population "
            "far beyond sampling error. Check their units and coding, with "
            "model.compare_covariates()."
        )
        warn(message, DataWarning)
        model.notes.append(message)
