"""Design matrices that keep the survey's encoding, for any later rows and after saving.

patsy chooses the levels, contrasts and transform states. They are copied out as plain data,
because its own objects refuse pickling and encode levels one row at a time.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from saemodels.base.arrays import Floats
from saemodels.base.code import CarriesCode, Unavailable, holds_records, withheld
from saemodels.base.columns import as_frame, column, has_column, numeric
from saemodels.base.covariates import covariate
from saemodels.base.formula import References, cannot_evaluate, evaluate
from saemodels.base.labels import factorize_labels, match_labels, plain_index
from saemodels.base.messages import few
from saemodels.base.options import check_limit
from saemodels.base.records import Saveable, saveable


@saveable("design.factor")
@dataclass(frozen=True)
class Factor:
    """One expression of a formula. ``levels`` is None where it is numerical."""

    name: str
    code: str
    transforms: dict[str, tuple[type, dict[str, Any]]]
    levels: list[Any] | None


@saveable("design.term")
@dataclass(frozen=True)
class Term:
    """One term: its factors' names, its columns, and each block's contrasts by factor."""

    name: str
    factors: list[str]
    start: int
    stop: int
    blocks: list[dict[str, Floats | None]]


class Design(CarriesCode):
    """How rows of data become rows of the design matrix.

    Attributes
    ----------
    column_names : list of str
        The matrix's columns.
    terms : list of Term
    variables : list of str
        The columns of a frame that `matrix` reads.
    """

    column_names: list[str]
    terms: list[Term]
    variables: list[Any]

    def matrix(self, data: Any, what: str, labels: Any = None) -> Floats:
        """Encode the rows of ``what``. ``labels`` names them in errors; the default is the index.

        No row is dropped: a missing value or an unseen level is an error.
        """
        raise NotImplementedError


@saveable("design.formula")
class FormulaDesign(Design, Saveable):
    """The right side of a formula, learned from clean columns without missing values."""

    def __init__(
        self, terms: list[patsy.Term], columns: dict[str, pd.Series], references: References
    ) -> None:
        info = _learn(terms, columns, references.objects)
        check_limit(
            "design_columns",
            len(info.column_names),
            f"The formula gives {len(info.column_names):,} columns",
            "Leave out or group the factors with many levels",
        )
        self.column_names = list(info.column_names)
        self.variables = references.columns
        self.objects = references.objects
        self.level_columns = sorted(references.level_columns)
        self.levels = {
            name: (values.cat.categories.tolist(), bool(values.cat.ordered))
            for name, values in columns.items()
            if isinstance(values.dtype, pd.CategoricalDtype)
        }
        self.flags = [name for name, values in columns.items() if values.dtype == bool]
        self.factors = [_copy_factor(factor) for factor in info.factor_infos.values()]
        self.terms = [_copy_term(term, info) for term in info.terms]
        self.row_dependent = [f.name for f in self.factors if self._depends_on_others(f, columns)]

    def matrix(self, data: Any, what: str, labels: Any = None) -> Floats:
        if self.row_dependent:
            raise ValueError(
                f"{few(self.row_dependent)} depends on all rows at once, so it would mean "
                f"something else in {what}. Use center() or standardize(), or fixed numbers."
            )
        frame = as_frame(data, what)
        labels = frame.index if labels is None else labels
        columns = {name: self._read(frame, name, what, labels) for name in self.variables}
        return self.encode(columns, labels, what)

    def _saved_state(self, remove_data: bool) -> dict[str, Any]:
        objects = {
            name: withheld(name) if holds_records(value) else value
            for name, value in self.objects.items()
        }
        return super()._saved_state(remove_data) | {"objects": objects}

    def _read(self, frame: pd.DataFrame, name: str, what: str, labels: Any) -> pd.Series:
        raw, where = column(frame, name, what), f"Column {name!r} of {what}"
        if name in self.levels or name in self.flags:
            known, ordered = self.levels.get(name, ([False, True], False))
            if name in self.flags and raw.dtype.kind in "iuf":
                known = [0, 1]
            codes, found = factorize_labels(raw, where)
            missing = codes < 0
            positions = match_labels(
                found, pd.Index(known, tupleize_cols=False), f"{name!r} in {what}", "the fit"
            )
            unseen = positions < 0
            if name in self.flags and unseen.any():
                raise ValueError(_unseen(name, what, found[unseen], [False, True]))
            # An expression such as I(region == "north") is defined for new levels too.
            positions[unseen] = len(known) + np.arange(unseen.sum())
            codes = np.append(positions, -1)[codes]
            if name in self.flags:
                values = pd.Series(codes == 1)
            else:
                levels = pd.Index([*known, *found[unseen]], tupleize_cols=False)
                values = pd.Series(pd.Categorical.from_codes(codes, levels, ordered))
        else:
            values = (
                covariate(raw, where, False)
                if raw.dtype.kind in "mM"
                else pd.Series(numeric(raw, where, labels))
            )
            missing = values.isna().to_numpy()
        if missing.any():
            raise ValueError(
                f"{where} is missing at {few(labels[missing])}. "
                "Every row needs its covariates: fill them in, or remove those rows yourself."
            )
        return values

    def encode(self, columns: Mapping[str, pd.Series], labels: Any, what: str) -> Floats:
        """The matrix for columns that are already clean."""
        values = {f.name: self._encode_factor(f, columns, labels, what) for f in self.factors}
        matrix = np.empty((len(labels), len(self.column_names)), order="F")
        filled = 0
        for block in (block for term in self.terms for block in term.blocks):
            parts = [
                values[name].T if contrast is None else contrast.T.take(values[name], axis=1)
                for name, contrast in block.items()
            ]
            # In an interaction, patsy lets the leftmost factor's columns vary fastest.
            for picked in itertools.product(*reversed(parts)):
                matrix[:, filled] = picked[0] if picked else 1.0
                for other in picked[1:]:
                    matrix[:, filled] *= other
                filled += 1
        return matrix

    def _evaluate(self, factor: Factor, columns: Mapping[str, pd.Series]) -> Any:
        objects = dict(self.objects)
        for found in objects.values():
            if isinstance(found, Unavailable):
                found.refuse()
        for name, (kind, state) in factor.transforms.items():
            objects[name] = object.__new__(kind)
            vars(objects[name]).update(state)
        value = evaluate(factor.code, columns, objects, factor.name)
        return value.data if isinstance(value, patsy.categorical._CategoricalBox) else value

    def _encode_factor(
        self, factor: Factor, columns: Mapping[str, pd.Series], labels: Any, what: str
    ) -> np.ndarray:
        value = self._evaluate(factor, columns)
        if np.ndim(value) == 0 or len(value) != len(labels):
            raise ValueError(f"{factor.name} must give one value for each row of {what}.")
        if factor.levels is None:
            encoded = np.asarray(value, dtype=float).reshape(len(labels), -1)
            invalid = ~np.isfinite(encoded).all(axis=1)
        else:
            codes, found = pd.factorize(pd.Series(value))
            found, known = plain_index(found), pd.Index(factor.levels, tupleize_cols=False)
            positions = match_labels(found, known, f"{factor.name} in {what}", "the fit")
            if (positions < 0).any():
                raise ValueError(_unseen(factor.name, what, found[positions < 0], factor.levels))
            encoded, invalid = np.append(positions, -1)[codes], codes < 0
        if invalid.any():
            raise ValueError(
                f"{factor.name} is infinite or undefined at {few(labels[invalid])} of {what}. "
                "Correct those values, or change the term (a logarithm needs values above 0)."
            )
        return encoded

    def _depends_on_others(self, factor: Factor, columns: Mapping[str, pd.Series]) -> bool:
        """Whether a row's value changes with the rows beside it, as in ``I(x - x.mean())``."""
        if factor.code in columns or any(factor.code == f"C({name})" for name in columns):
            return False
        whole = np.asarray(self._evaluate(factor, columns))
        if not whole.ndim or len(whole) < 2:
            return False
        parts = [slice(0, len(whole) // 2), slice(len(whole) // 2, None)]
        if whole.dtype.kind == "f":
            # Halves may share a maximum or a minimum. The extreme rows alone do not.
            first = whole.reshape(len(whole), -1)[:, 0]
            parts += [slice(at, at + 1) for at in map(int, (first.argmin(), first.argmax()))]
        return not all(self._agrees_alone(factor, columns, whole, rows) for rows in parts)

    def _agrees_alone(
        self, factor: Factor, columns: Mapping[str, pd.Series], whole: np.ndarray, rows: slice
    ) -> bool:
        some = {name: values.iloc[rows].reset_index(drop=True) for name, values in columns.items()}
        try:
            part = np.asarray(self._evaluate(factor, some)).reshape(whole[rows].shape)
        except ValueError:
            return False
        if whole.dtype.kind != "f":
            return np.array_equal(part, whole[rows])
        scale = np.abs(whole[np.isfinite(whole)]).max(initial=0)
        return np.allclose(part, whole[rows], 1e-9, 1e-12 * scale, equal_nan=True)


def _unseen(name: str, what: str, unseen: Any, known: list[Any]) -> str:
    return (
        f"{name} has levels in {what} that the fit never saw: {few(unseen)}. The fit knows "
        f"{few(known, 10)}. Recode them, or merge levels in both tables and fit again."
    )


def _learn(terms: list[patsy.Term], columns: dict[str, pd.Series], objects: dict[str, Any]) -> Any:
    levels = {
        name: len(values.cat.categories)
        for name, values in columns.items()
        if isinstance(values.dtype, pd.CategoricalDtype)
    }
    for code in (factor.code for term in terms for factor in term.factors):
        # patsy would build the square contrast matrix before the columns could be counted.
        size = levels.get(code.removeprefix("C(").split(",")[0].removesuffix(")"), 0)
        check_limit("design_columns", size, f"{code} has {size:,} levels", "Group them")
    try:
        with np.errstate(all="ignore"):
            environment = patsy.EvalEnvironment([objects])
            return patsy.design_matrix_builders([terms], lambda: iter([columns]), environment)[0]
    except patsy.PatsyError as error:
        raise ValueError(cannot_evaluate("The formula", error)) from error


def _copy_factor(info: Any) -> Factor:
    transforms = {name: (type(t), dict(vars(t))) for name, t in info.state["transforms"].items()}
    levels = None if info.categories is None else list(info.categories)
    return Factor(info.factor.name(), info.state["eval_code"], transforms, levels)


def _copy_term(term: patsy.Term, info: Any) -> Term:
    blocks = [
        {
            factor.name(): getattr(block.contrast_matrices.get(factor), "matrix", None)
            for factor in block.factors
        }
        for block in info.term_codings[term]
    ]
    span = info.term_slices[term]
    return Term(term.name(), [f.name() for f in term.factors], span.start, span.stop, blocks)


@saveable("design.array")
class ArrayDesign(Design):
    """Columns that are used as they are. A frame may leave out the constant one."""

    def __init__(self, names: list[Any], exog: Floats) -> None:
        check_limit("design_columns", len(names), f"exog has {len(names):,} columns", "Use fewer")
        self.names = names
        self.column_names = [str(name) for name in names]
        ones = (exog == 1).all(axis=0)
        self.variables = [name for name, one in zip(names, ones, strict=True) if not one]
        self.terms = [
            Term(name, [] if ones[i] else [name], i, i + 1, [])
            for i, name in enumerate(self.column_names)
        ]

    def matrix(self, data: Any, what: str, labels: Any = None) -> Floats:
        if not isinstance(data, pd.DataFrame | Mapping):
            rows = np.atleast_2d(data)
            if rows.shape[1] != len(self.names):
                raise ValueError(
                    f"{what} has {rows.shape[1]} columns, and the fit has {len(self.names)}: "
                    f"{few(self.names, 10)}. Pass the same columns, in the same order."
                )
            data = pd.DataFrame(rows, columns=self.names)
        frame = as_frame(data, what)
        labels = frame.index if labels is None else labels
        matrix = np.ones((len(frame), len(self.names)), order="F")
        for position, name in enumerate(self.names):
            if name in self.variables or has_column(frame, name):
                where = f"Column {name!r} of {what}"
                matrix[:, position] = values = numeric(column(frame, name, what), where, labels)
                if np.isnan(values).any():
                    raise ValueError(
                        f"{where} is missing at {few(labels[np.isnan(values)])}. "
                        "Fill it in, or remove those rows yourself."
                    )
        return matrix


def check_rank(exog: Floats, names: list[str], rows: str) -> None:
    """Refuse columns whose coefficients the fitted ``rows`` cannot tell apart."""
    count, width = exog.shape
    if count <= width:
        raise ValueError(
            f"There are {count} {rows} for {width} coefficients, which leaves nothing to estimate "
            f"a variance from. Use fewer covariates or more {rows}."
        )
    if not width:
        return
    norms = np.linalg.norm(exog, axis=0)
    if not norms.all():
        raise ValueError(
            f"{few(np.array(names)[norms == 0])} is 0 in all {rows}, so it has no coefficient. "
            "If it is a level that the sample never saw, merge it with another; else remove it."
        )
    _, singular, directions = np.linalg.svd(np.linalg.qr(exog / norms, mode="r"))
    null = directions[singular < 1e-10 * singular[0]]
    if len(null):
        involved = np.array(names)[np.abs(null).max(axis=0) > 1e-6]
        raise ValueError(
            f"These columns are collinear in the {rows}: {few(involved, 10)}. Remove a redundant "
            "covariate, or merge a level that the sample never saw with another."
        )
