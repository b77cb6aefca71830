"""Many one-dimensional roots at once."""

from collections.abc import Callable

import numpy as np

from saemodels.tools.arrays import Floats, Ints

_MOST_STEPS = 200
_SECANT_STEPS = 12


def falling_roots(
    function: Callable[[Floats, Ints], Floats],
    low: Floats,
    high: Floats,
    at_low: Floats,
    at_high: Floats,
    rtol: float = 1e-11,
) -> Floats:
    """Find a root in each bracket, where the function falls from above 0 to 0 or below.

    ``function(x, which)`` evaluates the brackets numbered ``which``. Secant steps run inside the
    bracket; a step that would leave it, and every other step of a slow search, bisects.
    """
    if len(low) == 1:
        return _falling_root(function, low.item(), high.item(), at_low.item(), at_high.item(), rtol)
    roots = np.empty(len(low))
    which = np.arange(len(low))
    older, at_older, newer, at_newer = low, at_low, high, at_high
    for step in range(_MOST_STEPS):
        with np.errstate(divide="ignore", invalid="ignore"):
            x = newer - at_newer * (newer - older) / (at_newer - at_older)
        secant = (x >= low) & (x <= high) & (step < _SECANT_STEPS or step % 2 == 1)
        x = np.where(secant, x, (low + high) / 2)
        roots[which] = x
        moving = np.abs(x - newer) > rtol * np.abs(x)
        if not moving.all():
            which, x, low, high = which[moving], x[moving], low[moving], high[moving]
            newer, at_newer = newer[moving], at_newer[moving]
        if not len(which):
            break
        value = function(x, which)
        low, high = np.where(value > 0, x, low), np.where(value > 0, high, x)
        older, at_older, newer, at_newer = newer, at_newer, x, value
    return roots


def _falling_root(
    function: Callable[[Floats, Ints], Floats],
    low: float,
    high: float,
    at_older: float,
    at_newer: float,
    rtol: float,
) -> Floats:
    """The same steps for one bracket, where arrays would cost more than the function."""
    which, older, newer = np.zeros(1, dtype=np.intp), low, high
    for step in range(_MOST_STEPS):
        rise = at_newer - at_older
        x = newer - at_newer * (newer - older) / rise if rise else np.nan
        if not (low <= x <= high and (step < _SECANT_STEPS or step % 2 == 1)):
            x = (low + high) / 2
        if not abs(x - newer) > rtol * abs(x):
            break
        value = function(np.array([x]), which).item()
        low, high = (x, high) if value > 0 else (low, x)
        older, at_older, newer, at_newer = newer, at_newer, x, value
    return np.array([x])
