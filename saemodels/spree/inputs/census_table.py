"""The association structure: a census table, or a unit-level model's prediction of one."""

import dataclasses
import itertools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from saemodels.base.results import Results, predictor_of
from saemodels.census.sources import read_source
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.predictor import Predictor
from saemodels.spree.inputs.tables import read_table
from saemodels.spree.inputs.total_rows import without_subtotals
from saemodels.spree.kernels.structure import centred
from saemodels.storage.records import Saveable, saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.tools.workers import Run

_PIECE_ROWS = 250_000


@saveable("SPREEPredictedCensus", figures="options", census="results")
class PredictedCensus(Saveable):
    """A census table that an EBP predicted. A saved file keeps nothing of that fit."""

    def __init__(self, results: Results, bands: Any, population_weights: Any) -> None:
        if bands is None:
            raise ValueError(
                "To turn these results into a table, pass bands=saemodels.IncomeBands(...)."
            )
        self.results: Results | None = results
        self.options = {"indicators": bands}
        if population_weights is not None:
            self.options["population_weights"] = population_weights

    def _saved_state(self, remove_data: bool) -> dict[str, Any]:
        return {"results": None, "options": {}}

    def predictor(self) -> Predictor:
        if self.results is None:
            raise ValueError(
                "The EBP behind this table needs the census records, which are never saved. "
                'Build the model again, or pass exclude="census" for an MSPE without its error.'
            )
        return predictor_of(self.results, **self.options)

    def table(self) -> pd.DataFrame:
        predictor = self.predictor()
        cells, shares = predictor.cells, predictor.point(Run(reps=2, seed=0)).estimate[0]
        if cells.size is None or not np.allclose(shares.sum(axis=1), 1) or shares.min() < -1e-9:
            raise ValueError(
                "bands must split each area's census into shares that add up to 1, as "
                "saemodels.IncomeBands does."
            )
        counts = np.maximum(shares, 0) * cells.size[:, None]
        return pd.DataFrame(counts, cells.areas, cells.columns).rename_axis(columns="category")

    def errors(self, run: Run, stream: int) -> Floats:
        """The log ratios of the EBP's bootstrap populations to its estimates of them."""
        predictor = self.predictor()
        cells = predictor.cells
        assert cells.size is not None
        run.check_memory(len(cells.areas) * cells.width)
        run = dataclasses.replace(run, seed=int(run.stream(stream).integers(2**48)))
        # Half a unit on both sides keeps an empty cell's ratio finite, and near 1.
        half = 0.5 / np.maximum(cells.size[:, None], 1)
        ratios = [
            (np.maximum(draws.truth, 0) + half) / (draws.estimate + half)
            for draws in predictor.replicates(run, False)
            if draws.truth is not None
        ]
        return centred(np.log(np.concatenate(ratios)))


def is_stored(census: Any) -> bool:
    """Whether a census is a path, or another source that is read in pieces."""
    return isinstance(census, str | os.PathLike) or any(
        hasattr(type(census), name) for name in ("npartitions", "pieces")
    )


def in_pieces(census: Any, names: list[str] | None = None) -> Iterator[pd.DataFrame]:
    """These columns of a stored census, or all."""
    source = read_source(census)
    pieces = source.pieces(source.columns if names is None else names, _PIECE_ROWS)
    if (first := next(pieces, None)) is None:
        raise ValueError("The census has no rows.")
    return itertools.chain([first], pieces)


def read_census(
    census: Any, area: Any, bands: Any, population_weights: Any, notes: list[str]
) -> tuple[pd.DataFrame, PredictedCensus | None]:
    """The census table, and the EBP that it came from, if any."""
    if isinstance(census, AreaEstimates):
        raise TypeError(
            "Pass the EBP's fitted results as the census, with bands=, so that the MSPE can "
            "include its error."
        )
    predicted = None
    if isinstance(census, Results):
        if not hasattr(census, "sigma2_e"):
            raise TypeError(
                f"The census must be a table or NestedErrorEBP results, not {census!r}."
            )
        predicted = PredictedCensus(census, bands, population_weights)
        census, area = predicted.table(), None
    elif bands is not None or population_weights is not None:
        raise ValueError(
            "bands and population_weights go with NestedErrorEBP results as the census."
        )
    if is_stored(census):
        census = pd.concat(in_pieces(census))
    table = read_table(census, "the census table", area)
    if predicted is None:
        table = without_subtotals(table, "the census table", notes)
    if min(table.shape) < 2:
        raise ValueError(
            f"The census table is {table.shape[0]} x {table.shape[1]}. It needs at least two "
            "areas, as rows, and two categories, as columns."
        )
    if not (filled := table.to_numpy().any(axis=0)).all():
        raise ValueError(
            f"Nobody in the census is in {few(table.columns[~filled])}, so that category has no "
            "structure. Merge it with another."
        )
    names = ("area", "category")
    index, columns = (
        a.rename(n) if a.name is None else a for a, n in zip(table.axes, names, strict=True)
    )
    return table.set_axis(index).set_axis(columns, axis=1), predicted


def refuse_label_columns(census: pd.DataFrame, survey: pd.DataFrame, numbered: bool) -> None:
    """Numeric codes left among the columns would pass for a category.

    ``numbered`` says that the index may only number the rows.
    """
    if len(survey) < 5:
        return
    shared = census.index.intersection(survey.index)
    for name in census.columns.intersection(survey.columns):
        codes, sampled = census[name], survey[name].dropna()
        # In a few rows, counts can coincide by chance.
        telling = len(sampled) >= 10 or (
            sampled.is_monotonic_increasing and codes.is_monotonic_increasing
        )
        if (
            numbered
            and telling
            and codes.is_unique
            and sampled.is_unique
            and sampled.isin(codes).mean() > 0.7
        ):
            raise ValueError(
                f"Column {name!r} seems to hold the areas' codes. Pass area={name!r}, or, if it is "
                "a category, index the tables by area."
            )
    same = (census.loc[shared] - survey.reindex(shared, columns=census.columns) == 0).all()
    same &= (census.loc[shared] > 0).all()
    if len(shared) >= 5 and 0 < same.sum() <= len(same) - 2:
        raise ValueError(
            f"Column {few(same.index[same])} is the same in the census and the survey, so it "
            "cannot hold counts. Keep only the categories' columns."
        )


def default_fill(census: Floats) -> float:
    """Half a unit, or less in a table whose cells are on a smaller scale."""
    return 0.5 * min(1.0, float(census[census > 0].min()))


def interactions(census: Floats, fill: float) -> Floats:
    """The centred log-linear interactions. An empty area takes the whole table's composition."""
    filled = np.where(census > 0, census, fill)
    filled[~census.any(axis=1)] = census.sum(axis=0)
    logs = centred(np.log(filled))
    return logs - logs.mean(axis=0)
