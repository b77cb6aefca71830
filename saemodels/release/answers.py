"""The columns to publish, as numbers, and the refusal of those that name a person or a place."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from saemodels.intake.columns import NUMBER, is_missing, numeric
from saemodels.intake.labels import sorted_labels
from saemodels.intake.missing_codes import warn_of_missing_codes
from saemodels.release.kernels.masking import group_means
from saemodels.release.places import Places, areas_in
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few

#: Answers that fewer records share are somebody's own.
CROWD = 3
_MOST_LEVELS = 50
_MOST_DECIMALS = 6
_PLACE_SHARE = 0.95


@dataclass(frozen=True)
class Answer:
    """How one column is held as floats, with NaN where it is missing.

    A category is its position in ``levels``. A ``regional`` column is constant in each region.
    """

    name: str
    dtype: np.dtype | pd.api.extensions.ExtensionDtype
    levels: pd.Series | None
    decimals: int | None
    regional: bool

    def rounded(self, values: Floats) -> Floats:
        """Numbers as the column can hold them."""
        values = values if self.decimals is None else np.round(values, self.decimals) + 0.0
        if self.dtype.kind != "f":
            return values
        return values.astype(getattr(self.dtype, "numpy_dtype", self.dtype)).astype(float)

    def restore(self, values: Floats) -> pd.Series:
        if self.levels is None:
            return pd.Series(values).astype(self.dtype)
        codes = np.nan_to_num(values, nan=-1).astype(np.intp)
        return self.levels.reindex(codes).reset_index(drop=True)


def read_answer(values: pd.Series, categorical: bool, places: Places) -> tuple[Answer, Floats]:
    """A column's description and its numbers."""
    name, what = str(values.name), f"Column {values.name!r}"
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    kind = pd.api.types.infer_dtype(values)
    if values.dtype.kind in "Mm" or kind.startswith(("date", "time", "period")):
        raise ValueError(
            f"{what} holds dates or times, and the day of an interview tells its cluster. Leave "
            "it out, or turn it into a number such as an age."
        )
    if kind.startswith("mixed") and not values.map(pd.api.types.is_hashable).all():
        raise ValueError(f"{what} holds lists or the like. Give each answer a column of its own.")
    missing = is_missing(values)
    if missing.all():
        raise ValueError(f"{what} is empty. Leave it out of columns.")
    present, levels, decimals, dtype = values[~missing], None, None, values.dtype
    if (
        dtype == np.dtype(object)
        and kind != "boolean"
        and all(isinstance(v, NUMBER) for v in present)
    ):
        dtype = np.dtype(float)
    if categorical or dtype.kind not in "iuf" or present.nunique() <= 2:
        codes = sorted_labels(present, what)[0]
        first = np.unique(codes, return_index=True)[1]
        levels = pd.Series(present.array[first], dtype=values.dtype)
        numbers = np.full(len(values), np.nan)
        numbers[~missing] = codes
    else:
        numbers = numeric(values, what)
        warn_of_missing_codes(numbers[~missing], what)
        decimals = _decimals(numbers[~missing])
    regional = _constant_in(numbers, places.region.codes)
    return Answer(name, dtype, levels, decimals, regional), numbers


def _decimals(numbers: Floats) -> int | None:
    for decimals in range(_MOST_DECIMALS + 1):
        if (np.round(numbers, decimals) == numbers).all():
            return decimals
    return None


def _constant_in(numbers: Floats, groups: Ints) -> bool:
    return bool(areas_in(groups, np.unique(numbers, return_inverse=True)[1]).max() == 1)


def refuse_telling(answer: Answer, numbers: Floats, places: Places, weights: Floats) -> None:
    """Refuse a column from which a record's owner, place or exact weight could be read."""
    if answer.regional:
        return
    what, seen = f"Column {answer.name!r}", ~np.isnan(numbers)
    values, clusters = numbers[seen], places.cluster.codes[seen]
    distinct = len(np.unique(values))
    if answer.levels is not None and distinct > _MOST_LEVELS:
        raise ValueError(
            f"{what} has {distinct:,} categories, as an identifier or free text has. Leave it "
            f"out, group it into at most {_MOST_LEVELS}, or convert it with pandas.to_numeric."
        )
    if answer.levels is None and answer.dtype.kind in "iu" and distinct == len(values):
        raise ValueError(
            f"{what} has another whole number for each record, as an identifier has. Leave it "
            "out, or if it is an amount, convert it with astype(float)."
        )
    if _constant_in(numbers, places.cluster.codes) or (
        distinct > 1 and _between_clusters(values, clusters, places.region.codes[seen])
    ):
        raise ValueError(
            f"{what} hardly varies within clusters, so it tells a record's place. Leave it out, "
            "or if it is as coarse as urban and rural, move it to region=."
        )
    if answer.levels is not None:
        codes = values.astype(np.intp)
        rare = (np.bincount(codes) < CROWD) | (areas_in(codes, places.area.codes[seen]) < 2)
        if rare.any():
            raise ValueError(
                f"{what} has categories that fewer than {CROWD} records or only one area have: "
                f"{few(answer.levels[rare])}. They would single those out. Merge them with others."
            )
    elif len(values) < 4 * CROWD:
        raise ValueError(f"{what} has only {len(values)} values, too few to hide. Leave it out.")
    elif _is_multiple(values, weights[seen]):
        raise ValueError(
            f"{what} is a multiple of the weight, which tells a record's cluster. Leave it out: "
            "users can multiply by the published weight."
        )


def _is_multiple(values: Floats, weights: Floats) -> bool:
    """Whether dividing by the weights leaves far fewer distinct values."""
    values, weights = np.abs(values[values != 0]), weights[values != 0]
    plain, divided = (len(np.unique(np.log(v).round(9))) for v in (values, values / weights))
    return 2 * divided < plain


def _between_clusters(values: Floats, clusters: Ints, regions: Ints) -> bool:
    """Whether nearly all of the ranks' variance within regions lies between clusters."""
    ranks = stats.rankdata(values)
    df = len(ranks) - len(np.unique(clusters))
    within = ((ranks - group_means(ranks, clusters)[clusters]) ** 2).sum() / max(df, 1)
    total = np.var(ranks - group_means(ranks, regions)[regions])
    return bool(df >= 20 and within < (1 - _PLACE_SHARE) * total)
