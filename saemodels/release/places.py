"""Where the records are from: regions, areas and clusters, with small clusters merged."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from saemodels.intake.columns import column
from saemodels.intake.compound import expand_labels
from saemodels.intake.labels import sorted_labels
from saemodels.tools.arrays import Ints
from saemodels.tools.messages import count, few


@dataclass(frozen=True)
class Level:
    """Each record's number at one level, and by number the labels and their columns."""

    codes: Ints
    labels: pd.Index
    table: pd.DataFrame

    def by_record(self) -> pd.DataFrame:
        return self.table.iloc[self.codes].reset_index(drop=True)


@dataclass(frozen=True)
class Places:
    """A cluster lies in one area and one region. An area may reach into several regions."""

    region: Level
    area: Level
    cluster: Level

    def take(self, order: Ints) -> "Places":
        levels = (self.region, self.area, self.cluster)
        return Places(*(replace(level, codes=level.codes[order]) for level in levels))

    def by_record(self) -> pd.DataFrame:
        """The columns of all three levels."""
        parts = [level.by_record() for level in (self.region, self.area, self.cluster)]
        table = pd.concat(parts, axis=1)
        return table.loc[:, ~table.columns.duplicated()]


def areas_in(groups: Ints, areas: Ints) -> Ints:
    """How many areas each group has records from."""
    width = areas.max() + 1
    return np.bincount(np.unique(groups * width + areas) // width, minlength=groups.max() + 1)


def without_unused(table: pd.DataFrame) -> pd.DataFrame:
    """A new frame with nothing of the old one's index, ``attrs`` or unused categories."""
    columns = {
        name: values.cat.remove_unused_categories() if values.dtype == "category" else values
        for name, values in table.items()
    }
    plain = {name: pd.Series(v.array, dtype=v.dtype, copy=True) for name, v in columns.items()}
    return pd.DataFrame(plain, pd.RangeIndex(len(table)))


def _level(survey: pd.DataFrame, names: list[str], option: str) -> Level:
    if not names:
        return Level(np.zeros(len(survey), np.intp), pd.Index(["all"]), pd.DataFrame(index=[0]))
    codes, labels = sorted_labels(column(survey, names, "the survey"), option)
    if (codes < 0).any():
        raise ValueError(
            f"{option} ({few(names)}) is missing in rows {few(survey.index[codes < 0])}. "
            "Fill it in, or drop those rows."
        )
    # One spelling for each label, since a variant could mark the place where it was typed.
    first = np.unique(codes, return_index=True)[1]
    table = pd.DataFrame({name: column(survey, name, "the survey").array[first] for name in names})
    return Level(codes, labels, without_unused(table))


def read_places(
    survey: pd.DataFrame, region: list[str], area: list[str], clusters: list[str]
) -> Places:
    """Read the three levels. A cluster's label need only be unique within its area."""
    regions, areas = _level(survey, region, "region"), _level(survey, area, "area")
    units = _level(survey, list(dict.fromkeys(area + clusters)), "clusters")
    if len(areas.labels) < 2:
        raise ValueError("The survey has one area, so no file can hide it. Pass a finer area=.")
    if (alone := areas_in(regions.codes, areas.codes) < 2).any():
        raise ValueError(
            f"The regions {few(regions.labels[alone])} hold one sampled area each, so the real "
            "file would give that area away. Merge them with others, or pass a coarser region=."
        )
    if (split := areas_in(units.codes, regions.codes) > 1).any():
        raise ValueError(
            f"The clusters {few(units.labels[split])} lie in several regions. Correct them, or "
            "add the columns of region= to clusters=."
        )
    return Places(regions, areas, units)


def merge_small(places: Places, least: int, merge: bool) -> tuple[Places, pd.Series]:
    """The places with no cluster under ``least`` records, and what each merged one joined."""
    clusters = places.cluster
    first, sizes = np.unique(clusters.codes, return_index=True, return_counts=True)[1:]
    cells = places.area.codes[first] * len(places.region.labels) + places.region.codes[first]
    if (stuck := np.bincount(cells, sizes)[cells] < least).any():
        areas = places.area.labels[np.unique(places.area.codes[first[stuck]])]
        raise ValueError(
            f"The areas {few(areas)} have fewer than {least} records, in all or in one of their "
            "regions, so merging their clusters cannot protect them. Join each to a neighbouring "
            "area, or drop those records."
        )
    if (small := sizes < least).any() and not merge:
        raise ValueError(
            f"Fewer than {least} records are in {count(int(small.sum()), 'cluster')}: "
            f'{few(clusters.labels[small])}. Pass small_clusters="merge" to join them to others '
            "of the same area, or merge them yourself."
        )
    home = np.arange(len(sizes))
    for cell in np.unique(cells[small]):
        left = list(np.flatnonzero(cells == cell))
        while sizes[(left := sorted(left, key=lambda one: sizes[one]))[0]] < least:
            smallest = left.pop(0)
            sizes[left[0]] += sizes[smallest]
            home[home == smallest] = left[0]
    kept, numbers = np.unique(home, return_inverse=True)
    moved = home != np.arange(len(home))
    merged = pd.Series(
        clusters.labels[home[moved]], expand_labels(clusters.labels[moved]), name="merged_into"
    )
    table = without_unused(clusters.table.iloc[kept])
    level = Level(numbers[clusters.codes], clusters.labels[kept], table)
    return replace(places, cluster=level), merged
