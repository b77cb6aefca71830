"""Neighbours from shapes: areas whose boundaries share a point."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.columns import column, has_column
from saemodels.intake.labels import factorize_labels
from saemodels.tools.arrays import Ints
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import require

# Gaps up to this share of the map's extent come from rounded coordinates.
_TOUCHING = 1e-7
_POLYGONS = ("Polygon", "MultiPolygon", "GeometryCollection")


def is_shapes(neighbors: object) -> bool:
    """Whether this is a GeoDataFrame or a GeoSeries, and no edge list with lines to draw."""
    geopandas = sys.modules.get("geopandas")
    if geopandas is None or not isinstance(neighbors, geopandas.GeoDataFrame | geopandas.GeoSeries):
        return False
    return not {"from", "to"} <= set(getattr(neighbors, "columns", ()))


def touching(shapes: Any, areas: pd.Index, named: bool) -> tuple[pd.Index, Ints, Ints]:
    """The shapes' labels, and the pairs of them that touch, in both directions.

    ``named`` says that a column labels the areas, so that row numbers cannot stand for them.
    """
    shapely = require("shapely", "maps")
    shapes = shapes.to_frame("geometry") if shapes.ndim == 1 else shapes
    codes, labels = factorize_labels(_labels(shapes, areas, named), "The shapes of neighbors")
    geometry = shapes.geometry
    drawn = ~(shapely.is_missing(geometry.to_numpy()) | geometry.is_empty.to_numpy())
    if unlabelled := int((drawn & (codes < 0)).sum()):
        warn(f"neighbors has {count(unlabelled, 'shape')} with no label, left out.", DataWarning)
    kept = drawn & (codes >= 0)
    if not kept.any():
        raise ValueError("neighbors has no shape with a label. Check that the file was read.")
    present, codes = np.unique(codes[kept], return_inverse=True)
    labels, geometry = labels[present], geometry[kept]
    if (other := ~geometry.geom_type.isin(_POLYGONS).to_numpy()).any():
        raise ValueError(
            f"neighbors has points or lines for {few(labels[np.unique(codes[other])])}, and only "
            "polygons have borders. Pass polygons, or an edge list."
        )
    if len(labels) < len(codes):
        warn(
            f"neighbors has several shapes for {few(labels[np.bincount(codes) > 1])}, which are "
            "taken as parts of one area. If they are different areas, label them apart.",
            DataWarning,
        )
    west, south, east, north = geometry.total_bounds
    polygons, gap = geometry.to_numpy(), _TOUCHING * max(east - west, north - south)
    source, target = codes[shapely.STRtree(polygons).query(polygons, "dwithin", gap)]
    source, target = source[source != target], target[source != target]
    if 0 < len(islands := labels.delete(np.unique(source))) < len(labels):
        warn(
            f"The shapes of {few(islands)} touch no other, so they have no neighbours. To link "
            "an island, or to bridge gaps in the map, pass an edge list or buffer the shapes.",
            DataWarning,
        )
    return labels, source, target


def _labels(shapes: Any, areas: pd.Index, named: bool) -> pd.Series | pd.Index:
    if has_column(shapes, areas.name):
        values = column(shapes, areas.name, "neighbors")
        # A column "area" of a map often holds surfaces.
        if values.dtype.kind != "f" or not (values.dropna() % 1).any():
            return values
    index = shapes.index
    numbered = index.name is None and index.dtype.kind in "iu"
    if numbered and (named or not index.sort_values().equals(areas.sort_values())):
        raise ValueError(
            f"The shapes of neighbors need the areas' labels, {few(areas)}, in a column "
            f"{areas.name!r} or as their index. Their columns are {few(shapes.columns, 12)}: "
            "pass shapes.set_index(column)."
        )
    return index
