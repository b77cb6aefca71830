"""A census's clusters, as numbers that need no agreement between its pieces."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saemodels.intake.labels import find_labels, tidy
from saemodels.tools.arrays import Ints


@dataclass(frozen=True)
class ClusterCoder:
    """A cluster is an area and a label. The survey's are numbered by their sorted ``pairs``.

    A pair is its area's position times the number of ``labels``, plus its label's position. Without
    ``labels`` no cluster is linked to the survey's.
    """

    name: Hashable
    labels: pd.Index | None = None
    pairs: Ints | None = None

    def __call__(self, codes: Ints, found: pd.Index, sampled_area: Ints) -> Ints:
        """The survey's number of each row's cluster, or else a negative hash of its label."""
        if found.dtype.kind in "iu":
            hashed = pd.util.hash_array(found.to_numpy(np.int64))
        else:
            hashed = pd.util.hash_array(np.array([tidy(str(x)) for x in found], dtype=object))
        own = -1 - (hashed >> np.uint64(34)).astype(np.intp)[codes]
        if self.labels is None or self.pairs is None:
            return own
        label = find_labels(found, self.labels)[codes]
        pair = np.where(
            (label < 0) | (sampled_area < 0), -1, sampled_area * len(self.labels) + label
        )
        place = np.minimum(np.searchsorted(self.pairs, pair), len(self.pairs) - 1)
        return np.where(self.pairs[place] == pair, place, own)
