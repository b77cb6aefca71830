"""A costly expectation of many cells, worked out on a grid and read from there.

An expectation is a smooth function of a cell's centre, so three neighbouring nodes give it as a
parabola. A little more variance adds half as much of that parabola's curvature.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from saemodels.tools.arrays import Floats, Ints

# The distance between nodes, in standard deviations of the unit errors.
_STEP = 0.15
# Cells share their nodes if the logarithms of their total variances are within this width.
_LOG_VARIANCE_WIDTH = 0.1
_LEAST_CELLS_PER_NODE = 2


@dataclass(frozen=True)
class Grid:
    """The nodes' ``centre`` and ``variance``, (nodes, fits), and where the cells lie among them.

    ``nearest`` is a flat index. ``first`` and ``second`` are the moments of a cell's distance from
    that node, in steps.
    """

    centre: Floats
    variance: Floats
    nearest: Ints
    first: Floats
    second: Floats

    @classmethod
    def of(cls, centre: Floats, variance: Floats, error_variance: Floats) -> Self | None:
        """None where a grid would save nothing. ``variance`` is all that is not the errors'.

        Fits that share one ``error_variance``, as true populations do, share their nodes too.
        """
        step, tables = _STEP * np.sqrt(error_variance), error_variance.shape[1]
        lowest = centre.reshape(-1, tables).min(axis=0)
        places = (centre - lowest) / step
        relative = np.broadcast_to(variance / step**2, centre.shape)
        totals = np.log1p(_STEP**2 * relative.mean(axis=1))
        level = np.unique((totals - totals.min()) // _LOG_VARIANCE_WIDTH, return_inverse=True)[1]
        members, farthest = level == np.arange(level.max() + 1)[:, None], places.max()
        if not _LEAST_CELLS_PER_NODE * len(members) * (farthest + 3) * tables < centre.size:
            return None
        usual = members / members.sum(axis=1)[:, None] @ relative
        usual, count = usual.reshape(len(members), -1, tables).mean(axis=1), round(farthest) + 3
        rounded = np.rint(places)
        places -= rounded
        second = relative - usual[level]
        second += places * places
        nearest = rounded.astype(np.intp)
        nearest += count * level[:, None]
        if tables > 1:
            nearest *= tables
            nearest += np.arange(tables)
        nodes = np.tile(lowest + step * np.arange(-1, count - 1)[:, None], (len(members), 1))
        return cls(nodes, step**2 * usual.repeat(count, axis=0), nearest, places, second)

    def read(self, at_nodes: Floats) -> Floats:
        """The cells' values, (cells, fits), from the nodes'."""
        below, middle, above = at_nodes[:-2], at_nodes[1:-1], at_nodes[2:]
        found = ((above + below) / 2 - middle).take(self.nearest, mode="clip")
        found *= self.second
        found += ((above - below) / 2).take(self.nearest, mode="clip") * self.first
        found += middle.take(self.nearest, mode="clip")
        return found
