"""Small versions of the studies."""

from dataclasses import replace

import pytest

from tests.studies import unit_mspe, unit_schools

SMALLER = unit_mspe.Setting(sampled=40, unsampled=20, reps=60)
COMBINED = {"transform": "log", "weights": "weight"}


@pytest.mark.parametrize(
    "setting",
    [SMALLER, replace(SMALLER, model=COMBINED, apart=True)],
)
def test_mspe_and_coverage(setting):
    # 90 runs leave a standard error of up to 5% in a ratio, and of 0.7 points in coverage.
    table = unit_mspe.simulate(replace(setting, runs=90))
    assert table.ratio.between(0.75, 1.3).all()
    assert table.normal.between(0.92, 0.98).all()
    assert table.bootstrap.between(0.92, 0.98).all()


def test_the_eblup_halves_the_direct_error_for_schools():
    error = unit_schools.simulate(8).rmse
    assert error["EBLUP, census EB", "sampled"] < error["Direct", "sampled"] / 2
