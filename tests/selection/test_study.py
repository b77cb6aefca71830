"""Small versions of the study, with bounds that allow for their size."""

import numpy as np
import pytest

from tests.studies import selection as study

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")


def test_wise_beats_aic_with_strong_slopes_and_loses_with_weak_ones():
    rng, columns = np.random.default_rng(0), ["wise", "aic"]
    strong = study.covariates(study.STRONG["Slopes 2, n = 50"], 80, rng, columns)
    assert strong["wise"][0] > 87 > 72 > strong["aic"][0]
    assert strong["wise"][1] < strong["none"][1]
    weak = study.covariates(study.WEAK["Slopes 0.5"], 80, rng, columns)
    assert weak["wise"][1] > weak["aic"][1]


def test_the_mean_and_the_area_effect_are_found():
    rng = np.random.default_rng(0)
    choices = [study.effect(*truth, 20, rng) for truth in study.TRUTHS.values()]
    assert np.diag(choices).min() >= 95


def test_intervals_cover_after_a_doubtful_choice():
    found = study.coverage(study.WEAK["Slopes 0.5"], 80, np.random.default_rng(0))
    assert 94 < found["areas"] < 98
    assert found["coefficients, least"] > 87
    assert found["WiSE slopes"] < 70


def test_intervals_cover_with_a_transform_unsampled_areas_groups_and_a_step():
    for coverage, mspe in study.combined("log", 40, np.random.default_rng(0)).values():
        assert coverage > 90
        assert 75 < mspe < 160
