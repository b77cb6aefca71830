import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(figure, label):
    """The points that carry a label. Drawing fails if a label is read as mathematics."""
    figure.canvas.draw()
    (points,) = [c for c in figure.axes[0].collections if c.get_label() == label]
    return np.ma.compress_rows(np.ma.masked_invalid(points.get_offsets()))


def test_ranked_puts_each_name_beside_its_estimate(estimates):
    figure, ax = plt.subplots()
    assert estimates.plot_ranked(ax=ax) is figure
    names = [tick.get_text().replace("\\$", "$") for tick in ax.get_yticklabels()]
    points = np.concatenate([drawn(figure, "sampled"), drawn(figure, "unsampled")])
    assert len(points) == 20
    assert_allclose(points[:, 0], estimates.estimate[[names[int(row) - 1] for row in points[:, 1]]])


def test_direct_cv_and_band(estimates):
    table = estimates.summary_frame()
    sampled = table[table.in_sample]
    assert_allclose(
        estimates.plot_direct().axes[0].collections[0].get_offsets(),
        sampled[["direct", "estimate"]],
    )
    assert_allclose(
        drawn(estimates.plot_cv(max_cv=0.2), "direct")[:, 0], np.sort(sampled.direct_cv)
    )
    assert (
        len(drawn(estimates.plot_band(), "before, if outside")) == len(estimates.adjustments[0]) > 0
    )


def test_pivots(estimates, results):
    bars = estimates.plot_pivots(area="007").axes[0].patches
    assert sum(bar.get_height() * bar.get_width() for bar in bars) == pytest.approx(1)
    with pytest.raises(ValueError, match='interval="bootstrap"'):
        results.get_prediction().plot_pivots()
    with pytest.raises(ValueError, match="LimitedTranslation"):
        results.get_prediction().plot_band()


def test_change_and_the_choice_of_indicator():
    index = pd.MultiIndex.from_product([["a", "b", "c"], ["mean", "gini"]])
    before, after = (
        sae.AreaEstimates(pd.DataFrame({"estimate": values, "mspe": 0.01}, index))
        for values in (5.0, [5, 4, 5, 5.1, 5, 7])
    )
    figure = after.plot_change(before, indicator="gini")
    assert_allclose(drawn(figure, "significant fall"), [[-1, 1]])
    assert_allclose(drawn(figure, "significant rise"), [[2, 3]])
    with pytest.raises(ValueError, match="not among 'mean', 'gini'"):
        after.plot_ranked(indicator="median")


def test_model_plots(results):
    panel = results.plot_diagnostics()
    assert len(panel.axes) == 4
    assert_allclose(
        panel.axes[0].collections[0].get_offsets()[:, 1], np.sort(results.resid_standardized)
    )
    ends = results.intervals("cox")
    assert_allclose(
        drawn(results.plot_interval_lengths(["cox", "normal"]), "cox")[:, 0],
        np.sort(ends.upper - ends.lower),
    )
    grid, height = results.plot_likelihood().axes[0].lines[1].get_data()
    assert grid[height.argmax()] == pytest.approx(results.sigma2_u, abs=grid[1] - grid[0])


def test_a_map_joins_by_label_and_marks_the_doubtful(estimates):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    labels = [*estimates.estimate.index[:0:-1].str.upper(), "sea"]
    shapes = geopandas.GeoDataFrame(
        {"code": labels}, geometry=[shapely.box(i, 0, i + 1, 1) for i in range(20)]
    )
    with pytest.warns(sae.DataWarning, match="1 area without a shape: '=1\\+1'"):
        ax = estimates.plot_map(shapes, area="code", max_cv=0.1).axes[0]
    ax.figure.canvas.draw()
    assert_allclose(ax.collections[0].get_array(), estimates.estimate[:0:-1])
    assert [t.get_text() for t in ax.get_legend().get_texts()][:3] == [
        "no estimate",
        "unsampled",
        "unreliable",
    ]
    with pytest.raises(ValueError, match="area= one of 'code'"):
        estimates.plot_map(shapes)
