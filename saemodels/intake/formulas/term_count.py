"""Counting a formula's terms, before patsy spends hours on writing them out."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

from patsy.parse_formula import parse_formula

from saemodels.tools.options import check_limit, limits

# A formula may build more terms than it keeps, and subtract some.
_SLACK = 2
_REMEDY = "Write out the interactions that you need, or use (a + b + c)**2 for those of two"


def check_terms(formula: str) -> None:
    """Refuse a formula with more terms than a design may have columns."""
    factors: dict[str, int] = {}
    for side in parse_formula(formula).args:
        size = len(_terms(side, factors))
        check_limit("design_columns", size, f"The formula has {size:,} terms", _REMEDY)


def _terms(node: Any, factors: dict[str, int]) -> set[int]:
    """The terms below a node. A term is a number with one bit for each of its factors."""
    if node.type == "PYTHON_EXPR":
        return {factors.setdefault(node.token.extra, 1 << len(factors))}
    if len(node.args) < 2:
        return _terms(node.args[0], factors) if node.args else set()
    left, right = _terms(node.args[0], factors), _terms(node.args[1], factors)
    if node.type == "-":
        return left - right
    if node.type == "**":
        power = str(getattr(node.args[1].token, "extra", ""))
        terms = left
        for _ in range(1, min(int(power) if power.isdecimal() else 1, len(left))):
            terms = _crossed(terms, left, terms)
        return terms
    if node.type == "/":
        return _crossed({functools.reduce(operator.or_, left, 0)}, right, left)
    if node.type in ("*", ":"):
        return _crossed(left, right, left | right if node.type == "*" else ())
    return left | right


def _crossed(left: set[int], right: set[int], kept: Iterable[int]) -> set[int]:
    terms = set(kept)
    for one in left:
        terms.update(one | other for other in right)
        if len(terms) > _SLACK * limits.design_columns:
            what = f"The formula expands to {len(terms):,} terms or more"
            check_limit("design_columns", len(terms), what, _REMEDY)
    return terms
