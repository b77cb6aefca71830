"""Which rows a regression uses, and what it notices in their response."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from saemodels.base.model import RegressionModel
from saemodels.intake.missing_codes import warn_of_missing_codes
from saemodels.intake.rows import RowRules, read_formula
from tests.area.helpers import make_areas, model_of

AREAS = make_areas().set_axis(np.arange(40) * 10)
CHOSEN = AREAS.x1 > -0.5


@pytest.mark.parametrize(
    "subset",
    [CHOSEN, CHOSEN[::-1], CHOSEN.to_numpy(), CHOSEN.tolist(), AREAS.index[CHOSEN][::-1]],
    ids=["series", "shuffled", "array", "list", "labels"],
)
def test_a_subset_is_the_fit_on_those_rows(subset):
    outside = AREAS.x2.to_numpy()
    options = {"sampling_var": AREAS["var"].to_numpy(), "area": AREAS.area.tolist()}
    model = sae.FayHerriot.from_formula("y ~ center(x1) + outside", AREAS, subset, **options)
    expected = model_of(AREAS[CHOSEN], "y ~ center(x1) + x2")
    assert_allclose(model.area_exog[:, 2], outside[CHOSEN])
    assert_allclose(model.fit().predict()[expected.areas], expected.fit().predict())


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        (CHOSEN.astype(int), "repeats"),
        ([0, 11], "names 11"),
        (CHOSEN & False, "no row"),
        (CHOSEN.iloc[1:], "lacks rows 0"),
        (CHOSEN.astype("boolean").mask(AREAS.index == 30), "missing at 30"),
    ],
)
def test_an_unclear_subset_is_refused(subset, message):
    with pytest.raises(ValueError, match=message):
        sae.FayHerriot.from_formula("y ~ x1", AREAS, subset=subset, sampling_var="var")


class Own(RegressionModel):
    def __init__(self, formula, data, area, weights, extra=None):
        rules = RowRules({"area": area, "weights": weights}, (), "drop")
        self.rows, self.extra = self._read_rows(formula, data, None, 0, rules), extra


def test_a_subclass_gets_the_subset_and_the_rows_left_out():
    areas = AREAS.assign(x2=AREAS.x2.mask(AREAS.index == 0))
    size = areas["size"].to_numpy()
    with pytest.warns(sae.DataWarning, match="Dropped 1 row"):
        model = Own.from_formula(
            "y ~ x2", areas, CHOSEN, area=["region", "area"], weights=size, extra=size
        )
    left_out, options = areas.loc[[0, *areas.index[~CHOSEN]]], model.rows.left_out_options
    pd.testing.assert_frame_equal(model.rows.left_out, left_out)
    assert options["weights"].tolist() == left_out["size"].tolist()
    assert options["area"].tolist() == list(zip(left_out.region, left_out.area, strict=True))
    assert options["area"].name == ("region", "area")
    assert model.extra.tolist() == size[CHOSEN].tolist()


def test_a_subset_of_a_polars_frame():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame(AREAS.to_dict("list"))
    model = sae.FayHerriot.from_formula(
        "y ~ I(region == 'west')", frame, frame["x1"] > -0.5, sampling_var=frame["var"]
    )
    assert_allclose(model.fit().params, model_of(AREAS[CHOSEN], model.formula).fit().params)


def test_rows_know_a_response_that_is_a_function():
    def rows(response):
        return read_formula(f"{response} ~ x1", AREAS, {}, RowRules({}, (), "raise"))

    assert [rows(code).response_columns for code in ("y", "I(y)", "Q('y')")] == [()] * 3
    assert rows("np.log(y)").response_columns == ("y",)
    assert_allclose(rows("np.log(y)").response_function(np.array([np.e])), 1)
    assert rows("I(y / x2)").response_function is None


@pytest.mark.parametrize("code", [9999999, 999998, 99999, -999, -99, -9, -1, 999999.99])
def test_a_missing_value_code_draws_a_warning(code):
    income = np.random.default_rng(0).lognormal(9, 0.8, 2000).round()
    income[:4] = code
    survey = pd.DataFrame({"income": income, "area": np.arange(2000) % 20})
    with pytest.warns(sae.DataWarning, match=f"income is {code} in 4 rows"):
        model = sae.NestedErrorEBP("np.abs(income) ~ 1", survey, area="area")
    assert "missing-value code" in model.notes[0]


@pytest.mark.filterwarnings("ignore::saemodels.DataWarning")
def test_real_amounts_seldom_look_like_codes():
    rng, alarms = np.random.default_rng(0), []
    for size in [40, 400, 4000] * 100:
        level = 10 ** rng.uniform(0, 7)
        for values in (
            rng.lognormal(np.log(level), 0.9, size).round(),
            rng.poisson(rng.gamma(2, level, size)).astype(float),
            rng.normal(0, level, size).round(),
            rng.binomial(100, rng.uniform(0.5, 1), size).astype(float),
        ):
            alarms.append(warn_of_missing_codes(values, "y") is not None)
    assert np.mean(alarms) < 0.01
