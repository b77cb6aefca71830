"""A small version of the study of MSPE and coverage."""

import numpy as np
import pytest

from tests.studies.area_variants import STUDIES, measure


@pytest.mark.parametrize(
    ("name", "position"), [("spatial", 1), ("measurement-error", 1), ("robust", 3), ("bayes", 1)]
)
def test_the_default_mspe_is_near_the_true_one(name, position):
    setting = STUDIES[name][position]
    found, method = measure(setting, 80, bootstrapped=0), setting.mspes[0]
    assert found["mspe", method][0] == pytest.approx(1, abs=0.15)
    assert found["mspe", method][1] > 0.85
    assert np.average(found["coverage", method], weights=[4, 1]) == pytest.approx(0.95, abs=0.025)
    if name == "robust":
        assert found["mspe", "pseudo-linear"][0] < 0.85
