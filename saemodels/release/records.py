"""A checked survey, in an order that does not depend on the caller's, and its two files."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.intake.columns import column, numeric
from saemodels.release.answers import CROWD, Answer, read_answer, refuse_telling
from saemodels.release.kernels.masking import group_means, top_coded, weight_classes
from saemodels.release.kernels.synthesis import Setting, synthesise
from saemodels.release.places import Places, without_unused
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import count, few

Rule: TypeAlias = str | Callable[[pd.DataFrame], ArrayLike]


@dataclass(frozen=True)
class Microdata:
    """``table`` has a column of floats for each of ``answers``."""

    answers: list[Answer]
    table: Floats
    places: Places
    weights: Floats

    def frame(self, places: pd.DataFrame, table: Floats) -> pd.DataFrame:
        columns = {one.name: one.restore(table[:, j]) for j, one in enumerate(self.answers)}
        return pd.concat([places.reset_index(drop=True), pd.DataFrame(columns)], axis=1)

    def published(self, fine: bool, weights: str | None) -> pd.DataFrame:
        """The file, sorted by what it shows, so that its order shows nothing more."""
        places = self.places
        frame = self.frame(places.by_record() if fine else places.region.by_record(), self.table)
        if weights is not None:
            frame[weights] = self.weights
        groups = (places.cluster if fine else places.region).codes
        return without_unused(frame.iloc[np.lexsort((self.weights, *self.table.T[::-1], groups))])

    @cached_property
    def classes(self) -> Ints:
        """What the real file tells of each record's region and weight."""
        return weight_classes(self.weights, self.places.region.codes, self.places.area.codes)


def read_records(
    survey: pd.DataFrame,
    columns: list[str],
    categorical: list[str],
    places: Places,
    weights: str | None,
) -> Microdata:
    """Read and check the columns to publish."""
    sizes: Floats = np.ones(len(survey))
    if weights is not None:
        sizes = numeric(column(survey, weights, "the survey"), f"weights (column {weights!r})")
        if not (usable := sizes > 0).all():
            raise ValueError(
                f"weights (column {weights!r}) is missing, 0 or negative in rows "
                f"{few(survey.index[~usable])}. Correct or drop those rows."
            )
    read = [read_answer(column(survey, n, "the survey"), n in categorical, places) for n in columns]
    for answer, numbers in read:
        refuse_telling(answer, numbers, places, sizes)
    if all(answer.regional for answer, _ in read):
        raise ValueError(f"None of {few(columns)} varies within regions. Add a column that does.")
    table = np.column_stack([numbers for _, numbers in read])
    order = np.lexsort((sizes, *table.T, places.cluster.codes))
    return Microdata([answer for answer, _ in read], table[order], places.take(order), sizes[order])


def masked(records: Microdata, share: float) -> Microdata:
    """The real records, with both tails of each number pooled and the weights in classes."""
    table = records.table.copy()
    for answer, values in zip(records.answers, table.T, strict=True):
        if answer.levels is None and not answer.regional:
            seen = ~np.isnan(values)
            rest = records.weights[seen], records.places.area.codes[seen], share
            values[seen] = answer.rounded(-top_coded(-top_coded(values[seen], *rest), *rest))
    weights = group_means(records.weights, records.classes)[records.classes]
    return replace(records, table=table, weights=weights)


def row_keys(table: Floats) -> pd.Index:
    """One hash for equal rows, missing values included."""
    plain = pd.DataFrame(np.where(np.isnan(table), np.inf, table + 0.0))
    return pd.Index(pd.util.hash_pandas_object(plain, index=False))


class RareRecords:
    """The combinations of answers that too few real records have, in a region or in all."""

    def __init__(self, tables: list[Floats], regions: Ints) -> None:
        self.regions = regions
        counts = [keys.value_counts() for table in tables for keys in self._keys(table, regions)]
        rare = [found.index[found < CROWD].to_numpy() for found in counts]
        self._rare = pd.Index(np.unique(np.concatenate(rare)))

    @staticmethod
    def _keys(table: Floats, regions: Ints) -> list[pd.Index]:
        return [row_keys(np.column_stack([table, at])) for at in (regions, np.full(len(table), -1))]

    def copied(self, table: Floats, rows: Ints) -> Bools:
        found = [
            self._rare.get_indexer(keys) >= 0 for keys in self._keys(table, self.regions[rows])
        ]
        return found[0] | found[1]


def broken(rule: Rule, frame: pd.DataFrame) -> Bools:
    """The rows that fail the user's rule. One that it cannot judge, for a missing value, passes."""
    try:
        verdict = rule(frame) if callable(rule) else frame.eval(rule, engine="python")
    except (KeyError, NameError, AttributeError, SyntaxError) as error:
        raise ValueError(
            f"valid failed with {error!r}. It can use the columns {few(frame.columns, 12)}."
        ) from error
    if np.shape(verdict) != (len(frame),) or pd.Series(verdict).dtype.kind != "b":
        raise ValueError('valid must give True or False for each record, as "age >= schooling".')
    return ~pd.Series(verdict).to_numpy(dtype=bool, na_value=True)


def synthetic(
    records: Microdata,
    real: Microdata,
    rare: RareRecords,
    rule: Rule | None,
    keep: float,
    least: int,
    rng: np.random.Generator,
) -> Microdata:
    """Records drawn to resemble the masked ones, ``real``, with the places of ``records``."""
    places, clusters, answers = records.places, records.places.cluster.codes, records.answers
    drawn = [j for j, answer in enumerate(answers) if not answer.regional]
    table, categorical = real.table[:, drawn], [answers[j].levels is not None for j in drawn]
    typical = group_means(records.weights, clusters)[clusters]
    # A weight that varies within its cluster is somebody's own, and is drawn like an answer.
    varying = not np.allclose(records.weights, typical)
    if varying:
        relative = top_coded(records.weights / typical, typical, places.area.codes, 0)
        table, categorical = np.column_stack([table, relative]), [*categorical, False]
    labels = places.by_record()

    def weigh(found: Floats) -> Floats:
        if not varying:
            return typical
        return typical * found[:, -1] / group_means(found[:, -1], clusters)[clusters]

    def whole(found: Floats, rows: Ints) -> Floats:
        full = real.table[rows]
        for j, values in zip(drawn, found.T, strict=False):
            full[:, j] = answers[j].rounded(values)
        return full

    def refused(found: Floats, rows: Ints) -> Bools:
        full = whole(found, rows)
        copied = rare.copied(full, rows)
        if rule is None:
            return copied
        return copied | broken(rule, records.frame(labels.iloc[rows], full))

    setting = Setting(
        places.region.codes, places.area.codes, clusters, records.weights, keep, least
    )
    found, failed = synthesise(table, categorical, setting, refused, weigh, rng)
    if len(failed):
        raise ValueError(
            f"For {count(len(failed), 'record')} in the areas "
            f"{few(places.area.labels[np.unique(places.area.codes[failed])])}, every draw was a "
            f"copy of a rare real record{'' if rule is None else ' or failed valid'}. Merge rare "
            "categories, and leave out columns that follow from others."
        )
    return replace(records, table=whole(found, np.arange(len(found))), weights=weigh(found))
