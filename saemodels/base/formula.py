"""What a formula refers to: the columns it reads, and the caller's objects it uses."""

import ast
import builtins
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from saemodels.base.columns import absent_column, has_column, per_row

FORMULA_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


def caller_namespace(model: object, eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use.

    A whole number counts frames outwards from the code that asked for the model. Constructors
    and ``from_formula`` methods of subclasses are passed over, so they need forward nothing.
    """
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int):
        raise TypeError("eval_env must be a depth, a mapping or a patsy EvalEnvironment.")
    frame: FrameType = sys._getframe(1)
    subclass_globals = []
    while frame.f_back is not None and _builds(frame, model):
        if not frame.f_globals.get("__name__", "").startswith("saemodels."):
            subclass_globals.append(frame.f_globals)
        frame = frame.f_back
    for _ in range(eval_env):
        frame = frame.f_back or frame
    if eval_env < 0:
        return {}
    return ChainMap(dict(frame.f_locals), frame.f_globals, *subclass_globals)


def _builds(frame: FrameType, model: object) -> bool:
    code = frame.f_code
    if code.co_name in ("__init__", "from_formula") and code.co_argcount:
        owner = frame.f_locals.get(code.co_varnames[0])
        return owner is model or owner is type(model)
    return frame.f_globals.get("__name__", "").startswith("saemodels.base.")


def parse(formula: str) -> patsy.ModelDesc:
    """Split a formula into terms."""
    try:
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"The formula {formula!r} cannot be read: {error.message}.") from error


@dataclass
class References:
    """The names in one side of a formula, resolved.

    ``columns`` are read from the data, and ``level_columns`` among them stand directly inside
    ``C()``. ``objects`` are the caller's functions and constants. ``borrowed`` are columns that
    the caller holds in variables.
    """

    columns: list[str] = field(default_factory=list)
    level_columns: set[str] = field(default_factory=set)
    objects: dict[str, Any] = field(default_factory=dict)
    borrowed: dict[str, pd.Series] = field(default_factory=dict)


def resolve(
    terms: list[patsy.Term], frame: pd.DataFrame, namespace: Mapping[str, Any]
) -> References:
    """Look up each name of the terms: in the data first, then in the caller's namespace."""
    found = References()
    plain_uses: set[str] = set()
    for code in dict.fromkeys(factor.code for term in terms for factor in term.factors):
        for name, role in _names(code):
            if role != "called" and has_column(frame, name):
                pass
            elif role == "quoted" or not _take_from_caller(name, code, frame, namespace, found):
                raise ValueError(absent_column(list(frame.columns), name, "the data"))
            elif name not in found.borrowed:
                continue
            if name not in found.columns:
                found.columns.append(name)
            (found.level_columns if role == "levels" else plain_uses).add(name)
    found.level_columns -= plain_uses
    return found


def _take_from_caller(
    name: str, code: str, frame: pd.DataFrame, namespace: Mapping[str, Any], found: References
) -> bool:
    if name in FORMULA_BUILTINS and not callable(namespace.get(name)):
        return code != name
    try:
        value = namespace[name]
    except KeyError:
        if name == "np":
            found.objects[name] = np
        return code != name and (name == "np" or hasattr(builtins, name))
    if isinstance(value, pd.DataFrame):
        raise ValueError(f"{code} refers to the data frame {name}. Name its columns directly.")
    if isinstance(value, np.ndarray | pd.Series | pd.Categorical) and value.shape == (len(frame),):
        found.borrowed[name] = per_row(value, frame, name)
        return True
    found.objects[name] = value
    return code != name


def _names(code: str) -> list[tuple[str, str]]:
    """Each free name of an expression, with its role: plain, called, quoted or levels."""
    if code.isidentifier():
        return [(code, "plain")]
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError as error:
        raise ValueError(
            f'The term {code!r} cannot be read. Write a name with spaces or signs as Q("a name").'
        ) from error
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    roles: dict[ast.AST, str] = {}
    names = []
    for node in nodes:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            roles[node.func] = "called"
            first = node.args[0] if node.args else None
            if node.func.id == "C" and first is not None:
                roles[first] = "levels"
            if node.func.id == "Q" and isinstance(first, ast.Constant):
                names.append((str(first.value), roles.get(node, "quoted")))
        elif isinstance(node, ast.Name) and node.id not in bound:
            names.append((node.id, roles.get(node, "plain")))
    return names


def evaluate(code: str, columns: Mapping[str, Any], objects: Mapping[str, Any], term: str) -> Any:
    """The value of one factor's code. Invalid arithmetic gives NaN, for the caller to report."""
    scope = {**FORMULA_BUILTINS, **objects, "Q": columns.__getitem__}
    scope.update(
        {
            name: value
            for name, value in columns.items()
            if not callable(scope.get(name)) or f"{name}(" not in code
        }
    )
    try:
        with np.errstate(all="ignore"):
            return scope[code] if code in columns else eval(code, scope)
    except Exception as error:
        raise ValueError(cannot_evaluate(term, error)) from error


def cannot_evaluate(term: str, error: BaseException) -> str:
    """The message for a term whose code raised an error."""
    if "outermost knots" in str(error):
        return (
            f"{term} met values outside the range it was built on. Give bs() a lower_bound= and "
            "an upper_bound= that cover the survey and the census, or use cr()."
        )
    return f"{term} cannot be evaluated: {type(error).__name__}: {error}"
