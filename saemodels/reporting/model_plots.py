"""The plots of fitted models."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from saemodels.reporting import style
from saemodels.reporting.displays import read_displays
from saemodels.reporting.estimate_plots import density_with_normal, draw_normal
from saemodels.reporting.style import BLUE, COLOURS, GREY, LINES, Axes, Figure, finish, open_axes
from saemodels.tools.arrays import Floats
from saemodels.tools.options import require

# The fewest records that one point of a pooled plot stands for.
_LEAST_POOLED = 10


class ResultPlots:
    """The plots that every model has."""

    #: Whether each residual belongs to a survey record, which files for others must not show.
    _rows_are_records: Any = False

    def _residuals(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """The fitted values, the standardised residuals, and the standardised effects."""
        raise NotImplementedError

    def plot_diagnostics(self, *, ax: Sequence[Axes] | None = None) -> Figure:
        """Q-Q plots of residuals and effects, the residuals' density, and residuals against fitted.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Four axes.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return diagnostic_panels(self, ax=ax)

    def plot_interval_lengths(
        self,
        methods: Sequence[str] = ("normal", "bootstrap"),
        *,
        indicator: Hashable = None,
        ax: Axes = None,
        **options: Any,
    ) -> Figure:
        """The length of each area's interval, by several methods.

        Parameters
        ----------
        methods : sequence of str, default ("normal", "bootstrap")
        indicator : label, optional
            The indicator or category to draw. The default is the first.
        ax : matplotlib.axes.Axes, optional
        **options
            As in `get_prediction`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        results: Any = self
        lengths, name = {}, None
        for method in [methods] if isinstance(methods, str) else methods:
            from_mspe = str(method).strip().lower() in ("auto", "normal")
            asked = {"mspe": "auto" if from_mspe else None} | options
            estimates = results.get_prediction(interval=method, **asked)
            ends, name = style.one_indicator(estimates.intervals, indicator, estimates.area_levels)
            lengths[method] = ends["upper"] - ends["lower"]
        table = pd.DataFrame(lengths).sort_values(list(lengths))
        ax, rows = style.open_rows(ax, table.index, f"Areas, by the length of {table.columns[0]}")
        for number, (method, values) in enumerate(table.items()):
            colour, marker = COLOURS[number % len(COLOURS)], "osD^vPX*"[number % 8]
            ax.scatter(
                values, rows, c=colour, marker=marker, label=method, **style.points(len(table))
            )
        display = read_displays(estimates)[name]
        style.fit_values(ax, rows, [values for _, values in table.items()], display, start=0)
        ax.set_xlabel("Length of the interval")
        return finish(ax, display.label, **style.ABOVE)


def rows_are_records(results: object) -> bool:
    """Whether a fit's residuals are those of survey records, not of areas."""
    return not isinstance(results, ResultPlots) or bool(results._rows_are_records)


def diagnostic_panels(
    results: ResultPlots, *, ax: Sequence[Axes] | None, pooled: bool = False
) -> Figure:
    """The four panels. If ``pooled``, nothing drawn belongs to a single residual."""
    fitted, resid, effects = (np.asarray(v, dtype=float).ravel() for v in results._residuals())
    known = np.isfinite(resid)
    fitted, resid = fitted[known], resid[known]
    if pooled and len(resid) < 2 * _LEAST_POOLED:
        raise ValueError("There are too few records to plot without showing single ones.")
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(
            2, 2, figsize=(8.5, 7), layout="constrained"
        )[1]
    panels = np.ravel(np.asarray(ax, dtype=object))
    if len(panels) != 4:
        raise ValueError("ax must hold four axes, as from plt.subplots(2, 2).")
    first, second, third, fourth = map(open_axes, panels)
    _quantile_plot(first, resid, "Residuals", pooled)
    _quantile_plot(second, effects[np.isfinite(effects)], "Area effects")
    if pooled:
        _pooled_density(third, resid)
        _pooled_scatter(fourth, fitted, resid)
    else:
        density_with_normal(third, resid, "residuals")
        fourth.scatter(fitted, resid, c=BLUE, **style.points(len(resid)))
    third.set_xlabel("Standardised residual")
    finish(third, "Density of the residuals")
    fourth.axhline(0, c=GREY, linestyle="--", linewidth=1)
    fourth.set(xlabel="Fitted value, on the model's scale", ylabel="Standardised residual")
    return finish(fourth, "Residuals against fitted")


def _pools(values: Floats, most: int) -> list[Floats]:
    """Consecutive values in at most this many groups, none of them small."""
    return np.array_split(values, min(most, len(values) // _LEAST_POOLED))


def _means(pools: list[Floats]) -> Floats:
    return np.array([pool.mean() for pool in pools])


def _pooled_density(ax: Axes, resid: Floats) -> None:
    edges = np.linspace(-4, 4, 25)
    counts = np.histogram(np.clip(resid, -4, 4), edges)[0]
    heights = np.where(counts >= 3, counts, 0) / (len(resid) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color=BLUE, alpha=0.6, label="residuals")
    draw_normal(ax, 4)


def _pooled_scatter(ax: Axes, fitted: Floats, resid: Floats) -> None:
    order = np.argsort(fitted, kind="stable")
    pools = _pools(resid[order], 20)
    ax.errorbar(
        _means(_pools(fitted[order], 20)),
        _means(pools),
        [pool.std(ddof=1) for pool in pools],
        fmt="o",
        c=BLUE,
        linewidth=1,
        label="mean and standard deviation",
    )
    ax.margins(y=0.2)


def _quantile_plot(ax: Axes, values: Floats, title: str, pooled: bool = False) -> None:
    if len(values):
        normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        values = np.sort(values)
        if pooled:
            normal, values = _means(_pools(normal, 100)), _means(_pools(values, 100))
        ax.scatter(normal, values, c=BLUE, **style.points(len(values)))
        ax.axline((0, 0), slope=1, c=GREY, linestyle="--", linewidth=1)
    else:
        ax.text(0.5, 0.5, "None were estimated", ha="center", transform=ax.transAxes, c=GREY)
    ax.set(xlabel="Normal quantile", ylabel="Standardised value")
    finish(ax, title)


def likelihood_plot(grid: Floats, curves: Mapping[str, tuple[Floats, float]], ax: Axes) -> Figure:
    """Log-likelihoods over the variance, each relative to its maximum, which is marked."""
    ax = open_axes(ax)
    for number, (label, (heights, best)) in enumerate(curves.items()):
        colour = COLOURS[number % len(COLOURS)]
        ax.plot(
            grid,
            np.exp(heights - heights.max()),
            c=colour,
            linestyle=LINES[number % len(LINES)],
            label=f"{label}: {best:.3g}",
        )
        ax.scatter(best, 1, c=colour, zorder=3, clip_on=False)
    ax.set(xlabel="Variance of the area effects", ylabel="Likelihood, relative to its maximum")
    ax.set(xlim=(grid[0], grid[-1]), ylim=(0, 1.05))
    return finish(ax, loc="upper right")


def score_plot(
    sizes: ArrayLike, scores: ArrayLike, chosen: int, criterion: str, ax: Axes
) -> Figure:
    """Each candidate's score against its size, with the best of each size joined."""
    table = pd.DataFrame({"size": np.asarray(sizes), "score": np.asarray(scores, dtype=float)})
    ax, best = open_axes(ax), table.iloc[chosen]
    table = table[np.isfinite(table["score"])]
    table["excess"] = table["score"] - best["score"]
    ax.scatter(
        table["size"], table["excess"], c=GREY, label="candidates", **style.points(len(table))
    )
    ax.plot(table.groupby("size")["excess"].min(), c=BLUE, label="best of each size")
    ax.scatter(
        best["size"],
        0,
        c=style.VERMILION,
        marker="*",
        s=160,
        zorder=3,
        label="chosen",
        clip_on=False,
    )
    # Leaving out a needed term costs far more than adding a useless one: show both.
    gaps = table["excess"][table["excess"] > 0]
    if len(gaps) and gaps.max() > 30 * gaps.min():
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(gaps.min())))
        ax.set_ylim(bottom=min(0, table["excess"].min()) - 0.1 * ax.yaxis.get_transform().linthresh)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="Coefficients", ylabel=f"{criterion} score above the chosen model's")
    return finish(ax)
