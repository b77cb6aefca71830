"""One model under test, and the comparisons that the checks share."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saemodels.storage.records import Saveable, own_attributes
from saemodels.storage.user_code import Unavailable

#: Replicates for the checks that only compare two runs.
FEW_REPS = 6


def require(condition: Any, problem: str) -> None:
    """Unlike ``assert``, this still checks under ``python -O``."""
    if not condition:
        raise AssertionError(problem)


def same(left: Any, right: Any, rtol: float = 1e-7) -> bool:
    """Whether two labelled tables or arrays agree, at any scale."""
    if np.shape(left) != np.shape(right):
        return False
    labels = zip(getattr(left, "axes", ()), getattr(right, "axes", ()), strict=False)
    if not all(list(one) == list(other) for one, other in labels):
        return False
    left, right = np.asarray(left, dtype=float), np.asarray(right, dtype=float)
    size = np.abs(np.where(np.isfinite(left), left, 0))
    slack = rtol * size.mean(axis=0) if size.ndim and size.size else 0
    return bool(np.isclose(left, right, rtol, slack, equal_nan=True).all())


def contents(value: Any, path: str, depth: int = 5) -> Iterator[tuple[str, Any]]:
    """The numbers, arrays and tables that an object holds, by path. Caches do not count."""
    tables = np.ndarray | pd.Series | pd.DataFrame | pd.Index
    if isinstance(value, tables | int | float | str | Unavailable):
        yield path, value
    elif depth and isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from contents(item, f"{path}[{key!r}]", depth - 1)
    elif depth and (isinstance(value, Saveable) or dataclasses.is_dataclass(type(value))):
        for name, item in own_attributes(value).items() if hasattr(value, "__dict__") else ():
            yield from contents(item, f"{path}.{name}", depth - 1)


def fingerprints(value: Any, path: str) -> dict[str, Any]:
    """Something to compare for each of an object's contents."""
    return {name: _fingerprint(item) for name, item in contents(value, path)}


def _fingerprint(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, hash(value.tobytes())
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
        return value.shape, hash(pd.util.hash_pandas_object(value).to_numpy().tobytes())
    return repr(value)


def changed(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """The paths whose fingerprints differ."""
    return [name for name in before | after if before.get(name) != after.get(name)]


@dataclasses.dataclass
class Trial:
    """A model, and the settings of its checks."""

    model: Any
    method: str
    reps: int
    seed: int
    options: dict[str, Any]
    folder: Path

    @cached_property
    def results(self) -> Any:
        return self.model.fit(self.method)

    def ask(self, **request: Any) -> dict[str, Any]:
        """The keywords of a quick, repeatable prediction."""
        return {"reps": FEW_REPS, "rng": self.seed, "progress": False} | self.options | request

    def table(self, results: Any = None, **request: Any) -> pd.DataFrame:
        """The columns that every prediction has."""
        estimates = (self.results if results is None else results).get_prediction(
            **self.ask(**request)
        )
        return estimates.summary_frame()[["estimate", "mspe", "lower", "upper", "in_sample"]]

    @cached_property
    def default(self) -> pd.DataFrame:
        return self.table()

    @cached_property
    def bootstrapped(self) -> pd.DataFrame:
        return self.table(mspe="bootstrap")

    @cached_property
    def predictor(self) -> Any:
        return self.results._predictor(None, **self.options)

    @property
    def census(self) -> dict[str, Any]:
        """What loaded results need in order to simulate, since no census is saved."""
        population = getattr(self.model, "population", None)
        return {} if population is None else {"exog": population}
