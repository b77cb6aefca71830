"""Columns as latent normal variables.

A number takes one axis, through its ranks. A category is a chain of questions, "is it the rarest
level?", "if not, the next?", with an axis for each, so that no order is imposed on the levels.
Whether a value is missing is the first question.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from saemodels.tools.arrays import Bools, Floats

_FEW_VALUES = 30
_KNOTS = np.linspace(-3.5, 3.5, 57)


@dataclass(frozen=True)
class Axis:
    """One latent variable of a column. ``values`` are NaN where an earlier axis has settled it.

    A question's values are 0 and 1, and a 1 gives the column its ``outcome``, which is NaN for
    "missing". A number has no outcome.
    """

    column: int
    values: Floats
    outcome: float | None

    @cached_property
    def asked(self) -> Bools:
        return ~np.isnan(self.values)

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(self.values[self.asked])

    @cached_property
    def _stepped(self) -> bool:
        return len(np.unique(self._sorted)) <= _FEW_VALUES

    def bounds(self) -> tuple[Floats, Floats]:
        """The interval of a standard normal in which each record lies."""
        lower, upper = (
            special.ndtri(np.searchsorted(self._sorted, self.values, side) / len(self._sorted))
            for side in ("left", "right")
        )
        return np.where(self.asked, lower, -np.inf), np.where(self.asked, upper, np.inf)

    def decode(self, scores: Floats) -> Floats:
        """The values at standard normal scores. Many-valued numbers fall between the real ones."""
        ordered = self._sorted
        at = special.ndtr(scores) * len(ordered)
        if self._stepped:
            return ordered[np.minimum(at.astype(np.intp), len(ordered) - 1)]
        at = np.clip(at - 0.5, 0, len(ordered) - 1)
        below = np.minimum(at.astype(np.intp), len(ordered) - 2)
        return ordered[below] + (at - below) * (ordered[below + 1] - ordered[below])


def make_axes(table: Floats, categorical: list[bool]) -> tuple[list[Axis], Floats]:
    """The axes of all columns, and each column's value where every question is answered no."""
    axes, defaults = [], np.full(len(categorical), np.nan)
    for column, values in enumerate(table.T):
        open_ = ~np.isnan(values)
        if not open_.all():
            axes.append(Axis(column, 1.0 - open_, np.nan))
        if not categorical[column]:
            axes.append(Axis(column, values, None))
            continue
        levels, sizes = np.unique(values[open_], return_counts=True)
        *rarer, defaults[column] = levels[np.argsort(sizes, kind="stable")]
        for level in rarer:
            axes.append(Axis(column, np.where(open_, values == level, np.nan), float(level)))
            open_ = open_ & (values != level)
    return axes, defaults


def normaliser(scores: Floats) -> tuple[Floats, Floats]:
    """The knots of the rising map that makes these scores standard normal."""
    knots = _KNOTS[np.abs(_KNOTS) <= -special.ndtri(0.5 / max(len(scores), 2))]
    found = np.quantile(scores, special.ndtr(knots))
    return np.r_[found[0] - 50, found, found[-1] + 50], np.r_[knots[0] - 50, knots, knots[-1] + 50]
