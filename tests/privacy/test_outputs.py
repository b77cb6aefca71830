"""No output of any model holds a record, but for the survey in a file saved with its data."""

import importlib.util
from functools import cache

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from tests.privacy.markers import census, survey, traces

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.SAEWarning")


def direct():
    return sae.survey.direct(survey(), "income", area="area", weights="weight")


def areas():
    by_area = np.log(survey().income).groupby(survey().area)
    table = pd.DataFrame({"y": by_area.mean(), "var": by_area.var() / by_area.size()})
    table = table.join(census().groupby("area")[["x", "z"]].mean()).assign(x_var=1e-4)
    return table.reset_index().assign(household=survey().household.to_numpy()[: len(table)])


def area_level(cls, **options):
    return cls("y ~ x + z", areas(), sampling_var="var", area="area", **options)


def unit_level(cls=sae.NestedErrorEBP, formula="income ~ x + zone", **options):
    gappy = survey()
    gappy.loc[gappy.index[:5], "x"] = np.nan
    options = {"population": census(), "missing": "drop"} | options
    return cls(formula, gappy, area="area", **options)


def spree(table, **options):
    sample = survey().assign(band=lambda f: np.where(f.income < 8000, "low", "high"))
    rows = census().groupby("area").size()
    return sae.SPREEModel.from_formula(
        "~ area + band", table, survey=sample, weights="weight", row_margins=rows, **options
    )


def chain():
    labels = areas().area.to_numpy()[np.arange(12) * 5 % 12]
    return pd.DataFrame({"from": labels[:-1], "to": labels[1:]})


FITS = {
    "fay_herriot": lambda: area_level(sae.FayHerriot).fit(),
    "spatial": lambda: area_level(sae.SpatialFayHerriot, neighbors=chain()).fit(),
    "robust": lambda: area_level(sae.RobustFayHerriot).fit(),
    "bayes": lambda: area_level(sae.BayesFayHerriot).fit(),
    "noisy": lambda: area_level(sae.MeasurementErrorFayHerriot, exog_var={"x": "x_var"}).fit(),
    "nested_error": lambda: unit_level(transform="log", weights="weight").fit(),
    "box_cox": lambda: unit_level(transform="box-cox", excludes_sample=True).fit(),
    "linked": lambda: unit_level(
        population=pd.concat([census(), survey()]), unit_id="household"
    ).fit(),
    "means": lambda: unit_level(
        formula="income ~ x", population=None, population_means=areas()[["area", "x"]]
    ).fit(),
    "logit": lambda: unit_level(sae.LogitEBP, "poor ~ x").fit(),
    "multidimensional": lambda: unit_level(
        sae.MultidimensionalEBP, "poor + hungry ~ x", deprivations=["poor", "hungry"], cutoff=0.5
    ).fit(),
    "spree": lambda: spree(
        census().assign(band=lambda f: np.where(f.income < 8000, "low", "high")), structure="gspree"
    ).fit(),
    "ebp_spree": lambda: spree(
        fitted("nested_error"), bands=sae.IncomeBands([8000], names=["low", "high"])
    ).fit(),
    "selected_areas": lambda: sae.selection.select(area_level(sae.FayHerriot)).best,
    "selected_units": lambda: sae.selection.select(unit_level(transform="log")).best,
}


@cache
def fitted(name):
    return FITS[name]()


@cache
def estimated(name):
    return direct() if name == "direct" else fitted(name).get_prediction(mspe=None)


def assert_clean(content):
    assert traces(content, survey()) == traces(content, census()) == []


def saved(value, folder, **options):
    value.save(folder / "file", **options)
    return (folder / "file").read_bytes()


def test_the_search_finds_what_is_planted(tmp_path):
    every = ["household", "x", "z", "weight", "income"]
    assert traces(survey()[:1].to_csv().encode(), survey()) == every
    assert traces(saved(fitted("nested_error"), tmp_path), survey()) == every


@pytest.mark.parametrize("name", FITS)
def test_saved_fits_and_summaries(name, tmp_path):
    results = fitted(name)
    assert traces(saved(results, tmp_path), census()) == []
    assert_clean(saved(results, tmp_path, remove_data=True))
    summary = results.summary()
    assert_clean((summary.as_text() + summary.as_html() + summary.as_latex()).encode())


@pytest.mark.parametrize("name", [*FITS, "direct"])
def test_estimates_and_their_files(name, tmp_path):
    estimates = estimated(name)
    assert_clean(saved(estimates, tmp_path))
    assert_clean((estimates.summary().as_text() + repr(estimates)).encode())
    estimates.to_csv(tmp_path / "out.csv")
    estimates.to_atlas(tmp_path / "atlas.html", ranks=False)
    if importlib.util.find_spec("openpyxl"):
        estimates.to_excel(tmp_path / "out.xlsx")
    if importlib.util.find_spec("matplotlib"):
        estimates.to_report(tmp_path / "out.html")
    for path in tmp_path.iterdir():
        assert_clean(path.read_bytes())


def test_a_selections_summary():
    assert_clean(sae.selection.select(unit_level(transform="log")).summary().as_text().encode())
