"""From a formula and a frame, or from arrays, to checked and aligned rows."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.columns import (
    as_frame,
    column,
    describe,
    empty_rows,
    is_missing,
    numeric,
    per_row,
    to_pandas,
)
from saemodels.intake.formulas import names as formulas
from saemodels.intake.formulas.covariates import partly_labelled
from saemodels.intake.formulas.design import ArrayDesign, Design, FormulaDesign, constant_columns
from saemodels.intake.formulas.expressions import Expression
from saemodels.intake.missing_codes import warn_of_missing_codes
from saemodels.intake.subset import Subset
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import choose

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")

LeftOut = tuple[pd.DataFrame, dict[str, pd.Series]]


@dataclass(frozen=True)
class Rows:
    """The rows that a regression uses.

    ``frame`` holds them as the caller gave them, and may share memory with the caller's data.
    ``options`` are the per-row options for the same rows. ``dropped`` has the index labels of
    the rows that ``missing="drop"`` removed.

    ``left_out`` holds every row of the caller's that is not used, for a missing value or for being
    outside ``subset=``, but no wholly empty row. ``left_out_options`` are those rows' options.
    Few models read them, so ``take_left_out`` makes both on demand.

    Where the response is an expression such as ``np.log(y)``, ``response_columns`` names the
    columns in it. If there is one, ``response_function`` is the expression as a function of it.
    """

    endog: Floats
    exog: Floats
    endog_name: str
    design: Design
    frame: pd.DataFrame
    options: dict[str, pd.Series]
    dropped: pd.Index
    take_left_out: Callable[[], LeftOut]
    response_columns: tuple[str, ...] = ()
    response_function: Callable[[Floats], Floats] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def left_out(self) -> pd.DataFrame:
        return self.take_left_out()[0]

    @property
    def left_out_options(self) -> dict[str, pd.Series]:
        return self.take_left_out()[1]

    def beside(self, subset: Subset, rules: "RowRules") -> "Rows":
        """These rows, with those outside the subset among the ones left out."""
        frame, options = subset.outside, subset.options_outside(rules.options)
        if len(self.left_out):
            frame = pd.concat([self.left_out, frame])
            options = {k: pd.concat([self.left_out_options[k], v]) for k, v in options.items()}
        notes = [*self.notes, f"Rows outside the subset: {len(subset.outside):,}."]
        return replace(self, take_left_out=lambda: (frame, options), notes=notes)


@dataclass(frozen=True)
class RowRules:
    """What a model asks of its rows.

    ``options`` are per-row options, None where not given. A missing value in those named by
    ``required`` counts as a missing covariate, and so does a missing response unless
    ``response_optional``. Errors name rows by the option ``named_by``, or by the index.
    """

    options: Mapping[str, object]
    required: tuple[str, ...]
    missing: str
    response_optional: bool = False
    named_by: str | None = None


def read_formula(
    formula: str, data: object, namespace: Mapping[str, object], rules: RowRules
) -> Rows:
    """Read the rows of a formula."""
    frame = as_frame(data, "The data")
    terms = formulas.parse(formula)
    if len(terms.lhs_termlist) != 1 or len(terms.lhs_termlist[0].factors) != 1:
        raise ValueError(f"The formula {formula!r} needs one response, as in 'y ~ x'.")
    left = formulas.resolve(terms.lhs_termlist, frame, namespace)
    right = formulas.resolve(terms.rhs_termlist, frame, namespace)
    options = _read_options(rules, frame)
    if left.borrowed or right.borrowed:
        frame = frame.assign(**{k: v.array for k, v in (left.borrowed | right.borrowed).items()})
    raw = {name: column(frame, name, "the data") for name in [*left.columns, *right.columns]}
    gaps = {name: is_missing(values) for name, values in raw.items()}
    needed = right.columns if rules.response_optional else raw
    keep, left_out = _usable({name: gaps[name] for name in needed}, frame, options, rules)
    if not keep.all():
        frame = frame[keep]
        raw = {name: values[keep] for name, values in raw.items()}
        options = {name: values[keep] for name, values in options.items()}
    labels = _row_labels(frame, options, rules)
    design, exog = FormulaDesign.learn(
        terms.rhs_termlist, frame, right, labels, rules.named_by == "area"
    )
    response = terms.lhs_termlist[0].factors[0].code
    observed = np.ones(len(frame), dtype=bool)
    for name in left.columns:
        observed &= ~gaps[name][keep]
    endog = _response(response, raw, left, observed, labels)
    rows = Rows(endog, exog, response, design, frame, options, *left_out)
    for name in left.columns:
        if pd.api.types.infer_dtype(raw[name]) in _NUMBERS:
            rows.notes.extend(_code_notes(numeric(raw[name], name, labels), name))
    for code in dict.fromkeys(f.code for term in terms.rhs_termlist for f in term.factors):
        whole, as_levels = formulas.whole_column(code)
        if whole in raw and not as_levels and (message := partly_labelled(raw[whole])):
            warn(message, DataWarning)
            rows.notes.append(message)
    if formulas.whole_column(response)[0] in raw:
        return rows

    def function(values: Floats) -> Floats:
        columns = {left.columns[0]: pd.Series(values)}
        return np.asarray(formulas.evaluate(response, columns, left.objects, response), float)

    single = function if len(left.columns) == 1 else None
    return replace(rows, response_columns=tuple(left.columns), response_function=single)


def _code_notes(values: Floats, name: str) -> list[str]:
    message = warn_of_missing_codes(values, f"The response {name}")
    return [] if message is None else [message]


def redesign(design: Design, formula: str, frame: pd.DataFrame) -> tuple[Design, Floats]:
    """The design and matrix of another formula's right side, on rows that were read before."""
    terms = formulas.parse(formula).rhs_termlist
    references = formulas.resolve(terms, frame, getattr(design, "objects", {}))
    of_areas = bool(getattr(design, "areas", 0))
    return FormulaDesign.learn(terms, frame, references, frame.index, of_areas)


def _response(
    code: str,
    raw: dict[str, pd.Series],
    left: formulas.References,
    observed: Bools,
    labels: pd.Index,
) -> Floats:
    what = f"The response {code}"
    whole, as_levels = formulas.whole_column(code)
    if whole in raw and not as_levels:
        return numeric(raw[whole], what, labels)
    if not observed.any():
        return np.full(len(observed), np.nan)
    expression = Expression(code, left.objects)
    complete = {name: raw[name][observed] for name in left.columns}
    columns = expression.learn(complete, labels[observed])[1]
    try:
        value = expression.evaluate(columns)
    except ValueError as error:
        expression.explain(error, complete)
        raise
    if np.shape(value) != (observed.sum(),):
        raise ValueError(f"{what} must give one number for each row.")
    endog = np.full(len(observed), np.nan)
    endog[observed] = numeric(pd.Series(value), what, labels[observed])
    undefined = observed & np.isnan(endog)
    if undefined.any():
        raise ValueError(f"{what} is undefined at {few(labels[undefined])}. Correct those values.")
    return endog


def read_arrays(endog: Any, exog: object, rules: RowRules) -> Rows:
    """Read the rows of a response and a design matrix. No constant is added to a given matrix."""
    endog, exog = to_pandas(endog), to_pandas(exog)
    frame, names = _exog_frame(endog, exog)
    if np.ndim(endog) == 2 and np.shape(endog)[1] == 1:
        endog = endog.iloc[:, 0] if isinstance(endog, pd.DataFrame) else np.ravel(endog)
    plain = type(endog) is np.ndarray and endog.dtype == float and endog.shape == (len(frame),)
    response = (
        None if plain and not np.isinf(endog).any() else per_row(endog, frame, "endog", "exog")
    )
    name = "y" if response is None or response.name is None else str(response.name)
    options = _read_options(rules, frame)
    labels = _row_labels(frame, options, rules)
    values = endog.copy() if response is None else numeric(response, f"The response {name}", labels)
    matrix = _exog_matrix(frame, labels)
    absent = np.isnan(matrix)
    gaps = dict(zip(names, absent.T, strict=True)) if absent.any() else {}
    if not rules.response_optional:
        gaps[name] = np.isnan(values)
    keep, left_out = _usable(gaps, frame, options, rules, ~np.isnan(values))
    if not keep.all():
        frame, values, matrix = frame[keep], values[keep], matrix[keep]
        options = {key: option[keep] for key, option in options.items()}
    design = ArrayDesign(names, matrix)
    return Rows(
        values, matrix, name, design, frame, options, *left_out, notes=_code_notes(values, name)
    )


def _exog_matrix(frame: pd.DataFrame, labels: pd.Index) -> Floats:
    matrix = frame.to_numpy()
    if matrix.dtype.kind in "iuf" and frame.columns.is_unique and not np.isinf(matrix).any():
        return np.array(matrix, dtype=float, order="F")
    matrix = np.empty(frame.shape, order="F")
    for position, name in enumerate(frame.columns):
        matrix[:, position] = numeric(
            column(frame, name, "exog"), f"Column {name!r} of exog", labels
        )
    return matrix


def _exog_frame(endog: Any, exog: Any) -> tuple[pd.DataFrame, list[Hashable]]:
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if isinstance(exog, pd.DataFrame):
        return exog, exog.columns.tolist()
    if np.ndim(endog) not in (1, 2):
        raise TypeError("The first argument must be a formula, or an array of responses.")
    matrix = np.ones(len(endog)) if exog is None else np.asarray(exog)
    matrix = matrix.reshape(len(matrix), -1)
    names, columns = _column_labels(matrix.shape[1], next(iter(constant_columns(matrix)), None))
    labelled = isinstance(endog, pd.Series) and len(endog) == len(matrix)
    return pd.DataFrame(matrix, endog.index if labelled else None, columns=columns.view()), list(
        names
    )


@lru_cache(maxsize=16)
def _column_labels(width: int, constant: int | None) -> tuple[tuple[str, ...], pd.Index]:
    """statsmodels' names. Making an index of text takes a tenth of a small fit."""
    names = [f"x{number}" for number in range(1, width + 1)]
    if constant is not None:
        names = [*names[:constant], "const", *names[constant:-1]]
    return tuple(names), pd.Index(names)


def _read_options(rules: RowRules, frame: pd.DataFrame) -> dict[str, pd.Series]:
    return {
        name: per_row(option, frame, name)
        for name, option in rules.options.items()
        if option is not None
    }


def _row_labels(frame: pd.DataFrame, options: dict[str, pd.Series], rules: RowRules) -> pd.Index:
    return pd.Index(options[rules.named_by]) if rules.named_by in options else frame.index


def _usable(
    gaps: dict[Any, Bools],
    frame: pd.DataFrame,
    options: dict[str, pd.Series],
    rules: RowRules,
    filled: Bools | None = None,
) -> tuple[Bools, tuple[pd.Index, Callable[[], LeftOut]]]:
    """Which rows to keep; and the index, rows and options of those that lack a value."""
    drop = choose("missing", rules.missing, ("raise", "drop")) == "drop"
    gaps = {f"column {name!r}": gap for name, gap in gaps.items()}
    for name in rules.required:
        if name in options:
            gaps[describe(options[name], name)] = is_missing(options[name])
    if filled is None:
        empty = empty_rows(frame)
    else:
        empty = ~filled if filled.all() else ~filled & empty_rows(frame)
        for values in options.values() if empty.any() else ():
            empty &= is_missing(values)
    lacking = np.zeros(len(frame), dtype=bool)
    reports = []
    for what, gap in gaps.items():
        rows = gap & ~empty
        if rows.any():
            labels = _row_labels(frame, options, rules)[rows]
            where = frame.index[rows] if labels.isna().any() else labels
            reports.append(f"{what} in {count(rows.sum(), 'row')} ({few(where)})")
            lacking |= rows
    keep = ~(empty | lacking)
    if reports and not drop:
        raise ValueError(
            f"Values are missing: {'; '.join(reports)}. "
            'Fill them in, or pass missing="drop" to leave those rows out.'
        )
    if not keep.any():
        raise ValueError("The data have no complete row. Check that the file was read as meant.")
    if reports:
        warn(
            f"Dropped {count(lacking.sum(), 'row')} for missing values: {'; '.join(reports)}. "
            "model.dropped lists them.",
            DataWarning,
        )
    at = np.flatnonzero(lacking) if reports else slice(0)

    def left_out() -> LeftOut:
        return frame.iloc[at], {name: values.iloc[at] for name, values in options.items()}

    return keep, (frame.index[at], left_out)
