"""Laws of the unit errors as mixtures of normal ones, for which every formula is a weighted sum."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.lazy import lazy
from saemodels.unit.kernels.batched import Batched

_SIZE = 2**16
#: A law is cut into slices at these shares, and each slice stands as one normal component.
_EDGES = special.ndtr(np.linspace(-3.6, 3.6, 37))
_ROUGH_EDGES = special.ndtr([-2.1, -0.9, 0.1, 1.1, 2.1])
# Fewer values in a slice would give single records away.
_LEAST_IN_SLICE = 3
LEVELS = (np.arange(_SIZE) + 0.5) / _SIZE


def standardised(values: Floats) -> Floats:
    """Each row centred, with variance 1."""
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred / np.sqrt(np.mean(centred**2, axis=-1, keepdims=True))


@functools.cache
def normal_table() -> Floats:
    """The means of 65,536 equally likely slices of the standard normal distribution."""
    edges = special.ndtri(np.arange(_SIZE + 1) / _SIZE)
    return standardised(-np.diff(np.exp(-0.5 * edges**2)))


def look_up(table: Floats, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Independent entries of a table, each from 16 random bits: a fraction of a draw's cost."""
    count = math.prod(shape)
    bits = rng.integers(2**64, size=-(-count // 4), dtype=np.uint64).view(np.uint16)
    return table.take(bits[:count], mode="clip").reshape(shape)


@saveable("unit.errors", figures="shares means variances")
@dataclass(frozen=True)
class ErrorMixture(Batched):
    """A law with mean 0 and variance 1. Its components' moments are (fits, components)."""

    shares: Floats
    means: Floats
    variances: Floats

    constants = ("shares",)

    @classmethod
    def of(cls, values: Floats) -> "ErrorMixture":
        """The law of each row of (fits, values)."""
        values, count = standardised(np.sort(values, axis=1)), values.shape[1]
        starts = [0]
        for edge in np.round(_EDGES * count).astype(int):
            if starts[-1] + _LEAST_IN_SLICE <= edge <= count - _LEAST_IN_SLICE:
                starts.append(edge)
        sizes = np.diff([*starts, count])
        means, squares = (np.add.reduceat(values**k, starts, axis=1) / sizes for k in (1, 2))
        # Tied values would leave a component with no density.
        return cls(sizes / count, means, np.maximum(squares - means**2, 1e-6))

    def rough(self) -> "ErrorMixture":
        """With fewer components and the same variance, which is ample for replicates."""
        group = np.searchsorted(_ROUGH_EDGES, np.cumsum(self.shares) - self.shares / 2)
        joining = (group[:, None] == np.unique(group)) * self.shares[:, None]
        shares = joining.sum(axis=0)
        means = self.means @ joining / shares
        return ErrorMixture(
            shares, means, (self.variances + self.means**2) @ joining / shares - means**2
        )

    def at(self, levels: Floats) -> Floats:
        """Values (levels, fits) that follow the law, if the levels are evenly spread up to 1."""
        ends = np.append(0, np.cumsum(self.shares))
        part = np.searchsorted(ends[1:-1], levels)
        within = np.clip((levels - ends[part]) / self.shares[part], 0, 1 - 1e-9)
        scores = normal_table().take((_SIZE * within).astype(np.intp))[:, None]
        return self.means.T[part] + np.sqrt(self.variances).T[part] * scores

    @lazy
    def table(self) -> Floats:
        """Equally likely values of the first fit's law."""
        return normal_table() if len(self.shares) == 1 else standardised(self[:1].at(LEVELS)[:, 0])


NORMAL = ErrorMixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1)))
