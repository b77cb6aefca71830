"""Estimates and quantiles after the choice of a unit-level model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saemodels as sae
from saemodels.selection import select
from tests.selection import helpers
from tests.selection.test_unit import make_units, model_of
from tests.studies import unit_selection as study

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")

ASKED = {"indicators": ["mean", "headcount"], "poverty_line": 8.5, "reps": 40, "rng": 0}


@pytest.fixture(scope="module")
def choice():
    survey, census = (frame.assign(region=frame.area % 3) for frame in make_units())
    return select(model_of(survey, population=census, transform="log"), "wise")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"indicators": ["gini", "headcount"], "draws": 4},
        {"by": "region", "total": True},
        {"where": "x1 > 0", "population_weights": "w"},
        {"steps": [lambda estimates: 0.9 * estimates], "by": "region"},
    ],
)
def test_the_mspe_is_the_full_models_plus_the_squared_distance(choice, options):
    options = ASKED | options
    found = choice.get_prediction(**options)
    full = choice.full.get_prediction(**options | {"steps": None})
    chosen = choice.best.predict(**options)
    pd.testing.assert_frame_equal(found.estimate, chosen)
    pd.testing.assert_frame_equal(found.mspe, full.mspe + (chosen - full.estimate) ** 2)
    table = found.summary_frame(alpha=0.3).xs("headcount", level="indicator")
    lower = table.estimate - stats.norm.ppf(0.85) * np.sqrt(table.mspe)
    np.testing.assert_allclose(table.lower, np.maximum(lower, 0))
    assert found.settings["mspe"] == "post-selection"
    assert not any("no allowance" in note for note in found.notes)


def test_bootstrap_intervals_keep_their_shape_and_outlast_saving(choice, tmp_path):
    options = ASKED | {"interval": "bootstrap"}
    found, full = (r.get_prediction(**options) for r in (choice, choice.full))
    ours, theirs = (e.summary_frame(0.1).xs("mean", level=1) for e in (found, full))
    pivots = [(t.upper - t.estimate) / np.sqrt(t.mspe) for t in (ours, theirs)]
    np.testing.assert_allclose(*pivots)
    assert found.intervals.xs("headcount", level=1).stack().between(0, 1).all()
    found.save(tmp_path / "estimates")
    for again in (sae.load(tmp_path / "estimates"), pickle.loads(pickle.dumps(found))):
        pd.testing.assert_frame_equal(again.conf_int(0.1), found.conf_int(0.1))


def test_quantiles_are_the_ends_of_intervals(choice):
    table = choice.quantiles(**ASKED)
    assert list(table) == ["estimate", "5%", "50%", "95%"]
    ends = choice.get_prediction(alpha=0.1, interval="bootstrap", **ASKED).intervals
    np.testing.assert_allclose(table[["5%", "95%"]], ends)
    assert (table.iloc[:, 1:].diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)


def test_quantiles_of_a_fay_herriot_model_are_normal_on_its_scale():
    choice = select(helpers.model_of(helpers.make_areas(unsampled=3), transform="log"))
    table = choice.quantiles(levels=[0.025, 0.5, 0.975])
    np.testing.assert_allclose(table[["2.5%", "97.5%"]], choice.get_prediction().intervals)
    np.testing.assert_allclose(table["50%"], np.sqrt(table["2.5%"] * table["97.5%"]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("transform", [None, "log"])
def test_ranks_and_probabilities_allow_for_the_choice(transform):
    survey, census = make_units()
    choice = select(model_of(survey, population=census, transform=transform))
    found = choice.get_prediction(reps=40, rng=0)
    assert len(found.ranks()) == 20 and found.joint_errors.shape == (40, 20)
    np.testing.assert_allclose(found.prob_above(found.intervals.upper.unstack()), 0.025, atol=1e-4)


def test_a_logit_model_has_them_too():
    survey, census = (frame.assign(y=1.0 * (frame.y > 10)) for frame in make_units())
    choice = select(model_of(survey, "x1 + x2", sae.LogitEBP, population=census))
    found, full = (r.get_prediction(reps=5, rng=0) for r in (choice, choice.full))
    assert choice.selected == ["x1"] and (found.mspe > full.mspe).all(axis=None)


def test_bad_requests(choice):
    for call, options, kind, message in [
        (choice.get_prediction, {"mspe": None}, ValueError, "best.predict"),
        (choice.get_prediction, {"indicator": "mean"}, TypeError, "Unknown keyword"),
        (choice.get_prediction, {"backtransform": "naive"}, TypeError, "backtransform"),
        (choice.quantiles, {"levels": [5, 95]}, ValueError, "between 0 and 1"),
        (choice.quantiles, {"alpha": 0.1}, ValueError, "no alpha"),
    ]:
        with pytest.raises(kind, match=message):
            call(**options)
    with pytest.raises(TypeError, match="Unknown keyword.*Fay-Herriot"):
        select(helpers.model_of(helpers.make_areas())).get_prediction(indicators="mean")


def test_the_study_of_coverage():
    found = study.coverage(
        study.STRONG["50 areas, by both"], 5, study.stream(0), True, bootstrap=40
    )
    covered, _, _, mspe, _ = np.mean(list(found.values()), axis=0)
    assert 91 < covered < 99
    assert 80 < mspe < 140
