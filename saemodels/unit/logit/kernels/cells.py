"""A binomial survey's rows, sorted into cells, clusters and areas, with their scaled weights.

Arrays hold cells, clusters or areas along their last axis.
"""

from dataclasses import dataclass

import numpy as np

from saemodels.tools.arrays import Bools, Floats, Ints


class Runs:
    """Groups of neighbours, from a flag on the first member of each."""

    def __init__(self, first: Bools) -> None:
        self.starts = np.flatnonzero(first)
        self.sizes = np.diff(self.starts, append=len(first))
        self.single = len(self.starts) == len(first)

    def __len__(self) -> int:
        return len(self.starts)

    def sum(self, values: Floats) -> Floats:
        """Each group's total."""
        return values if self.single else np.add.reduceat(values, self.starts, axis=-1)

    def spread(self, values: Floats) -> Floats:
        """Each member's copy of its group's value."""
        return values if self.single else values.repeat(self.sizes, axis=-1)


@dataclass(frozen=True)
class Basis:
    """Orthogonal columns (replicates or 1, p, cells), and the map from their coefficients."""

    basis: Floats
    to_params: Floats
    from_params: Floats

    def of(self, rows: Ints) -> Floats:
        """The basis of these replicates."""
        return self.basis if len(self.basis) == 1 else self.basis[rows]


class BinomialCells:
    """Rows of one cluster with the same covariates form one cell, if ``merge``.

    Without clusters, each area is one cluster. Weights are scaled within each cluster to add up
    to its effective sample size. What that takes out of them is the cluster's own weight, which is
    scaled within its area in the same way. So within an area the product of the two is
    proportional to the survey weight. Areas count alike: each is a draw from the model.
    """

    def __init__(
        self,
        exog: Floats,
        area: Ints,
        cluster: Ints | None,
        trials: Floats,
        weights: Floats | None,
        merge: bool,
    ) -> None:
        self.nested = cluster is not None
        cluster = area if cluster is None else cluster
        scale = np.abs(exog).max(axis=0)
        scale = np.where(scale > 0, scale, 1)
        mixing = np.sqrt(np.arange(exog.shape[1]) + np.pi) / scale
        self.order = np.lexsort((np.einsum("np,p->n", exog, mixing), cluster, area))
        exog, trials = exog[self.order], trials[self.order]
        area, cluster = area[self.order], cluster[self.order]
        new_area = np.append(True, area[1:] != area[:-1])
        new_cluster = new_area | np.append(True, cluster[1:] != cluster[:-1])
        new_cell = new_cluster | np.append(True, (exog[1:] != exog[:-1]).any(axis=1)) | (not merge)
        self.rows, self.clusters = Runs(new_cell), Runs(new_cluster[new_cell])
        self.areas = Runs(new_area[new_cluster])
        #: Where each cluster, in the order of the caller's numbers, lies in ours.
        self.cluster_places = np.argsort(cluster[new_cluster])
        self.row_weights, self.cluster_weights = np.ones(len(exog)), np.ones(len(self.clusters))
        if weights is not None:
            weights, whole = weights[self.order] / weights.max(), Runs(new_cluster)
            own = whole.sum(trials * weights**2) / whole.sum(trials * weights)
            self.row_weights = weights / whole.spread(own)
            shared = self.areas.sum(own**2) / self.areas.sum(own)
            self.cluster_weights = own / self.areas.spread(shared)
        self.trials = self.rows.sum(trials * self.row_weights)
        self.squared_weights = self.rows.sum(trials * self.row_weights**2)
        self.outer_weights = self.clusters.spread(self.cluster_weights)
        self.exog = exog[new_cell]
        basis, triangle = np.linalg.qr(self.exog / scale)
        root = np.sqrt(len(basis))
        self._design = Basis(
            np.ascontiguousarray(basis.T * root)[None],
            (np.linalg.pinv(triangle, rcond=1e-15) * root / scale[:, None])[None],
            (triangle * scale / root)[None],
        )

    def add(self, values: Floats) -> Floats:
        """Weighted sums of the caller's rows, by cell."""
        return self.rows.sum(values.take(self.order, axis=-1) * self.row_weights)

    def by_row(self, values: Floats) -> Floats:
        """Each cell's value, for the caller's rows."""
        found = np.empty(len(self.order))
        found[self.order] = self.rows.spread(values)
        return found

    def design(self, extra: Floats | None = None) -> Basis:
        """The design, followed by each replicate's own columns (replicates, rows, k)."""
        fixed = self._design
        if extra is None:
            return fixed
        own = np.ascontiguousarray(extra[:, self.order].swapaxes(1, 2), float)
        size = np.abs(own).max(axis=2)
        shares = fixed.basis @ own.swapaxes(1, 2) / own.shape[2]
        own -= shares.swapaxes(1, 2) @ fixed.basis
        spread = own.std(axis=2)
        # A simulated column may be constant, and then gets no coefficient of its own.
        scale = np.divide(1, spread, out=np.zeros(spread.shape), where=spread > 1e-10 * size)
        count, (width, more) = len(own), shares.shape[1:]
        unit, none = np.eye(more), np.zeros((count, more, width))
        basis, to_params, from_params = (
            np.broadcast_to(x, (count, *x.shape[1:]))
            for x in (fixed.basis, fixed.to_params, fixed.from_params)
        )
        scale = scale[:, None]
        return Basis(
            np.concatenate([basis, own * scale.swapaxes(1, 2)], axis=1),
            np.block([[to_params, -to_params @ shares * scale], [none, unit * scale]]),
            np.block([[from_params, shares], [none, unit * spread[:, None]]]),
        )
