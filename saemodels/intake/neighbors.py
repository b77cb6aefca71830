"""From shapes, an edge list, a matrix or a weights object to a sparse map of the areas."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saemodels.intake.columns import (
    column,
    empty_rows,
    has_column,
    is_missing,
    numeric,
    reading_hint,
    to_pandas,
)
from saemodels.intake.compound import is_compound
from saemodels.intake.labels import (
    locate_labels,
    match_labels,
    sorted_labels,
    unique_labels,
    value_label_hint,
)
from saemodels.intake.shapes import is_shapes, touching
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few


@dataclass(frozen=True)
class AreaMap:
    """Weights among ``places``: the areas in their order, then others that the neighbours name."""

    places: pd.Index
    weights: sparse.csr_array


@dataclass(frozen=True)
class _Links:
    """``source`` and ``target`` number ``labels``. Only a complete list names its islands."""

    labels: pd.Index
    source: Ints
    target: Ints
    weight: Floats
    complete: bool


def row_standardized(weights: sparse.csr_array) -> sparse.csr_array:
    """Scale each row to a sum of 1. An island's row stays 0."""
    totals = weights.sum(axis=1)
    return sparse.csr_array(weights.multiply(1 / np.where(totals > 0, totals, 1)[:, None]))


def read_neighbors(neighbors: object, areas: pd.Index, named: bool = False) -> AreaMap:
    """Check the neighbours, and join them to the areas by label.

    ``named`` says that a column labels the areas.
    """
    remedy = "List an island without neighbours: in an edge list, with a blank 'to'."
    if is_shapes(neighbors):
        labels, source, target = touching(neighbors, areas, named)
        links = _Links(labels, source, target, np.ones(len(source)), True)
        remedy = "Every area needs a shape that is not empty."
    else:
        links = _read_links(to_pandas(neighbors), areas)
    found = match_labels(links.labels, areas, "neighbors", "the areas").copy()
    outside = found < 0
    unnamed = areas.delete(found[~outside])
    if len(unnamed) and (links.complete or outside.any()):
        others = f", and names {few(links.labels[outside])}, which the data lack"
        raise ValueError(
            f"neighbors lacks the areas {few(unnamed)}{others if outside.any() else ''}. Use the "
            f"same labels in both. {remedy}{value_label_hint(links.labels[outside], unnamed)}"
        )
    found[outside] = len(areas) + np.arange(outside.sum())
    places = areas
    if outside.any():
        places = areas.append(links.labels[outside]).rename(areas.name)
    return AreaMap(places, _matrix(places, found[links.source], found[links.target], links.weight))


def _matrix(places: pd.Index, source: Ints, target: Ints, weight: Floats) -> sparse.csr_array:
    def refuse(which: np.ndarray, problem: str) -> None:
        if which.any():
            pairs = zip(places[source[which]].tolist(), places[target[which]].tolist(), strict=True)
            raise ValueError(f"neighbors has {problem.format(few(pairs))}")

    refuse(~(weight >= 0), "negative or missing weights for {}. Write 0 for no link.")
    source, target, weight = source[weight > 0], target[weight > 0], weight[weight > 0]
    refuse(source == target, "areas that are their own neighbours: {}. Remove those links.")
    if not len(weight):
        raise ValueError("neighbors links no two areas. Check it, or use FayHerriot.")
    _, first, same = np.unique(source * len(places) + target, True, True)
    refuse(weight != weight[first][same], "several weights for {}. Keep one.")
    matrix = sparse.csr_array(
        (weight[first], (source[first], target[first])), shape=(len(places),) * 2
    )
    # A list that gives no pair in both directions means each link to run both ways.
    return matrix if matrix.multiply(matrix.T).count_nonzero() else matrix + matrix.T


def _read_links(neighbors: Any, areas: pd.Index) -> _Links:
    if isinstance(neighbors, Mapping):
        if {"from", "to"} <= neighbors.keys():
            return _from_edges(pd.DataFrame(dict(neighbors)))
        return _from_lists(neighbors, None)
    if isinstance(neighbors, pd.DataFrame):
        frame = _with_whole_labels(neighbors[~empty_rows(neighbors)], areas)
        is_list = len(frame) != frame.shape[1] or {"from", "to"} & set(frame.columns)
        return _from_edges(frame) if is_list else _from_table(frame)
    if isinstance(getattr(neighbors, "neighbors", None), Mapping):
        return _from_lists(neighbors.neighbors, neighbors.weights)
    if not (sparse.issparse(neighbors) or isinstance(neighbors, np.ndarray)):
        raise TypeError(
            "neighbors must be a DataFrame with columns 'from' and 'to', a labelled square "
            "DataFrame, a GeoDataFrame, a libpysal weights object or a dict, not "
            f"{type(neighbors).__name__}."
        )
    if neighbors.shape != (len(areas),) * 2:
        raise ValueError(
            f"neighbors has shape {neighbors.shape}, and there are {len(areas):,} areas. Pass a "
            "square matrix in the order of the rows, or a DataFrame that labels the areas."
        )
    entries = sparse.coo_array(neighbors)
    weight = numeric(pd.Series(entries.data), "neighbors", areas[entries.row])
    return _Links(areas, entries.row, entries.col, weight, True)


def _with_whole_labels(edges: pd.DataFrame, areas: pd.Index) -> pd.DataFrame:
    """Columns such as from_province and from_district, joined as 'from' and 'to'."""
    if not is_compound(areas):
        return edges
    ends = {end: [f"{end}_{part}" for part in areas.name] for end in ("from", "to")}
    if not all(has_column(edges, names) for names in ends.values()):
        return edges
    return edges.assign(**{end: column(edges, names, "neighbors") for end, names in ends.items()})


def _from_edges(edges: pd.DataFrame, complete: bool = False) -> _Links:
    if not {"from", "to"} <= set(edges.columns):
        raise ValueError(
            f"neighbors has {len(edges):,} rows and the columns {few(edges.columns)}. An edge "
            "list needs 'from' and 'to', and may have 'weight'. A matrix must be square, with "
            f"the areas as its index and its columns. {reading_hint(list(edges.columns)) or ''}"
        )
    misspelt = [name for name in edges.columns if "weight" in str(name).lower()]
    if misspelt and "weight" not in misspelt:
        raise ValueError(
            f"neighbors has a column {misspelt[0]!r}. Rename it 'weight' to use it, or remove it."
        )
    source, target = (column(edges, name, "neighbors") for name in ("from", "to"))
    if is_missing(source).any():
        raise ValueError(
            f"Column 'from' of neighbors is blank in rows {few(edges.index[is_missing(source)])}, "
            f"where 'to' is {few(target[is_missing(source)])}. "
            "Fill it in, or remove those rows."
        )
    linked = ~is_missing(target)
    codes, labels = sorted_labels(pd.Series([*source, *target[linked]]), "neighbors")
    weight: Floats = np.ones(len(edges))
    if "weight" in edges.columns:
        weight = numeric(
            column(edges, "weight", "neighbors"), "Column 'weight' of neighbors", pd.Index(source)
        )
    return _Links(
        labels, codes[: len(edges)][linked], codes[len(edges) :], weight[linked], complete
    )


def _from_lists(
    neighbors: Mapping[Hashable, Any], weights: Mapping[Hashable, Any] | None
) -> _Links:
    rows: list[tuple[Any, Any, Any]] = []
    for area, others in neighbors.items():
        if isinstance(others, str) or not np.iterable(others):
            raise TypeError(f"neighbors must give each area a list, and gives {area!r} {others!r}.")
        if isinstance(others, Mapping):
            pairs = list(others.items())
        elif weights is None:
            pairs = [(other, 1.0) for other in others]
        else:
            pairs = list(zip(others, weights[area], strict=True))
        rows += [(area, *pair) for pair in pairs or [(None, 0.0)]]
    edges = pd.DataFrame(rows, columns=["from", "to", "weight"], dtype=object)
    return _from_edges(edges, complete=weights is not None)


def _from_table(table: pd.DataFrame) -> _Links:
    labels = unique_labels(table.index, "The index of neighbors")
    columns = unique_labels(table.columns, "The header of neighbors")
    position = locate_labels(columns, labels, "its columns", "the index of neighbors")
    values = [numeric(cells, f"Column {label!r} of neighbors") for label, cells in table.items()]
    entries = sparse.coo_array(np.array(values))
    return _Links(labels, entries.col, position[entries.row], entries.data, True)
