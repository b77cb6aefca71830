"""Bad input gets an error that names its cause, and awkward input the clean result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from tests.unit.data import fit, frame, tables


def spoiled(table, name, value):
    return table.assign(
        **{name: table[name].astype(object).mask(table.index == table.index[3], value)}
    )


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("x", np.nan, "'x' of the census is missing at 3"),
        ("x", np.inf, "infinite at 3"),
        ("x", "1,5", "holds text"),
        ("kind", "z", "never saw: 'z'"),
        ("area", None, "'area' of the census is missing at 3"),
        ("area", "01", "leading zeros"),
        ("members", -1, "missing or negative at 3"),
        ("line", np.nan, "'line' of the census is missing at 3"),
        ("line", 0, "must be above 0"),
        ("region", " ", "'region' of the census is missing at 3"),
        ("id", 0, "repeats the sampled 'id' 0"),
    ],
)
def test_a_bad_census_value(name, value, message):
    with pytest.raises(ValueError, match=message):
        res = fit(census=spoiled(tables()[1], name, value), unit_id="id")
        res.predict(poverty_line="line", population_weights="members", by="region")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": lambda t: t.y - 20}, {}, r"Log\(shift"),
        ({"y": lambda t: t.y - 20}, {"transform": "box-cox"}, r"BoxCox\(shift"),
        ({"y": lambda t: t.x + t.area}, {"transform": None}, "no variance"),
        ({"y": 5.0}, {}, "no variance"),
        ({"y": 5.0}, {"transform": "log-shift"}, "no variance"),
        ({"w": 0}, {"weights": "w"}, "0 or negative"),
        ({"area": lambda t: t.id}, {}, "one unit"),
        ({"area": lambda t: t.area + 100}, {}, "No area of the census"),
        ({"id": lambda t: t.id + 10**6}, {"unit_id": "id"}, "excludes_sample=True"),
        ({"id": lambda t: t.id.to_numpy()[::-1]}, {"unit_id": "id"}, "different areas"),
        ({}, {"formula": "y ~ C(area)"}, "explain all differences"),
        ({}, {"formula": "y ~ x + I(2 * x)"}, "collinear"),
        ({}, {"unit_id": "id", "excludes_sample": True}, "Pass one"),
        ({}, {"size": "members"}, "goes with population_means"),
        ({}, {"transform": sae.Transform(np.negative, np.negative)}, "increasing"),
    ],
)
def test_a_bad_survey_or_option(change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(tables()[0].assign(**change), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mspe": "prasad-rao"}, 'without a transform. Use "bootstrap"'),
        ({"indicators": sae.IncomeBands([20, "line"])}, "must increase"),
        ({"poverty_line": "lines"}, "Did you mean 'line'"),
        ({"steps": [sae.Benchmark(by="kind")]}, "varies within the areas"),
        ({"draws": 1}, "draws=1"),
        ({"reps": 10**8}, "limits.reps"),
        ({"reps": 10**6, "indicators": [f"quantile_{p}" for p in range(1, 9)]}, "megabytes"),
    ],
)
def test_a_bad_request(options, message):
    with pytest.raises(ValueError, match=message):
        frame(fit(), **options)


def test_exports_give_the_clean_result_and_are_left_alone():
    survey, census = (pd.concat([t, t[:0].reindex([-1, -2])]).convert_dtypes() for t in tables())
    census["kind"] = pd.Categorical(census.kind.str.upper() + " ", ["C ", "unused", "A ", "B "])
    before = census.copy()
    found = frame(fit(survey, census), population_weights=census.members * 1.0)
    assert_allclose(found.mspe, frame(fit(), population_weights="members").mspe)
    assert_frame_equal(census, before)


def test_the_survey_may_have_areas_and_units_that_the_census_lacks():
    survey, census = tables()
    with pytest.warns(sae.DataWarning, match="1 area not in the census: 2"):
        res = fit(survey, census[census.area != 2])
    assert_frame_equal(res.predict(), fit().predict().drop(2))
    assert res.random_effects[2] == fit().random_effects[2]
    with pytest.warns(sae.DataWarning, match="lacks 1 sampled unit"):
        fit(survey, census[1:], unit_id="id")


def test_missing_survey_rows_are_dropped_on_request():
    survey = spoiled(tables()[0], "y", np.nan)
    with pytest.raises(ValueError, match='missing="drop"'):
        fit(survey)
    with pytest.warns(sae.DataWarning, match="Dropped 1 row"):
        res = fit(survey, missing="drop", weights=survey.w)
    assert_allclose(res.params, fit(survey.dropna(), weights="w").params)
    assert res.resid.index.equals(survey.dropna().index)


def test_a_survey_without_the_line_has_no_direct_estimates():
    estimates = fit(tables()[0].drop(columns="line")).get_prediction(poverty_line="line", mspe=None)
    assert estimates.summary_frame().direct.isna().all()
    assert "lacks 'line'" in estimates.notes[0]


def test_population_means():
    survey, census = tables()
    means = pd.get_dummies(census.kind).add_prefix("kind[T.").add_suffix("]").assign(x=census.x)
    means = means.groupby(census.area).mean().assign(n=census.groupby("area").size())

    def from_means(formula, means=means, **options):
        return sae.NestedErrorEBP(
            formula, survey, area="area", population_means=means, **options
        ).fit()

    res, linked = (
        from_means("y ~ center(x) + kind", size=means.n),
        fit(transform=None, unit_id="id"),
    )
    assert_frame_equal(
        res.get_prediction().summary_frame(), linked.get_prediction().summary_frame()
    )
    assert_frame_equal(res.predict(means[::-1][:5]), linked.predict()[10:])
    regions = census.groupby("area").region.first()
    assert_allclose(res.mspe(by=regions), linked.mspe(by="region"))
    for call, message in (
        (lambda: from_means("y ~ I(x ** 2)"), r"column named 'I\(x \*\* 2\)'"),
        (lambda: from_means("y ~ x", size=3), "below the sample's size"),
        (lambda: from_means("y ~ x", pd.concat([means, means])), "repeats"),
        (lambda: from_means("y ~ x", means.reset_index(drop=True)), "no column 'area'"),
        (lambda: res.predict(indicators="gini"), "census rows"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_compare_covariates():
    survey, census = tables()
    table = fit().model.compare_covariates()
    assert list(table.index) == ["kind[a]", "kind[b]", "kind[c]", "x"]
    sampled = census[census.area <= 12]
    assert table.population["kind[a]"] == pytest.approx((sampled.kind == "a").mean())
    assert not table.flag.any()
    recoded = census.assign(kind=census.kind.replace("a", "b"))
    assert fit(survey, recoded).model.compare_covariates().flag["kind[a]"]
    with pytest.warns(sae.DataWarning, match="means of 'x' differ"):
        fit(survey, census.assign(x=census.x + 3))
