"""Messy and faulty input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from saemodels.area.blocks import MultivariateFayHerriot
from tests.blocks.data import (
    make_panel,
    make_responses,
    make_subareas,
    multivariate,
    ring,
    subarea,
    temporal,
)

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")
PANEL, WIDE, NESTED = make_panel(12, 5), make_responses(30), make_subareas()
WAVES = pd.CategoricalDtype(["first", "second", "third", "fourth", "fifth"], ordered=True)


@pytest.mark.parametrize(
    "date",
    [
        lambda t: str(2015 + t),
        lambda t: f"{2015 + t}/{16 + t}",
        lambda t: pd.Timestamp(2015 + t, 12, 31),
        lambda t: str(pd.Period("2019Q3") + t),
        lambda t: str(pd.Period("2019-11") + t),
        lambda t: (pd.Timestamp(2019, 12, 20) + pd.Timedelta(weeks=t)).date(),
        lambda t: WAVES.categories[t],
    ],
)
def test_any_kind_of_date_gives_the_same_fit(date, tmp_path):
    data = PANEL.assign(year=PANEL["trend"].map(date)).query("trend != 2")
    data = data.astype({"year": WAVES}) if date(0) == "first" else data
    temporal(data).fit().save(tmp_path / "fit.sae")
    results, expected = sae.load(tmp_path / "fit.sae"), temporal(PANEL.query("trend != 2")).fit()
    assert results.predict().index[1] == (0, date(1))
    assert_allclose(results.change(date(0), date(4))["se"], expected.change(2015, 2019)["se"])


def test_compound_areas_and_correlations_in_columns():
    data = PANEL.assign(district=PANEL["area"] // 3, next=0.45)
    model = temporal(data, area=["region", "district"], sampling_corr={1: "next", 2: 0.2})
    estimates = model.fit().get_prediction()
    assert estimates.area_levels == 3
    assert_allclose(estimates.mspe, temporal(PANEL).fit().mspe())
    assert model.fit().change(2015, 2016).index.names == ["region", "district"]
    indexed = temporal(PANEL.set_index(["area", "year"])).fit()
    assert_allclose(indexed.predict(PANEL), estimates.estimate)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: temporal(pd.concat([PANEL, PANEL[7:8]])), r"repeated: \(1, 2017\)"),
        (lambda: temporal(PANEL.query("trend < 2")).fit(), "too few dates: 2 .*random-walk"),
        (lambda: temporal(PANEL.query("trend == area % 5")).fit(), "too few dates: no area"),
        (lambda: temporal(PANEL, sampling_corr=[0.9, 0.1]), "not positive definite in 0, "),
        (lambda: temporal(PANEL, sampling_corr=[45]), "lag 1 is 45"),
        (lambda: temporal(PANEL, sampling_corr=0.4), "must list the correlations"),
        (lambda: temporal(PANEL.assign(r=np.nan), sampling_corr=["r"]), "missing in 0, "),
        (lambda: temporal(PANEL.eval("var = var * (x > 1)")), "zero, negative.*smooth_variances"),
        (
            lambda: temporal(PANEL.assign(year="w" + PANEL["trend"].astype(str))),
            "order and spacing",
        ),
        (lambda: temporal(PANEL.eval("year = 100 * year + 1 + trend")), "join a year"),
        (lambda: temporal(PANEL, area=["area", "year"]), "both name 'year'"),
        (lambda: temporal(PANEL, process="dynamic", neighbors=ring(12)), "lasting effect"),
        (lambda: temporal(PANEL, "y ~ C(area)").fit(), "take up all that 'sigma2_u'"),
        (
            lambda: temporal(PANEL.assign(y=PANEL["y"].where(PANEL["trend"] < 4)), "y ~ C(year)"),
            "at 2019.*a trend",
        ),
        (lambda: temporal(PANEL).fit(rho_time=1), "from -0.999 to 0.999"),
        (lambda: temporal(PANEL).fit().change(2015, 2030), "no entry for 2030"),
        (lambda: temporal(PANEL).fit().change(2015, 2015), "two different dates"),
        (lambda: temporal(PANEL).fit().predict(PANEL.eval("x = x + 1")), "other covariates"),
        (
            lambda: temporal(PANEL, process="dynamic").fit().predict(PANEL[:1].assign(year=2000)),
            "where the process starts",
        ),
        (lambda: multivariate(WIDE.eval("cov = 9 * cov")), "not positive definite in"),
        (lambda: multivariate(WIDE.assign(cov=np.nan)), "which have both responses"),
        (lambda: multivariate(WIDE, sampling_cov={("y1", "y3"): "cov"}), "pair of different"),
        (lambda: multivariate(WIDE, sampling_corr={("y2", "y1"): 0.2}), "given twice"),
        (lambda: multivariate(WIDE, sampling_var="var1"), "an entry for each"),
        (lambda: multivariate(WIDE, ["y1 ~ x1", "y1 ~ x2"]), "several formulas"),
        (lambda: multivariate(WIDE).fit(sigma2_y1=1), "whole or not at all"),
        (
            lambda: multivariate(WIDE.assign(y1=WIDE["y1"][:15], y2=WIDE["y2"][15:])).fit(),
            "cannot determine 'cov_y1_y2'",
        ),
        (lambda: subarea(NESTED, within="area").fit(), "No larger area has two"),
        (lambda: subarea(NESTED, "y ~ C(region)").fit(), "take up all that 'sigma2_within'"),
        (
            lambda: subarea(NESTED.assign(region=NESTED["region"][1:])),
            "within.*missing|missing.*within",
        ),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_advice_for_two_dates_works():
    data = PANEL.query("trend < 2")
    assert temporal(data, process="random-walk").fit().converged
    held = temporal(data).fit(rho_time=0.5)
    assert held.rho_time == 0.5 and "rho_time (held)" in held.summary().as_text()


def test_what_would_be_silent_is_told():
    with pytest.warns(sae.DataWarning, match="no effect.*2 apart"):
        temporal(PANEL.query("trend % 2 == 0"), sampling_corr=[0.4])
    results = temporal(PANEL.drop(index=4)).fit()
    with pytest.warns(sae.SAEWarning, match="Left out: 1 area"):
        assert list(results.change(2015, 2019).index) == list(range(1, 12))
    with pytest.warns(sae.SAEWarning, match="same areas at every date"):
        results.predict(by="region", size=1)
    steady = temporal(
        PANEL.eval("y = 0 * y + x + area + (trend + area) % 2"), process="random-walk"
    ).fit()
    assert "can be too short" in " ".join(steady.change(2015, 2016).attrs["notes"])
    shocked = PANEL.eval("y = y + 5 * (trend == 2)")
    assert "Add C(year)" in " ".join(temporal(shocked).fit().notes)
    assert "Add C(year)" not in " ".join(temporal(shocked, "y ~ x + C(year)").fit().notes)


def test_a_row_that_one_formula_drops_leaves_all():
    expected = multivariate(WIDE.drop(index=4)).fit().mspe()
    with pytest.warns(sae.DataWarning, match="Dropped 1 row"):
        model = multivariate(WIDE.assign(x2=WIDE["x2"].drop(index=4)), missing="drop")
    assert list(model.dropped) == [4]
    pd.testing.assert_frame_equal(model.fit().mspe(), expected)
    part = MultivariateFayHerriot.from_formula(
        model.formulas, WIDE, WIDE["area"] != 4, area="area",
        sampling_var=["var1", WIDE["var2"].to_numpy()], sampling_cov={("y2", "y1"): WIDE["cov"]},
    )  # fmt: skip
    pd.testing.assert_frame_equal(part.fit().mspe(), expected)


def test_a_new_subarea_gets_the_effect_of_its_larger_area():
    blank = NESTED["y"].isna()
    found = subarea(NESTED[~blank]).fit().get_prediction(NESTED[blank])
    expected = subarea(NESTED).fit().get_prediction().summary_frame()[blank.to_numpy()]
    pd.testing.assert_frame_equal(found.summary_frame(), expected, rtol=1e-6)
