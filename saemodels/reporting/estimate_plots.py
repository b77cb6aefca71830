"""The plots of `AreaEstimates`."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.compound import expand_labels
from saemodels.intake.escaping import label_text
from saemodels.intake.kinds import PerRow
from saemodels.intake.labels import locate_labels
from saemodels.reporting import style
from saemodels.reporting.classes import Classes
from saemodels.reporting.displays import Display, Tabulated, plain_display, read_displays
from saemodels.reporting.maps import Colouring, choropleth
from saemodels.reporting.places import ByArea, JoinedShapes, given_names, names_of, places_and_times
from saemodels.reporting.style import BLUE, GREY, ORANGE, VERMILION, Axes, Figure, finish, open_axes
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few

_CV = Display("Coefficient of variation", percent=True, digits=1)
# The columns that are in the indicator's unit.
_IN_UNITS = {
    "estimate": "Estimate",
    "direct": "Direct estimate",
    "direct_se": "Standard error of the direct estimate",
    "lower": "Lower end of the interval",
    "upper": "Upper end of the interval",
    "unadjusted": "Estimate before the steps",
}


class EstimatePlots:
    """Each plot draws one indicator or category, by default the first, and returns the figure."""

    settings: dict[str, Any]
    pivots: Floats | None
    area_levels: int
    notes: list[str]
    results: Any

    def summary_frame(
        self, alpha: float | None = None, *, max_cv: float | None = None
    ) -> pd.DataFrame:
        raise NotImplementedError

    def _rows(
        self,
        indicator: Hashable,
        needed: str,
        remedy: str,
        max_cv: float | None = None,
        names: ByArea | None = None,
        units: str | None = None,
    ) -> tuple[pd.DataFrame, Display]:
        table, name = style.one_indicator(
            self.summary_frame(max_cv=max_cv), indicator, self.area_levels
        )
        if needed not in table or table[needed].isna().all():
            raise ValueError(f"This plot needs {remedy}.")
        return named_rows(table, self, names), read_displays(self, units=units)[name]

    def plot_ranked(
        self,
        *,
        indicator: Hashable = None,
        names: ByArea | None = None,
        units: str | None = None,
        ax: Axes = None,
    ) -> Figure:
        """The estimates in order, with their intervals.

        Parameters
        ----------
        indicator : label, optional
        names : Series or dict, optional
            The areas' names, by label.
        units : str, optional
            The indicator's unit, as in `to_atlas`. Shares are shown as percentages.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, display = self._rows(indicator, "estimate", "estimates", None, names, units)
        table = table.dropna(subset="estimate").sort_values("estimate")
        ax, rows = style.open_rows(ax, table.index, "Areas, ranked")
        sampled = table["in_sample"].to_numpy(bool)
        for chosen, look in (
            (sampled, (BLUE, "o", "sampled")),
            (~sampled, (ORANGE, "D", "unsampled")),
        ):
            style.draw_ranges(ax, rows[chosen], table[chosen], "estimate", look, len(table))
        style.fit_values(ax, rows, [table["estimate"]], display, (table[["lower", "upper"]],))
        level = 100 * (1 - self.settings.get("alpha", 0.05))
        ax.set_xlabel(
            "Estimate" if table["lower"].isna().all() else f"Estimate and {level:g}% interval"
        )
        return finish(ax, display.label, **style.ABOVE)

    def plot_direct(
        self, *, indicator: Hashable = None, units: str | None = None, ax: Axes = None
    ) -> Figure:
        """The estimates against the direct ones. Shrinkage flattens the cloud; bias shifts it.

        Parameters
        ----------
        indicator : label, optional
        units : str, optional
            The indicator's unit, as in `to_atlas`. Shares are shown as percentages.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, display = self._rows(indicator, "direct", "direct estimates", units=units)
        table, ax = table.dropna(subset="direct"), open_axes(ax, (5.5, 5.0))
        ax.scatter(table["direct"], table["estimate"], c=BLUE, **style.points(len(table)))
        pairs = table[["direct", "estimate"]].to_numpy(float)
        span = style.usual_range(*pairs.T)
        ax.plot(span, span, c=GREY, linestyle="--", linewidth=1, label="equal")
        for axis, markers in enumerate(("<>", "v^")):
            sides = (pairs[:, axis] < span[0], pairs[:, axis] > span[1])
            for marker, beyond in zip(markers, sides, strict=True):
                if beyond.any():
                    edge = np.clip(pairs[beyond], *span)
                    style.mark_beyond(ax, edge[:, 0], edge[:, 1], marker)
                    ax.set(xlim=span, ylim=span)
        for each in (ax.xaxis, ax.yaxis):
            each.set_major_formatter(style.number_format(display))
            each.get_major_locator().set_params(nbins=6, steps=[1, 2, 5, 10])
        ax.set(xlabel="Direct estimate", ylabel="Model estimate")
        return finish(ax, display.label, loc="upper left")

    def plot_cv(
        self,
        *,
        indicator: Hashable = None,
        max_cv: float | None = None,
        names: ByArea | None = None,
        ax: Axes = None,
    ) -> Figure:
        """Each area's coefficient of variation, of the direct estimate and of the model's.

        Parameters
        ----------
        indicator : label, optional
        max_cv : float, optional
            Draws the threshold of reliability, such as 0.2.
        names : Series or dict, optional
            The areas' names, by label.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, display = self._rows(
            indicator, "cv", "an MSPE: ask get_prediction for one", max_cv, names
        )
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
            ax.axvline(
                max_cv, c=VERMILION, linestyle=":", label=f"limit of reliability, {100 * max_cv:g}%"
            )
        limit = () if max_cv is None else ([max_cv],)
        style.fit_values(ax, rows, [table["direct_cv"], table["cv"]], _CV, limit, start=0)
        ax.set_xlabel(_CV.label)
        return finish(ax, display.label, **style.ABOVE)

    def plot_band(
        self,
        *,
        indicator: Hashable = None,
        names: ByArea | None = None,
        units: str | None = None,
        ax: Axes = None,
    ) -> Figure:
        """The band that `LimitedTranslation` allows, with the estimates before and after the steps.

        Parameters
        ----------
        indicator : label, optional
        names : Series or dict, optional
            The areas' names, by label.
        units : str, optional
            The indicator's unit, as in `to_atlas`. Shares are shown as percentages.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, display = self._rows(
            indicator,
            "band_lower",
            "estimates made with steps=[LimitedTranslation()]",
            None,
            names,
            units,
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
        band = table[["band_lower", "band_upper"]]
        style.fit_values(ax, rows, [table["estimate"], table["unadjusted"]], display, (band,))
        ax.set_xlabel("Estimate")
        return finish(ax, display.label, **style.ABOVE)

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
        classes: Classes | None = 5,
        scheme: str = "quantiles",
        scale_with: list[Tabulated | str] | Tabulated | str | None = None,
        year: Hashable = None,
        names: ByArea | str | None = None,
        units: str | None = None,
        ax: Axes = None,
    ) -> Figure:
        """A map in classes, with unsampled, unreliable and unmatched areas marked.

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
        classes : int, sequence of float or None, default 5
            How many classes, or the values between them. None gives a continuous scale.
        scheme : {"quantiles", "natural-breaks", "equal-interval"}
            How a number of classes is made.
        scale_with : AreaEstimates or str, or a list of them, optional
            Other estimates, or other columns such as "direct", whose values share the scale.
        year : label, optional
            Of estimates over time. The default is the last, and all share one scale.
        names : str, Series or dict, optional
            The areas' names, or a column of ``shapes``. They are written where they fit.
        units : str, optional
            The indicator's unit, as in `to_atlas`. Shares are shown as percentages.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        remedy = f"values in the column {column!r} of summary_frame()"
        table, display = self._rows(indicator, column, remedy, max_cv, units=units)
        pool = [table[column]]
        for other in scale_with if isinstance(scale_with, list | tuple) else [scale_with]:
            if other is not None:
                pool.append(self._values_of(other, indicator, column))
        table, date = _one_date(table, self, year)
        joined = JoinedShapes(shapes, area, table.index)
        values = np.concatenate(pool, dtype=float)
        if column in _IN_UNITS:
            shown = dataclasses.replace(display, label=_IN_UNITS[column])
        else:
            shown = _CV if column.endswith("cv") else plain_display(column, values)
        colouring = Colouring(values, classes, scheme, cmap, shown)
        written = None if names is None else names_of(table.index, given_names(names, joined))
        ax = choropleth(table, joined, column, colouring, written, max_cv, ax)
        return finish(ax, display.label if date is None else (display.label, date))

    def _values_of(self, other: Tabulated | str, indicator: Hashable, column: str) -> pd.Series:
        """The values that ``scale_with`` names, of this map's indicator."""
        if isinstance(other, str):
            remedy = f"values in the column {other!r} of summary_frame(), for scale_with"
            return self._rows(indicator, other, remedy)[0][other]
        if not hasattr(other, "summary_frame"):
            raise TypeError(
                f"scale_with takes estimates and names of columns, not {type(other).__name__}. "
                "To fix the scale yourself, pass the values between classes as classes=."
            )
        name = style.one_indicator(self.summary_frame(), indicator, self.area_levels)[1]
        table = other.summary_frame()
        name = name if table.index.nlevels > other.area_levels else None
        return style.one_indicator(table, name, other.area_levels)[0][column]


def named_rows(table: pd.DataFrame, estimates: Tabulated, names: ByArea | None) -> pd.DataFrame:
    """One indicator's rows, labelled by name, and by date if there are dates."""
    if names is None:
        return table
    places, times = places_and_times(expand_labels(table.index), estimates)
    labels = names_of(places, names)
    return table.set_axis(labels if times is None else list(zip(labels, times, strict=True)))


def _one_date(
    table: pd.DataFrame, estimates: Tabulated, year: Hashable
) -> tuple[pd.DataFrame, Hashable]:
    places, times = places_and_times(expand_labels(table.index), estimates)
    if times is None:
        if year is not None:
            raise ValueError("These estimates are of one date: leave out year=.")
        return table, None
    year = times.max() if year is None else year
    if not (chosen := np.asarray(times == year)).any():
        raise ValueError(f"year={year!r} is not among {few(times.unique(), 12)}.")
    return table.set_axis(places)[chosen], year


def change_plot(
    changes: pd.DataFrame, after: Tabulated, names: ByArea | None, units: str | None, ax: Axes
) -> Figure:
    """The table of `saemodels.change`."""
    table, name = style.one_indicator(changes, None, after.area_levels)
    table, display = named_rows(table, after, names), read_displays(after, units=units)[name]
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
    # A change of a percentage is in points, which a percent sign would misstate.
    axis = dataclasses.replace(display, sign="") if display.percent else display
    style.fit_values(ax, rows, [table["difference"]], axis, (table[["lower", "upper"]], [0]))
    what = "Change in percentage points," if display.percent else "Change"
    ax.set_xlabel(f"{what} and {100 * (1 - changes.attrs['alpha']):g}% interval")
    return finish(ax, display.label, **style.ABOVE)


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
