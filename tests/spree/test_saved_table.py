"""What remove_data does with a survey table that shows single units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from tests.spree.tables import build, example


def fit(row=(0, 1, 0), method="ml", **options):
    data = example(12, sd=0.5)
    data.survey.iloc[2] = row
    return build(data, **options).fit(method)


def reloaded(results, path, remove_data=True):
    results.save(path / "fit.sae", remove_data=remove_data)
    return sae.load(path / "fit.sae")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"structure": "spree"},
        {"mixed": True, "method": "iwls", "design_effects": [1, 1.2, 1.1]},
    ],
)
def test_a_lone_unit_is_left_out_and_the_results_stay(options, tmp_path):
    results = fit(**options)
    for loaded in (first := reloaded(results, tmp_path), reloaded(first, tmp_path)):
        assert np.isnan(loaded.model.endog).all()
        assert_frame_equal(loaded.predict(), results.predict())
        assert str(loaded.summary()) == str(results.summary())
        assert_allclose(loaded.mspe(reps=10, rng=1), results.mspe(reps=10, rng=1), rtol=1e-3)
    assert (
        loaded.get_prediction(reps=10, rng=1)
        .summary_frame()
        .filter(like="direct")
        .isna()
        .all(axis=None)
    )


def test_what_needs_the_table_says_so(tmp_path):
    results = fit((1, 1, 0))
    loaded, census = reloaded(results, tmp_path), results.model.census
    assert_frame_equal(loaded.predict(census + 1), results.predict(census + 1))
    mixed = reloaded(fit(mixed=True), tmp_path)
    calls = [loaded.diagnostics, loaded.compare_structures, loaded.model.fit]
    calls += [lambda: loaded.resid, lambda: mixed.random_effects, lambda: mixed.predict(census)]
    for call in calls:
        with pytest.raises(ValueError, match="remove_data=True left out"):
            call()


@pytest.mark.parametrize(("row", "remove_data"), [((1, 1, 1), True), ((0, 1, 0), False)])
def test_otherwise_the_table_is_kept(row, remove_data, tmp_path):
    results = fit(row)
    assert_frame_equal(reloaded(results, tmp_path, remove_data).resid, results.resid)
