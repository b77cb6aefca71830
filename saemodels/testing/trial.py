"""One model under test, and the comparisons that the checks share."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.base.results import Results, predictor_of
from saemodels.prediction.predictor import Predictor
from saemodels.storage.records import Saveable, own_attributes
from saemodels.storage.user_code import Unavailable
from saemodels.tools.messages import few

#: Replicates for the checks that only compare two runs.
FEW_REPS = 6


def require(condition: object, problem: str) -> None:
    """Unlike ``assert``, this still checks under ``python -O``."""
    if not condition:
        raise AssertionError(problem)


def same(left: ArrayLike, right: ArrayLike, rtol: float = 1e-7) -> bool:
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


def contents(value: object, path: str, depth: int = 5) -> Iterator[tuple[str, object]]:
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


def _fingerprint(value: object) -> object:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, hash(value.tobytes())
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
        return value.shape, hash(pd.util.hash_pandas_object(value).to_numpy().tobytes())
    return repr(value)


@contextmanager
def left_alone(value: object, path: str, actor: str, remedy: str) -> Iterator[None]:
    """Require that none of an object's contents changes within the block."""
    before = {name: _fingerprint(item) for name, item in contents(value, path)}
    yield
    after = {name: _fingerprint(item) for name, item in contents(value, path)}
    touched = [name for name in before | after if before.get(name) != after.get(name)]
    require(not touched, f"{actor} changed {few(touched)}. {remedy}")


@dataclasses.dataclass
class Trial:
    """A model, and the settings of its checks."""

    model: Any
    method: str
    reps: int
    seed: int
    options: dict[str, object]
    folder: Path

    @cached_property
    def results(self) -> Any:
        return self.model.fit(self.method)

    def ask(self, **request: object) -> dict[str, Any]:
        """The keywords of a quick, repeatable prediction."""
        return {"reps": FEW_REPS, "rng": self.seed, "progress": False} | self.options | request

    def table(self, results: Results | None = None, /, **request: object) -> pd.DataFrame:
        """The columns that every prediction has."""
        estimates = (results or self.results).get_prediction(**self.ask(**request))
        return estimates.summary_frame()[["estimate", "mspe", "lower", "upper", "in_sample"]]

    @cached_property
    def default(self) -> pd.DataFrame:
        return self.table()

    @cached_property
    def bootstrapped(self) -> pd.DataFrame:
        return self.table(mspe="bootstrap")

    @cached_property
    def predictor(self) -> Predictor:
        return predictor_of(self.results, None, **self.options)

    @property
    def census(self) -> dict[str, Any]:
        """What loaded results need in order to simulate, since no census is saved."""
        population = getattr(self.model, "population", None)
        return {} if population is None else {"exog": population}
