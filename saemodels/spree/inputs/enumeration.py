"""Areas whose table row is known, because the survey observed every unit in them."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from saemodels.intake.columns import numeric, to_pandas
from saemodels.intake.labels import locate_labels, match_labels, unique_labels
from saemodels.spree.inputs.survey_table import SurveyTable
from saemodels.spree.inputs.tables import ByLabel
from saemodels.spree.kernels.sampling import DesignEffects
from saemodels.spree.margins import Allocation
from saemodels.tools.arrays import Ints
from saemodels.tools.messages import DataWarning, few, warn


def read_enumerated(enumerated: ByLabel | None, areas: pd.Index, survey: SurveyTable) -> Ints:
    """The positions of the areas that a list names, or that a Series by area marks True."""
    if enumerated is None:
        return np.empty(0, dtype=np.intp)
    given = pd.Series(enumerated) if isinstance(enumerated, Mapping) else to_pandas(enumerated)
    if isinstance(given, pd.Series) and pd.api.types.infer_dtype(given) == "boolean":
        given = given.index[numeric(given, "enumerated") == 1]
    elif isinstance(given, str) or not np.iterable(given) or np.asarray(given).dtype.kind == "b":
        raise TypeError("enumerated must list areas, or be a Series of True and False by area.")
    given = given if isinstance(given, pd.Index) else pd.Index(list(given), tupleize_cols=False)
    labels = unique_labels(given, "enumerated")
    known = np.sort(locate_labels(labels, areas, "enumerated", "the census"))
    if len(unsampled := np.setdiff1d(known, survey.sampled)):
        raise ValueError(
            f"enumerated names {few(areas[unsampled])}, which the survey table lacks. Add their "
            "counts to it, or leave them out of enumerated."
        )
    return known


def as_populations(survey: SurveyTable, known: Ints) -> SurveyTable:
    """For the fit, a known area varies about the structure as any multinomial of its size."""
    if not isinstance(survey.sampling, DesignEffects):
        return survey
    effects = np.where(np.isin(survey.sampled, known)[:, None], 1.0, survey.sampling.effects)
    return dataclasses.replace(survey, sampling=DesignEffects(survey.sampling.sizes, effects))


def known_counts(
    table: pd.DataFrame, areas: pd.Index, survey: SurveyTable, known: Ints
) -> pd.Series:
    """Each known area's total, by position: its row's sum, unless the table holds shares."""
    rows = match_labels(areas[known], table.index, "enumerated", "the survey")
    sums = table.iloc[rows].sum(axis=1).to_numpy()
    sizes = survey.sampling.sizes[np.searchsorted(survey.sampled, known)]
    shares = np.ptp(table.sum(axis=1).loc[lambda total: total > 0]) <= 0.03 * sums.max()
    return pd.Series(sizes if shares else sums, known)


def hold(
    allocation: Allocation,
    survey: SurveyTable,
    counts: pd.Series,
    areas: pd.Index,
    notes: list[str],
) -> Allocation:
    """The margins with the known areas' proportions held."""
    known = counts.index.to_numpy()
    notes.append(
        f"Kept as known, with no error, because they were enumerated: {few(areas[known])}."
    )
    if (other := np.abs(allocation.rows[known] - counts.to_numpy()) > 0.5).any():
        notes.append(
            f"The row margins of {few(areas[known[other]])} differ from their enumerated totals. "
            "Their proportions are kept, and their counts follow the margins."
        )
        warn(notes[-1], DataWarning)
    shares = survey.shares[np.searchsorted(survey.sampled, known)]
    return dataclasses.replace(allocation, known=known, known_shares=shares)
