"""The choices that take a survey's direct estimates to a Fay-Herriot model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.area.hooks import AnyAreaModel, AreaModel
from saemodels.area.inputs.sizes import area_sizes, read_sizes, sampling_fractions
from saemodels.area.inputs.survey import DESIGN_OPTIONS, AreaSurvey, read_survey
from saemodels.area.inputs.variances import SHORTHANDS, transform_args
from saemodels.area.kernels.moderation import moderate, prior_df_of_ratios
from saemodels.area.survey_origin import SurveyOrigin
from saemodels.intake.columns import per_row
from saemodels.intake.kinds import Frame, PerRow
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import count, few, warn
from saemodels.tools.options import choose
from saemodels.transforms import Arcsine, BaseTransform, Log, Transform, read_transform

_SUPPLIED = ("sampling_var", "effective_n", "sampling_df", "variance", "sample_size", "enumerated")
# Under this CV between units, the logarithm is nearly straight over a variable's range.
_WIDE_CV = 0.4
# Below this, a sample's quantiles and measures of inequality are visibly biased.
_SMALL_FOR_NONLINEAR = 30


@dataclass(frozen=True)
class _Precision:
    """By area, on the model's scale: the variance to use, the pooled one, and the former's df."""

    variance: Floats
    pooled: Floats
    df: Floats | None
    description: str


def model_from_survey(
    cls: type[AnyAreaModel],
    formula: str,
    survey: Frame,
    areas: Frame,
    namespace: Mapping[str, object],
    transform: str | BaseTransform | None,
    variances: str,
    size: PerRow | None,
    options: dict[str, Any],
) -> AnyAreaModel:
    """Carry out `FayHerriot.from_survey`. ``options`` has the design's keywords and the model's."""
    if supplied := [name for name in _SUPPLIED if name in options]:
        raise TypeError(
            f"from_survey works out {few(supplied)} from the records. Leave that out, or give "
            f"your own table to {cls.__name__}(...)."
        )
    variances = choose("variances", variances, ("auto", "moderated", "pooled", "direct"))
    design = {name: options.pop(name) for name in DESIGN_OPTIONS if name in options}
    read = read_survey(formula, survey, areas, namespace, **design)
    direct, n = read.column("estimate"), read.column("n")
    known = np.isinf(read.column("effective_n")) & ~np.isnan(direct)
    sampled = ~np.isnan(direct) & ~known
    scale, chosen = _scale(transform, read, sampled)
    scale.check_domain(
        np.where(sampled, direct, np.nan), f"The direct estimate of {read.response}", read.labels
    )
    sizes, estimated, about_sizes = _sizes(size, read, sampled)
    # The model wants the variance without its finite population correction, and makes its own.
    left = None
    if design.get("fpc") is not None and sizes is not None:
        left = 1 - sampling_fractions(n, sizes, estimated)
    precision = _precision(read, scale, sampled, variances, left)
    if isinstance(scale, Arcsine):
        options["effective_n"] = 0.25 / precision.variance
    else:
        with np.errstate(all="ignore"):
            options["sampling_var"] = precision.variance / scale.derivative(direct) ** 2
    if known.any() or "enumerated" in read.frame.columns:
        options["enumerated"] = known
    if "missing" in design:
        options["missing"] = design["missing"]
    model = cls(
        read.formula, read.frame, area=read.area, transform=scale, eval_env=namespace, **options
    )
    rows = read.labels.get_indexer(model.areas) if len(model.dropped) else np.arange(len(n))
    model.formula, model.endog_names = formula, read.response
    model.direct_var = np.where(known, 0, read.column("mspe"))[rows]
    model.direct_estimates = read.estimates
    fitted, inexact = rows[model.in_sample], sampled[rows][model.in_sample]
    if read.rate:
        model.bounds = (0.0, 1.0)
    if isinstance(scale, Log) and read.additive:
        # The logarithm of an unbiased estimate is too low by half its variance.
        model.endog = model.endog + np.where(inexact, precision.pooled[fitted] / 2, 0)
    if precision.df is not None:
        model.sampling_df = np.where(inexact, precision.df[fitted], np.inf)
    if sizes is not None:
        model.sizes = area_sizes(
            sizes[rows], n[rows], model.sampling_var, model.in_sample, model.known,
            estimated=estimated, column=size,
        )  # fmt: skip
    _prefer_positive_variance(model)
    columns = {name: read.column(name)[rows] for name in ("n", "clusters", "effective_n")}
    facts = {
        "Indicator": str(read.estimates.settings["indicator"]),
        "Survey records": f"{int(np.nansum(columns['n'])):,}",
        "Design effects": read.estimates.settings["deff"],
        "Sampling variances": precision.description.partition(" ")[0],
        "Area sizes": "ignored" if sizes is None else "from weights" if estimated else "given",
    }
    model.origin = SurveyOrigin(facts, columns, read.additive)
    notes = [*read.notes, *chosen, f"The sampling variances are {precision.description}."]
    notes += about_sizes + _nonlinear_notes(read, sampled)
    model.notes = list(dict.fromkeys(notes + model.notes))
    return model


def _scale(
    transform: str | BaseTransform | None, read: AreaSurvey, sampled: Bools
) -> tuple[BaseTransform, list[str]]:
    """The model's scale, and a note if it was chosen here."""
    notes = []
    if isinstance(transform, str) and transform.strip().lower() == "auto":
        transform, reason = None, "is neither a rate, nor widely spread and skewed"
        if read.rate:
            transform, reason = "arcsine", "is a rate"
        elif read.skewed and (not read.additive or _unit_cv(read, sampled) > _WIDE_CV):
            transform, reason = "log", "is positive and skewed"
        notes.append(f"transform={transform!r} was chosen, as the estimate {reason}.")
    scale = read_transform(transform, SHORTHANDS)
    if isinstance(scale, Transform):
        scale = scale.with_args(transform_args(scale, read.frame, read.labels))
    return scale, notes


def _own_variances(read: AreaSurvey, sampled: Bools) -> tuple[Floats, Floats]:
    """Each area's unbiased variance and its degrees of freedom, both 0 where it has none."""
    variance, df = read.column("raw_variance") * read.column("inflation"), read.column("df")
    usable = sampled & np.isfinite(variance) & (df > 0)
    return np.where(usable, variance, 0), np.where(usable, df, 0)


def _unit_cv(read: AreaSurvey, sampled: Bools) -> float:
    variance, df = _own_variances(read, sampled)
    used = df > 0
    relative = (
        variance[used] * read.column("effective_n")[used] / read.column("estimate")[used] ** 2
    )
    return float(np.sqrt(np.average(relative, weights=df[used]))) if used.any() else 0.0


def _precision(
    read: AreaSurvey, scale: BaseTransform, sampled: Bools, choice: str, left: Floats | None
) -> _Precision:
    """The pooled variance is one variance between units, over each effective sample size."""
    direct = np.where(sampled, read.column("estimate"), np.nan)
    effective_n = read.column("effective_n")
    if np.isnan(effective_n[sampled]).any():
        # An indicator of the user's has no design effect, so the clusters stand for the size.
        effective_n = read.column("clusters")
    effective_n = np.where(sampled, effective_n, np.nan)
    variance, df = _own_variances(read, sampled)
    variance = variance if left is None else variance / left
    with np.errstate(all="ignore"):
        own = variance * scale.derivative(direct) ** 2
    used, weights = df > 0, df
    if isinstance(scale, Arcsine):
        # Rates of 0 and 1 have no variance of their own, so this is a ratio of sums.
        spread = 4 * (direct * (1 - direct) + variance)
        own, weights = np.divide(variance, spread, out=0 * df, where=spread > 0), df * spread
    total = weights[used].sum()
    unit_var = (weights * own * effective_n)[used].sum() / total if total else 0.0
    if isinstance(scale, Arcsine) and read.binary and (left is None or not unit_var):
        unit_var = 0.25
    if sampled.any() and not (unit_var > 0 and used.any()):
        raise ValueError(
            f"The survey shows no sampling variance of {read.response}: no area has two clusters "
            "whose values differ. Check clusters= and strata=, or use larger areas."
        )
    pooled = unit_var / effective_n
    df = np.where(np.isnan(read.column("mspe")), 0, df)
    if choice == "auto":
        choice = "pooled" if read.rate else "moderated"
    if choice == "pooled":
        description = "pooled over the areas, on the model's scale, by effective sample size"
        return _Precision(pooled, pooled, None, description)
    prior_df = prior_df_of_ratios(own / pooled, df)
    if choice == "direct":
        description = "direct from each area's own sample, and pooled only where that gives none"
        mixed = np.where(df > 0, own, pooled)
        return _Precision(mixed, pooled, np.where(df > 0, df, prior_df), description)
    description = (
        "moderated on the model's scale, since a few clusters give a noisy one. Each area's own is "
        f"averaged with one pooled over the areas, worth {prior_df:.0f} degrees of freedom"
    )
    return _Precision(moderate(own, df, pooled, prior_df), pooled, df + prior_df, description)


def _sizes(
    size: PerRow | None, read: AreaSurvey, sampled: Bools
) -> tuple[Floats | None, bool, list[str]]:
    """The areas' populations, whether they are estimates, and what to say of them."""
    n = read.column("n")
    if size is False:
        return None, False, []
    if size is not None:
        by_area = isinstance(size, pd.Series) and size.index.name == read.labels.name
        frame = read.frame.set_axis(read.labels) if by_area else read.frame
        return read_sizes(per_row(size, frame, "size", "areas"), read.labels, n), False, []
    sums = read.column("sum_weights")
    # Weights that were scaled to the sample add up to about its size, or less.
    if sums[sampled].sum() < 1.2 * n[sampled].sum() or not sampled.any():
        note = (
            "The weights do not add up to a population, so the areas are taken as large. If some "
            "have only a few hundred units, their intervals are too short: pass size=."
        )
        return None, False, [note]
    note = (
        "The model lets areas with small populations stray further from the regression. The "
        "populations are estimated by the sums of the weights"
    )
    if np.isnan(sums).any():
        note += ", and unsampled areas are taken to be small"
    return np.maximum(sums, n), True, [f"{note}. Pass size= if you know them."]


def _prefer_positive_variance(model: AreaModel) -> None:
    """Make the default method one whose variance of the effects is never 0."""
    enough = len(model.exog) > len(model.exog_names) + 4
    method = model.pivot_method if enough else "amrl_yl"
    if method in model.methods:
        vars(model)["methods"] = (method, *(other for other in model.methods if other != method))


def _nonlinear_notes(read: AreaSurvey, sampled: Bools) -> list[str]:
    small = sampled & (read.column("n") < _SMALL_FOR_NONLINEAR)
    if read.additive or not small.any():
        return []
    note = (
        f"The direct {read.estimates.settings['indicator']} is biased in small samples, and the "
        f"model inherits that. The sample is under {_SMALL_FOR_NONLINEAR} in "
        f"{count(small.sum(), 'area')}: {few(read.labels[small])}. With a census, use "
        "NestedErrorEBP."
    )
    if small.sum() > sampled.sum() / 2:
        warn(note)
    return [note]
