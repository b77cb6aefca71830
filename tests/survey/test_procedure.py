"""The guidelines of the Chilean procedure, and small versions of the studies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from tests.studies import survey_direct, survey_procedure
from tests.studies.survey_common import DESIGN


@pytest.fixture(scope="module")
def fitted():
    country = sae.datasets.make_country(households=150_000, areas=100, sample=20_000, rng=7)
    options = {"poverty_line": "poverty_line", **DESIGN}
    official = sae.survey.direct(country.survey, "income", area="region", **options)
    direct = sae.survey.direct(
        country.survey, "income", area="area", deff="group", deff_by="region", **options
    )
    areas = sae.survey.area_table(direct, country.areas)
    model = sae.FayHerriot(
        "direct ~ schooling + benefit_rate", areas, effective_n="effective_n", transform="arcsine"
    )
    return areas, official, model.fit("ampl")


def distance(results, areas, steps):
    estimate = results.predict(backtransform="naive", steps=steps)
    return (np.arcsin(estimate**0.5) - np.arcsin(areas["direct"] ** 0.5)).abs().dropna()


def test_large_areas_stay_near_their_direct_estimate(fitted):
    areas, _, results = fitted
    moved = distance(results, areas, [sae.LimitedTranslation()])
    large, small = areas["n"].nlargest(15).index, areas["n"].nsmallest(15).index
    assert moved[large].mean() < moved[small].mean() / 2
    assert moved[large].max() < 0.03


def test_no_area_is_over_one_standard_error_away_before_raking(fitted):
    areas, _, results = fitted
    se = 0.5 / np.sqrt(areas["effective_n"].dropna())
    assert (distance(results, areas, []) > se).any()
    assert (distance(results, areas, [sae.LimitedTranslation()]) <= se + 1e-12).all()


@pytest.mark.parametrize("repeat_steps", [True, False])
def test_counts_add_up_to_each_regions_official_count(fitted, repeat_steps):
    areas, official, results = fitted
    steps = [
        sae.LimitedTranslation(),
        sae.FillUnsampled("benefit_rate"),
        sae.Benchmark(official, by="region", size="population"),
    ]
    table = results.get_prediction(
        backtransform="naive", steps=steps, repeat_steps=repeat_steps, interval="bootstrap", rng=1
    ).summary_frame()
    counts = areas.assign(poor=table["estimate"] * areas["population"])
    counts = counts.groupby("region", observed=True)[["poor", "population"]].sum()
    assert (~table["in_sample"]).sum() == 10
    assert_allclose(counts["poor"], official.estimate * counts["population"], rtol=1e-10)
    assert (table["outside"] == ~table["estimate"].between(table["lower"], table["upper"])).all()


def test_the_procedure_beats_direct_estimates_of_real_schools():
    table = survey_procedure.schools("low score", 12, ["Steps repeated"], reps=200).loc["sampled"]
    assert table.loc["Steps repeated", "RMSE"] < table.loc["Direct", "RMSE"]
    assert table.loc["Steps repeated", "coverage %"] > 90


def test_the_procedure_beats_direct_estimates_of_generated_countries():
    table = survey_procedure.countries(50, 4, ["Steps repeated"], reps=200).loc["sampled"]
    assert table.loc["Steps repeated", "RMSE"] < table.loc["Direct", "RMSE"]
    assert table.loc["Steps repeated", "coverage %"] > 90


def test_direct_variances_and_intervals_are_honest(country):
    names = ["mean", "headcount", "gini", "median", "atkinson", "p90_p10"]
    table = survey_direct.indicators(country, 3000, 40, names)
    assert table["variance / MSE"].between(0.8, 1.3).all()
    assert table["coverage %"].between(92, 99).all()


@pytest.mark.filterwarnings("ignore:With deff=")
def test_pooling_steadies_design_effects(country):
    table = survey_direct.design_effects(country, 30)
    assert 0.85 < table.loc["pooled", "mean implied / true MSE"] < 1.25
    assert table.loc["pooled", "5%"] > table.loc["area", "5%"]


def test_the_baselines_mspe_holds_on_average(country):
    assert survey_direct.baselines(country, 30)["MSPE / MSE"].between(0.75, 1.25).all()
