"""Many deprivations and a census of cells, against all combinations and a census of units."""

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from saemodels.indicators import Indicators
from saemodels.unit.multidimensional.counting import Counting, Independent, measures, patterns
from saemodels.unit.multidimensional.scores import count_levels
from tests.studies.bayes_multidimensional import from_prior


@pytest.mark.parametrize("cutoff", [0.01, 1 / 3, 0.5, 1])
@pytest.mark.parametrize("equal", [False, True])
def test_measures_are_sums_over_all_combinations(cutoff, equal):
    rng = np.random.default_rng(0)
    steps = np.ones(12) if equal else rng.integers(1, 6, 12)
    counting = Counting({f"d{k}": x / steps.sum() for k, x in enumerate(steps)}, 10, cutoff)
    chances, known = rng.random((10, 4, 1)), patterns(2)
    columns = {"d10": known[:, :1], "d11": known[:, 1:]}
    table = patterns(10)
    joint = np.where(table[..., None, None], chances, 1 - chances).prod(axis=1)
    score = (table @ steps[:10])[:, None] + known @ steps[10:]
    poor = score >= round(cutoff * steps.sum(), 6)
    values = {"incidence": poor, "index": poor * score / steps.sum(), "d9": table[:, 9:] + 0 * poor}
    values |= {"censored_d9": poor * table[:, 9:], "censored_d11": poor * known[:, 1]}
    units = Independent(list(chances), columns)
    for name, value in values.items():
        measure = measures(counting)[name]
        found = Indicators((measure,)).by_unit(units)[0]
        assert found[:, 0] == pytest.approx((joint[..., 0] * value).sum(axis=0), rel=1e-9)
        terms = counting.term(measure, np.arange(1024.0)[:, None, None], columns)
        assert terms[..., 0] == pytest.approx(value * 1.0)


def test_equal_weights_leave_few_scores_to_follow():
    assert count_levels([1 / 30] * 30, 1 / 3, 1024) == 10


def test_cells_with_counts_stand_for_their_units():
    found = []
    for cells in (False, True):
        data, options, _ = from_prior(np.random.default_rng(0), 3, cells, 60, 60, prior=False)
        results = sae.MultidimensionalEBP(*data, **options).fit()
        found.append(results.get_prediction(mspe="bootstrap", reps=100, rng=0))
    np.testing.assert_allclose(found[1].estimate, found[0].estimate)
    np.testing.assert_allclose(found[1].mspe.mean(), found[0].mspe.mean(), rtol=0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"chained": True}, "past the limit of 10. Leave chained out"),
        ({"deprivations": {f"d{k}": np.sqrt(k + np.pi) for k in range(14)}}, "Round them"),
        ({"counts": "size"}, "no column 'size' in the census"),
        ({"excludes_sample": True}, "a census of single units"),
        ({"population": pd.DataFrame({"area": [0], "x": 1, "known": 0, "n": 0.5})}, "whole number"),
    ],
)
def test_refusals(change, message):
    data, options, _ = from_prior(np.random.default_rng(0), 14, True)
    with pytest.raises(ValueError, match=message):
        sae.MultidimensionalEBP(*data, **options | change)
