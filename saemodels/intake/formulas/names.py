"""What a formula refers to: the columns it reads, and the caller's objects it uses."""

import ast
import builtins
import functools
import numbers
import re
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from saemodels.intake.columns import absent_column, has_column, per_row
from saemodels.intake.formulas import r_habits
from saemodels.intake.formulas.term_count import check_terms

FORMULA_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_MODULES = {"np": np, "pd": pd}


def caller_namespace(model: object, eval_env: object) -> Mapping[str, Any]:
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
    return frame.f_globals.get("__name__", "").startswith(("saemodels.base.", "saemodels.intake."))


def parse(formula: str) -> patsy.ModelDesc:
    """Split a formula into terms."""
    r_habits.refuse_syntax(formula)
    try:
        check_terms(formula)
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"The formula {formula!r} cannot be read: {error.message}.") from error
    except RecursionError:
        raise ValueError(
            "The formula is too long to be read. Use fewer terms, or pass endog and exog as arrays."
        ) from None


@dataclass
class References:
    """The names in one side of a formula, resolved.

    ``columns`` are read from the data. ``objects`` are the caller's functions and constants.
    ``borrowed`` are columns that the caller holds in variables.
    """

    columns: list[str] = field(default_factory=list)
    objects: dict[str, Any] = field(default_factory=dict)
    borrowed: dict[str, pd.Series] = field(default_factory=dict)


def resolve(
    terms: list[patsy.Term], frame: pd.DataFrame, namespace: Mapping[str, object]
) -> References:
    """Look up each name of the terms: in the data, then the caller's namespace, then patsy's."""
    found = References()
    for code in dict.fromkeys(factor.code for term in terms for factor in term.factors):
        _refuse_dotted_names(code, frame)
        for name, role in names(code):
            if role != "called" and has_column(frame, name):
                pass
            elif role == "quoted" or not _take(name, role, code, frame, namespace, found):
                raise ValueError(_absent(name, role, code, frame))
            elif name not in found.borrowed:
                continue
            if name not in found.columns:
                found.columns.append(name)
        _refuse_r_operators(code, frame, found)
    return found


def _take(
    name: str,
    role: str,
    code: str,
    frame: pd.DataFrame,
    namespace: Mapping[str, object],
    found: References,
) -> bool:
    """Find a name that is no column, and say whether it is there."""
    if name not in namespace:
        if name in _MODULES:
            found.objects[name] = _MODULES[name]
        known = name in _MODULES or name in FORMULA_BUILTINS or hasattr(builtins, name)
        return known and code != name
    value = namespace[name]
    if role == "called" and not callable(value):
        return name in FORMULA_BUILTINS or hasattr(builtins, name)
    if role == "contrast" and name in FORMULA_BUILTINS and np.isscalar(value):
        return True
    if isinstance(value, pd.DataFrame):
        raise ValueError(f"{code} refers to the data frame {name}. Name its columns directly.")
    arrays = np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
    per_row_list = code == name and isinstance(value, list) and len(value) == len(frame)
    if per_row_list or (
        role not in ("table", "setting")
        and isinstance(value, arrays)
        and value.shape == (len(frame),)
    ):
        found.borrowed[name] = per_row(value, frame, name)
        return True
    found.objects[name] = value
    return code != name


def _absent(name: str, role: str, code: str, frame: pd.DataFrame) -> str:
    advice = r_habits.SPELLINGS.get(name)
    if advice and (role == "called" or (name.isupper() and code != name and role != "quoted")):
        return r_habits.habit(f"{name} in {code}", advice)
    if role == "called":
        return f"{code} calls {name}, and no function has that name. Define or import it first."
    return absent_column(list(frame.columns), name, "the data")


def _refuse_dotted_names(code: str, frame: pd.DataFrame) -> None:
    """R allows dots in names, where Python looks for an attribute."""
    unquoted = r_habits.TEXT.sub("", code)
    # patsy writes x.1 as "x .1".
    unquoted = re.sub(r" (?=\.\d)", "", unquoted)
    for name in re.findall(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?![\w.(])", unquoted):
        root, attribute = name.split(".")[:2]
        meant = has_column(frame, root) and hasattr(pd.Series, attribute)
        if name in frame.columns and (code == name or not meant):
            raise ValueError(f'The column {name!r} has a dot in its name. Write Q("{name}").')


def _refuse_r_operators(code: str, frame: pd.DataFrame, found: References) -> None:
    """On whole numbers, R's x^k and (x | area) would pass as operations on their bits."""
    if "^" not in code and "|" not in code:
        return
    root = tree(code)

    def holds_flags(node: ast.expr) -> bool:
        if not isinstance(node, ast.Name):
            return not isinstance(node, ast.Constant)
        values = found.borrowed.get(node.id, frame.get(node.id))
        return values is not None and set(values.dropna().unique().tolist()) <= {0, 1}

    for node in ast.walk(root):
        if not isinstance(node, ast.BinOp):
            continue
        if isinstance(node.op, ast.BitXor):
            power = found.objects.get(getattr(node.right, "id", ""))
            if isinstance(power, numbers.Real) and not isinstance(power, bool):
                raise ValueError(r_habits.habit(code, r_habits.POWER))
        elif node is root and isinstance(node.op, ast.BitOr):
            grouped = isinstance(node.right, ast.BinOp) and isinstance(node.right.op, ast.Div)
            if grouped or not (holds_flags(node.left) and holds_flags(node.right)):
                raise ValueError(r_habits.habit(f"({code})", r_habits.RANDOM_EFFECT))


@functools.lru_cache(maxsize=1024)
def tree(code: str) -> ast.expr:
    """The syntax of one factor's code."""
    if code.isidentifier():
        return ast.Name(code, ast.Load())
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f'The term {code!r} cannot be read. Write a name with spaces or signs as Q("a name").'
        ) from error


def names(code: str) -> list[tuple[str, str]]:
    """Each free name of an expression, with its role.

    The roles are plain, called, quoted (in ``Q()``), contrast (in ``C()``), table (in which a
    column's values are looked up) and setting (such as knots). Whatever their length, the last two
    have no value for each row.
    """
    nodes = list(ast.walk(tree(code)))
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    roles: dict[ast.AST, str] = {}
    found = []
    for node in nodes:
        if isinstance(node, ast.Call):
            roles[node.func] = "called"
            roles |= {k.value: "setting" for k in node.keywords if k.arg in ("knots", "levels")}
            if getattr(node.func, "attr", None) in ("map", "isin", "replace"):
                on_module = getattr(getattr(node.func, "value", None), "id", None) in _MODULES
                roles |= dict.fromkeys(node.args[on_module:], "table")
            if getattr(node.func, "id", None) == "C":
                roles |= dict.fromkeys(node.args[1:2], "contrast")
            if (name := column_name(node)) is not None:
                found.append((name, "quoted"))
        elif isinstance(node, ast.Subscript) and not isinstance(node.slice, ast.Slice):
            varies = any(isinstance(part, ast.Name) for part in ast.walk(node.slice))
            roles[node.value] = "table" if varies else "setting"
        elif isinstance(node, ast.Name) and node.id not in bound:
            found.append((node.id, roles.get(node, "plain")))
    return found


def _first_argument(node: ast.expr, function: str) -> ast.expr | None:
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == function and node.args:
        return node.args[0]
    return None


def column_name(node: ast.expr | None) -> str | None:
    """The name that ``x`` or ``Q("x")`` stands for, and None for anything else."""
    if isinstance(node, ast.Name):
        return node.id
    quoted = node and _first_argument(node, "Q")
    return str(quoted.value) if isinstance(quoted, ast.Constant) else None


def whole_column(code: str) -> tuple[str | None, bool]:
    """The name in a factor that is just ``x``, ``I(x)`` or ``C(x, ...)``, and if it is in C()."""
    root = tree(code)
    if (levels := _first_argument(root, "C")) is not None:
        return column_name(levels), True
    return column_name(_first_argument(root, "I") or root), False


def scope(code: str, objects: Mapping[str, object]) -> dict[str, Any]:
    """The functions and constants of one factor. A constant hides no function that is called."""
    called = {name for name, role in names(code) if role == "called"}
    return FORMULA_BUILTINS | {k: v for k, v in objects.items() if callable(v) or k not in called}


def evaluate(
    code: str, columns: Mapping[str, Any], objects: Mapping[str, object], term: str
) -> Any:
    """The value of one factor's code. Invalid arithmetic gives NaN, for the caller to report."""
    if code in columns:
        return columns[code]
    called = {name for name, role in names(code) if role == "called"}
    known = scope(code, objects) | {"Q": columns.__getitem__}
    known |= {name: values for name, values in columns.items() if name not in called}
    try:
        with np.errstate(all="ignore"):
            value = eval(code, known)
    except Exception as error:
        raise ValueError(cannot_evaluate(term, error)) from error
    return within_box(_in_numpy, value)


def unboxed(value: object) -> Any:
    """The data within ``C()``, or any other value itself."""
    return value.data if isinstance(value, patsy.categorical._CategoricalBox) else value


def within_box(change: Callable[[pd.Series], pd.Series], value: Any) -> Any:
    """Change a factor's data, and keep what ``C()`` says of them."""
    if unboxed(value) is value:
        return change(value)
    return patsy.builtins.C(change(value.data), value.contrast, value.levels)


def _in_numpy(value: Any) -> Any:
    """patsy cannot tell what nullable and Arrow numbers are."""
    nullable = isinstance(value, pd.Series) and hasattr(value.dtype, "numpy_dtype")
    if nullable and value.dtype.kind in "iufb":
        return value.astype(float if value.hasnans else value.dtype.numpy_dtype)
    return value


def cannot_evaluate(term: str, error: BaseException) -> str:
    """The message for a term whose code raised an error."""
    if "outermost knots" in str(error):
        return (
            f"{term} met values outside the range it was built on. Give bs() a lower_bound= and "
            "an upper_bound= that cover the survey and the census, or use cr()."
        )
    message = f"{term} cannot be evaluated: {type(error).__name__}: {error}"
    if "xor" in str(error) or "for ^" in str(error):
        return f"{message}. {r_habits.POWER}"
    # Such as math.log, which takes one number and no column.
    called = re.findall(r"(?<![\w.])(?:math\.)?(\w+)\(", term) if type(error) is TypeError else []
    advice = [text for text in map(r_habits.SPELLINGS.get, called) if text and "np." in text]
    return f"{message}. {advice[0]}" if advice else message
