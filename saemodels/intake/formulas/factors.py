"""One factor of a formula: learning it from the survey, and evaluating it on later rows."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd
import patsy

from saemodels.intake.formulas import names as formulas
from saemodels.intake.formulas import privacy
from saemodels.intake.formulas.covariates import unseen_levels
from saemodels.intake.formulas.expressions import Expression, plain
from saemodels.intake.formulas.readings import Column, Reading, locate
from saemodels.storage.records import saveable
from saemodels.storage.user_code import Unavailable
from saemodels.tools.arrays import Ints
from saemodels.tools.messages import few, warn
from saemodels.tools.options import check_limit

_MEANS = (patsy.state.Center, patsy.state.Standardize)
_ALONE, _FEW_CODES = 4, 5


@saveable("design.factor", figures="name code transforms levels reads private")
@dataclass(frozen=True)
class Factor:
    """One expression of a formula.

    ``levels`` is None where it is numerical. ``transforms`` has each stateful transform's class
    and state, and ``private`` names those of them, and of the caller's objects, that hold records.
    """

    name: str
    code: str
    transforms: dict[str, tuple[type, dict[str, Any] | None]]
    levels: list[Hashable] | None
    reads: dict[str, Reading] = field(default_factory=dict)
    private: list[str] = field(default_factory=list)

    def evaluate(self, columns: Mapping[str, pd.Series], objects: Mapping[str, object]) -> Any:
        """The value for these rows."""
        used = {name: objects[name] for name, _ in formulas.names(self.name) if name in objects}
        for found in [*used.values(), *(kind for kind, _ in self.transforms.values())]:
            if isinstance(found, Unavailable):
                found.refuse()
        for name, (kind, state) in self.transforms.items():
            if state is None:
                raise ValueError(
                    f"What {self.name} learned holds values of single records, so it was not "
                    "saved, and new rows cannot be encoded. Fit the model again."
                )
            used[name] = object.__new__(kind)
            vars(used[name]).update(state)
            if kind is patsy.splines.BS:
                used[name] = _forgiving(used[name])
        return formulas.evaluate(self.code, columns, used, self.name)

    def encode_rows(
        self,
        columns: Mapping[str, Column],
        objects: Mapping[str, object],
        labels: pd.Index,
        what: str,
    ) -> np.ndarray:
        """As `encode`, evaluating each distinct combination of text and levels only once."""
        distinct, codes = _distinct(columns)
        return self.encode(self.evaluate(distinct, objects), labels, what, codes)

    def encode(
        self, value: object, labels: pd.Index, what: str, codes: Ints | None = None
    ) -> np.ndarray:
        """Each row's numbers, or its level's place. ``codes`` lead from the rows to the values."""
        value = formulas.unboxed(value)
        size = len(labels) if codes is None else codes.max(initial=-1) + 1
        if np.ndim(value) == 0 or len(value) != size:
            raise ValueError(f"{self.name} must give one value for each row of {what}.")
        if self.levels is None:
            try:
                encoded = np.asarray(value, dtype=float)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{self.name} must give numbers in {what}: {error}") from error
            encoded = encoded[:, None] if encoded.ndim == 1 else encoded
            invalid = ~np.isfinite(encoded).all(axis=1)
        else:
            own, found = pd.factorize(pd.Series(value))
            places = locate(found.tolist(), self.levels, f"{self.name} in {what}")
            if (places < 0).any():
                raise ValueError(unseen_levels(self.name, what, found[places < 0], self.levels))
            encoded, invalid = np.append(places, -1)[own], own < 0
        if invalid.any():
            where = labels[invalid if codes is None else invalid[codes]]
            raise ValueError(
                f"{self.name} is infinite or undefined at {few(where)} of {what}. Correct those "
                "values, or change the term (a logarithm needs values above 0, and a map or a "
                "set of bins must cover every value)."
            )
        return encoded if codes is None else encoded.take(codes, axis=0)

    def depends_on_others(
        self, columns: Mapping[str, Column], objects: Mapping[str, object], whole: np.ndarray
    ) -> bool:
        """Whether a row's value changes with the rows beside it, as in ``I(x - x.mean())``."""
        if len(whole) < 2:
            return False
        everyone = np.arange(len(whole))
        first = whole.reshape(len(whole), -1)[:, 0]
        # Halves may share a maximum or a median. Single rows do not.
        alone = {first.argmin(), first.argmax(), *everyone[:: -(-len(whole) // _ALONE)]}
        parts = [*np.array_split(everyone, 2), *(everyone[at : at + 1] for at in alone)]
        rounding = 1e-6 if any(r.kind == "float32" for r in self.reads.values()) else 1e-9
        floor = 1e-3 * rounding * np.abs(whole).max()
        for rows in parts:
            some = {name: values.take(rows) for name, values in columns.items()}
            try:
                part = self.encode_rows(some, objects, pd.Index(rows), "the data")
            except ValueError:
                return True
            if part.shape != whole[rows].shape or not np.allclose(
                part, whole[rows], rounding, floor
            ):
                return True
        return False

    def saved(self, remove_data: bool, objects_withheld: bool) -> Self:
        """This factor without what a file must not hold."""
        transforms = dict(self.transforms)
        for name, (kind, state) in self.transforms.items():
            if state is not None and name in self.private and (remove_data or objects_withheld):
                warn(
                    f"What {self.name} learned holds values of single records, so it was not "
                    "saved: the file gives its estimates, and cannot encode new rows. For a "
                    "spline, state knots=, lower_bound= and upper_bound= in the formula."
                )
                state = None
            transforms[name] = kind, state and _in_doubles(state)
        reads = {name: _saved(reading, remove_data) for name, reading in self.reads.items()}
        return replace(self, transforms=transforms, reads=reads)


def _forgiving(spline: Any) -> SimpleNamespace:
    """A B-spline that takes its end knots also where another NumPy rounds them otherwise."""
    low, high = spline._all_knots[[0, -1]]

    def transform(x: Any, *args: Any, **keywords: Any) -> Any:
        inside = np.clip(x, low, high)
        rounded = np.max(np.abs(inside - x)) <= 1e-12 * max(abs(low), abs(high))
        return spline.transform(inside if rounded else x, *args, **keywords)

    return SimpleNamespace(transform=transform)


def _saved(reading: Reading, remove_data: bool) -> Reading:
    if reading.values is None or reading.shared == len(reading.values):
        return reading
    if reading.kind == "text":
        return replace(reading, values=reading.values[: reading.shared]) if remove_data else reading
    # A categorical's declared levels may be the census's identifiers.
    return replace(reading, values=[] if reading.kind == "levels" else None)


def _distinct(columns: Mapping[str, Column]) -> tuple[dict[str, pd.Series], Ints | None]:
    """The distinct rows and each row's place among them, or all rows if any column is numeric."""
    coded = [(len(c.values), c.codes) for c in columns.values() if c.codes is not None]
    if not coded or len(coded) < len(columns):
        return {name: values.rows() for name, values in columns.items()}, None
    codes = coded[0][1]
    for size, own in coded[1:]:
        codes = pd.factorize(codes * size + own)[0]
    if not np.bincount(codes).all():
        codes = pd.factorize(codes)[0]
    example = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    return {name: values.take(example).rows() for name, values in columns.items()}, codes


def _in_doubles(state: Mapping[str, Any]) -> dict[str, Any]:
    """patsy sums in extended precision, which Windows and Apple silicon lack."""
    return {
        name: value.astype(float) if getattr(value, "dtype", None) == np.longdouble else value
        for name, value in state.items()
    }


def learn(
    code: str, raw: Mapping[str, pd.Series], objects: Mapping[str, object], labels: pd.Index
) -> tuple[Factor, Any]:
    """A factor that lacks only its levels, and its value in the survey."""
    for size in map(int, re.findall(r"\bdf=(\d+)", code)):
        check_limit("design_columns", size, f"{code} has {size:,} columns", "Lower df")
    expression = Expression(code, objects)
    reads, columns = expression.learn(raw, labels)
    try:
        factor = replace(_memorize(expression, columns), reads=reads)
        value = factor.evaluate(columns, objects)
    except ValueError as error:
        expression.explain(error, raw)
        raise
    tables = [name for name, role in expression.roles if role == "table" and name in objects]
    factor.private.extend(
        name for name in tables if any(_lists_units(objects[name], v) for v in columns.values())
    )
    if any(isinstance(values.dtype, pd.CategoricalDtype) for values in columns.values()):
        value = formulas.within_box(_without_unused_levels, value)
    return factor, value


def _lists_units(table: object, values: pd.Series) -> bool:
    """Whether a table in which a column is looked up may be one of single records."""
    # A few numbers are a recoding of amounts, such as of a missing-value code.
    recodes = values.dtype.kind in "iuf" and not privacy.is_large(table, _FEW_CODES)
    return not (recodes or callable(table)) and privacy.could_identify(
        values.nunique(), len(values)
    )


def _without_unused_levels(value: object) -> Any:
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return pd.Series(value).cat.remove_unused_categories()
    return value


def _memorize(expression: Expression, columns: Mapping[str, pd.Series]) -> Factor:
    """Teach the stateful transforms, inner ones first, as patsy plans it."""
    code, plan = expression.code, dict[str, Any]()
    known = formulas.scope(code, expression.objects)
    if code in columns:
        return Factor(code, code, {}, None)
    try:
        patsy.EvalFactor(code).memorize_passes_needed(plan, patsy.EvalEnvironment([known]))
    except patsy.PatsyError as error:
        raise ValueError(f"{code} cannot be read: {error.message} Call a function.") from error
    factor = Factor(code, plan["eval_code"], {}, None)
    listener = SimpleNamespace(memorize_chunk=lambda *args, **keywords: (args, keywords))
    for name in (name for names in plan["pass_bins"] for name in sorted(names)):
        transform = known[name] = plan["transforms"][name]
        args, keywords = formulas.evaluate(
            plan["memorize_code"][name], columns, known | {name: listener}, code
        )
        try:
            with np.errstate(all="ignore"):
                transform.memorize_chunk(*args, **keywords)
                transform.memorize_finish()
        except Exception as error:
            raise ValueError(formulas.cannot_evaluate(code, error)) from error
        state = _in_doubles(vars(transform))
        factor.transforms[name] = type(transform), state
        if _holds_records(transform, [*args, *keywords.values()], columns):
            factor.private.append(name)
    return factor


def _holds_records(transform: Any, arguments: list[Any], columns: Mapping[str, pd.Series]) -> bool:
    if isinstance(transform, (*_MEANS, patsy.mgcv_cubic_splines.TE)) or not columns:
        return False
    rows = len(next(iter(columns.values())))
    inputs = [a for a in arguments if np.ndim(a) and len(a) == rows]
    given = [a for a in arguments if not any(a is other for other in inputs)]
    if type(transform).__module__.startswith("patsy."):
        return privacy.remembers_a_record({"knots": transform._all_knots}, inputs, given)
    state = vars(transform)
    return (
        privacy.is_large(state)
        or privacy.is_large(state, rows / 2)
        or privacy.remembers_a_record(state, inputs, given)
    )


def count_levels(value: Any) -> int | None:
    """How many levels a factor's value has, or None if it is numerical."""
    if not patsy.categorical.guess_categorical(value):
        return None
    if getattr(value, "levels", None) is not None:
        return len(value.levels)
    return len(pd.unique(plain(value).ravel()))
