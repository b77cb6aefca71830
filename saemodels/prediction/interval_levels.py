"""Intervals at another level than the one that the estimates were made with."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats
from saemodels.tools.options import check_alpha

Ends = Callable[[float], tuple[Floats, Floats] | None]

#: The levels that outlive the data, where an interval has no closed form.
USUAL_ALPHAS = (0.01, 0.05, 0.1, 0.2)


class IntervalLevels:
    """Gives the interval of the estimates' own method at any level, or refuses."""

    settings: dict[str, Any]
    _columns: dict[str, Any]

    #: Lower and upper ends by alpha, as arrays of (2, rows).
    other_intervals: dict[float, Floats]
    #: If the interval is the estimate +- z root MSPE, the bounds that it is cut to, as (2, rows).
    normal_bounds: Floats | None = None
    # It may hold the data, so it is never saved or pickled.
    _ends: Ends | None = None
    _ends_are_quick = False

    def _own_ends(self) -> Floats:
        return np.array([self._columns["lower"], self._columns["upper"]], dtype=float)

    def _normal_ends(self, alpha: float, bounds: Floats) -> Floats:
        reach = special.ndtri(1 - alpha / 2) * np.sqrt(self._columns["mspe"])
        return np.clip(self._columns["estimate"] + np.array([-reach, reach]), *bounds)

    def _tabulate(self, ends: Ends, alphas: Iterable[float] = USUAL_ALPHAS) -> dict[float, Floats]:
        found = {a: ends(a) for a in alphas if a != self.settings.get("alpha")}
        return {a: np.reshape(pair, (2, -1)) for a, pair in found.items() if pair is not None}

    def _lasting_intervals(self) -> dict[float, Floats]:
        """What a saved file or a pickle keeps in place of `_ends`."""
        if self._ends is None or not self._ends_are_quick:
            return self.other_intervals
        return self.other_intervals | self._tabulate(self._ends)

    def _ends_at(self, alpha: float | None) -> Floats:
        own = self._own_ends()
        if alpha is None:
            return own
        alpha = check_alpha(alpha)
        kept = {self.settings["alpha"]: own} if "alpha" in self.settings else {}
        kept |= self.other_intervals
        for level, ends in kept.items():
            if abs(level - alpha) <= 1e-9 * alpha:
                return ends.copy()
        if self.normal_bounds is not None:
            return self._normal_ends(alpha, self.normal_bounds)
        if self._ends is not None and (pair := self._ends(alpha)) is not None:
            return np.reshape(pair, (2, -1))
        held = f"only for alpha={', '.join(f'{a:g}' for a in sorted(kept))}"
        if np.isnan(own).all():
            raise ValueError(f"These estimates have no intervals. Ask for them with alpha={alpha}.")
        raise ValueError(
            f"These estimates hold intervals {held if kept else 'of an unknown level'}, and not "
            f"what their method needs for another. Make them again with alpha={alpha}, or leave "
            "alpha out."
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"other_intervals": self._lasting_intervals(), "_ends": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"other_intervals": {}} | state)


def offer_levels(estimates: IntervalLevels, ends: Ends, *, quick: bool = True) -> None:
    """Say how to get the interval at any alpha. Saving keeps the usual levels if ``quick``."""
    estimates._ends, estimates._ends_are_quick = ends, quick


def offer_normal(estimates: IntervalLevels, bounds: Floats) -> bool:
    """Use the closed form within these bounds, if it gives the interval that they hold."""
    alpha, own = estimates.settings["alpha"], estimates._own_ends()
    slack = 1e-10 * np.sqrt(estimates._columns["mspe"]) + 1e-14 * np.abs(own)
    normal = estimates._normal_ends(alpha, bounds)
    same = (np.abs(normal - own) <= slack) | (np.isnan(normal) & np.isnan(own))
    estimates.normal_bounds = bounds if same.all() else None
    return estimates.normal_bounds is not None
