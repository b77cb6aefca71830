"""Checks of scalar options, the package's limits, and optional dependencies."""

import difflib
import importlib
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType


@dataclass(slots=True)
class Limits:
    """Sizes past which a request is refused at once. Assign to raise one.

    Attributes
    ----------
    design_columns : int
        Columns of a design matrix.
    candidate_models : int
        Models that one selection compares.
    replicate_megabytes : float
        Memory for the bootstrap replicates that are held together.
    reps : int
        Replicates of a bootstrap.
    draws : int
        Simulated populations, or draws from a posterior, behind one estimate.
    spatial_areas : int
        Areas in a spatial fit.
    """

    design_columns: int = 500
    candidate_models: int = 65_536
    replicate_megabytes: float = 2_000
    reps: int = 1_000_000
    draws: int = 1_000_000
    spatial_areas: int = 12_000


limits = Limits()


def check_limit(name: str, needed: float, what: str, remedy: str) -> None:
    """Refuse a request that needs more than ``limits.<name>``."""
    allowed = getattr(limits, name)
    if needed > allowed:
        raise ValueError(
            f"{what}, past the limit of {allowed:,}. {remedy}, or raise saemodels.limits.{name}."
        )


def choose(name: str, value: object, allowed: Iterable[str]) -> str:
    """Return the allowed spelling of an option, ignoring case and "-" against "_"."""

    def key(text: str) -> str:
        return text.strip().lower().replace("_", "-")

    allowed = tuple(allowed)
    if type(value) is str and value in allowed:
        return value
    spellings = {key(option): option for option in allowed}
    if isinstance(value, str) and key(value) in spellings:
        return spellings[key(value)]
    close = difflib.get_close_matches(key(str(value)), spellings, n=1)
    hint = f" Did you mean {spellings[close[0]]!r}?" if close else ""
    raise ValueError(
        f"{name}={value!r} is not available here. "
        f"Choose from {', '.join(map(repr, spellings.values()))}.{hint}"
    )


def check_alpha(alpha: float) -> float:
    """Check the level of an interval."""
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise ValueError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")
    return float(alpha)


def check_count(name: str, value: object, least: int = 1) -> int:
    """Check an option that counts something."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} must be a whole number of at least {least}.")
    return int(value)


def check_repeats(name: str, value: object, least: int = 1) -> int:
    """Check ``reps`` or ``draws``, which must also be within the limit of that name."""
    number = check_count(name, value, least)
    check_limit(name, number, f"{name}={number:,} is asked for", f"Ask for fewer {name}")
    return number


def check_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Check an option that is one finite number above 0, or at 0 if that is allowed."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < float("inf") or (or_zero and number == 0):
            return number
    raise ValueError(
        f"{name}={value!r} must be a finite number {'of 0 or more' if or_zero else 'above 0'}."
    )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which comes with the {extra!r} extra, "
            f'saemodels[{extra}]. In a clone of saemodels, run: pip install ".[{extra}]"'
        ) from error
