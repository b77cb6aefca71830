"""Design matrices that keep the survey's encoding, for any later rows and after saving.

patsy chooses the levels, contrasts and transform states. They are copied out as plain data,
because its own objects refuse pickling and encode levels one row at a time.
"""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import lapack

from saemodels.intake.columns import as_frame, column, has_column, numeric, to_pandas
from saemodels.intake.formulas import factors
from saemodels.intake.formulas.expressions import Expression
from saemodels.intake.formulas.factors import Factor
from saemodels.intake.formulas.names import References, cannot_evaluate, names, whole_column
from saemodels.intake.formulas.privacy import could_identify, is_large, is_table_by_area
from saemodels.intake.formulas.readings import Column, Origin, Reading
from saemodels.storage.records import Saveable, saveable
from saemodels.storage.screening import holds_records
from saemodels.storage.user_code import CarriesCode, withheld
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.tools.options import check_limit


@saveable("design.term", figures="name factors start stop blocks")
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

    def matrix(self, data: object, what: str, labels: pd.Index | None = None) -> Floats:
        """Encode the rows of ``what``. ``labels`` names them in errors; the default is the index.

        No row is dropped: a missing value or an unseen level is an error.
        """
        raise NotImplementedError


@saveable(
    "design.formula",
    figures="column_names variables objects level_columns levels flags factors terms "
    "row_dependent areas",
)
class FormulaDesign(Design, Saveable):
    """The right side of a formula.

    ``levels`` has the levels of the columns that are factors as they stand, and whether they are
    ordered. ``row_dependent`` names the factors that have no meaning on other rows. ``areas`` is
    the number of rows if they are areas, whose covariates are nobody's record, and otherwise 0.
    """

    factors: list[Factor]
    objects: dict[str, Any]
    levels: dict[str, tuple[list[Hashable], bool]]
    row_dependent: list[str]
    areas = 0

    @classmethod
    def learn(
        cls,
        terms: list[patsy.Term],
        frame: pd.DataFrame,
        references: References,
        labels: pd.Index,
        of_areas: bool,
    ) -> tuple["FormulaDesign", Floats]:
        """The design of rows without missing values, and their matrix."""
        raw = {name: column(frame, name, "the data") for name in references.columns}
        codes = dict.fromkeys(factor.code for term in terms for factor in term.factors)
        learned = {code: factors.learn(code, raw, references.objects, labels) for code in codes}
        values = {code: value for code, (_, value) in learned.items()}
        info = _lay_out(terms, values)
        design = cls()
        design.areas = len(frame) if of_areas else 0
        design.column_names = list(info.column_names)
        design.variables, design.objects = references.columns, references.objects
        design.terms = [_copy_term(term, info) for term in info.terms]
        levels = {factor.name(): found.categories for factor, found in info.factor_infos.items()}
        design.factors = [
            replace(factor, levels=None if levels[code] is None else list(levels[code]))
            for code, (factor, _) in learned.items()
        ]
        design.levels = _whole_levels(design.factors)
        encoded = {f.name: f.encode(values[f.name], labels, "the data") for f in design.factors}
        design.row_dependent = [
            factor.name
            for factor in design.factors
            if whole_column(factor.name)[0] not in factor.reads
            and factor.depends_on_others(
                design._read(factor, frame, "the data", labels, {}),
                design.objects,
                encoded[factor.name],
            )
        ]
        return design, design._assemble(encoded, labels)

    def matrix(self, data: object, what: str, labels: pd.Index | None = None) -> Floats:
        if self.row_dependent:
            raise ValueError(
                f"{few(self.row_dependent)} depends on all rows at once, so it would mean "
                f"something else in {what}. Use center() or standardize(), or fixed numbers."
            )
        frame = as_frame(data, what)
        labels = frame.index if labels is None else labels
        if not len(frame):
            return np.empty((0, len(self.column_names)), order="F")
        numbers: dict[tuple[str, str], Column] = {}
        encoded = {
            factor.name: factor.encode_rows(
                self._read(factor, frame, what, labels, numbers), self.objects, labels, what
            )
            for factor in self.factors
        }
        return self._assemble(encoded, labels)

    def _read(
        self,
        factor: Factor,
        frame: pd.DataFrame,
        what: str,
        labels: pd.Index,
        numbers: dict[tuple[str, str], Column],
    ) -> dict[str, Column]:
        """A factor's columns. ``numbers`` keeps those that other factors read alike."""
        constants, columns = Expression(factor.name, self.objects).constants(), {}
        for name, reading in factor.reads.items():
            columns[name] = numbers.get((name, reading.kind)) or reading.read(
                column(frame, name, what), Origin(name, what, labels), constants
            )
            if columns[name].codes is None:
                numbers[name, reading.kind] = columns[name]
        return columns

    def _saved_state(self, remove_data: bool) -> dict[str, Any]:
        private = {name for factor in self.factors for name in factor.private}
        tables = {name for f in self.factors for name, role in names(f.name) if role == "table"}
        hidden = {
            name: withheld(name)
            for name, value in self.objects.items()
            if name in private or holds_records(value)
            if not (name in tables and is_table_by_area(value, self.areas))
        }
        no_records = remove_data and not self.areas
        kept = [
            factor.saved(no_records, any(name in hidden for name, _ in names(factor.name)))
            for factor in self.factors
        ]
        changed = {"objects": self.objects | hidden, "factors": kept}
        return super()._saved_state(remove_data) | changed

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._upgrade()

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        super().__setstate__(state)
        self._upgrade()

    def _upgrade(self) -> None:
        """Give the factors of format 1 their readings. There, all got a column in one type."""
        flags = vars(self).pop("flags", None)
        if flags is None:
            return
        vars(self).pop("level_columns", None)

        def reading(name: str, code: str) -> Reading:
            if name not in self.levels:
                return Reading("bool" if name in flags else "float or time")
            levels, ordered = self.levels[name]
            whole = whole_column(code)[0] == name
            ranked = ordered and not whole and Expression(code, {}).uses_order()
            shared = len(levels) if whole or not could_identify(len(levels), 0) else 0
            return Reading("ranks" if ranked else "levels", levels, ordered, shared)

        def upgraded(old: Factor) -> Factor:
            used = [name for name, _ in names(old.name) if name in self.variables]
            private = [name for name, (_, state) in old.transforms.items() if is_large(state)]
            return replace(old, reads={k: reading(k, old.name) for k in used}, private=private)

        self.factors = list(map(upgraded, self.factors))
        self.levels = _whole_levels(self.factors)

    def _assemble(self, values: Mapping[str, np.ndarray], labels: pd.Index) -> Floats:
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


def _whole_levels(found: list[Factor]) -> dict[str, tuple[list[Hashable], bool]]:
    return {
        name: (reading.values or [], reading.ordered)
        for factor in found
        for name, reading in factor.reads.items()
        if reading.kind == "levels" and whole_column(factor.name)[0] == name
    }


def _lay_out(terms: list[patsy.Term], values: dict[str, Any]) -> patsy.DesignInfo:
    """patsy's levels, contrasts and columns, for factors that are evaluated already."""
    remedy = "Leave out or group the factors with many levels"
    # patsy would build the contrast matrices before the columns could be counted.
    levels = {code: factors.count_levels(value) for code, value in values.items()}
    for term in terms:
        size = math.prod(max(levels[f.code] or 1, 2) for f in term.factors if levels[f.code])
        check_limit("design_columns", size, f"{term.name()} has {size:,} levels", remedy)
    known = [patsy.Term([patsy.LookupFactor(f.code) for f in term.factors]) for term in terms]
    try:
        info = patsy.design_matrix_builders([known], lambda: iter([values]), 0)[0]
    except patsy.PatsyError as error:
        raise ValueError(cannot_evaluate("The formula", error)) from error
    size = len(info.column_names)
    check_limit("design_columns", size, f"The formula gives {size:,} columns", remedy)
    return info


def _copy_term(term: patsy.Term, info: patsy.DesignInfo) -> Term:
    blocks = [
        {
            factor.name(): getattr(block.contrast_matrices.get(factor), "matrix", None)
            for factor in block.factors
        }
        for block in info.term_codings[term]
    ]
    span = info.term_slices[term]
    return Term(term.name(), [f.name() for f in term.factors], span.start, span.stop, blocks)


@saveable("design.array", figures="names column_names variables terms")
class ArrayDesign(Design):
    """Columns that are used as they are. A frame may leave out the constant one."""

    def __init__(self, names: list[Hashable], exog: Floats) -> None:
        check_limit("design_columns", len(names), f"exog has {len(names):,} columns", "Use fewer")
        self.names = names
        self.column_names = [str(name) for name in names]
        ones = constant_columns(exog)
        self.variables = [name for i, name in enumerate(names) if i not in ones]
        self.terms = [
            Term(name, [] if i in ones else [name], i, i + 1, [])
            for i, name in enumerate(self.column_names)
        ]

    def matrix(self, data: Any, what: str, labels: Any = None) -> Floats:
        data = to_pandas(data)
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
                origin = Origin(name, what, labels)
                matrix[:, position] = numeric(column(frame, name, what), str(origin), labels)
                origin.refuse_missing(np.isnan(matrix[:, position]))
        return matrix


def constant_columns(exog: Floats) -> list[int]:
    """The positions of the columns that are all 1."""
    firsts = exog[0].tolist() if len(exog) else ()
    return [
        i
        for i, first in enumerate(firsts)
        if first is not pd.NA and first == 1 and (exog[:, i] == 1).all()
    ]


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
    products = exog.T.dot(exog)
    norms = np.sqrt(products.diagonal())
    if not norms.all():
        raise ValueError(
            f"{few(np.array(names)[norms == 0])} is 0 in all {rows}, so it has no coefficient. "
            "If it is a level that the sample never saw, merge it with another; else remove it."
        )
    # Products cannot resolve near collinearity, but they clear most designs at little cost.
    factor, failed = lapack.dpotrf(products / norms / norms[:, None])
    if not failed and np.abs(lapack.dtrtri(factor)[0]).sum() < 1e4:
        return
    _, singular, directions = np.linalg.svd(np.linalg.qr(exog / norms, mode="r"))
    null = directions[singular < 1e-10 * singular[0]]
    if len(null):
        involved = np.array(names)[np.abs(null).max(axis=0) > 1e-6]
        raise ValueError(
            f"These columns are collinear in the {rows}: {few(involved, 10)}. Remove a redundant "
            "covariate, or merge a level that the sample never saw with another."
        )
