"""Classes, shared scales, outliers, small areas and other scripts."""

import base64
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from tests.reporting.grid import NAMES, grid_estimates, grid_over_time, grid_shapes, grid_table

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def breaks(figure):
    return figure.axes[0].collections[0].norm.boundaries[1:-1].tolist()


def test_maps_have_classes_that_can_be_shared():
    now, then, shapes = grid_estimates(), grid_estimates(0.1), grid_shapes()
    figure = now.plot_map(shapes, classes=[0.1, 0.25])
    figure.canvas.draw()
    assert [tick.get_text() for tick in figure.axes[1].get_xticklabels()] == ["10%", "25%"]
    assert len(np.unique(figure.axes[0].collections[0].get_facecolors(), axis=0)) == 3
    shared = breaks(now.plot_map(shapes, scale_with=then))
    assert shared == breaks(then.plot_map(shapes, scale_with=[now])) != breaks(now.plot_map(shapes))
    earlier = grid_over_time().plot_map(shapes, year=2020)
    assert breaks(earlier) == shared
    assert earlier.axes[0].get_title("left") == "Poverty rate, 2020"
    assert earlier.axes[0].collections[0].get_array().max() == pytest.approx(0.4)


def test_borders_and_marks_leave_small_areas_their_colour():
    shapes, shapely = grid_shapes(), pytest.importorskip("shapely")
    town = shapes["code"] != "030"
    shapes.loc[town, "geometry"] = shapes[town].scale(0.01, 0.01, origin=(0, 0))
    shapes.loc[~town, "geometry"] = shapely.box(0.06, -1, 2, 1)
    figure = grid_estimates().plot_map(shapes, classes=[0.9], max_cv=0.01)
    figure.canvas.draw()
    corners = figure.axes[0].transData.transform([(0.005, -0.025), (0.055, 0.005)])
    (left, bottom), (right, top) = corners.astype(int)
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1][bottom:top, left:right, :3]
    assert np.abs(pixels.mean(axis=(0, 1)) - [68, 1, 84]).max() < 30


@pytest.mark.parametrize("plot", ["plot_ranked", "plot_direct", "plot_cv"])
def test_an_outlier_does_not_flatten_the_axis(plot):
    table = grid_table().xs("mean", level=1).assign(direct=lambda t: t["estimate"], direct_se=30.0)
    plain = getattr(sae.AreaEstimates(table), plot)().axes[0]
    table.loc["007", ["estimate", "direct", "upper", "direct_se"]] = 1e6, 1e6, 2e6, 1e8
    ax = getattr(sae.AreaEstimates(table), plot)().axes[0]
    assert np.ptp(ax.get_xlim()) < 1.2 * np.ptp(plain.get_xlim())
    assert "off the scale" in ax.get_legend_handles_labels()[1]
    assert "off the scale" not in plain.get_legend_handles_labels()[1]


def test_axes_have_names_and_percentages():
    figure = grid_estimates().plot_ranked(names=pd.Series("Town " + NAMES.index, NAMES.index))
    figure.canvas.draw()
    ax = figure.axes[0]
    assert ax.get_yticklabels()[-1].get_text() == "Town 030"
    assert "20%" in [tick.get_text() for tick in ax.get_xticklabels()]


def test_a_script_that_no_font_has_warns_once_and_the_report_shows_it(tmp_path):
    # Characters of a private plane, which no installed font holds.
    names = pd.Series([f"{chr(0x10F000 + i)} town" for i in range(30)], NAMES.index)
    estimates = sae.AreaEstimates(grid_table().xs("mean", level=1))
    with pytest.warns(sae.SAEWarning, match="No installed font") as caught:
        estimates.plot_ranked(names=names)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        estimates.to_report(tmp_path / "r.html", names=names)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    picture = base64.b64decode(re.search(r'svg\+xml;base64,([^"]*)', page)[1]).decode()
    assert all(f">{name}<" in picture for name in names)
