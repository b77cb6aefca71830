"""Shapes as short SVG paths."""

from typing import Any, TypedDict

import numpy as np
import pandas as pd

from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few
from saemodels.tools.options import require

#: The longer side of the map, in the whole numbers that paths are written in.
_GRID = 100_000
# A point takes about seven bytes.
_MOST_POINTS = 250_000
_FINEST, _COARSEST = 4, 500


class Outline(TypedDict):
    """An area's path, a point well inside it, its distance from the border there, and its box."""

    path: str
    at: list[int]
    room: int
    box: list[int]


def outlines(shapes: Any, owners: Ints, labels: list[str]) -> tuple[dict[int, Outline], list[int]]:
    """The outline of each owner of shapes, and the width and height of the whole map."""
    shapely = require("shapely", "maps")
    parts, of_shape = _polygons(_planar(shapes))
    if len(lacking := np.setdiff1d(np.arange(len(shapes)), of_shape)):
        raise ValueError(
            f"The shapes of {few(dict.fromkeys(labels[i] for i in owners[lacking]))} are points "
            "or lines, and a map needs polygons. Remove them, or widen them with shapes.buffer()."
        )
    west, south, east, north = shapely.total_bounds(parts)
    scale = _GRID / max(east - west, north - south)
    parts = shapely.transform(parts, lambda xy: (xy - [west, north]) * [scale, -scale])
    parts = _simplified(parts)
    members = pd.Series(np.arange(len(parts))).groupby(owners[of_shape]).indices
    found = {int(owner): _outline(parts[own]) for owner, own in members.items()}
    return found, [round((east - west) * scale), round((north - south) * scale)]


def _planar(shapes: Any) -> np.ndarray:
    """The geometries on a plane. Longitudes and latitudes get an equal-area projection."""
    geometry, shapely = shapes.geometry, require("shapely", "maps")
    west, south, east, north = geometry.total_bounds
    if geometry.crs is None:
        degrees = max(abs(west), abs(east)) <= 180 and max(abs(south), abs(north)) <= 85
        squeeze = np.cos(np.radians((south + north) / 2)) if degrees else 1
        return shapely.transform(geometry.to_numpy(), lambda xy: xy * [squeeze, 1])
    if not geometry.crs.is_geographic:
        return geometry.to_numpy()
    geometry = geometry.to_crs("EPSG:4326")
    longitudes, latitudes = shapely.get_coordinates(geometry.to_numpy()).T
    if np.abs(latitudes).max() > 90.001:
        raise ValueError(
            "The shapes' CRS is in degrees, and their coordinates are not. Give them their own, "
            "with shapes.set_crs(..., allow_override=True)."
        )
    middle, width = _middle_meridian(longitudes)
    centred = f"+proj=laea +lon_0={middle} +lat_0={(latitudes.min() + latitudes.max()) / 2}"
    return geometry.to_crs(f"{'+proj=eqearth' if width > 200 else centred} +datum=WGS84").to_numpy()


def _middle_meridian(longitudes: Floats) -> tuple[float, float]:
    """The middle and the width of the shortest span of longitudes, which may cross 180 degrees."""
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    width = 360 - gaps.max()
    return (ordered[gaps.argmax()] - width / 2 + 180) % 360 - 180, width


def _polygons(geometries: np.ndarray) -> tuple[np.ndarray, Ints]:
    """Every single polygon, mended if it crosses itself, and the geometry that it came from."""
    shapely = require("shapely", "maps")
    parts, source = geometries.copy(), np.arange(len(geometries))
    broken = ~shapely.is_valid(parts)
    parts[broken] = shapely.make_valid(parts[broken])
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, within = shapely.get_parts(parts, return_index=True)
        source = source[within]
    kept = shapely.area(parts) > 0
    return parts[kept], source[kept]


def _simplified(parts: np.ndarray) -> np.ndarray:
    """Few enough points for a page. Neighbours keep the same border, so no gaps open."""
    shapely = require("shapely", "maps")
    if not hasattr(shapely, "coverage_simplify"):
        raise ImportError('A map in the atlas needs shapely 2.1: pip install "shapely>=2.1"')
    tolerance: float = _FINEST
    while tolerance <= _COARSEST:
        parts = shapely.coverage_simplify(parts, tolerance)
        excess = shapely.get_num_coordinates(parts).sum() / _MOST_POINTS
        if excess <= 1:
            break
        tolerance *= float(np.clip(excess, 1.5, 4))
    return parts


def _outline(parts: np.ndarray) -> Outline:
    shapely = require("shapely", "maps")
    largest = parts[shapely.area(parts).argmax()]
    centre, room = inner_circle(largest)
    return {
        "path": "".join(map(_ring_path, shapely.get_rings(parts))),
        "at": [round(value) for value in centre],
        "room": max(1, round(room)),
        "box": [round(value) for value in largest.bounds],
    }


def inner_circle(polygon: Any) -> tuple[tuple[float, float], float]:
    """A point well inside a shape, and its distance from the border."""
    centre = polygon.centroid
    points = [polygon.point_on_surface(), *([centre] if polygon.contains(centre) else [])]
    border = polygon.boundary
    room, best = max(
        ((0.0 if border is None else border.distance(point), point) for point in points),
        key=lambda pair: pair[0],
    )
    return (best.x, best.y), room


def _ring_path(ring: Any) -> str:
    points = np.round(require("shapely", "maps").get_coordinates(ring)[:-1]).astype(int)
    steps = np.diff(points, axis=0)
    moves = " ".join(map(str, steps[steps.any(axis=1)].ravel().tolist())).replace(" -", "-")
    return f"M{points[0, 0]} {points[0, 1]}l{moves or '1 0 0 1'}z"
