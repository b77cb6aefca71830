import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import saemodels as sae
from saemodels.indicators import SHORTHANDS, read_indicators

ALL = [*SHORTHANDS, "quantile_10", sae.IncomeBands([2, 5])]


def by_definition(y, line=3):
    low, high = np.quantile(y, [0.2, 0.8], method="averaged_inverted_cdf")
    short, ratios = np.maximum(1 - y / line, 0), y / y.mean()
    return [
        y.mean(),
        (y < line).mean(),
        short.mean(),
        (short**2).mean(),
        np.abs(y[:, None] - y).mean() / (2 * y.mean()),
        (y[y > high].mean() if (y > high).any() else high) / y[y <= low].mean(),
        np.median(y),
        (ratios * np.log(ratios)).mean(),
        -np.log(ratios).mean(),
        1 - stats.gmean(ratios),
        np.divide(*np.quantile(y, [0.9, 0.1], method="averaged_inverted_cdf")),
        np.quantile(y, 0.1, method="averaged_inverted_cdf"),
        (y < 2).mean(),
        ((y >= 2) & (y < 5)).mean(),
        (y >= 5).mean(),
    ]


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(0, 4)), min_size=1, max_size=25))
def test_a_weight_counts_as_repeated_units(pairs):
    y, w = np.array([(4, 1), *pairs], dtype=float).T
    indicators, repeated = read_indicators(ALL, 3), y.repeat(w.astype(int))
    expected = by_definition(repeated)
    assert_allclose(indicators.evaluate(y, w), expected, atol=1e-12)
    assert_allclose(indicators.evaluate(repeated), expected, atol=1e-12)
    by_area = indicators.by_area(y, np.ones(len(y), dtype=int), 2, w)
    assert np.isnan(by_area[0]).all()
    assert_allclose(by_area[1], expected, atol=1e-12)


@pytest.mark.parametrize("ties", [False, True])
def test_a_block_of_replicates(ties):
    y = np.exp(np.random.default_rng(0).normal(1, 0.7, (6, 40)))
    y = np.ceil(y) if ties else y
    assert_allclose(
        read_indicators(ALL, 3).evaluate(y), [by_definition(row) for row in y], 0, 1e-12
    )
    linear = read_indicators(sae.Quantile(0.37, method="linear")).evaluate(y)
    assert_allclose(linear[:, 0], np.quantile(y, 0.37, axis=1))


def test_linearised_errors_match_the_sampling_spread():
    rng, indicators = np.random.default_rng(0), read_indicators(ALL, 3)
    y, area = np.exp(rng.normal(1, 0.5, 120_000)), np.arange(120_000) // 300
    spread = indicators.by_area(y, area, 400).std(axis=0)
    assert_allclose(indicators.influence(y, area).std(axis=0) / 300**0.5, spread, rtol=0.15)


def test_areas_of_one_size_together_equal_each_alone():
    rng, indicators = np.random.default_rng(0), read_indicators(ALL, 3)
    area = rng.permutation(np.arange(5).repeat([7, 20, 7, 1, 20]))
    y = np.exp(rng.normal(1, 0.5, (2, len(area))))
    together, influence = indicators.by_area(y, area, 5), indicators.influence(y[1], area)
    for code in range(5):
        own = y[1, area == code]
        assert_allclose(together[1, code], by_definition(own), atol=1e-12)
        alone = indicators.influence(own, np.zeros(len(own), dtype=int))
        assert_allclose(influence[area == code], alone, atol=1e-12)


def test_entropy_is_among_positive_values():
    indicators, y = read_indicators(["theil", "mean_log_deviation"]), np.array([1.0, 2, 7])
    assert_allclose(indicators.evaluate(np.append(y, [0, -3])), indicators.evaluate(y))


@pytest.mark.parametrize(
    ("indicators", "line", "message"),
    [
        ("headcount", None, "needs a line"),
        ("headcount", np.nan, "finite number"),
        ("gimi", None, "Did you mean 'gini'"),
        (["mean", "MEAN"], None, "repeats 'mean'"),
        ([], None, "empty"),
        ("quantile_150", None, "between 0 and 1"),
    ],
)
def test_bad_requests(indicators, line, message):
    with pytest.raises(ValueError, match=message):
        read_indicators(indicators, line)


@pytest.mark.parametrize("epsilon", [0.5, 1, 2])
def test_atkinson_is_its_definition_and_has_its_derivative(epsilon):
    rng = np.random.default_rng(0)
    y, w = rng.lognormal(3, 0.7, 40), rng.uniform(1, 3, 40)
    equivalent = stats.pmean(y, 1 - epsilon, weights=w)
    asked = read_indicators(sae.Atkinson(epsilon))
    assert asked.evaluate(y, w)[0] == pytest.approx(1 - equivalent / np.average(y, weights=w))
    moved = [asked.evaluate(y, w + 1e-6 * w.sum() * one)[0] for one in np.eye(40)]
    slopes = (moved - asked.evaluate(y, w)) / 1e-6
    assert_allclose(asked.influence(y, np.zeros(40, int), w)[:, 0], slopes, atol=1e-4)


def test_ratio_of_percentiles():
    y = np.arange(1.0, 101)
    asked = read_indicators(["P90/P10", "p80_p20"])
    assert asked.names == ["p90_p10", "p80_p20"]
    assert_allclose(asked.evaluate(y), [90.5 / 10.5, 80.5 / 20.5])
    assert np.isnan(asked.evaluate(y - 15)[0])


@pytest.mark.parametrize("function", [np.median, np.max, np.std, lambda y: y.min()])
def test_function_of_the_values_alone(function):
    y, asked = np.array([1.0, 2, 4, 9]), read_indicators(function)
    assert asked.evaluate(y, np.full(4, 3.0))[0] == function(y)
    with pytest.raises(ValueError, match="takes no weights"):
        asked.evaluate(y, y)


def test_weights_reach_the_argument_that_is_meant():
    y = np.array([1.0, 2, 4, 9])
    assert read_indicators(np.average).evaluate(y, y)[0] == pytest.approx(y @ y / y.sum())
    with pytest.raises(ValueError, match="weights as its 'threshold'"):
        read_indicators(lambda y, threshold: np.mean(y < threshold)).evaluate(y)
