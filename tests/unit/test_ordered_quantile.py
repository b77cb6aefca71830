"""The ordered-quantile transform against ranks, interpolation and bestNormalize."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from saemodels.transforms.ordered_quantile import OrderedQuantile, OrderedQuantiles
from tests import reference

KINDS = {
    "positive": lambda z: np.exp(5 + 0.7 * z),
    "tied": lambda z: np.ceil(np.exp(3 + 0.7 * z)),
    "zeros": lambda z: np.maximum(z + 1, 0),
    "signed": lambda z: 3 * z,
}


def sample(kind, shape=2000):
    return KINDS[kind](np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize("name", ["api", "sim"])
def test_transform_equals_the_reference(name):
    case = reference.case(f"unit/ordered_quantile_{name}")
    survey, values = reference.data(case["data"]["survey"]), case["values"]
    y = survey[case["formula"].split()[0]].to_numpy(float)
    weights = survey[case["settings"]["weights_of_weighted_scores"]].to_numpy()
    fitted, weighted = OrderedQuantile().estimated(y), OrderedQuantile().estimated(y, weights)
    for key, ours in {
        "scores": fitted.forward(y),
        "weighted_scores": weighted.forward(y),
        "forward": fitted.forward(np.array(values["forward_at"])),
        "inverse": fitted.inverse(np.array(values["inverse_at"])),
        "threshold_score": fitted.forward(case["settings"]["threshold"]),
    }.items():
        assert_allclose(ours, values[key], rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weighted", [False, True])
def test_inverse_interpolates_and_undoes_the_transform(kind, weighted):
    y, rng = sample(kind), np.random.default_rng(1)
    fitted = OrderedQuantile().estimated(y, np.exp(3 * rng.normal(size=2000)) if weighted else None)
    if not weighted:
        assert_allclose(fitted.forward(y), stats.norm.ppf((stats.rankdata(y) - 0.5) / len(y)))
    t = rng.uniform(*fitted.scores[[0, -1]], (300, 200))
    assert_allclose(fitted.inverse(t), np.interp(t, fitted.scores, fitted.values), atol=1e-9)
    assert_allclose(fitted.inverse(fitted.forward(y)), y)
    t = np.linspace(fitted.scores[0] if kind == "zeros" else -9, 9, 500)
    assert_allclose(fitted.forward(fitted.inverse(t)), t, atol=1e-9)
    assert (fitted.inverse(-50.0) >= 0) == (kind != "signed")
    assert np.isnan(fitted.inverse(np.nan))


def test_tails_follow_a_lognormal_whatever_one_record_is():
    y = sample("positive")
    slopes = OrderedQuantile().estimated(y).tail_slopes
    assert_allclose(slopes, 0.7, rtol=0.15)
    y[[y.argmin(), y.argmax()]] = 1e-9, 1e12
    assert_array_equal(OrderedQuantile().estimated(y).tail_slopes, slopes)


@pytest.mark.parametrize("count", range(2, 14))
def test_a_few_values_give_a_rising_transform(count):
    fitted = OrderedQuantile().estimated(sample("positive", count))
    for transform in (fitted, fitted.coarsened()):
        assert (np.diff(transform.inverse(np.linspace(-5, 5, 50))) > 0).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [None, np.linspace(1, 9, 400)])
def test_rows_agree_with_their_exact_transforms(kind, weights):
    y, t = sample(kind, (5, 400)), np.arange(-96, 97) / 16
    scores, rows = OrderedQuantile().estimated_rows(y, weights)
    for number, own in enumerate(y):
        exact = OrderedQuantile().estimated(own, weights)
        assert_allclose(scores[number], exact.forward(own), atol=1e-12)
        assert_allclose(rows.inverse(t[:, None])[:, number], exact.inverse(t), atol=1e-12)
    t = np.random.default_rng(1).uniform(0 if kind == "zeros" else -6, 6, (90, 80, 5))
    assert_allclose(rows.forward(rows.inverse(t)), t, atol=1e-9)
    assert_array_equal(rows[1:3].inverse(t[..., 1:3]), rows.inverse(t)[..., 1:3])
    assert_array_equal(OrderedQuantiles.joined([rows[:2], rows[2:]]).inverse(t), rows.inverse(t))


def test_coarse_knots_hold_no_record():
    y = sample("positive", 2003)
    exact = OrderedQuantile().estimated(y)
    coarse, t = exact.coarsened(), np.linspace(-2.5, 2.5, 200)
    assert coarse.counts.min() >= 5
    assert coarse.counts.sum() == len(y)
    assert not np.isin(coarse.values, y).any()
    assert_allclose(coarse.inverse(t), exact.inverse(t), rtol=0.03)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="Fit the model first"):
        OrderedQuantile().forward(np.ones(2))
    with pytest.raises(ValueError, match="at least two differ"):
        OrderedQuantile().estimated(np.ones(5))
    with pytest.raises(ValueError, match="weights above 0"):
        OrderedQuantile().estimated(np.arange(3.0), np.arange(3.0))
