"""The distribution of a unit's score when its deprivations are independent.

They are added one at a time. All scores that have reached the cut-off are pooled, and so are equal
ones. With weights that are multiples of one step, the work grows with the number of deprivations
times that of the steps below the cut-off, and not with the number of their combinations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saemodels.tools.arrays import Floats

#: Scores are sums of fractions, and one that equals the cut-off must count as poor.
ROUNDING = 1e-9
_DIGITS = 12


class AmongPoor(NamedTuple):
    """The probability of being poor, and the mean of the score times being poor."""

    chance: Floats
    score: Floats


def count_levels(weights: Sequence[float], cutoff: float, most: int) -> int:
    """How many different scores lie below the cut-off, or a number past ``most``."""
    levels = np.zeros(1)
    for weight in weights:
        levels = np.append(levels, (levels + weight)[levels + weight < cutoff - ROUNDING])
        levels = levels[np.unique(levels.round(_DIGITS), return_index=True)[1]]
        if len(levels) > most:
            break
    return len(levels)


def among_poor(
    weights: Sequence[float], chances: Sequence[Floats], known: Floats | float, cutoff: float
) -> AmongPoor:
    """For deprivations with these ``chances``, on top of a ``known`` score."""
    shape = np.broadcast_shapes(*map(np.shape, chances))
    poor, total = np.zeros((2, *shape))
    below = {0.0: (0.0, np.ones(shape))}
    for weight, chance in zip(weights, chances, strict=True):
        total += weight * chance * poor
        # From the top down, so that nothing moves twice.
        for _, (score, mass) in sorted(below.items(), reverse=True):
            moved, higher = mass * chance, score + weight
            mass -= moved
            if higher >= cutoff - ROUNDING:
                poor += moved
                total += higher * moved
            elif (key := round(higher, _DIGITS)) in below:
                np.add(below[key][1], moved, out=below[key][1])
            else:
                below[key] = higher, moved
    if np.any(known):
        for score, mass in below.values():
            mass *= known + score >= cutoff - ROUNDING
            poor += mass
            total += score * mass
    return AmongPoor(poor, total + known * poor)
