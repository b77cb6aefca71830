"""The sizes of the areas' populations, and the variance that a small one adds."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from saemodels.area.kernels.blup import spread_out
from saemodels.area.kernels.finite import size_of_missed
from saemodels.intake.columns import describe, has_column, numeric, per_row
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import DataWarning, few, warn

# An area is exact only if it is marked as enumerated. Estimated sizes deserve less trust.
_MOST_FRACTION, _MOST_ESTIMATED_FRACTION = 0.999, 0.9


@saveable("AreaSizes", figures="sizes variance unit_var missed_size estimated column")
@dataclass(frozen=True)
class AreaSizes:
    """For all areas: their ``sizes``, and the ``variance`` that follows on the model's scale.

    An unsampled area's is ``unit_var`` over its size, which is ``missed_size`` if none is known.
    ``column`` names the sizes in the data, and ``estimated`` says that they are sums of weights.
    """

    sizes: Floats
    variance: Floats
    unit_var: float
    missed_size: float
    estimated: bool
    column: str | None

    def with_new_areas(self, frame: pd.DataFrame, areas: pd.Index) -> "AreaSizes":
        sizes = np.full(len(frame), self.missed_size)
        if self.column is not None and has_column(frame, self.column):
            sizes = read_sizes(per_row(self.column, frame, "size", "exog"), areas)
        elif not self.estimated:
            warn(
                f"exog gives no population size for {few(areas)}, so they are taken to be as small "
                "as the areas that a survey tends to miss. Give the model size= as a column name, "
                "and exog that column.",
                DataWarning,
            )
        variance = np.append(self.variance, self.unit_var / sizes)
        return replace(self, sizes=np.append(self.sizes, sizes), variance=variance)


def read_sizes(values: pd.Series, areas: pd.Index, n: Floats | None = None) -> Floats:
    """Population sizes that the user gives, checked against the samples' ``n``."""
    what = describe(values, "size")
    sizes = numeric(values, what, areas)
    if (invalid := ~(sizes >= 1)).any():
        raise ValueError(
            f"{what} is missing or under 1 in {few(areas[invalid])}. Give every area, sampled or "
            "not, the number of units in its population."
        )
    if n is not None and (small := sizes < n).any():
        raise ValueError(
            f"{what} is below the sample size in {few(areas[small])}. Count the population in "
            "the units that the survey samples, and not in thousands."
        )
    return sizes


def sampling_fractions(n: Floats, sizes: Floats, estimated: bool) -> Floats:
    return np.minimum(n / sizes, _MOST_ESTIMATED_FRACTION if estimated else _MOST_FRACTION)


def area_sizes(
    sizes: Floats,
    n: Floats,
    sampling_var: Floats,
    in_sample: Bools,
    known: Bools,
    *,
    estimated: bool = False,
    column: object = None,
) -> AreaSizes | None:
    """A population varies as a sample of its size would. None if every area is known."""
    sampled, variances = in_sample & ~known, spread_out(sampling_var, in_sample)
    if not sampled.any():
        return None
    unit_var = float(np.mean((variances * n)[sampled]))
    missed_size = size_of_missed(sizes[sampled], int((~in_sample & ~known).sum()))
    sizes = np.where(np.isnan(sizes), missed_size, sizes)
    own = sampling_fractions(n, sizes, estimated) * variances
    variance = np.select([sampled, known], [own, 0], unit_var / sizes)
    name = column if isinstance(column, str) else None
    return AreaSizes(sizes, variance, unit_var, missed_size, estimated, name)


def read_sample_sizes(options: dict[str, pd.Series], sampled: Bools, areas: pd.Index) -> Floats:
    """The option ``sample_size``, which ``size`` needs."""
    if "size" not in options or "sample_size" not in options:
        raise ValueError(
            "size= and sample_size= go together: the number of units in each area's population, "
            "and in its sample."
        )
    what = describe(options["sample_size"], "sample_size")
    n = np.where(sampled, numeric(options["sample_size"], what, areas), np.nan)
    if (invalid := sampled & ~(n >= 1)).any():
        raise ValueError(
            f"{what} is missing or under 1 in {few(areas[invalid])}, which have a direct "
            "estimate. Fill it in."
        )
    return n
