"""The atlas as a reader uses it. Every test also demands a silent console and no request."""

import re

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from tests.reporting.grid import NAMES, POPULATION, SCRIPT, grid_estimates, grid_shapes

Keys = pytest.importorskip("selenium.webdriver").Keys


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    from tests.reporting.browser import Browser

    browser = Browser(tmp_path_factory.mktemp("chromium"))
    yield browser
    browser.driver.quit()


@pytest.fixture
def browser(chromium):
    yield chromium
    assert chromium.complaints() == []


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("atlas") / "atlas.html"
    grid_estimates().to_atlas(
        path,
        grid_shapes(),
        names="name",
        title="Grid",
        units={"mean": "${}"},
        population=POPULATION,
        year=2026,
        earlier={2020: grid_estimates(0.1)},
        classes={"headcount": [0.1, 0.2]},
    )
    return path


@pytest.fixture
def page(browser, path):
    return browser.open(path)


def shape(number):
    return f'#areas [data-area="{number - 1}"]'


def choose(page, menu, text):
    page.one(f"#{menu}").find_element("xpath", f"option[.='{text}']").click()


def test_the_top_has_the_whole_and_the_poorest(page):
    # The sum of i * i over the sum of i, up to 30, is 61 / 3.
    assert page.text("#whole .figure") == "20.3%"
    assert page.text("#first-list h2") == "Poorest areas"
    assert page.texts("#first-list li")[:2] == ["Town 30 30.0%", "Town 29 29.0%"]
    assert page.texts("#classes li") == ["< 10%", "10% to 20%", "≥ 20%"]
    assert page.one("#map").size["width"] > 800
    assert "above 30%" in page.text("#method")


def test_hover_names_the_area_with_its_interval_and_rank(page):
    page.hover(shape(20))
    ranks = grid_estimates().ranks(ascending=False).loc["020", "headcount"]
    assert page.text("#tooltip") == (
        "Town 20 20.0% 95% interval 19.2% to 20.8% Rank (1 = highest) 11 of 30 "
        f"Likely ranks {ranks['lower']} to {ranks['upper']} Not in the survey"
    )
    page.hover(shape(2))
    assert page.text("#tooltip strong") == SCRIPT and "Low precision" in page.text("#tooltip")
    assert page.texts("img") == []


def test_search_ignores_accents_and_narrows_the_table(page):
    page.one("#search").send_keys("PENA")
    assert page.texts("tbody th") == ["Peña"]
    page.one("#search").send_keys(Keys.ENTER)
    assert page.text("#detail h3") == page.text("tbody [aria-current] th") == "Peña"
    page.one("#search").send_keys("town 1", Keys.DOWN, Keys.ENTER)
    assert page.text("#detail h3") == "Town 11"
    page.one("#search").send_keys("京")
    page.click("#matches li")
    assert page.text("#detail h3") == "北京"
    page.one("#search").send_keys("nowhere")
    assert page.text("#matches") == page.text("#shown") == "No area matches"


def test_the_table_sorts_turns_and_is_linked_to_the_map(page):
    page.click('[data-column="estimate"]')
    assert page.texts("td.estimate") == [f"{i}.0%" for i in range(1, 21)]
    page.click("#next")
    assert page.text("#shown") == "Areas 21 to 30 of 30"
    page.click('[data-column="population"]')
    assert page.text('[aria-sort="descending"]') == "Population"
    page.click("tbody tr:nth-child(2) button")
    assert page.one("#chosen path").get_attribute("d") == page.one(shape(29)).get_attribute("d")
    page.click(shape(6))
    assert page.text("tbody [aria-current] th") == "Town 6"


def test_the_keyboard_walks_and_zooms_the_map(page):
    page.click(shape(8))
    for key, number in ((Keys.RIGHT, 9), (Keys.DOWN, 15), (Keys.LEFT, 14), (Keys.UP, 8)):
        page.one("#map").send_keys(key)
        assert page.text("#detail h3") == f"Town {number}"
    assert "Rank (1 = highest) 23 of 30" in page.text("#detail")
    before = page.one(shape(8)).rect["width"]
    page.one("#map").send_keys("+", Keys.ESCAPE)
    assert page.one(shape(8)).rect["width"] == pytest.approx(2 * before, rel=0.02)
    assert page.text("#detail h3") == "Choose an area"


def test_switching_year_and_indicator(page):
    def colour(number):
        return page.one(shape(number)).get_attribute("fill")

    low, middle, high = colour(9), colour(10), colour(20)
    assert len({low, middle, high}) == 3
    page.click(shape(9))
    choose(page, "year", "2020")
    assert (colour(9), colour(11)) == (middle, high)
    assert page.text("#detail .figure") == "19.0%"
    choose(page, "indicator", "Mean")
    assert page.text("#heading") == "Mean, 2020" and page.text("#detail .figure") == "$1,910"
    assert page.text("td.estimate") == "$1,990" and colour(1) == high


def test_colours_darken_in_order_for_colour_blind_readers(page):
    written = page.run("return [...Array(9).keys()].map(i => rampColour(i / 8))")
    light = (np.array([re.findall(r"\d+", colour) for colour in written], float) / 255) ** 2.2
    # Luminance, and rough weights for eyes that lack the red, the green or the blue cones.
    for weights in ([0.21, 0.72, 0.07], [0.1, 0.83, 0.07], [0.3, 0.66, 0.04], [0.25, 0.75, 0]):
        assert (np.diff(116 * np.cbrt(light @ weights)) < -5).all()


def test_the_download_holds_every_figure(page):
    page.click("#download")
    file = page.downloads / "grid.csv"
    page.until(lambda: file.exists() and file.stat().st_size)
    table = pd.read_csv(file, dtype={"Code": str}).set_index(["Indicator", "Year", "Code"])
    assert len(table) == 120
    row = table.loc["Poverty rate", 2026, "004"]
    assert row[["Area", "Unit", "Estimate", "Estimated number"]].tolist() == ["'=1+1", "%", 4, 16]


def test_on_a_phone(browser, path):
    page = browser.open(path, 360, 740)
    assert page.run("return document.documentElement.scrollWidth") == 360
    page.touch([page.middle(shape(9))])
    page.until(lambda: page.text("#detail h3") == "Town 9")
    before, at = page.one(shape(9)).rect["width"], page.middle("#map")
    page.touch(*([at | {"id": 0}, at | {"x": at["x"] + apart, "id": 1}] for apart in (40, 80, 120)))
    page.until(lambda: page.one(shape(9)).rect["width"] > 1.4 * before)


def test_print_has_every_row_and_no_control(page):
    page.command("Emulation.setEmulatedMedia", media="print")
    page.run("dispatchEvent(new Event('beforeprint'))")
    rows, controls = len(page.texts("tbody tr")), page.one(".controls").is_displayed()
    page.command("Emulation.setEmulatedMedia", media="")
    assert (rows, controls) == (30, False)


@pytest.mark.parametrize(
    ("language", "heading", "rate"),
    [
        ("es", "Tasa de pobreza", "30,0 %"),
        ("es-MX", "Tasa de pobreza", "30.0%"),
        ("FR", "Taux de pauvreté", "30,0 %"),
        ("pt", "Taxa de pobreza", "30,0%"),
    ],
)
def test_languages_without_shapes(browser, tmp_path, language, heading, rate):
    grid_estimates().to_atlas(tmp_path / "a.html", names=NAMES, language=language, suppress_cv=0.5)
    page = browser.open(tmp_path / "a.html")
    assert page.text("#heading") == heading
    assert page.text("td.estimate").replace(" ", "") == rate.replace(" ", "")
    assert not re.search("undefined|NaN|null", page.text("body"))
    page.one("#chart").send_keys(Keys.RIGHT, Keys.RIGHT)
    assert page.text("#detail h3") == "Town 29"
    assert re.search(r"\b2 \w+ 30\b", page.text("#detail"))


def test_shapes_that_do_not_match_are_listed(browser, tmp_path):
    shapes = grid_shapes().replace({"code": {"007": "999"}, "name": {"Town 7": "Lake"}})
    with pytest.warns(sae.DataWarning) as caught:
        grid_estimates().to_atlas(tmp_path / "a.html", shapes, names="name")
    assert [str(warning.message)[-6:] for warning in caught] == ["'007'.", "'999'."]
    page = browser.open(tmp_path / "a.html")
    listed = [
        page.one(f"#{id} p").get_attribute("textContent") for id in ("unmapped", "unestimated")
    ]
    assert listed == ["Area 007", "Lake"]
    page.hover(shape(31))
    assert page.text("#tooltip") == "Lake No estimate"


@pytest.mark.parametrize("values", [[5.0], [0.0, 0.0, 0.0], [np.nan, np.nan], [-2e9, np.inf, 3e9]])
def test_odd_estimates_with_no_precision(browser, tmp_path, values):
    sae.AreaEstimates(pd.DataFrame({"estimate": values, "mspe": np.nan})).to_atlas(
        tmp_path / "a.html"
    )
    page = browser.open(tmp_path / "a.html")
    assert len(page.texts("tbody tr")) == len(values)
    assert "was not measured" in page.text("#method")
    assert not re.search("undefined|NaN|null", page.text("body"))
