"""Requests that run, and whose numbers would mislead without a word."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import saemodels as sae

COUNTRY = sae.datasets.make_country(households=4_000, areas=16, sample=1_200, rng=1)


def fit(formula="income ~ schooling", survey=COUNTRY.survey, census=COUNTRY.census, **options):
    return sae.NestedErrorEBP(formula, survey, area="area", population=census, **options).fit()


def test_a_skewed_covariate_in_smaller_units():
    survey, census = (
        frame.assign(rent=np.exp(frame.assets)) for frame in (COUNTRY.survey, COUNTRY.census)
    )
    assert survey.rent.std() > survey.rent.mean()
    with pytest.warns(sae.DataWarning, match="'rent' differ"):
        fit("income ~ rent", survey, census.assign(rent=census.rent / 12))


@pytest.mark.parametrize(
    ("formula", "line"), [("np.log(income) ~ schooling", 300), ("income ~ schooling", 0.6)]
)
def test_a_poverty_line_in_other_units(formula, line):
    with pytest.warns(sae.SAEWarning, match="far outside") as caught:
        fit(formula).predict(poverty_line=line)
    assert len(caught) == 1


def test_a_part_of_each_area_is_not_what_the_survey_describes():
    rural = COUNTRY.census[COUNTRY.census.zone == "rural"]
    with pytest.warns(sae.SAEWarning, match="far fewer units.*Benchmark"):
        fit().predict(rural, steps=[sae.Benchmark()])
    with pytest.warns(sae.SAEWarning, match="sample that is added"):
        fit(excludes_sample=True).predict(rural[rural.members < 3])


def test_kept_estimates_are_not_passed_off_as_another_indicator(tmp_path):
    fit(transform="log").save(tmp_path / "fit")
    with pytest.raises(ValueError, match="never saved"):
        sae.load(tmp_path / "fit").predict(indicators={"mean": "median"})


def test_a_table_of_means_with_totals_and_a_copy_of_its_model():
    means = sae.datasets.load_crop_means()
    options = {"area": "county", "size": "population", "data": sae.datasets.load_crops()}
    model = sae.NestedErrorEBP("corn ~ corn_pixels", population_means=means, **options)
    assert_frame_equal(model._replace().fit().predict(), model.fit().predict())
    with_total = means.iloc[[*range(12), 0]].assign(county=[*means.county, "Total"])
    with pytest.warns(sae.DataWarning, match="'Total'"):
        sae.NestedErrorEBP("corn ~ corn_pixels", population_means=with_total, **options)


def test_parquet_files_of_different_types(tmp_path):
    pytest.importorskip("pyarrow")
    census = COUNTRY.census[["area", "schooling"]].astype({"schooling": float})
    census.loc[2000:, "schooling"] += 0.25
    census[:2000].round().astype({"schooling": "int8"}).to_parquet(tmp_path / "0.parquet")
    census[2000:].to_parquet(tmp_path / "1.parquet")
    census.loc[:1999, "schooling"] = census.schooling[:2000].round()
    assert_frame_equal(fit(census=tmp_path).predict(), fit(census=census).predict())
    census[:2000].astype({"schooling": bool}).to_parquet(tmp_path / "0.parquet")
    with pytest.raises(ValueError, match="'schooling' has the types"):
        fit(census=tmp_path)


def test_partitions_keep_their_codes_and_numbers(tmp_path):
    pytest.importorskip("pyarrow")
    survey, census = (
        frame.assign(area=frame.area.map("{:02}".format), half=(frame.schooling > 8) + 0.5)
        for frame in (COUNTRY.survey, COUNTRY.census)
    )
    census.to_parquet(tmp_path, partition_cols=["area", "half"])
    assert_frame_equal(*(fit("income ~ half", survey, c).predict() for c in (tmp_path, census)))
