"""The option ``where``: which rows of a frame, or of a piece of one, form a subpopulation."""

import ast
import re
from collections.abc import Hashable, Iterable
from typing import Any, cast

import numpy as np
import pandas as pd

from saemodels.intake.columns import absent_column, column, has_column, is_missing, per_row
from saemodels.intake.labels import tidy
from saemodels.tools.arrays import Bools
from saemodels.tools.messages import count, few

_EXAMPLE = "such as \"age < 18 and zone == 'rural'\""
_TEXT_OR_QUOTED_NAME = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`|([&|@])""")
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_MISSING_TESTS = frozenset(["isna", "notna", "isnull", "notnull", "fillna"])


class _Expression:
    """An expression in the language of `pandas.DataFrame.query`, and the columns that it reads."""

    def __init__(self, text: str, option: str = "where") -> None:
        self.subject = f"{option}={text!r}"
        self._quoted: dict[str, str] = {}
        try:
            self._tree = ast.parse(_TEXT_OR_QUOTED_NAME.sub(self._plain, text).strip(), mode="eval")
        except SyntaxError:
            raise ValueError(
                f"{self.subject} is neither a column nor an expression, {_EXAMPLE}. Compare with "
                "==, and put `backticks` around a name that has spaces."
            ) from None
        for node in ast.walk(self._tree):
            # pandas knows NumPy's functions by their bare names.
            function = node.func if isinstance(node, ast.Call) else None
            if isinstance(function, ast.Attribute) and ast.unparse(function.value) == "np":
                cast(ast.Call, node).func = ast.Name(function.attr, ast.Load())
        nodes = list(ast.walk(self._tree))
        functions = {node.func for node in nodes if isinstance(node, ast.Call)}
        tested = {
            node.value
            for node in nodes
            if isinstance(node, ast.Attribute) and node.attr in _MISSING_TESTS
        }
        names = [node for node in nodes if isinstance(node, ast.Name) and node not in functions]
        #: Each column, by its name in the expression.
        self.columns = {node.id: self._quoted.get(node.id, node.id) for node in names}
        #: Those whose missing values the expression itself deals with.
        self.may_be_missing = {node.id for node in names if node in tested}

    def _plain(self, match: re.Match[str]) -> str:
        text, name, sign = match.groups()
        if sign == "@":
            raise ValueError(
                f"{self.subject} cannot read your variables. Write the value into it, as an "
                "f-string does, or pass a Series of True and False."
            )
        if name is None:
            return text or {"&": " and ", "|": " or "}[sign]
        alias = f"_quoted_{len(self._quoted)}"
        self._quoted[alias] = name
        return alias

    def evaluate(self, frame: pd.DataFrame, what: str, counted: Bools) -> Any:
        values = {}
        for alias, name in self.columns.items():
            if not has_column(frame, name):
                absent = absent_column(list(frame.columns), name, what)
                raise ValueError(f"{self.subject}: {absent} Text needs quotes, {_EXAMPLE}.")
            found = column(frame, name, what)
            if alias not in self.may_be_missing:
                remedy = f'Fill it in, or say what those rows are, as in "`{name}`.notna() and ..."'
                _refuse_missing(found, counted, f"Column {name!r}, which where reads,", remedy)
            values[alias] = found.reset_index(drop=True)
        self._refuse_mixed_comparisons(values)
        for alias in self._conditions():
            subject = f"Column {self.columns[alias]!r} in {self.subject}"
            values[alias] = pd.Series(_truth(values[alias], ~is_missing(values[alias]), subject))
        try:
            result = pd.eval(
                ast.unparse(self._tree),
                engine="python",
                resolvers=[values],
                local_dict={},
                global_dict={},
            )
        except Exception as error:
            raise ValueError(
                f"{self.subject} cannot be evaluated on {what}: {error}. Write it as for "
                f"DataFrame.query, {_EXAMPLE}."
            ) from error
        return result

    def _conditions(self) -> set[str]:
        """The columns that "and", "or" or "not" take, which would work on the bits of numbers."""
        operands: list[ast.expr] = []
        for node in ast.walk(self._tree):
            if isinstance(node, ast.BoolOp):
                operands += node.values
            elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
                operands.append(node.operand)
        return {node.id for node in operands if isinstance(node, ast.Name)}

    def _refuse_near_misses(self, alias: str, found: Iterable[str], wanted: list[Any]) -> None:
        spellings = {tidy(value).casefold() for value in wanted if isinstance(value, str)}
        if misses := [v for v in found if tidy(v).casefold() in spellings and v not in wanted]:
            raise ValueError(
                f"{self.subject} would pass over {few(misses)} in {self.columns[alias]!r}, for its "
                "letter case or spaces alone. Spell them alike, or list every spelling, as in "
                f'"`{self.columns[alias]}` in {[*wanted, *misses]}".'
            )

    def _refuse_mixed_comparisons(self, values: dict[str, pd.Series]) -> None:
        """Text never equals a number, so such a test would pick no row, or all, in silence."""
        for node in ast.walk(self._tree):
            if not isinstance(node, ast.Compare):
                continue
            sides = [node.left, *node.comparators]
            items = [item for side in sides for item in getattr(side, "elts", [side])]
            constants = [item.value for item in items if isinstance(item, ast.Constant)]
            for alias in (side.id for side in sides if isinstance(side, ast.Name)):
                found = values[alias].dropna()
                if isinstance(found.dtype, pd.CategoricalDtype):
                    found = found.cat.categories
                kind = pd.api.types.infer_dtype(found)
                text = kind == "string"
                plain = len(found) and (text or kind in ("integer", "floating", "boolean"))
                if plain and (wrong := [v for v in constants if isinstance(v, str) != text]):
                    raise ValueError(
                        f"{self.subject} compares {self.columns[alias]!r}, which holds "
                        f"{'text' if text else 'numbers'}, with {few(wrong)}. Write the value "
                        f"{'in' if text else 'without'} quotes."
                    )
                if text and not any(isinstance(op, _ORDERINGS) for op in node.ops):
                    self._refuse_near_misses(alias, found.unique(), constants)


def _refuse_missing(values: pd.Series, counted: Bools, subject: str, remedy: str) -> None:
    if (gaps := is_missing(values) & counted).any():
        raise ValueError(
            f"{subject} is missing in {count(gaps.sum(), 'row')} ({few(values.index[gaps])}). "
            f"{remedy}."
        )


def evaluate_column(text: str, frame: pd.DataFrame, option: str) -> pd.Series:
    """An expression's value in each row, which is missing where a column that it reads is."""
    expression = _Expression(text, option)
    known = np.ones(len(frame), dtype=bool)
    found = expression.evaluate(frame, "the data", ~known)
    for alias, name in expression.columns.items():
        if alias not in expression.may_be_missing:
            known &= ~is_missing(column(frame, name, "the data"))
    values = per_row(found.array if isinstance(found, pd.Series) else found, frame, option)
    return values.where(known).rename(text)


def where_columns(where: object, available: Iterable[Hashable] = ()) -> list[str]:
    """The columns that ``where`` reads. Text that is among ``available`` is a column's name."""
    if not isinstance(where, str):
        return []
    if where in list(available):
        return [where]
    return list(dict.fromkeys(_Expression(where).columns.values()))


def read_where(
    where: Any, frame: pd.DataFrame, what: str = "the data", counted: Bools | None = None
) -> Bools:
    """Whether each row is in the subpopulation.

    ``where`` is None for all rows, a column's name, an expression, a Series (by index) or an array.
    Rows outside ``counted`` are never in it, and may have missing values. A result with no row is
    no error, since the frame may be one piece of many.
    """
    counted = np.ones(len(frame), dtype=bool) if counted is None else counted
    if where is None:
        return counted.copy()
    subject = f"where={where!r}" if isinstance(where, str) else "where"
    if isinstance(where, str) and not has_column(frame, where):
        where = _Expression(where).evaluate(frame, what, counted)
        where = where.array if isinstance(where, pd.Series) else where
    if not isinstance(where, str) and np.ndim(where) == 0:
        raise ValueError(f"{subject} must say True or False for each row, {_EXAMPLE}.")
    values = per_row(where, frame, "where", what)
    _refuse_missing(values, counted, subject, "Say True or False for every row")
    return _truth(values, counted, subject)


def _truth(values: pd.Series, counted: Bools, subject: str) -> Bools:
    """Values of True and False, or of 1 and 0, as booleans that are False outside ``counted``."""
    if values.dtype == bool:
        return values.to_numpy() & counted
    codes, found = pd.factorize(values[counted])
    if others := [value for value in found.tolist() if value not in (0, 1)]:
        name = values.name if isinstance(values.name, str) else "column"
        name = name if name.isidentifier() else f"`{name}`"
        raise ValueError(
            f"{subject} must be True or False, or 1 or 0, and holds {few(others)}. "
            f'Make it a comparison, such as where="{name} == {others[0]!r}".'
        )
    inside = np.zeros(len(values), dtype=bool)
    inside[counted] = np.array(found.tolist(), dtype=bool)[codes]
    return inside
