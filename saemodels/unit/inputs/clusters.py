"""The survey's clusters, and how they stand to the census's."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saemodels.census.clusters import ClusterCoder
from saemodels.intake.columns import describe
from saemodels.intake.labels import sorted_labels
from saemodels.intake.rows import Rows
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import check_positive

# Enumeration areas seldom hold more households.
_LARGEST_GUESS = 200


@saveable("unit.clusters", figures="name linked size count", records="codes area labels")
@dataclass(frozen=True)
class Clusters:
    """``codes`` numbers each row's cluster, in the order of their ``area`` and their ``labels``.

    ``size`` is the number of units in a cluster of a census that does not name its clusters.
    """

    name: Hashable
    linked: bool
    size: float | None
    count: int
    codes: Ints
    area: Ints
    labels: pd.Index

    def take(self, rows: Ints, area_codes: Ints) -> "Clusters":
        """Those of some rows, whose areas are numbered afresh."""
        used, first, codes = np.unique(self.codes[rows], return_index=True, return_inverse=True)
        return Clusters(
            self.name,
            self.linked,
            self.size,
            len(used),
            codes,
            area_codes[first],
            self.labels[used],
        )

    def coder(self, columns: Sequence[Hashable]) -> ClusterCoder | None:
        """For a census with these columns. None if it does not name its clusters."""
        parts = self.name if isinstance(self.name, tuple) else (self.name,)
        if not all(part in columns for part in parts):
            if self.linked:
                raise ValueError(
                    f"link_clusters=True needs the census to have the column {self.name!r}, with "
                    "the survey's labels. Add it, or leave link_clusters out."
                )
            return None
        if not self.linked:
            return ClusterCoder(self.name)
        if self.labels is None:
            raise ValueError(
                "Linked clusters need the survey's own, which remove_data=True left out. Save the "
                "fit with its data, or fit it without link_clusters."
            )
        codes, labels = sorted_labels(self.labels, "clusters")
        return ClusterCoder(self.name, labels, self.area * len(labels) + codes)

    def check_links(self, found: Ints, present: Ints, areas: pd.Index) -> None:
        """Check that the clusters of the census's sampled areas, ``present``, were ``found``."""
        expected = np.isin(self.area, present)
        lost = expected & ~np.isin(np.arange(self.count), found)
        pairs = few(zip(areas[self.area[lost]].tolist(), self.labels[lost].tolist(), strict=True))
        lacks = f"The census lacks {lost.sum():,} of {count(expected.sum(), 'sampled cluster')}"
        if 2 * lost.sum() > expected.sum():
            raise ValueError(
                f"{lacks}, such as {pairs} (area and {self.name!r}). Give both tables the same "
                "labels, or leave link_clusters out if they do not name the same places."
            )
        if lost.any():
            warn(f"{lacks}: {pairs}. They are used in the fit alone.", DataWarning)

    def guessed_size(self, units: Floats) -> float:
        """A cluster's size, given the areas' numbers of ``units``. It errs on the large side.

        A typical area is taken to hold twice as many clusters as were sampled in it.
        """
        if self.size is not None or self.area is None:
            return self.size or _LARGEST_GUESS
        sampled = np.bincount(self.area)[: len(units)]
        own = (units[: len(sampled)] / sampled / 2)[units[: len(sampled)] > 0]
        least = len(self.codes) / self.count
        return float(
            np.round(max(min(np.median(own) if len(own) else np.inf, _LARGEST_GUESS), least))
        )


def read_clusters(
    rows: Rows, area_codes: Ints, linked: bool, size: float | None
) -> Clusters | None:
    """The clusters that the options give. Labels may repeat from one area to the next."""
    if "clusters" not in rows.options:
        if linked or size is not None:
            raise ValueError("link_clusters and cluster_size go with clusters=, such as a column.")
        return None
    values = rows.options["clusters"]
    codes, labels = sorted_labels(values, describe(values, "clusters"))
    pairs, codes = np.unique(area_codes * len(labels) + codes, return_inverse=True)
    area, label = np.divmod(pairs, len(labels))
    size = None if size is None else check_positive("cluster_size", size)
    name = "cluster" if values.name is None else values.name
    return Clusters(name, bool(linked), size, len(pairs), codes, area, labels[label].rename(name))


def check_levels(clusters: Clusters, grouped_rows: bool) -> None:
    """Refuse clusters whose variance cannot be told from the areas' or the units'."""
    what = f"clusters={clusters.name!r}"
    if np.bincount(clusters.area).max() < 2:
        raise ValueError(
            f"{what} gives every sampled area one cluster, so cluster effects cannot be told from "
            "area effects. Check the column, or leave clusters out."
        )
    if np.bincount(clusters.codes).max() < 2 and not grouped_rows:
        raise ValueError(
            f"{what} gives every unit a cluster of its own, so cluster effects cannot be told from "
            "unit errors. Check the column, or leave clusters out."
        )
