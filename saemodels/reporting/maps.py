"""Choropleths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.reporting.atlas.outlines import inner_circle
from saemodels.reporting.classes import Classes, break_digits, class_breaks
from saemodels.reporting.displays import Display
from saemodels.reporting.places import JoinedShapes
from saemodels.reporting.style import Axes, number_format, open_axes, text
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import require

_MARKERS = {"unsampled": "o", "unreliable": "x"}
_WIDTH, _NAME_SIZE = 8.0, 6.5


@dataclass(frozen=True)
class Colouring:
    """How values become colours. ``pool`` holds the values of every map that shares the scale."""

    pool: Floats
    classes: Classes | None
    scheme: str
    cmap: Any
    display: Display


def map_size(shapes: Any, width: float = _WIDTH) -> tuple[float, float]:
    """A figure that the map fills, with room for a title and a legend."""
    west, south, east, north = getattr(shapes, "total_bounds", (0, 0, 1, 1))
    tall = (north - south) / (east - west) if east > west else 1
    return width, float(np.clip(width * tall, 1.2, 0.9 * width)) + 1.4


def choropleth(
    table: pd.DataFrame,
    joined: JoinedShapes,
    column: str,
    colouring: Colouring,
    names: list[str] | None,
    max_cv: float | None,
    ax: Axes,
) -> Axes:
    """Draw one column of an indicator's table."""
    shapes, rows = joined.frame, joined.rows
    values = np.append(table[column].to_numpy(float), np.nan)[rows]
    shown = np.isfinite(values)
    scale, bar = _scale(colouring)
    ax = open_axes(ax, map_size(shapes))
    circles = [inner_circle(shape) for shape in shapes.geometry]
    centres = np.array([centre for centre, _ in circles])
    west, south, east, north = shapes.total_bounds
    # Sizes on the page are in points, for a map that fills its axes.
    box = ax.get_window_extent()
    per_unit = min(box.width / (east - west or 1), box.height / (north - south or 1))
    rooms = np.array([room for _, room in circles]) * per_unit * 72 / ax.figure.dpi
    # A border never covers much of its area, so that a city of small districts keeps its colours.
    edges = np.where(rooms > 1, np.minimum(rooms / 12, 0.4), 0)
    if shown.any():
        shapes[shown].plot(
            values[shown],
            ax=ax,
            cmap=scale.cmap,
            norm=scale.norm,
            edgecolor=(0.15, 0.15, 0.15, 0.6),
            linewidth=edges[shown],
        )
    patch, handles = require("matplotlib.patches", "maps").Patch, []
    if not shown.all():
        blank = {"facecolor": "0.94", "edgecolor": "0.6", "hatch": "////", "linewidth": 0.3}
        shapes.geometry[~shown].plot(ax=ax, **blank)
        handles.append(patch(label="no estimate", **blank))
    dark = scale.to_rgba(np.nan_to_num(values))[:, :3] @ [0.3, 0.59, 0.11] < 0.5
    inks = np.where(dark & shown, "white", "black")
    # Of an area in several rows, the roomiest is marked and named.
    leading = shown & ~pd.Series(rows).iloc[np.argsort(-rooms)].duplicated().sort_index().to_numpy()
    named = np.zeros(len(rows), dtype=bool)
    if names is not None:
        named = _write_names(ax, [names[row] for row in rows], leading, centres, rooms, inks)
    lowered = centres - np.outer(named, [0, 1.2 * _NAME_SIZE * ax.figure.dpi / 72 / per_unit])
    rule = None
    for label, needs in (("unsampled", "in_sample"), ("unreliable", "reliable")):
        if needs in table and (marked := leading & ~table[needs].to_numpy(bool)[rows]).any():
            handles.append(_mark(ax, label, lowered[marked], rooms[marked], inks[marked]))
            if needs == "reliable" and max_cv is not None:
                rule = f"Unreliable: a coefficient of variation above {100 * max_cv:g}%"
    if len(unmapped := table.index[joined.unmapped]):
        message = f"{count(len(unmapped), 'area')} without a shape: {few(unmapped, 3)}"
        warn(f"The map leaves out {message}.", DataWarning)
        handles.append(patch(label=text(message), facecolor="none", edgecolor="none"))
    if handles:
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=4,
            frameon=False,
            fontsize=9,
            borderaxespad=0,
            handletextpad=0.4,
        )
    ax.margins(0.01)
    ax.set_axis_off()
    legend = ax.figure.colorbar(scale, ax=ax, location="bottom", shrink=0.7, aspect=35, **bar)
    legend.set_label("\n".join(filter(None, [text(colouring.display.label), rule])), fontsize=9)
    legend.ax.tick_params(labelsize=9)
    return ax


def _scale(colouring: Colouring) -> tuple[Any, dict[str, Any]]:
    """The colour of each value, and the options of its bar."""
    colors, display = require("matplotlib.colors", "maps"), colouring.display
    cmap = require("matplotlib", "maps").colormaps.get_cmap(colouring.cmap)
    pool = colouring.pool[np.isfinite(colouring.pool)]
    low, high = (pool.min(), pool.max()) if len(pool) else (0.0, 1.0)
    norm, bar = colors.Normalize(low, high), {"format": number_format(display), "pad": 0.07}
    if colouring.classes is not None:
        breaks = class_breaks(pool, colouring.classes, colouring.scheme)
        if len(breaks):
            margin = max(high - low, np.abs(breaks).max(), 1e-300)
            limits = [min(low, breaks[0]) - margin, *breaks, max(high, breaks[-1]) + margin]
            cmap = colors.ListedColormap(cmap(np.linspace(0, 1, len(breaks) + 1)))
            norm = colors.BoundaryNorm(limits, cmap.N)
            digits = break_digits(breaks * display.scale, display.digits)
            bar |= {"ticks": breaks, "format": number_format(display, digits), "drawedges": True}
    return require("matplotlib.cm", "maps").ScalarMappable(norm, cmap), bar


def _mark(ax: Axes, label: str, centres: Floats, rooms: Floats, inks: np.ndarray) -> Any:
    """A small symbol in each area, which leaves its colour to be seen, and its legend entry."""
    sizes, marker = np.minimum(rooms, 5.0), _MARKERS[label]
    look = {"facecolors": "none", "edgecolors": inks} if marker == "o" else {"c": inks}
    ax.scatter(*centres.T, s=sizes**2, marker=marker, linewidths=sizes / 6, zorder=3, **look)
    line = require("matplotlib.lines", "maps").Line2D
    return line([], [], linestyle="", marker=marker, c="black", fillstyle="none", label=label)


def _write_names(
    ax: Axes, names: list[str], wanted: Bools, centres: Floats, rooms: Floats, inks: np.ndarray
) -> Bools:
    """Name the areas that have room for it, and say which."""
    half_widths = 0.27 * _NAME_SIZE * np.array([len(name) for name in names])
    fits = wanted & (rooms > 0.8 * half_widths) & (rooms > _NAME_SIZE)
    for i in np.flatnonzero(fits):
        ax.text(*centres[i], text(names[i]), ha="center", va="center", size=_NAME_SIZE, c=inks[i])
    return fits
