"""Raking, the log-linear decomposition and row margins."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from saemodels import ConvergenceWarning
from saemodels.spree import allocate, decompose, rake
from tests.spree.tables import double_centred, example

SEEDS = st.integers(0, 2**32 - 1)


@settings(max_examples=60)
@given(
    SEEDS, st.integers(1, 30), st.integers(1, 8), st.sampled_from([0.5, 3, 8]), st.integers(-8, 8)
)
def test_margins_are_met_and_odds_ratios_kept(seed, height, width, spread, power):
    rng = np.random.default_rng(seed)
    table = rng.lognormal(0, spread, (height, width))
    target = rng.lognormal(0, 1, table.shape) * 10.0**power
    raked = rake(table, row_margins=target.sum(axis=1), col_margins=target.sum(axis=0))
    assert raked.converged
    for axis in (0, 1):
        assert_allclose(raked.table.sum(axis=axis), target.sum(axis=axis), rtol=2e-10)
    assert_allclose(double_centred(np.log(raked.table.to_numpy() / table)), 0, atol=1e-9)


@settings(max_examples=60)
@given(SEEDS)
def test_margins_are_refused_just_when_a_linear_program_finds_them_impossible(seed):
    rng = np.random.default_rng(seed)
    table = rng.lognormal(0, 1, (5, 4)) * (rng.random((5, 4)) < 0.55)
    rows, columns = rng.dirichlet(np.ones(5)), rng.dirichlet(np.ones(4))
    sums = np.vstack([np.kron(np.eye(5), np.ones(4)), np.kron(np.ones(5), np.eye(4))])
    bounds = [(0, None if cell else 0) for cell in table.ravel()]
    if optimize.linprog(np.zeros(20), A_eq=sums, b_eq=[*rows, *columns], bounds=bounds).success:
        raked = rake(table, row_margins=rows, col_margins=columns)
        assert raked.converged
        assert (raked.table.to_numpy()[table == 0] == 0).all()
    else:
        with pytest.raises(ValueError, match="impossible"):
            rake(table, row_margins=rows, col_margins=columns)


def test_impossible_margins_are_named():
    table = pd.DataFrame([[5, 1, 2], [0, 4, 4], [0, 3, 3]], list("abc"), list("xyz"))
    with pytest.raises(ValueError, match="Columns 'x' need 20, .* rows 'a', which hold 10"):
        rake(table, row_margins=[10, 10, 10], col_margins=[20, 5, 5])
    with pytest.raises(ValueError, match="Rows 'b', 'c' have a margin above 0"):
        rake(table, row_margins=[10, 10, 10], col_margins=[30, 0, 0])
    with pytest.raises(ValueError, match="Columns 'x' have a margin above 0"):
        rake(table, row_margins=[0, 10, 10], col_margins=[10, 5, 5])


def test_stopping_early_is_reported():
    data = example()
    with pytest.warns(ConvergenceWarning, match="after 2 iterations"):
        raked = rake(data.census, row_margins=data.rows, col_margins=data.columns, maxiter=2)
    assert (raked.converged, raked.iterations) == (False, 2)
    assert raked.error == pytest.approx((raked.table.sum() / data.columns - 1).abs().max())


def test_margins_join_by_label_and_agree_with_ipfn():
    ipfn = pytest.importorskip("ipfn.ipfn").ipfn
    data = example()
    table, rows, columns = (
        np.array(part, float) for part in (data.census, data.rows, data.columns)
    )
    peer = ipfn(table, [rows, columns], [[0], [1]], convergence_rate=1e-11, rate_tolerance=0)
    ours = rake(data.census, row_margins=data.rows[::-1], col_margins=data.columns[::-1].to_dict())
    assert_allclose(ours.table, peer.iteration(), rtol=1e-8)


def test_totals_must_agree_beyond_rounding():
    table, rows = np.ones((2, 2)), [400, 600]
    assert rake(table, row_margins=rows, col_margins=[500, 501]).table.sum().sum() == pytest.approx(
        1000
    )
    with pytest.raises(ValueError, match="1,000 and col_margins to 1,100.*scale_margins"):
        rake(table, row_margins=rows, col_margins=[500, 600])
    for scale, total in (("rows", 1100), ("Columns", 1000)):
        raked = rake(table, row_margins=rows, col_margins=[500, 600], scale_margins=scale)
        assert raked.table.sum().sum() == pytest.approx(total)


def test_a_table_with_its_totals_is_refused():
    table = example().census.assign(Total=lambda t: t.sum(axis=1))
    table.loc["Total"] = table.sum()
    with pytest.raises(ValueError, match="row of totals"):
        rake(table, row_margins=table.sum(axis=1), col_margins=table.sum())


def test_the_decomposition_is_centred_and_adds_up():
    table = example().census
    parts = decompose(table)
    for term in (
        parts.rows.sum(),
        parts.columns.sum(),
        parts.interactions.sum(),
        parts.interactions.sum(axis=1),
    ):
        assert_allclose(term, 0, atol=1e-10)
    logs = parts.interactions.add(parts.rows, axis=0) + parts.columns + parts.overall
    pd.testing.assert_frame_equal(np.exp(logs), table.astype(float))
    with pytest.raises(ValueError, match="Rows 0 have cells of 0"):
        decompose([[0, 1], [2, 2]])
    assert decompose([[0, 1], [2, 2]], fill_zeros=0.5).interactions.iloc[0, 0] == pytest.approx(
        np.log(0.5) / 4
    )


def test_fixed_and_dynamic_shares():
    census = pd.DataFrame({"x": [10, 30, 5], "y": [10, 30, 5]}, list("abc"))
    region, totals = pd.Series({"c": "S", "a": "N", "b": "N"}), {"S": 7, "N": 100}
    assert allocate(totals, size=census, by=region).to_dict() == {"a": 25, "b": 75, "c": 7}
    lights = pd.Series({"b": 2.0, "a": 3.0, "c": 1.0})
    assert allocate(totals, size=lights, by=region).to_dict() == {"a": 60, "b": 40, "c": 7}
    assert allocate(12, size=lights).to_dict() == {"a": 6, "b": 4, "c": 2}
    for options, message in [
        ({"size": lights.drop("b")}, "size has no entry for 'b'"),
        ({"size": lights * [1, 1, 0]}, "size is 0 for all areas of 'S'"),
        ({"by": region.drop("b")}, "by has no entry for 'b'"),
        ({"by": None}, "need by="),
    ]:
        with pytest.raises(ValueError, match=message):
            allocate(totals, **{"size": lights, "by": region} | options)
