"""Sampling variances that are themselves estimates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from saemodels.area.kernels.moderation import fit_variance_function, moderate
from saemodels.intake.columns import describe, numeric
from saemodels.intake.formulas import names as formulas
from saemodels.intake.formulas.design import FormulaDesign, check_rank
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import DataWarning, few, warn
from saemodels.transforms import BaseTransform, Log, Logit

_WITH_VARIANCE = "areas with a sampling variance above 0 and sampling_df above 0"


def read_df(values: pd.Series, has_variance: Bools, areas: pd.Index) -> Floats:
    """The degrees of freedom, which are 0 in an area that has no variance."""
    what = describe(values, "sampling_df")
    df = np.where(has_variance, numeric(values.replace(np.inf, 1e12), what, areas), 0)
    if (invalid := ~(df >= 0)).any():
        raise ValueError(
            f"{what} is missing or negative in {few(areas[invalid])}. Give each variance its "
            "degrees of freedom: the area's clusters less its strata, or 0 if it has none."
        )
    return df


def moderated_variances(
    variance: Floats,
    df: Floats,
    formula: str | None,
    frame: pd.DataFrame,
    areas: pd.Index,
    namespace: Mapping[str, object],
) -> tuple[Floats, Floats, str]:
    """For sampled areas: the moderated variances, their degrees of freedom, and a note."""
    used = df > 0
    exog: Floats
    if formula is None:
        # The degrees of freedom stand for the sample's size, unless too few differ to show how.
        exog, names, formula = np.ones((len(df), 1)), ["Intercept"], "~ 1"
        sizes = np.log1p(np.minimum(df, 1e4))
        if used.sum() >= 5 and np.ptp(sizes[used]) > 0.5:
            exog, names = np.column_stack([exog, sizes]), [*names, "log(1 + df)"]
            formula = "~ log(1 + df)"
    else:
        parsed = formulas.parse(formula)
        if parsed.lhs_termlist:
            raise ValueError(f"variance={formula!r} takes a right side alone: '~ np.log(n)'.")
        references = formulas.resolve(parsed.rhs_termlist, frame, namespace)
        design, exog = FormulaDesign.learn(parsed.rhs_termlist, frame, references, areas, True)
        names = design.column_names
    check_rank(exog[used], names, _WITH_VARIANCE)
    function, prior_df = fit_variance_function(variance, df, exog)
    weight = "all the weight" if prior_df > 1e4 else f"{prior_df:,.1f} degrees of freedom"
    terms = formula.lstrip("~ ")
    target = "a common value" if terms == "1" else f"a log-linear function of {terms}"
    note = (
        "The sampling variances are estimates, so they are moderated: each is averaged with "
        f"{target}, which gets {weight}."
    )
    if not used.all():
        note += f" It alone serves {few(areas[~used])}, for lack of a usable variance."
    return moderate(variance, df, function, prior_df), df + prior_df, note


def absolute_smoothing_notes(
    option: pd.Series,
    frame: pd.DataFrame,
    transform: BaseTransform,
    direct: Floats,
    scaled_var: Floats,
    exog: Floats,
) -> list[str]:
    """Warn of variances that were smoothed on the user's scale, and then converted.

    On the model's scale they are then largest where the estimate happens to be least.
    """
    if not isinstance(transform, Log | Logit):
        return []
    from_survey = {"df", "effective_n", "sampling_var"} <= set(frame.columns)
    if not (from_survey or "params" in option.attrs):
        return []
    used = np.isfinite(scaled_var) & (scaled_var > 0)
    columns = [np.ones(len(direct)), *exog.T]
    for name in ("n", "effective_n") if from_survey else ():
        sizes = pd.to_numeric(frame.get(name, 1 + 0 * direct), errors="coerce")
        columns.append(np.log(np.clip(np.nan_to_num(np.asarray(sizes, float)), 1, 1e9)))
    others = np.column_stack(columns)[used]
    with np.errstate(all="ignore"):
        factor = 2 * np.log(transform.derivative(direct))
    both = np.column_stack([factor[used], np.log(scaled_var[used])])
    params, _, rank, _ = np.linalg.lstsq(others, both, rcond=None)
    factor, logs = (both - others @ params).T
    if len(logs) < rank + 4 or factor @ factor < 1e-12 or np.median(scaled_var[used]) < 0.03**2:
        return []
    # The slope is 1 if the given variances take no notice of the estimate, and 0 if relative.
    slope = factor @ logs / (factor @ factor)
    error = np.sqrt(
        np.sum((logs - slope * factor) ** 2) / (len(logs) - rank - 1) / (factor @ factor)
    )
    if slope - 3 * error < 0.5:
        return []
    note = (
        f"The sampling variances look smoothed on the original scale. Under the {transform.name} "
        "transform that gives less weight to the areas whose estimates came out low, and biases "
        "all estimates upwards. Use from_survey, or pass the variances as they were, with "
        'sampling_df="df".'
    )
    warn(note, DataWarning)
    return [note]
