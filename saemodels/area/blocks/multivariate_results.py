"""A fitted model of several responses."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.area.blocks.combinations import read_weights
from saemodels.area.blocks.results import BlockResults
from saemodels.intake.kinds import PerArea
from saemodels.prediction.estimates import AreaEstimates
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.options import check_alpha


@saveable("MultivariateResults")
class MultivariateResults(BlockResults):
    """What `MultivariateFayHerriot.fit` returns. Estimates are area by response."""

    @property
    def _responses(self) -> pd.Index:
        assert self.model._columns is not None
        return self.model._columns

    @property
    def effects_cov(self) -> pd.DataFrame:
        """The covariance of an area's effects between responses, on the model's scale."""
        names = self._responses
        return pd.DataFrame(self._fitted.expansion.inverse.blocks[0], names, names, copy=True)

    @property
    def effects_corr(self) -> pd.DataFrame:
        """The same as correlations, which are NaN where a variance is 0."""
        spread = np.sqrt(np.diag(self.effects_cov))
        spread = np.where(spread > 0, spread, np.nan)
        return (self.effects_cov / np.outer(spread, spread)).clip(-1, 1)

    @property
    def sigma2_u(self) -> pd.Series:
        """The variance of each response's effects."""
        return pd.Series(np.diag(self.effects_cov), self._responses, name="sigma2_u", copy=True)

    def contrast(
        self,
        weights: Mapping[Hashable, float] | pd.Series,
        *,
        alpha: float = 0.05,
        by: PerArea | None = None,
        size: PerArea | None = None,
        total: bool = False,
        **options: Any,
    ) -> AreaEstimates:
        """A weighted sum of each area's responses, with its own MSPE and a normal interval.

        Parameters
        ----------
        weights : dict or Series
            By response, such as ``{"men": 1, "women": -1}``.
        alpha, by, size, total
            As in `get_prediction`.
        **options
            ``exog``, ``backtransform``, ``steps``, ``reps``, ``rng``, ``n_jobs`` and
            ``progress``, as in `get_prediction`; and ``mspe``, "prasad-rao" or "bootstrap".

        Returns
        -------
        AreaEstimates
        """
        alpha, combiner = check_alpha(alpha), self._combiner(options)
        predictor, names = combiner.predictor, self._responses
        by_response = read_weights(weights, names, "responses")
        sizes: Floats | Ints
        if by is not None:
            groups = predictor.grouping(by, size)
            labels, rows, sizes = (
                groups.labels,
                groups.weights,
                np.bincount(groups.codes, groups.size),
            )
        elif size is not None and not total:
            raise ValueError("size= goes with by= or total=True. Pass one, or leave it out.")
        else:
            labels, rows = predictor.cells.areas, sparse.identity(len(predictor.rows))
            sizes = predictor.sizes(size if total else 1)
        rows = sparse.diags(sizes, dtype=float) @ rows if total else rows
        sums = sparse.csr_array(sparse.kron(rows, by_response[None]))
        sums.eliminate_zeros()
        estimates = combiner.contrast(sums, labels, alpha, pd.Series(by_response, names), total)
        estimates.results = self
        return estimates

    def _constants(self) -> int:
        return sum(name.endswith(":Intercept") for name in self.model.exog_names)

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term of each formula, with all its columns together.

        Returns
        -------
        DataFrame
            The chi-square ``statistic``, its ``pvalue`` and ``df``, by response and term.
        """
        spans, start = dict[str, slice](), 0
        for name, design in zip(self._responses, self.model.designs, strict=True):
            spans |= {
                f"{name}:{t.name}": slice(start + t.start, start + t.stop) for t in design.terms
            }
            start += len(design.column_names)
        return self._wald_table(spans)
