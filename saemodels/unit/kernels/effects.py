"""Normal random effects, by level."""

from dataclasses import dataclass

import numpy as np

from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.kernels.batched import Batched
from saemodels.unit.kernels.cells import Cells


def mirrored(fits: int, copies: int, count: int, rng: np.random.Generator) -> Floats:
    """Standard normal (fits, copies, count), in adjacent pairs of opposite signs."""
    scores = rng.standard_normal((fits, -(-copies // 2), 1, count)) * np.array([[1.0], [-1.0]])
    return scores.reshape(fits, -1, count)[:, :copies]


def padded(values: Floats, fill: Floats | float) -> Floats:
    """With one more column, which stands for all that the survey did not see."""
    return np.column_stack([values, np.broadcast_to(fill, len(values))])


@dataclass(frozen=True)
class Effects(Batched):
    """Each area effect's mean and variance, (fits, areas). The last serves all further areas."""

    mean: Floats
    variance: Floats

    @classmethod
    def given_survey(cls, mean: Floats, variance: Floats, sigma2_u: Floats) -> "Effects":
        return cls(padded(mean, 0), padded(variance, sigma2_u))

    @classmethod
    def known(cls, effects: Floats) -> "Effects":
        return cls(effects, np.zeros((1, 1)))

    def unconditional(self) -> "Effects":
        return Effects(self.mean[:, -1:], self.variance[:, -1:])

    def of_areas(self, area: Ints) -> tuple[Floats, Floats]:
        """Means and variances, (fits, rows)."""
        return self.mean.take(area, 1, mode="clip"), self.variance.take(area, 1, mode="clip")

    def moments(self, cells: Cells) -> tuple[Floats, Floats]:
        """The mean and the variance of the sum of each cell's effects, (cells, fits)."""
        runs, run = cells.runs()
        mean, variance = self.of_areas(runs.area)
        return mean.T[run], variance.T[run]

    def draw(self, runs: Cells, copies: int, rng: np.random.Generator) -> Floats:
        """The effects of `Cells.runs`, (fits, copies, runs)."""
        mean, variance = (values[:, None] for values in self.of_areas(runs.area))
        if not variance.any():
            return mean
        return mean + np.sqrt(variance) * mirrored(len(mean), copies, len(runs), rng)
