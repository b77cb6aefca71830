"""From direct estimates to the table that an area-level model takes."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.columns import as_frame, column, empty_rows, is_missing, numeric, per_row
from saemodels.intake.compound import leading_labels, part_names
from saemodels.intake.formulas import names as formulas
from saemodels.intake.formulas.design import check_rank
from saemodels.intake.kinds import Frame, Namespace, PerRow
from saemodels.intake.labels import match_labels, unique_labels
from saemodels.intake.rows import RowRules, read_formula
from saemodels.numerics.newton import maximize
from saemodels.prediction.estimates import AreaEstimates
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import choose

_CARRIED = ("n", "clusters", "df", "deff", "effective_n", "flag")


def area_table(
    estimates: AreaEstimates,
    areas: Frame,
    *,
    area: PerRow | None = None,
    indicator: Hashable = None,
) -> pd.DataFrame:
    """Add direct estimates to a table of areas, ready for `FayHerriot`.

    Areas are matched by label as everywhere else, so a code written in two ways is never taken
    for an unsampled area.

    Parameters
    ----------
    estimates : AreaEstimates
        From `direct`.
    areas : DataFrame
        One row for each area, sampled or not.
    area : str or list of str, optional
        Its column of labels. The default is the one named like the survey's, or else the index.
    indicator : str, optional
        Which indicator, variable or category to take, if there are several.

    Returns
    -------
    DataFrame
        A copy of ``areas`` with ``direct``, ``sampling_var`` (``mspe`` times ``inflation``),
        ``n``, ``clusters``, ``df``, ``deff``, ``effective_n`` and ``flag``. All are missing for
        unsampled areas, and ``sampling_var`` also for flagged ones. The boolean ``enumerated``
        marks the areas whose value is known: their ``sampling_var`` is 0 and their
        ``effective_n`` infinite.
    """
    if not isinstance(estimates, AreaEstimates) or "inflation" not in estimates.summary_frame():
        raise TypeError("estimates must be what saemodels.survey.direct returned.")
    found = estimates.summary_frame()
    index = found.index
    found.index = leading_labels(index, estimates.area_levels)
    if index.nlevels > estimates.area_levels:
        indicators = index.get_level_values(-1)
        names = list(indicators.unique())
        only = names[0] if indicator is None and len(names) == 1 else indicator
        if only not in names:
            spelled = {str(name): name for name in names}
            only = spelled[choose("indicator", None if only is None else str(only), spelled)]
        found = found[indicators == only]
        found = found[found["n"] > 0]
    elif indicator is not None:
        choose("indicator", indicator, [estimates.settings["indicator"]])
    frame, _, _, rows, _ = locate_areas(found.index, as_frame(areas, "areas"), area)
    added = {"direct": found["estimate"], "sampling_var": found["mspe"] * found["inflation"]}
    added |= {name: found[name] for name in _CARRIED}
    known = found["flag"] == "enumerated"
    added |= {
        "deff": found["deff"].mask(known, 0),
        "effective_n": found["effective_n"].mask(known, np.inf),
    }
    # A column of that name that is no marker, such as a census count, can stay if none is needed.
    if known.any() or "enumerated" not in frame.columns or _is_marker(frame["enumerated"]):
        added["enumerated"] = known
    if taken := [name for name in added if name in frame.columns]:
        raise ValueError(f"areas already has the columns {few(taken, 8)}. Rename or drop them.")
    aligned = pd.DataFrame(added)[rows >= 0].set_axis(rows[rows >= 0]).reindex(range(len(frame)))
    if "enumerated" in added:
        aligned["enumerated"] = aligned["flag"] == "enumerated"
    table = frame.assign(**{name: values.array for name, values in aligned.items()})
    sources = [note.removeprefix("Data: ") for note in estimates.notes if note.startswith("Data: ")]
    if sources:
        table.attrs.setdefault("source", sources[0])
    return table


def locate_areas(
    sampled: pd.Index, frame: pd.DataFrame, area: PerRow | None = None
) -> tuple[pd.DataFrame, list[Any] | None, pd.Index, Ints, list[str]]:
    """Find the survey's areas in a table.

    Returns its rows that are not empty; the columns that label them, if the survey names those;
    their labels; the row of each sampled area, or -1; and a note of those that it lacks.
    """
    frame = frame[~empty_rows(frame)]
    parts, named = list(part_names(sampled)), None
    if area is None and all(name in frame.columns for name in parts):
        area, named = [column(frame, name, "areas") for name in parts], parts
    if area is None and frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        raise ValueError(
            f"areas has no column {sampled.name!r}, and its index only numbers the rows. "
            "Give its column of labels that name, or in area_table name it with area=."
        )
    given = frame.index if area is None else per_row(area, frame, "area", "areas")
    labels = unique_labels(given, "The area label of areas")
    rows = match_labels(sampled, labels, "the survey", "areas")
    if (rows < 0).all():
        raise ValueError(
            f"No area of the survey ({few(sampled)}) is in areas ({few(labels)}). "
            "Check area=, and use the same labels in both."
        )
    notes = []
    if (rows < 0).any():
        notes.append(
            f"areas lacks {count((rows < 0).sum(), 'area')} of the survey, "
            f"{few(sampled[rows < 0])}, whose estimates are left out."
        )
        warn(notes[0], DataWarning)
    return frame, named, labels, rows, notes


def _is_marker(values: pd.Series) -> bool:
    return bool(values.dropna().isin([0, 1, False, True]).all())


def _enumerated(frame: pd.DataFrame) -> Bools:
    """The areas that the table marks as known."""
    for name, mark in (("enumerated", True), ("flag", "enumerated")):
        if name in frame.columns and (name == "flag" or _is_marker(frame[name])):
            return frame[name].to_numpy(dtype=object, na_value=None) == mark
    return np.zeros(len(frame), dtype=bool)


def smooth_variances(
    formula: str, data: pd.DataFrame, *, weights: PerRow | None = None, eval_env: Namespace = 0
) -> pd.Series:
    """Smooth sampling variances with a generalised variance function.

    The logarithm of the expected variance is linear in the formula's terms. The fit is a gamma
    regression, so it needs no correction for the logarithm.

    Parameters
    ----------
    formula : str
        With the variance itself on the left, such as ``"sampling_var ~ np.log(effective_n)"``.
    data : DataFrame
        One row for each area, such as `area_table` gives. An area whose variance is missing or 0
        stays out of the fit, and gets a smoothed one. One that the column ``enumerated`` marks as
        known keeps a variance of 0.
    weights : str, Series or array, optional
        The variances' degrees of freedom, such as ``"df"``.
    eval_env : int, mapping or patsy.EvalEnvironment, default 0
        Where the formula's own names are found, as in the models.

    Returns
    -------
    Series
        With the index of ``data``; missing where the variance and a covariate both are, as in
        unsampled areas. ``attrs["params"]`` holds the coefficients.
    """
    frame = as_frame(data, "The data")
    namespace = formulas.caller_namespace(
        None, eval_env + 1 if isinstance(eval_env, int) else eval_env
    )
    terms = formulas.parse(formula)
    left, right = (
        formulas.resolve(side, frame, namespace)
        for side in (terms.lhs_termlist, terms.rhs_termlist)
    )
    response = "".join(factor.code for term in terms.lhs_termlist for factor in term.factors)
    if response.startswith(("np.log(", "log(")):
        raise ValueError("The model takes the logarithm itself. Put the variance on the left.")
    gaps = [
        np.any([is_missing(column(frame, name, "the data")) for name in side.columns], axis=0)
        for side in (left, right)
    ]
    known = _enumerated(frame)
    wanted = ~(gaps[0] & gaps[1] | empty_rows(frame) | known)
    options = {"weights": None if weights is None else per_row(weights, frame, "weights")[wanted]}
    rows = read_formula(formula, frame[wanted], namespace, RowRules(options, (), "raise", True))
    used = rows.endog > 0
    df = np.ones(len(used)) if weights is None else numeric(rows.options["weights"], "weights")
    invalid = (rows.endog < 0) | (used & ~(df >= 0))
    if invalid.any():
        raise ValueError(
            "The variance is negative, or its weight negative or missing, at "
            f"{few(rows.frame.index[invalid])}. Correct those values."
        )
    used &= df > 0
    check_rank(rows.exog[used], rows.design.column_names, "areas with a variance above 0")
    params = _fit_gamma(rows.endog[used], rows.exog[used], df[used])
    smoothed = np.where(known, 0, np.nan)
    smoothed[wanted] = np.exp(rows.exog @ params)
    result = pd.Series(smoothed, frame.index, name="smoothed_var")
    result.attrs["params"] = dict(zip(rows.design.column_names, params.tolist(), strict=True))
    return result


def _fit_gamma(variances: Floats, exog: Floats, df: Floats) -> Floats:
    norms = np.linalg.norm(exog, axis=0)
    scaled = exog / norms
    # Dividing by the least squares fit makes the problem the same at any scale of the data.
    start = np.linalg.lstsq(scaled, np.log(variances), rcond=None)[0]
    left = variances / np.exp(scaled @ start)
    scaled, weights = scaled * np.sqrt(len(exog)), df / df.mean()

    def evaluate(params: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
        logs = params @ scaled.T
        ratios = left * np.exp(-logs)
        information = (scaled.T * (weights * ratios)[:, None]) @ scaled
        return -(ratios + logs) @ weights, (weights * (ratios - 1)) @ scaled, information

    # The likelihood is strictly concave, so the climb ends at its one maximum.
    shift = maximize(evaluate, np.zeros((1, len(start))), 1e-16, evaluations=2000).place[0]
    return (start + shift * np.sqrt(len(exog))) / norms
