"""Subpopulations, totals, labels of several columns, and censuses that exclude the sample."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from tests.unit.data import FORMULA, LINE, fit, frame, tables

POVERTY = {"indicators": ["mean", "headcount"], "poverty_line": LINE}


def test_where_is_the_prediction_of_those_units():
    survey, census = tables()
    res = fit(weights="w")
    found = res.get_prediction(where="kind == 'a' and x > -1", reps=10, rng=1, **POVERTY)
    assert_allclose(found.estimate, res.predict(census.query("kind == 'a' and x > -1"), **POVERTY))
    direct = survey.query("kind == 'a' and x > -1").groupby("area")[["y", "w"]]
    direct = direct.apply(lambda rows: np.average(rows.y, weights=rows.w))
    assert_allclose(found.summary_frame().direct.xs("mean", level=1).dropna(), direct)
    mask = (census.kind == "a") & (census.x > -1)
    assert_frame_equal(res.predict(where=mask, **POVERTY), found.estimate)


def test_where_with_a_linked_sample_and_groups():
    survey, census = tables()
    options = {"where": "members > 2", "by": "region", **POVERTY}
    rest = fit(census=census.drop(survey.index), excludes_sample=True).predict(**options)
    assert_frame_equal(fit(unit_id="id").predict(**options), rest)
    weighted = fit(census=census.assign(large=1 * (census.members > 2)), unit_id="id")
    assert_allclose(weighted.predict(by="region", population_weights="large", **POVERTY), rest)


def test_areas_with_nobody_in_the_subpopulation_are_named():
    found = fit().get_prediction(where="area > 2", indicators="gini", mspe=None, rng=1)
    assert found.estimate.index[0] == 3
    assert any("2 areas, which get no estimate: 1, 2" in note for note in found.notes)
    assert len(fit().predict(where="area > 2", indicators="gini", by="all", rng=1)) == 1
    with pytest.raises(ValueError, match="No unit of the census meets"):
        fit().predict(where="area > 99")


@pytest.mark.parametrize("option", [{"where": "young"}, {"population_weights": "young"}])
def test_a_relative_line_stays_the_whole_population_s(option):
    survey, census = (table.assign(young=1 * (table.x < 0)) for table in tables())
    found = fit(survey, census).get_prediction(
        indicators="headcount", poverty_line=sae.ShareOfMedian(0.6), mspe=None, **option
    )
    assert found.settings["poverty_line"] == pytest.approx(0.6 * survey.y.median())


@pytest.mark.parametrize("by", [None, "region", "all"])
def test_totals_are_rates_times_people(by):
    census, res = tables()[1].assign(all="all"), fit()
    options = {"population_weights": "members", "by": by, **POVERTY}
    rates, totals = frame(res, **options), frame(res, total=True, **options)
    people = census.groupby(by or "area").members.sum().repeat(2).to_numpy()
    for name in ("estimate", "lower", "upper", "direct"):
        assert_allclose(totals[name], rates[name] * people)
    assert_allclose(totals.mspe, rates.mspe * people**2)
    assert_allclose(totals.cv, rates.cv)


def test_what_has_no_total():
    with pytest.raises(ValueError, match="'gini' is no mean over units"):
        fit().predict(indicators="gini", total=True)


def test_totals_and_the_national_figure_of_an_area_level_model():
    milk = sae.datasets.load_milk()
    res = sae.FayHerriot("spending ~ C(region)", milk, sampling_var="variance", area="area").fit()
    assert_allclose(res.predict(total=True, size="n"), res.predict() * milk.n.to_numpy())
    national = res.predict(by="all", size="n")
    assert_allclose(national["all"], np.average(res.predict(), weights=milk.n))
    assert_allclose(res.predict(by="all", size="n", total=True), national * milk.n.sum())
    with pytest.raises(ValueError, match="Pass size="):
        res.predict(total=True)


def test_the_national_gini_is_of_all_units():
    census = tables()[1].assign(country="all")
    options = {"indicators": "gini", "rng": 1}
    expected = fit(census=census).predict(by="country", **options)
    assert_allclose(fit().predict(by="all", **options), expected)


@pytest.mark.parametrize("options", [{}, {"unit_id": "id"}, {"transform": None}])
def test_areas_named_by_two_columns(options):
    split = [t.assign(north=t.area // 4, district=t.area % 4) for t in tables()]
    plain, res = fit(**options), fit(*split, area=["north", "district"], **options)
    found = frame(res)
    assert found.index.names == ["north", "district", "indicator"]
    assert_allclose(found.astype(float), frame(plain).astype(float))
    for name in ("random_effects", "shrinkage", "eblup", "effects_standardized"):
        assert getattr(res, name).index.names == ["north", "district"]
    steps = [sae.Benchmark(by="north")]
    assert res.predict(steps=steps, by=["north", "region"]).index.names == ["north", "region"]
    assert len(res.model.compare_covariates()) and res.diagnostics().summary()


def test_groups_of_two_columns():
    census = tables()[1].assign(both=lambda t: t.region + t.kind)
    found = fit().get_prediction(by=["region", "kind"], mspe=None)
    assert found.estimate.index.names == ["region", "kind"]
    assert_allclose(found.estimate, fit(census=census).predict(by="both"))
    assert found.summary_frame().direct.notna().all()


def enumerated():
    """A survey that holds all of the first area, and the census."""
    survey, census = tables()
    whole = census[census.area == 1].assign(y=lambda t: np.exp(3 + t.x), w=1.0)
    return pd.concat([whole, survey[survey.area > 1]]), census


def test_an_area_that_was_sampled_in_full_stays_and_is_known():
    survey, census = enumerated()
    with pytest.warns(sae.DataWarning, match="no other unit in 1 area: 1"):
        rest = fit(survey, census.drop(survey.index), excludes_sample=True)
    linked = fit(survey, census, unit_id="id")
    for options in ({}, {"by": "region"}, {"steps": [sae.Benchmark(by="region")]}):
        assert_frame_equal(rest.predict(**options, **POVERTY), linked.predict(**options, **POVERTY))
    first = frame(rest, steps=[sae.Winsorize(0.3, 0.7), sae.Benchmark()], **POVERTY).loc[1]
    assert_allclose(
        first.loc["mean", ["estimate", "lower", "upper"]].astype(float),
        survey.y[survey.area == 1].mean(),
    )
    assert_allclose(first.mspe, 0, atol=1e-20)
    again = rest.predict(census.drop(survey.index).query("area != 2"))
    assert 1 in again.index and 2 not in again.index


@pytest.mark.parametrize("gap", ["y", "w", "subset"])
def test_rows_outside_the_fit_stay_in_the_population(gap):
    survey, census = tables()
    out = (survey.id % 5 == 0) | (survey.area == 2)
    options = {"weights": "w", "transform": "log", "area": "area"}
    if gap == "subset":
        options["subset"] = ~out
    else:
        survey.loc[out, gap], options["missing"] = np.nan, "drop"
    with warnings.catch_warnings(action="ignore", category=sae.DataWarning):
        rest, linked = (
            sae.NestedErrorEBP.from_formula(FORMULA, survey, **options, **own).fit()
            for own in (
                {"population": census.drop(survey.index), "excludes_sample": True},
                {"population": census, "unit_id": "id"},
            )
        )
    assert_frame_equal(rest.predict(total=True, **POVERTY), linked.predict(total=True, **POVERTY))


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_row_that_lacks_a_covariate_counts_with_its_value(transform, tmp_path):
    survey, census = tables()
    rest, out = census.drop(survey.index), survey.id % 5 == 0
    options = {"excludes_sample": True, "transform": transform}
    with pytest.warns(sae.DataWarning, match="Dropped"):
        res = fit(survey.assign(x=survey.x.mask(out)), rest, missing="drop", **options)
    without = fit(survey[~out], rest, **options).predict(total=True)["mean"]
    expected = without.add(survey[out].groupby("area").y.sum(), fill_value=0)
    assert_allclose(res.predict(total=True)["mean"], expected)
    assert np.isfinite(frame(res).mspe).all()
    res.save(tmp_path / "fit")
    assert_allclose(sae.load(tmp_path / "fit").predict(rest, total=True)["mean"], expected)
    blank = survey.assign(x=survey.x.mask(out), y=survey.y.mask(out))
    with pytest.raises(ValueError, match="belong to the population"), pytest.warns(sae.DataWarning):
        fit(blank, rest, missing="drop", **options)


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("total", [False, True])
def test_a_benchmarked_region_has_the_error_of_the_user_s_estimator(told, total):
    rng, areas, size = np.random.default_rng(0), 40, 150
    area = np.arange(areas).repeat(size)
    census = pd.DataFrame({"area": area, "region": area % 2, "id": np.arange(len(area))})
    y = 10 + rng.normal(0, 0.4, areas)[area] + rng.normal(0, 0.6, len(area))
    survey = census.assign(y=y)[census.id % size < rng.choice([3, 10, 50], areas)[area]]
    survey = survey.assign(w=rng.choice([2.0, 10.0], len(survey)))
    res = fit(survey, census, "y ~ 1", transform=None, unit_id="id", weights="w" if told else None)
    targets = sae.survey.direct(survey, "y", area="region", weights="w", total=total).estimate
    step = sae.Benchmark(targets, by="region", total=total)
    found = res.mspe(steps=[step], by="region", reps=2000, rng=1)["mean"]
    for region, rows in survey.groupby("region"):
        units = census[census.region == region]
        shares = rows.w / (len(units) if total else rows.w.sum())
        error = shares.reindex(units.index, fill_value=0) - 1 / len(units)
        exact = res.sigma2_u * (error.groupby(units.area).sum() ** 2).sum()
        exact += res.sigma2_e * error @ error + (res.params.iloc[0] * error.sum()) ** 2
        assert found[region] == pytest.approx(exact, rel=0.15)


def test_a_step_leaves_the_direct_estimates_of_groups_alone():
    res, shown = fit(weights="w"), ["direct", "direct_se"]
    stepped = frame(res, by="region", steps=[sae.Benchmark(by="region")], **POVERTY)
    assert_frame_equal(stepped[shown], frame(res, by="region", **POVERTY)[shown])


def test_targets_that_the_survey_does_not_give_are_noted():
    found = fit().get_prediction(steps=[sae.Benchmark(23.456)], reps=10, rng=1)
    assert any("No weighting of this survey" in note for note in found.notes)


@pytest.mark.parametrize("predicted", [True, False])
def test_saving_after_the_census_has_moved(predicted, tmp_path):
    pytest.importorskip("pyarrow")
    tables()[1].to_parquet(tmp_path / "census")
    res = fit(census=tmp_path / "census")
    expected = res.predict() if predicted else fit().predict()
    (tmp_path / "census").rename(tmp_path / "moved")
    if predicted:
        res.save(tmp_path / "fit")
    else:
        with pytest.warns(sae.SAEWarning, match="without its estimates"):
            res.save(tmp_path / "fit")
    found = sae.load(tmp_path / "fit").predict(None if predicted else tmp_path / "moved")
    assert_allclose(found, expected)


def test_a_saved_survey_keeps_its_groups_and_not_its_names(tmp_path):
    survey, census = (table.assign(name="n" + table.id.astype(str)) for table in tables())
    rest = census.drop(survey.index)
    res = fit(survey, rest, excludes_sample=True)
    res.save(tmp_path / "fit")
    loaded = sae.load(tmp_path / "fit")
    assert_allclose(loaded.predict(rest, by="region"), res.predict(by="region"))
    with pytest.raises(ValueError, match="'name', which saving left out"):
        loaded.predict(rest, by="name")


def test_too_many_draws_are_refused():
    with pytest.raises(ValueError, match="limits.draws"):
        fit().predict(indicators="gini", draws=10**8)
