"""What all plots share: colours, axes, and labels that stay text."""

from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.intake.compound import leading_labels
from saemodels.intake.escaping import label_text, printable, shortened
from saemodels.reporting.displays import Display
from saemodels.reporting.fonts import add_fonts
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few
from saemodels.tools.options import require

Axes: TypeAlias = Any
Figure: TypeAlias = Any

# Okabe and Ito's colours, which stay apart under every common kind of colour blindness.
BLUE, ORANGE, VERMILION, GREY = "#0072B2", "#E69F00", "#D55E00", "#6E6E6E"
COLOURS = (BLUE, ORANGE, "#009E73", VERMILION, "#CC79A7", "#56B4E9", "#000000")
LINES = ("-", "--", "-.", ":")

#: A legend's place where the data may fill any corner.
ABOVE = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "ncols": 2, "borderaxespad": 0.2}

#: Up to this many areas are named on an axis.
MOST_NAMED = 60
_LONGEST_LABEL, _LONGEST_TITLE = 32, 70
# A value is off the scale when it is this many times the middle 80%'s width beyond it.
_FAR, _FEWEST_JUDGED = 3, 8


def text(label: object, longest: int = _LONGEST_TITLE) -> str:
    """A label that fits a figure, and that matplotlib will not read as mathematics."""
    written = shortened(printable(" ".join(label_text(label).split())), longest)
    return written.replace("$", r"\$")


def open_axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.5)) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def ranked_size(count: int) -> tuple[float, float]:
    """A figure's size, with room for each area's name where they are named."""
    return 7.0, max(3.0, 1.4 + 0.18 * count) if count <= MOST_NAMED else 5.5


def open_rows(ax: Axes | None, labels: pd.Index, otherwise: str) -> tuple[Axes, Ints]:
    """Axes with a row for each area, which are described if too many to name, and their heights."""
    ax, rows = open_axes(ax, ranked_size(len(labels))), np.arange(1, len(labels) + 1)
    if len(labels) <= MOST_NAMED:
        ax.set_yticks(rows, [text(label, _LONGEST_LABEL) for label in labels])
        ax.tick_params(axis="y", length=0, labelsize=9)
        ax.set_ylim(0.3, len(labels) + 0.7)
    else:
        ax.set_yticks(rows[[0, -1]], [text(label, _LONGEST_LABEL) for label in labels[[0, -1]]])
        ax.tick_params(axis="y", labelsize=9)
        ax.set_ylabel(f"{otherwise} ({len(labels):,})")
    return ax, rows


def number_format(display: Display, digits: int | None = None) -> Callable[[float, object], str]:
    """Writes an axis's ticks in a display's unit."""
    return lambda value, _: text(
        display.written(value, display.digits + 3 if digits is None else digits)
    )


def _usual(values: ArrayLike) -> Floats:
    """The finite values, less any that lie far from the rest."""
    finite = np.asarray(values, dtype=float).ravel()
    finite = finite[np.isfinite(finite)]
    if len(finite) < _FEWEST_JUDGED:
        return finite
    ordered, trimmed = np.sort(finite), max(1, len(finite) // 10)
    low, high = ordered[trimmed], ordered[-1 - trimmed]
    reach = _FAR * (high - low) or np.inf
    return finite[(finite >= low - reach) & (finite <= high + reach)]


def usual_range(*groups: ArrayLike) -> tuple[float, float]:
    """The limits of an axis that no outlier flattens. Each group is judged by itself."""
    values = np.concatenate([_usual(group) for group in groups])
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    margin = 0.04 * (high - low) or 0.1 * abs(high) or 1.0
    return float(max(low - margin, 0) if low >= 0 else low - margin), float(high + margin)


def fit_values(
    ax: Axes,
    rows: ArrayLike,
    centres: list[ArrayLike],
    display: Display,
    also: tuple[ArrayLike, ...] = (),
    start: float | None = None,
) -> None:
    """Label the horizontal axis, and keep outliers from flattening it.

    A point beyond the axis is shown at its edge, as an arrow with its value.
    """
    ax.xaxis.set_major_formatter(number_format(display))
    ax.xaxis.get_major_locator().set_params(nbins=6, steps=[1, 2, 5, 10])
    low, high = usual_range(*centres, *also)
    drawn = np.concatenate([np.asarray(group, dtype=float).ravel() for group in (*centres, *also)])
    if ((drawn < low) | (drawn > high)).any():
        ax.set_xlim(low, high)
    if start is not None:
        ax.set_xlim(left=start)
    values = np.concatenate(centres, dtype=float)
    heights = np.tile(np.asarray(rows, dtype=float), len(centres))
    for edge, side, beyond in ((low, -1, values < low), (high, 1, values > high)):
        if not (beyond := beyond & np.isfinite(values)).any():
            continue
        mark_beyond(ax, np.full(beyond.sum(), edge), heights[beyond], "<>"[side > 0])
        farthest = np.flatnonzero(beyond)[np.argmax(side * values[beyond])]
        ax.annotate(
            text(display.written(values[farthest])),
            (edge, heights[farthest]),
            xytext=(6, 0) if side > 0 else (6, 4),
            textcoords="offset points",
            va="center",
            fontsize=8,
            annotation_clip=False,
        )


def mark_beyond(ax: Axes, x: ArrayLike, y: ArrayLike, marker: str) -> None:
    """Arrows at the edge of the axes, for points that lie beyond it."""
    label = None if "off the scale" in ax.get_legend_handles_labels()[1] else "off the scale"
    ax.scatter(x, y, s=30, c="black", marker=marker, label=label, clip_on=False, zorder=5)


def points(count: int) -> dict[str, float]:
    """Markers that shrink and fade as they crowd."""
    return {
        "s": float(np.clip(220 / np.sqrt(max(count, 1)), 3, 30)),
        "alpha": 0.9 if count <= 300 else 0.5,
        "linewidths": 0,
    }


def draw_ranges(
    ax: Axes, rows: Ints, table: pd.DataFrame, centre: str, look: tuple[str, str, str], count: int
) -> None:
    """A point and an interval on each row, of ``count`` in the whole plot."""
    colour, marker, label = look
    if len(table):
        # The larger group goes on top, so that a crowded plot takes its colour.
        width = float(np.clip(200 / count, 0.15, 1.6))
        ax.hlines(rows, table["lower"], table["upper"], colour, linewidth=width, alpha=0.55)
        ax.scatter(
            table[centre],
            rows,
            c=colour,
            marker=marker,
            label=label,
            zorder=3 + len(table) / count,
            **points(count) | {"alpha": 1},
        )


def finish(ax: Axes, title: object = None, **legend: Any) -> Figure:
    """Add the legend and the title, and return the whole figure."""
    if ax.get_legend_handles_labels()[0] or legend.get("handles"):
        shown = ax.legend(**{"frameon": False, "fontsize": 9} | legend)
        for handle in shown.legend_handles:
            if hasattr(handle, "set_sizes"):
                handle.set(sizes=[30], alpha=1)
            elif hasattr(handle, "get_linestyle") and handle.get_linewidth() < 1:
                handle.set_linewidth(4)
    if title is not None:
        rows = -(-len(ax.get_legend_handles_labels()[0]) // 2) if legend == ABOVE else 0
        ax.set_title(text(title), loc="left", fontsize=11, pad=6 + 15 * rows)
    figure = ax.figure
    while figure.figure is not figure:
        figure = figure.figure
    add_fonts(figure)
    return figure


def one_indicator(
    table: pd.DataFrame, indicator: Hashable, depth: int
) -> tuple[pd.DataFrame, Hashable]:
    """The rows of one indicator, with one flat label for each area, and the indicator's name.

    The first ``depth`` levels of the index are the area.
    """
    areas = leading_labels(table.index, depth)
    if table.index.nlevels == depth:
        if indicator is not None:
            raise ValueError("These estimates have one value for each area: leave out indicator=.")
        return table.set_axis(areas), None
    labels = table.index.get_level_values(depth)
    indicator = labels[0] if indicator is None else indicator
    if indicator not in labels:
        raise ValueError(f"indicator={indicator!r} is not among {few(labels.unique(), 12)}.")
    chosen = np.zeros(len(table), dtype=bool)
    chosen[labels.get_loc(indicator)] = True
    return table.set_axis(areas)[chosen], indicator
