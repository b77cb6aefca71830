"""A small version of the study of MSPE and coverage."""

from functools import partial

from tests.studies import blocks


def test_levels_forecasts_and_changes_are_calibrated():
    # Twenty samples give each figure 800 errors or more, so the limits are three standard errors.
    table = blocks.study(partial(blocks.panel, dates=4, process="random-walk"), 20)
    assert len(table) == 4
    assert table["ratio"].between(0.8, 1.2).all() and table["coverage"].between(92, 98).all()
