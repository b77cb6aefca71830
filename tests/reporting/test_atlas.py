"""What the atlas holds, read from its data without a browser."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from saemodels.reporting.atlas import outlines
from saemodels.reporting.classes import class_breaks
from saemodels.reporting.words import LANGUAGES, words
from tests.reporting.grid import (
    CODES,
    NAMES,
    POPULATION,
    atlas_data,
    grid_estimates,
    grid_over_time,
    grid_shapes,
    grid_table,
)


@pytest.fixture
def written(tmp_path):
    def write(estimates, *arguments, **options):
        estimates.to_atlas(tmp_path / "a.html", *arguments, **options)
        return atlas_data(tmp_path / "a.html")

    return write


def last_view(data, indicator=0):
    return data["indicators"][indicator]["views"][-1]


def polygon(path):
    rings = [np.array(re.findall(r"-?\d+", ring), int).reshape(-1, 2) for ring in path.split("z")]
    return pytest.importorskip("shapely").Polygon(rings[0].cumsum(axis=0))


def test_every_language_has_every_phrase_and_blank():
    def blanks(language):
        return {key: set(re.findall(r"{\w+}", text)) for key, text in words(language).items()}

    assert all(blanks(language) == blanks("en") for language in LANGUAGES)


def test_a_fit_gives_its_figures_ranks_and_credit(written):
    milk = sae.datasets.load_milk()
    fit = sae.FayHerriot("spending ~ C(region)", milk, sampling_var="variance", area="area").fit()
    estimates = fit.get_prediction(size="n", rng=1)
    data = written(estimates, national=fit.get_prediction(by="all", size="n", rng=1))
    view = last_view(data)
    assert_allclose(view["upper"], estimates.intervals["upper"], atol=1e-5)
    assert view["rank_upper"] == estimates.ranks(ascending=False)["upper"].tolist()
    assert view["whole"]["estimate"] == pytest.approx(
        np.average(estimates.estimate, weights=milk.n)
    )
    assert view["whole"]["lower"] < view["whole"]["estimate"] < view["whole"]["upper"]
    assert "Arora" in data["source"] and not data["indicators"][0]["percent"]


@pytest.mark.parametrize(
    ("name", "settings", "percent", "whole", "counted"),
    [
        ("headcount", {}, True, "average", True),
        ("poverty_gap", {}, True, "average", False),
        ("gini", {}, False, "median", False),
        ("median", {}, False, "median", False),
        ("mine", {}, True, "median", False),
        ("headcount", {"total": True}, False, "sum", False),
    ],
)
def test_only_what_adds_up_is_added_up(written, name, settings, percent, whole, counted):
    table = grid_table().drop("mean", level=1).rename({"headcount": name})
    data = written(sae.AreaEstimates(table, settings=settings), population=POPULATION, ranks=False)
    view = last_view(data)
    assert (data["indicators"][0]["percent"], view["whole"]["kind"]) == (percent, whole)
    assert ("count" in view) == counted


def test_estimates_over_time_are_the_same_as_those_of_several_years(written):
    apart = written(grid_estimates(), names=NAMES, year=2026, earlier={2020: grid_estimates(0.1)})
    assert written(grid_over_time(), names=NAMES) == apart
    assert apart["years"] == ["2020", "2026"]


def test_earlier_years_join_by_label(written):
    before = sae.AreaEstimates(grid_table(0.1).iloc[::-1].rename({"001": "gone"}))
    data = written(grid_estimates(), year=2026, earlier={2020: before}, ranks=False)
    then, now = (view["estimate"] for view in data["indicators"][0]["views"])
    assert data["codes"] == [*CODES, "gone"]
    assert (then[0], then[1], then[30], now[30]) == (None, 0.12, 0.11, None)


def test_nothing_tells_of_a_suppressed_estimate(written):
    view = last_view(written(grid_estimates(), suppress_cv=0.3, population=POPULATION))
    assert view["marks"]["suppressed"] == [0, 1] and view["whole"]["kind"] == "median"
    for column in ("estimate", "lower", "upper", "se", "count", "rank", "rank_lower"):
        assert view[column][:2] == [None, None] and view[column][2] is not None


@pytest.mark.filterwarnings("ignore::saemodels.SAEWarning")
def test_one_respondent_is_not_published(written, tmp_path):
    data = pd.DataFrame({"area": list("abbcccddd"), "y": [4321.0, 10, 20, 1, 2, 6, 3, 5, 9]})
    estimates = sae.survey.direct(data, "y", area="area")
    view = last_view(written(estimates))
    assert "4321" not in (tmp_path / "a.html").read_text(encoding="utf-8")
    assert (view["rank"][0], view["se"][1], view["rank_lower"][1]) == (None, None, None)
    assert last_view(written(estimates, records=True))["estimate"][0] == 4321


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"language": "de"}, "Choose from 'en'"),
        ({"names": "name"}, "column of shapes="),
        ({"names": pd.Series(["a", "b"], ["x", "y"])}, "Index it by area"),
        ({"labels": "Rate"}, "must be a dict"),
        ({"units": {"gini": ""}}, "units names 'gini'"),
        ({"national": 0.2}, "is one figure"),
        ({"national": grid_estimates()}, "one row for each indicator"),
        ({"earlier": {2020: grid_estimates()}}, "as year="),
        ({"earlier": {2020: grid_estimates()}, "year": 2020}, "two sets"),
        ({"classes": [0.2, 0.1]}, "must increase"),
        ({"classes": 20}, "too many"),
        ({"suppress_cv": 30}, "must be a share"),
        ({"population": -POPULATION}, "negative"),
    ],
)
def test_mistakes_are_named(written, options, message):
    with pytest.raises(ValueError, match=message):
        written(grid_estimates(), ranks=False, **options)


def test_quantile_classes_are_round_and_even_despite_an_outlier():
    values = np.append(np.random.default_rng(1).uniform(0.05, 0.55, 499), 1e6)
    breaks = class_breaks(values, 5, "quantiles")
    assert_allclose(breaks, breaks.round(2), rtol=1e-12)
    assert_allclose(np.bincount(np.searchsorted(breaks, values)), 100, atol=40)
    zeros = np.append(np.zeros(70), np.arange(1, 31))
    assert 0 < class_breaks(zeros, 5, "quantiles")[0] <= 1


def test_other_schemes():
    pytest.importorskip("mapclassify")
    clumps = np.concatenate([np.linspace(at, at + 1, n) for at, n in ((0, 30), (10, 5), (29, 9))])
    breaks = class_breaks(1e6 + clumps, 3, "natural-breaks")
    assert np.bincount(np.searchsorted(breaks, 1e6 + clumps)).tolist() == [30, 5, 9]
    assert class_breaks(np.arange(31.0), 3, "Equal_Interval").tolist() == [10, 20]


def test_a_country_across_the_date_line_stays_together(written):
    shapes = grid_shapes()
    shapes.geometry = [
        pytest.importorskip("shapely").box(x, -17 - y, x + 1, -16 - y)
        for y in range(5)
        for x in (177, 178, 179, -180, -179, -178)
    ]
    shapes = shapes.set_crs(4326, allow_override=True)
    width, height = written(grid_estimates(), shapes, ranks=False)["map"]["size"]
    assert width / height == pytest.approx(6 * np.cos(np.radians(16)) / 5, rel=0.02)


def test_broken_shapes_are_mended_and_points_refused(written):
    shapes, shapely = grid_shapes().copy(), pytest.importorskip("shapely")
    shapes.loc[0, "geometry"] = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    assert (
        written(grid_estimates(), shapes, ranks=False)["map"]["outlines"][0]["path"].count("M") == 2
    )
    shapes.loc[0, "geometry"] = shapely.Point(0, 0)
    with pytest.raises(ValueError, match="'001' are points"):
        written(grid_estimates(), shapes, ranks=False)


def test_simplified_neighbours_leave_no_gap(written, monkeypatch):
    shapely = pytest.importorskip("shapely", "2.1")
    pytest.importorskip("geopandas")
    shapes = sae.datasets.make_country(households=600, areas=30, rng=1).shapes
    monkeypatch.setattr(outlines, "_MOST_POINTS", 1200)
    data = written(grid_estimates(), shapes.assign(code=CODES), ranks=False)
    drawn = [polygon(outline["path"]) for outline in data["map"]["outlines"]]
    assert shapely.get_num_coordinates(drawn).sum() <= 1200 < shapes.count_coordinates().sum()
    assert shapely.coverage_is_valid(drawn) and not shapely.union_all(drawn).interiors
    areas = shapely.area(drawn)
    assert_allclose(areas / areas.sum(), shapes.area / shapes.area.sum(), rtol=0.02)


def test_3143_areas_and_five_indicators_stay_under_8_megabytes(tmp_path):
    pytest.importorskip("geopandas"), pytest.importorskip("shapely", "2.1")
    from tests.benchmarks.atlas import write_large_atlas

    assert write_large_atlas(tmp_path / "a.html") < 8e6
    data = atlas_data(tmp_path / "a.html")
    assert all(data["map"]["outlines"]) and len(last_view(data, 4)["rank_lower"]) == 3143
