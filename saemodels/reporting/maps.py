"""Choropleths."""

from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake import columns
from saemodels.intake.columns import column_names, has_column, per_row
from saemodels.intake.kinds import PerRow
from saemodels.intake.labels import factorize_labels, match_labels, value_label_hint
from saemodels.reporting.style import Axes, open_axes, text
from saemodels.tools.arrays import Ints
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import require

_NAMES = {"estimate": "Estimate", "cv": "Coefficient of variation"}


def _join(table: pd.DataFrame, shapes: pd.DataFrame, area: PerRow | None) -> Ints:
    """Each shape's row of the table, or -1."""
    if area is None and has_column(shapes, table.index.name):
        area = columns.column(shapes, table.index.name, "the shapes")
    values = shapes.index if area is None else per_row(area, shapes, "area", "the shapes")
    if (
        area is None
        and isinstance(shapes.index, pd.RangeIndex)
        and not table.index.equals(shapes.index)
    ):
        raise ValueError(
            f"Say which column labels the shapes: area= one of {few(shapes.columns, 12)}."
        )
    codes, labels = factorize_labels(values, "The shapes' area column")
    rows = np.append(match_labels(labels, table.index, "the shapes", "the estimates"), -1)[codes]
    if (rows < 0).all():
        raise ValueError(
            f"No shape has an estimate: the shapes are labelled {few(labels)}, and the estimates "
            f"{few(table.index)}. Pass the matching column as area=."
            + value_label_hint(labels, table.index)
        )
    return rows


def choropleth(
    table: pd.DataFrame, shapes: pd.DataFrame, area: PerRow | None, column: str, cmap: Any, ax: Axes
) -> Axes:
    """Draw one column of an indicator's table."""
    if not isinstance(shapes, require("geopandas", "maps").GeoDataFrame):
        raise TypeError(f"shapes must be a GeoDataFrame, not {type(shapes).__name__}.")
    patch = require("matplotlib.patches", "maps").Patch
    shapes = (
        shapes[~(shapes.geometry.isna() | shapes.geometry.is_empty)]
        if area is None or column_names(area, shapes)
        else shapes
    )
    rows, ax = _join(table, shapes, area), open_axes(ax, (7.0, 6.0))
    values = np.append(table[column].to_numpy(float), np.nan)[rows]
    shown, geometry = np.isfinite(values), shapes.geometry
    edge = float(np.clip(6 / np.sqrt(len(shapes)), 0.1, 0.8))
    scale = {"label": text(_NAMES.get(column, column)), "shrink": 0.7}
    if column.endswith("cv"):
        scale["format"] = lambda value, _: f"{100 * value:g}%"
    shapes[shown].plot(
        values[shown],
        ax=ax,
        cmap=cmap,
        edgecolor="white",
        linewidth=edge,
        legend=True,
        legend_kwds=scale,
    )
    marks = {
        "no estimate": (~shown, {"facecolor": "0.85", "edgecolor": "0.45", "hatch": "xxxx"}),
        "unsampled": (shown & ~table["in_sample"].to_numpy(bool)[rows], {"hatch": "...."}),
    }
    if "reliable" in table:
        marks["unreliable"] = (shown & ~table["reliable"].to_numpy()[rows], {"hatch": "////"})
    handles = []
    for label, (marked, look) in marks.items():
        if marked.any():
            # A dark mark vanishes on the dark end of the scale, and a light one on the light end.
            dark = values < np.nanmin(values[shown]) + 0.55 * np.ptp(values[shown])
            for part, colour in ((marked & dark, "white"), (marked & ~dark, "black")):
                if part.any():
                    geometry[part].plot(
                        ax=ax, linewidth=edge, **{"facecolor": "none", "edgecolor": colour} | look
                    )
            handles.append(
                patch(label=label, **{"facecolor": "white", "edgecolor": "black"} | look)
            )
    unmapped = table.index.delete(np.unique(rows[rows >= 0]))
    if len(unmapped):
        message = f"{count(len(unmapped), 'area')} without a shape: {few(unmapped, 3)}"
        warn(f"The map leaves out {message}.", DataWarning)
        handles.append(patch(label=text(message), facecolor="none", edgecolor="none"))
    if handles:
        ax.legend(
            handles=handles,
            loc="upper left",
            bbox_to_anchor=(0, 0),
            ncols=2,
            frameon=False,
            fontsize=9,
        )
    ax.set_axis_off()
    return ax
