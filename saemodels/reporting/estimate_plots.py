"""The plots of `AreaEstimates`."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.escaping import label_text
from saemodels.intake.kinds import PerRow
from saemodels.intake.labels import locate_labels
from saemodels.reporting import style
from saemodels.reporting.maps import choropleth
from saemodels.reporting.style import BLUE, GREY, ORANGE, VERMILION, Axes, Figure, finish, open_axes
from saemodels.tools.arrays import Floats


class EstimatePlots:
    """Each plot draws one indicator or category, by default the first, and returns the figure."""

    settings: dict[str, Any]
    pivots: Floats | None
    area_levels: int

    def summary_frame(
        self, alpha: float | None = None, *, max_cv: float | None = None
    ) -> pd.DataFrame:
        raise NotImplementedError

    def _rows(
        self, indicator: Hashable, needed: str, remedy: str, max_cv: float | None = None
    ) -> tuple[pd.DataFrame, Hashable]:
        table, name = style.one_indicator(
            self.summary_frame(max_cv=max_cv), indicator, self.area_levels
        )
        if needed not in table or table[needed].isna().all():
            raise ValueError(f"This plot needs {remedy}.")
        return table, name

    def plot_ranked(self, *, indicator: Hashable = None, ax: Axes = None) -> Figure:
        """The estimates in order, with their intervals.

        Parameters
        ----------
        indicator : label, optional
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, name = self._rows(indicator, "estimate", "estimates")
        table = table.sort_values("estimate")
        ax, rows = style.open_rows(ax, table.index, "Areas, ranked")
        sampled = table["in_sample"].to_numpy(bool)
        for chosen, look in (
            (sampled, (BLUE, "o", "sampled")),
            (~sampled, (ORANGE, "D", "unsampled")),
        ):
            style.draw_ranges(ax, rows[chosen], table[chosen], "estimate", look, len(table))
        level = 100 * (1 - self.settings.get("alpha", 0.05))
        ax.set_xlabel(
            "Estimate" if table["lower"].isna().all() else f"Estimate and {level:g}% interval"
        )
        return finish(ax, name, **style.ABOVE)

    def plot_direct(self, *, indicator: Hashable = None, ax: Axes = None) -> Figure:
        """The estimates against the direct ones. Shrinkage flattens the cloud; bias shifts it.

        Parameters
        ----------
        indicator : label, optional
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, name = self._rows(indicator, "direct", "direct estimates")
        table, ax = table.dropna(subset="direct"), open_axes(ax, (5.5, 5.0))
        ax.scatter(table["direct"], table["estimate"], c=BLUE, **style.points(len(table)))
        span = table[["direct", "estimate"]].stack().agg(["min", "max"]).to_numpy()
        ax.plot(span, span, c=GREY, linestyle="--", linewidth=1, label="equal")
        ax.set(xlabel="Direct estimate", ylabel="Model estimate")
        return finish(ax, name, loc="upper left")

    def plot_cv(
        self, *, indicator: Hashable = None, max_cv: float | None = None, ax: Axes = None
    ) -> Figure:
        """Each area's coefficient of variation, of the direct estimate and of the model's.

        Parameters
        ----------
        indicator : label, optional
        max_cv : float, optional
            Draws the threshold of reliability, such as 0.2.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, name = self._rows(indicator, "cv", "an MSPE: ask get_prediction for one", max_cv)
        table = table.replace(np.inf, np.nan).sort_values(["direct_cv", "cv"])
        ax, rows = style.open_rows(ax, table.index, "Areas, by the direct estimate's CV")
        look, sampled = style.points(len(table)), table["in_sample"].to_numpy(bool)
        if len(table) <= style.MOST_NAMED:
            ax.hlines(rows, table["cv"], table["direct_cv"], "0.85", zorder=0)
        for values, colour, marker, label in (
            (table["direct_cv"], GREY, "s", "direct"),
            (table["cv"].where(sampled), BLUE, "o", "model"),
            (table["cv"].where(~sampled), ORANGE, "D", "model, unsampled"),
        ):
            if values.notna().any():
                ax.scatter(values, rows, c=colour, marker=marker, label=label, **look)
        if max_cv is not None:
            ax.axvline(max_cv, c=VERMILION, linestyle=":", label="limit of reliability")
        ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
        ax.set(xlabel="Coefficient of variation", xlim=(0, None))
        return finish(ax, name, **style.ABOVE)

    def plot_band(self, *, indicator: Hashable = None, ax: Axes = None) -> Figure:
        """The band that `LimitedTranslation` allows, with the estimates before and after the steps.

        Parameters
        ----------
        indicator : label, optional
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, name = self._rows(
            indicator, "band_lower", "estimates made with steps=[LimitedTranslation()]"
        )
        table = table.dropna(subset="band_lower").sort_values("direct")
        ax, rows = style.open_rows(ax, table.index, "Areas, by direct estimate")
        width, look = float(np.clip(280 / len(table), 0.3, 6)), style.points(len(table))
        ax.hlines(
            rows,
            table["band_lower"],
            table["band_upper"],
            "0.82",
            linewidth=width,
            label="band about the direct estimate",
        )
        moved = ~table["unadjusted"].between(table["band_lower"], table["band_upper"]).to_numpy()
        if moved.any():
            ax.scatter(
                table["unadjusted"][moved],
                rows[moved],
                c=ORANGE,
                marker="X",
                label="before, if outside",
                zorder=3,
                **look,
            )
        ax.scatter(table["estimate"], rows, c=BLUE, label="published", zorder=4, **look)
        ax.set_xlabel("Estimate")
        return finish(ax, name, **style.ABOVE)

    def plot_pivots(
        self, *, area: Hashable = None, indicator: Hashable = None, ax: Axes = None
    ) -> Figure:
        """The distribution that a bootstrap interval comes from, beside the normal one.

        Parameters
        ----------
        area : label, optional
            The default pools all areas.
        indicator : label, optional
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self.pivots is None:
            raise ValueError('This plot needs estimates made with interval="bootstrap".')
        whole = self.summary_frame()
        table, name = style.one_indicator(
            whole.assign(row=np.arange(len(whole))), indicator, self.area_levels
        )
        if area is not None:
            table = table.iloc[
                locate_labels(
                    pd.Index([area], tupleize_cols=False), table.index, "area=", "the estimates"
                )
            ]
        pivots = self.pivots[table["row"].to_numpy()].astype(float)
        spread = np.sqrt((pivots**2).mean(axis=1, keepdims=True))
        values = (pivots / np.where(spread > 0, spread, np.nan)).ravel()
        values, ax = values[np.isfinite(values)], open_axes(ax)
        density_with_normal(ax, values, "bootstrap")
        alpha = self.settings["alpha"]
        for number, quantile in enumerate(np.quantile(values, [alpha / 2, 1 - alpha / 2])):
            ax.axvline(
                quantile,
                c=VERMILION,
                linestyle=":",
                label=None if number else f"central {100 * (1 - alpha):g}%",
            )
        ax.set_xlabel("Pivot, scaled to a mean square of 1")
        return finish(
            ax,
            ", ".join(
                label_text(part)
                for part in ("All areas" if area is None else area, name)
                if part is not None
            ),
        )

    def plot_map(
        self,
        shapes: pd.DataFrame,
        *,
        area: PerRow | None = None,
        column: str = "estimate",
        indicator: Hashable = None,
        max_cv: float | None = None,
        cmap: Any = "viridis",
        ax: Axes = None,
    ) -> Figure:
        """A choropleth, with unsampled, unreliable and unmatched areas marked.

        Parameters
        ----------
        shapes : geopandas.GeoDataFrame
            Joined by label. An area may have several rows.
        area : str, list of str, Series or array_like, optional
            The shapes' labels. The default is the column named like the estimates' areas, or
            else the index.
        column : str, default "estimate"
            The column of `summary_frame` to show, such as "cv".
        indicator : label, optional
        max_cv : float, optional
            Marks areas with a larger CV as unreliable.
        cmap : str or matplotlib.colors.Colormap, default "viridis"
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, name = self._rows(
            indicator, column, f"values in the column {column!r} of summary_frame()", max_cv
        )
        return finish(choropleth(table, shapes, area, column, cmap, ax), name)


def change_plot(changes: pd.DataFrame, depth: int, ax: Axes) -> Figure:
    """The table of `saemodels.change`, whose first ``depth`` levels are the area."""
    table, name = style.one_indicator(changes, None, depth)
    table = table.sort_values("difference")
    ax, rows = style.open_rows(ax, table.index, "Areas, ranked")
    clear, fell = table["significant"].to_numpy(bool), (table["difference"] < 0).to_numpy()
    for chosen, look in (
        (clear & ~fell, (VERMILION, "^", "significant rise")),
        (~clear, (GREY, "o", "not significant")),
        (clear & fell, (BLUE, "v", "significant fall")),
    ):
        style.draw_ranges(ax, rows[chosen], table[chosen], "difference", look, len(table))
    ax.axvline(0, c="black", linewidth=0.8)
    ax.set_xlabel(f"Change and {100 * (1 - changes.attrs['alpha']):g}% interval")
    return finish(ax, name, **style.ABOVE)


def density_with_normal(ax: Axes, values: Floats, label: str) -> None:
    """A histogram of standardised values under the standard normal density."""
    reach = max(3.5, float(np.quantile(np.abs(values), 0.9995)))
    bins = np.linspace(-reach, reach, int(np.clip(2.5 * len(values) ** 0.4, 10, 70)))
    ax.hist(np.clip(values, -reach, reach), bins, density=True, color=BLUE, alpha=0.6, label=label)
    draw_normal(ax, reach)


def draw_normal(ax: Axes, reach: float) -> None:
    """The standard normal density."""
    grid = np.linspace(-reach, reach, 200)
    ax.plot(
        grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), c="black", linewidth=1, label="normal"
    )
    ax.set_ylabel("Density")
