"""Targets at nested levels, such as provinces within regions, as targets for disjoint blocks.

A node is a group that has a target. Its block is those of its areas that lie in no smaller node.
The block must supply whatever the node's children leave of its total.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.prediction.predictor import Grouping
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import few


def group_means(values: Floats, groups: Grouping) -> Floats:
    """From (replicates, areas) to (replicates, groups)."""
    return (groups.weights @ values.T).T


def meet_targets(
    estimate: Floats,
    direction: Floats,
    targets: Floats,
    groups: Grouping,
    bounds: tuple[float, float],
) -> tuple[Floats, Floats]:
    """Move each group along ``direction`` to its target, holding areas that reach a bound.

    Returns the new estimates, and how far each group moved. A group that runs out of areas to
    move stops short of its target.
    """
    start = np.clip(estimate, *bounds)
    direction = np.broadcast_to(direction, start.shape)
    current, distance = start, np.zeros(targets.shape)
    free = np.ones(start.shape, dtype=bool)
    while True:
        reach = group_means(direction * free, groups)
        gap = targets - group_means(current, groups)
        distance += np.divide(gap, reach, out=np.zeros_like(gap), where=reach != 0)
        moved = start + distance[:, groups.codes] * direction
        current = np.clip(moved, *bounds)
        stopped = free & (current != moved) & ~np.isnan(moved)
        if not stopped.any():
            return current, distance
        free &= ~stopped


def _grouping(codes: Ints, count: int, size: Floats, divisor: Floats) -> Grouping:
    """Members with a code of -1 carry no weight anywhere."""
    inside = np.flatnonzero((codes >= 0) & (size > 0))
    shares = size[inside] / divisor[codes[inside]]
    weights = sparse.csr_array((shares, (codes[inside], inside)), shape=(count, len(codes)))
    return Grouping(pd.RangeIndex(count), codes, size, weights)


def check_nested(outer: Grouping, inner: Grouping, names: tuple[str, str]) -> None:
    """Refuse levels that cross, or that repeat each other."""
    within = np.empty(len(inner.labels), dtype=np.intp)
    within[inner.codes] = outer.codes
    if len(split := np.unique(inner.codes[within[inner.codes] != outer.codes])):
        raise ValueError(
            f"The levels are not nested: {few(inner.labels[split])} of {names[1]} cannot be placed "
            f"within one group of {names[0]}. If labels repeat across those groups, give that "
            "level as a list of both columns. Levels that cross need targets for their crossing."
        )
    if names[0] == names[1]:
        raise ValueError(
            f"Two levels of targets are for the same groups, those of {names[0]}. Give each level "
            "once, as a Series indexed by its groups."
        )


@dataclass(frozen=True)
class Nesting:
    """The nodes, numbered from the top level down.

    A ``closed`` node has no area of its own to move, so its children must add up to it.
    """

    level: Ints
    group: Ints
    parent: Ints
    closed: Bools
    #: Both give shares of each node's mean: that of its block, and that of its children.
    blocks: Grouping
    children: Grouping
    whole: sparse.csr_array

    @classmethod
    def of(cls, levels: Sequence[Grouping], targeted: Sequence[Bools], known: Bools) -> "Nesting":
        """From nested groupings, the coarsest first, and which of their groups have targets."""
        size, block = levels[0].size, np.full(len(known), -1)
        parents: list[Ints] = []
        sizes, whole = [], []
        for groups, has in zip(levels, targeted, strict=True):
            above = np.empty(len(has), dtype=np.intp)
            above[groups.codes] = block
            numbers = sum(len(one) for one in parents) + np.cumsum(has) - 1
            block = np.where(has[groups.codes], numbers[groups.codes], block)
            parents.append(above[has])
            sizes.append(np.bincount(groups.codes, size)[has])
            whole.append(groups.weights[np.flatnonzero(has)])
        parent, total = np.concatenate(parents), np.concatenate(sizes).astype(float)
        movable = (block >= 0) & ~known & (size > 0)
        return cls(
            np.repeat(np.arange(len(levels)), [has.sum() for has in targeted]),
            np.concatenate([np.flatnonzero(has) for has in targeted]),
            parent,
            np.bincount(block[movable], minlength=len(parent)) == 0,
            _grouping(block, len(parent), size, total),
            _grouping(parent, len(parent), total, total),
            sparse.csr_array(sparse.vstack(whole)),
        )

    def means(self, values: Floats) -> Floats:
        """From (replicates, areas) to (replicates, nodes)."""
        return (self.whole @ values.T).T

    def implied(self, targets: Floats, estimate: Floats) -> Floats:
        """Each node's mean if its children meet their targets and its own areas stay."""
        return group_means(targets, self.children) + group_means(estimate, self.blocks)

    def reconcile(
        self,
        targets: Floats,
        estimate: Floats,
        direction: Floats | None,
        bounds: tuple[float, float],
    ) -> Floats:
        """Benchmark the children of each closed node to it, from the top down.

        ``direction`` is by node. None moves the targets by a common factor.
        """
        own = group_means(estimate, self.blocks)
        for level in np.unique(self.level[self.closed]):
            moving = (self.parent >= 0) & (self.closed & (self.level == level))[self.parent]
            along = (targets if direction is None else direction) * moving
            targets = meet_targets(targets, along, targets - own, self.children, bounds)[0]
        return targets

    def meet(
        self, estimate: Floats, direction: Floats, targets: Floats, bounds: tuple[float, float]
    ) -> tuple[Floats, Floats]:
        """As `meet_targets`, for targets that agree."""
        left = targets - group_means(targets, self.children)
        direction = direction * (self.blocks.codes >= 0)
        return meet_targets(estimate, direction, left, self.blocks, bounds)
