"""Replicates of margins: reading them, and turning them into the errors that the bootstrap adds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.intake.columns import to_pandas
from saemodels.intake.kinds import Frame
from saemodels.spree.inputs.tables import ByLabel
from saemodels.tools.arrays import Floats

Replicated: TypeAlias = Frame | Sequence[ByLabel] | ArrayLike


@dataclass(frozen=True)
class JoinedTotals:
    """Totals in the model's order, and their replicates, if any, along a first axis."""

    totals: Floats
    replicates: Floats | None = None
    scale: Floats | None = None

    def errors(self, figure: Callable[[Floats], Floats]) -> Floats:
        """Errors in a figure of the totals, whose products add up to its covariance."""
        assert self.replicates is not None and self.scale is not None
        differences = figure(self.replicates) - figure(self.totals[None])
        return (differences.T * np.sqrt(self.scale)).T


def split_replicates(replicates: Replicated) -> list[ByLabel]:
    """One set of totals for each replicate, from a list of them or a table with a column each."""
    given = to_pandas(replicates)
    if isinstance(given, pd.DataFrame):
        parts = [values for _, values in given.items()]
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        parts = list(given.T)
    elif isinstance(given, list | tuple) and not any(map(np.isscalar, given)):
        parts = [to_pandas(part) for part in given]
    else:
        raise TypeError(
            "replicates must be a DataFrame indexed like the totals, with a column for each "
            "replicate, or a list of replicates that are each shaped like the totals."
        )
    if len(parts) < 2:
        raise ValueError(f"replicates has {len(parts)}, and a variance needs at least 2. Add more.")
    return parts


def join_each(parts: list[ByLabel], join: Callable[[ByLabel], Floats]) -> Floats:
    """The replicates in order. Matching labels is slow, so those that share them do it once."""
    series = [part for part in parts if isinstance(part, pd.Series)]
    joined = join(parts[0])
    alike = len(series) == len(parts) and all(
        part.dtype.kind in "iuf" and part.index.equals(series[0].index) for part in series
    )
    if alike and len(first := series[0]) == joined.size:
        values = np.array([part.to_numpy(float, na_value=np.nan) for part in series])
        if np.isfinite(values).all() and (values >= 0).all():
            # Numbers this close to each other cannot be taken for sums of one another.
            places = join(pd.Series(1e9 + np.arange(len(first)), first.index)) - 1e9
            return values[:, places.astype(np.intp)]
    return np.array([join(part) for part in parts])


def read_scale(scale: ArrayLike | None, reps: int) -> Floats:
    """What each replicate's squared difference from the totals is multiplied by."""
    try:
        found = np.broadcast_to(np.asarray(1 / reps if scale is None else scale, float), reps)
    except (TypeError, ValueError):
        found = np.zeros(1)
    if not (np.isfinite(found).all() and (found >= 0).all() and found.any()):
        raise ValueError(
            f"scale must be a number above 0, or one for each of the {reps:,} replicates. It is "
            "1 / R for a bootstrap or posterior draws, and (R - 1) / R for a jackknife."
        )
    return found


def check_replicates(replicates: Floats, totals: Floats) -> None:
    """Refuse replicates that are plainly of something else, such as shares or errors."""
    ratio = replicates.mean(axis=0).sum() / totals.sum() if totals.any() else 1.0
    if not 2 / 3 < ratio < 3 / 2:
        raise ValueError(
            f"The replicates sum on average to {ratio:.3g} times the totals. Each must be a whole "
            "new estimate of the totals, in the same unit."
        )


def mixed(errors: Floats, reps: int, rng: np.random.Generator) -> Floats:
    """Normal draws with the covariance of ``errors``, whose first axis is the replicates'."""
    return np.tensordot(rng.standard_normal((reps, len(errors))), errors, 1)
