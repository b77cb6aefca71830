"""The search for the two variance ratios and the slopes of the log variance."""

from functools import cached_property

import numpy as np

from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.kernels.mixed.deviance import Deviance, heights
from saemodels.unit.kernels.mixed.groups import pick
from saemodels.unit.kernels.mixed.search import DevianceStep, Minimum, descend, lowest, valleys
from saemodels.unit.kernels.mixed.sums import (
    ClusterNesting,
    ClusterSums,
    NestedResponses,
    RowWeighting,
)
from saemodels.unit.kernels.mixed.variances import LogLinear

# Gains at which a search stops: 1e-7 of a standard error from the maximum, or 0.01 of one.
EXACT, ROUGH = 2e-14, 2e-4
_GRID_VALUES = 2**18


class VarianceSearch:
    """Searches over (replicates, 2 + slopes): the ratios, and the slopes on their basis."""

    def __init__(self, nesting: ClusterNesting, variance_exog: Floats | None) -> None:
        self.nesting, self.equal = nesting, RowWeighting(nesting, None)
        varies = variance_exog is not None and variance_exog.shape[1] > 0
        self.log_linear = LogLinear(nesting, np.asarray(variance_exog)) if varies else None

    def precisions(self, at: Floats, scales: Floats | None) -> Floats | None:
        """Each unit's precision, or None if they differ by area at most."""
        if self.log_linear is None:
            return None
        precisions = self.log_linear.precisions(at[:, 2:])
        if scales is None:
            return precisions
        return precisions / self.nesting.units_by_area.spread(scales)

    def sums(self, responses: NestedResponses, at: Floats, scales: Floats | None) -> ClusterSums:
        if self.log_linear is None:
            return self.equal.sums(responses, scales)
        return RowWeighting(self.nesting, self.precisions(at, scales)).sums(responses)

    def _ratios_from(
        self, sums: ClusterSums, start: Floats, reml: bool, tolerance: float
    ) -> Minimum:
        def evaluate(ratios: Floats, which: Ints) -> DevianceStep:
            own = sums if len(which) == len(start) else sums.take(which)
            return Deviance(self.nesting, own, ratios, reml).point(ratios)

        return descend(evaluate, start, tolerance, self.nesting.nobs)

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        def axis(counts: Ints, points: int) -> Floats:
            return np.concatenate([[0], np.geomspace(0.3 / counts.max(), 30, points), [1e3, 1e6]])

        nesting = self.nesting
        areas = axis(nesting.units_by_area.counts, 7 if nesting.clustered else 20)
        clusters = axis(nesting.clusters.counts, 5) if nesting.clustered else np.zeros(1)
        return areas, clusters

    def _best_ratios(self, sums: ClusterSums, reml: bool) -> Minimum:
        """The global minimum: the best of the searches from the valleys of a grid."""
        nesting, (areas, clusters), count = self.nesting, self._grid, len(sums.y)
        tasks = np.arange(count * len(clusters))
        each = max(sums.y.shape[1], len(areas) * nesting.centres.size)
        blocks = min(len(tasks), 1 + len(tasks) * each // _GRID_VALUES)
        found = [
            heights(
                nesting, sums.take(own // len(clusters)), areas, clusters[own % len(clusters)], reml
            )
            for own in np.array_split(tasks, blocks)
        ]
        rows, places = valleys(np.concatenate(found).reshape(count, len(clusters), len(areas)))
        start = np.column_stack([areas[places % len(areas)], clusters[places // len(areas)]])
        return lowest(self._ratios_from(sums.take(rows), start, reml, EXACT), rows)

    def _all_from(
        self,
        responses: NestedResponses,
        scales: Floats | None,
        start: Floats,
        reml: bool,
        tolerance: float,
    ) -> Minimum:
        def evaluate(at: Floats, which: Ints) -> DevianceStep:
            assert self.log_linear is not None
            own = responses if len(which) == len(start) else responses.take(which)
            return self.log_linear.point(
                own, at, None if scales is None else pick(scales, which), reml
            )

        return descend(evaluate, start, tolerance, self.nesting.nobs)

    def _best_of_all(
        self, responses: NestedResponses, scales: Floats | None, reml: bool
    ) -> Minimum:
        assert self.log_linear is not None
        at: Floats = np.zeros((len(responses.ols), 2 + len(self.log_linear.centre)))
        # The slopes can change which valley of the ratios is the lowest, so look twice.
        for _ in range(2):
            ratios = self._best_ratios(self.sums(responses, at, scales), reml).at
            found = self._all_from(responses, scales, np.hstack([ratios, at[:, 2:]]), reml, EXACT)
            at = found.at
        return found

    def search(
        self,
        responses: NestedResponses,
        scales: Floats | None,
        reml: bool,
        start: Floats | None,
        tolerance: float = ROUGH,
    ) -> tuple[Minimum, ClusterSums]:
        """The minimum near ``start``, or else the global one, and the sums there."""
        if start is not None:
            start = np.broadcast_to(start, (len(responses.ols), start.shape[1]))
        if self.log_linear is None:
            sums = self.equal.sums(responses, scales)
            if start is None:
                return self._best_ratios(sums, reml), sums
            return self._ratios_from(sums, start, reml, tolerance), sums
        if start is None:
            found = self._best_of_all(responses, scales, reml)
        else:
            found = self._all_from(responses, scales, start, reml, tolerance)
        return found, self.sums(responses, found.at, scales)
