"""The plot of one area over time."""

from collections.abc import Hashable

import pandas as pd
from scipy import special

from saemodels.reporting.style import BLUE, ORANGE, Axes, Figure, finish, open_axes, text

_MOST_TICKS = 10


def series_plot(
    table: pd.DataFrame, area: Hashable, response: str, alpha: float, ax: Axes
) -> Figure:
    """A summary frame by date, with the column ``time`` for the horizontal axis."""
    ax, time, sampled = open_axes(ax), table["time"], table["in_sample"].astype(bool)
    if table["lower"].notna().any():
        label = f"{100 * (1 - alpha):g}% interval"
        band = {"color": BLUE, "alpha": 0.18, "linewidth": 0, "label": label}
        ax.fill_between(time, table["lower"], table["upper"], **band)
    ax.plot(time, table["estimate"], c=BLUE, marker="o", markersize=5, label="model")
    if not sampled.all():
        look = {"facecolors": "white", "edgecolors": BLUE, "s": 36, "zorder": 3}
        ax.scatter(time[~sampled], table["estimate"][~sampled], label="no sample", **look)
    if len(direct := table[table["direct"].notna()]):
        reach = special.ndtri(1 - alpha / 2) * direct["direct_se"].fillna(0)
        look = {"fmt": "s", "c": ORANGE, "markersize": 4, "linewidth": 1, "capsize": 2}
        ax.errorbar(direct["time"], direct["direct"], reach, label="direct", **look)
    ticks = time.iloc[:: -(-len(time) // _MOST_TICKS)]
    ax.set_xticks(ticks, [text(str(date).removesuffix(" 00:00:00")) for date in ticks.index])
    ax.set(xlabel=text(table.index.name), ylabel=text(response))
    return finish(ax, area)
