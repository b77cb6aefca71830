import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from saemodels import datasets
from tests import reference


@pytest.fixture(scope="module")
def country():
    return datasets.make_country(rng=1)


@pytest.mark.parametrize(
    ("load", "file", "ours", "theirs"),
    [
        (datasets.load_milk, "milk.csv", [0, 1, 2, 3, 4], [0, 5, 1, 2, 3]),
        (datasets.load_crops, "cornsoybean.csv", [0, 1, 2, 3, 4], [0, 1, 2, 3, 4]),
        (datasets.load_crop_means, "cornsoybean_means.csv", [0, 2, 3, 4], [0, 3, 4, 5]),
    ],
)
def test_published_tables_equal_another_copy(load, file, ours, theirs):
    np.testing.assert_allclose(load().iloc[:, ours], reference.data(file).iloc[:, theirs])


def test_published_tables_carry_their_credit():
    milk, crops, means = datasets.load_milk(), datasets.load_crops(), datasets.load_crop_means()
    assert list(milk) == ["area", "region", "n", "spending", "se", "variance"]
    assert (len(milk), len(crops), len(means)) == (43, 37, 12)
    assert "Arora and Lahiri" in milk.attrs["source"]
    assert "Battese" in crops.attrs["source"] == means.attrs["source"]


def test_every_table_says_that_it_is_synthetic(country):
    for year in (country, country.after(2)):
        for name in ("population", "census", "survey", "areas", "truth", "regions"):
            assert "Synthetic" in getattr(year, name).attrs["source"]
    assert "Synthetic" in repr(country)


def test_a_seed_gives_one_country_in_any_order_of_reading(country):
    again = datasets.make_country(rng=1)
    pd.testing.assert_frame_equal(again.after(1).after(2).survey, country.after(3).survey)
    pd.testing.assert_frame_equal(again.survey, country.survey)
    assert not datasets.make_country(rng=2).truth.equals(country.truth)


@pytest.mark.parametrize(("households", "areas"), [(80, 4), (2000, 100), (2000, 10), (30000, 345)])
def test_sizes(households, areas):
    country = datasets.make_country(households=households, areas=areas, rng=0)
    assert len(country.census) == households
    assert "income" not in country.census
    for year in (country, country.after(50)):
        assert len(year.areas) == areas
        assert year.survey["area"].nunique() == areas - max(1, areas // 10)
        assert set(year.survey["region"]) == set(year.regions.index)
        assert year.survey.groupby("stratum")["cluster"].nunique().min() >= 2
    assert country.population.groupby("cluster")[["area", "zone"]].nunique().max().max() == 1


def test_truth_is_that_of_the_population(country):
    people = country.population.loc[lambda d: d.index.repeat(d["members"])]
    poor = people["income"] < people["poverty_line"]
    np.testing.assert_allclose(country.truth["headcount"], poor.groupby(people["area"]).mean())
    counts = pd.crosstab(people["region"], people["status"])
    np.testing.assert_array_equal(country.regions[list(counts)], counts)
    np.testing.assert_allclose(
        country.true_values(over="households")["mean"],
        country.population.groupby("area")["income"].mean(),
    )


def test_incomes_follow_the_stated_model(country):
    formula = "np.log(income) ~ age + schooling + assets + members + zone + employment + dwelling"
    resid = smf.ols(formula, country.population).fit().resid.groupby(country.population["area"])
    assert resid.var().mean() ** 0.5 == pytest.approx(0.55, rel=0.02)
    assert resid.mean().std() == pytest.approx(0.15, rel=0.25)


def test_area_covariates_predict_poverty(country):
    table = country.areas.assign(rate=country.truth["headcount"])
    assert smf.ols("rate ~ schooling + benefit_rate", table).fit().rsquared > 0.6


def test_weights_are_unbiased_for_the_sampled_areas():
    country = datasets.make_country(households=5000, areas=10, rng=3)
    totals = [country.draw_survey(rng=i)["person_weight"].sum() for i in range(200)]
    covered = country.areas.loc[country.survey["area"].unique(), "population"].sum()
    assert abs(np.mean(totals) - covered) < 3.5 * np.std(totals) / 200**0.5


def test_later_people_have_moved_and_the_satellite_sees_it(country):
    later = country.after(6)
    pd.testing.assert_frame_equal(later.census, country.census)
    stale = np.log(country.areas["population"] / later.areas["population"]).std()
    assert np.log(later.areas["satellite"] / later.areas["population"]).std() < stale / 2
    assert later.truth["headcount"].mean() < country.truth["headcount"].mean()


def test_impossible_requests(country):
    with pytest.raises(ValueError, match="too few for 80 areas"):
        datasets.make_country(households=100)
    with pytest.raises(ValueError, match="past the last"):
        country.after(2030)
