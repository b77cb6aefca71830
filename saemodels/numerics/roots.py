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
