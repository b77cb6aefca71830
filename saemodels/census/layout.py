"""What a population adds up to, by domain and area."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.intake.labels import (
    match_labels,
    value_label_hint,
)
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn


@saveable(
    "unit.layout",
    figures="labels domain area weight squared_weight exog_sum size counted",
    rows="observed",
)
@dataclass(frozen=True)
class Layout:
    """Sums over the unobserved units of each part, which is one area's share of one domain.

    ``area`` numbers the areas as `Units` does. ``observed`` is a sparse (domains, survey rows)
    matrix of the weights of the sampled units that are known to be in the population.
    ``size`` is each domain's whole weight, and ``counted`` says whether that is a population.
    """

    labels: pd.Index
    domain: Ints
    area: Ints
    weight: Floats
    squared_weight: Floats
    exog_sum: Floats
    observed: Any
    size: Floats
    counted: bool = True

    def adding(self, values: Floats | None = None) -> Any:
        """The sparse matrix that adds parts, times these values, into means of domains."""
        values = np.ones(len(self.area)) if values is None else values
        entries = values / self.size[self.domain], (self.domain, np.arange(len(self.area)))
        return sparse.csr_array(entries, (len(self.labels), len(self.area)))

    def area_count(self, sampled: int) -> int:
        return max(sampled, int(self.area.max()) + 1)

    def in_sample(self, sampled: int) -> Bools:
        return np.bincount(self.domain, self.area < sampled) > 0

    def domain_of_areas(self, sampled: int) -> Ints:
        """Each sampled area's domain; -1 if it has none, and -2 if it has several."""
        length = self.area_count(sampled)
        domains = np.full(length, -1)
        domains[self.area] = self.domain
        return np.where(np.bincount(self.area, minlength=length) > 1, -2, domains)[:sampled]


def area_numbers(labels: pd.Index, sampled: pd.Index, what: str, announce: bool) -> Ints:
    """Number a population's sorted areas: the sampled as in the survey, the others after them."""
    found = match_labels(labels, sampled, what, "the survey")
    unsampled = found < 0
    if announce and unsampled.all():
        raise ValueError(
            f"No area of {what} ({few(labels)}) is an area of the survey ({few(sampled)}). "
            f"Use the same codes in both.{value_label_hint(sampled, labels)}"
        )
    absent = sampled.delete(found[~unsampled])
    if announce and len(absent):
        warn(
            f"The survey has {count(len(absent), 'area')} not in {what}: {few(absent)}. "
            "Such areas are used in the fit, and get no estimate."
            + value_label_hint(sampled, labels),
            DataWarning,
        )
    elif unsampled.all():
        warn(f"No area of {what} ({few(labels)}) is in the survey: all are unsampled.", DataWarning)
    found[unsampled] = len(sampled) + np.arange(unsampled.sum())
    return found
