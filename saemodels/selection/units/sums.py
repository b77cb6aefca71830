"""All that the nested error likelihood needs of a survey, and resamples of just that."""

from dataclasses import dataclass

import numpy as np

from saemodels.selection.subsets import triangle_of
from saemodels.tools.arrays import Bools, Floats, Ints

_NO_VARIATION = 1e-10


@dataclass(frozen=True)
class UnitSums:
    """Rows with the same products within areas, and the areas' means.

    Both have ``width`` covariates, and then the responses.
    """

    within: Floats
    means: Floats
    sizes: Ints
    width: int

    @classmethod
    def of(cls, exog: Floats, endog: Floats, codes: Ints) -> "UnitSums":
        rows, sizes = np.column_stack([exog, endog]), np.bincount(codes)
        means = np.column_stack([np.bincount(codes, column) for column in rows.T]) / sizes[:, None]
        return cls(triangle_of(rows - means[codes]), means, sizes, exog.shape[1])

    def resampled(
        self, mask: Bools, ratio: float, reps: int, rng: np.random.Generator
    ) -> "UnitSums":
        """The sums of surveys drawn from the ML fit of some columns, whose variances have a ratio.

        No unit is drawn, so neither the cost nor the outcome depends on the rows.
        """
        width, spread = self.width, np.sqrt(ratio + 1 / self.sizes)[:, None]
        stack = np.vstack([self.within, self.means / spread])
        lengths = np.linalg.norm(stack[:, :width], axis=0)
        lengths[lengths == 0] = 1
        exog = stack[:, :width] / lengths * mask
        params = np.linalg.lstsq(exog, stack[:, width], rcond=None)[0] * mask
        sd = np.linalg.norm(stack[:, width] - exog @ params) / np.sqrt(self.sizes.sum())
        # The symmetric root is the one factor of the products that the rows' order cannot turn.
        _, values, vectors = np.linalg.svd(self.within[:, :width] / lengths, full_matrices=False)
        vectors, values = vectors[values > _NO_VARIATION], values[values > _NO_VARIATION]
        root, means = (vectors.T * values) @ vectors, self.means[:, :width] / lengths
        inside = vectors.T @ (vectors @ rng.standard_normal((width, reps)))
        df = max(self.sizes.sum() - len(self.sizes) - len(values), 0)
        outside = np.sqrt(2 * rng.standard_gamma(df / 2, (1, reps)))
        between = spread * rng.standard_normal((len(means), reps))
        within = np.block(
            [
                [root, (root @ params)[:, None] + sd * inside],
                [np.zeros((1, width)), sd * outside],
            ]
        )
        means = np.hstack([means, (means @ params)[:, None] + sd * between])
        return UnitSums(within, means, self.sizes, width)
