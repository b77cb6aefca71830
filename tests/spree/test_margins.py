"""Hybrid shares, and margins from replicates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from saemodels.spree import HybridMargins, Margins, allocate
from saemodels.spree.kernels.shares import plausible_changes
from tests.spree.tables import build, frame
from tests.studies import spree_margins as study

ONLY_MARGINS = {"exclude": ["beta", "departures", "population"], "reps": 1500, "rng": 1}


@pytest.fixture(scope="module")
def data():
    return study.moved(frame(24, 3), np.random.default_rng(0), regions=4)


def replicates_of(totals, reps=30, cv=0.04):
    rng = np.random.default_rng(1)
    noise = cv * (rng.normal(size=(len(totals), reps)) + rng.normal(size=reps))
    return pd.DataFrame(totals.to_numpy()[:, None] * (1 + noise), totals.index)


def fit(data, **options):
    exact = {"col_margins": Margins(data.columns, error="none"), "scale_margins": "columns"}
    return build(data, structure="gspree", **exact | options).fit()


def drawn_rows(results, reps=4000):
    model = results.model
    stream = model._stream(np.random.default_rng(0))
    return model.allocation.draw_rows(reps, stream, np.random.default_rng(1), False)


def test_each_region_is_allocated_one_way_or_the_other(data):
    fixed, moving = (
        allocate(data.totals, size=size, by=data.region) for size in (data.census, data.satellite)
    )
    shift = (moving - fixed).abs().groupby(data.region).sum() / data.totals / 2
    growth = data.totals / data.census.sum(axis=1).groupby(data.region).sum() - 1
    for options, regions in [
        ({"dynamic": 0}, []),
        ({"dynamic": []}, []),
        ({"dynamic": 1}, range(4)),
        ({"dynamic": [3, 0]}, [0, 3]),
        ({"dynamic": 0.5}, shift.nlargest(2).index),
        ({"dynamic": 0.2, "rank_by": "Growth"}, [growth.abs().idxmax()]),
    ]:
        margins = study.hybrid(data, **options)
        assert_allclose(margins.totals, moving.where(data.region.isin(regions), fixed))
        assert set(margins.regions.query("dynamic").index) == set(regions)
    assert_allclose(margins.regions[["growth", "shift"]], np.c_[growth, shift])
    assert study.hybrid(data).regions.loc[shift.idxmax(), "dynamic"]
    assert not study.hybrid(data, cv=0.9).regions["dynamic"].any()
    assert study.hybrid(data, cv=0).regions["error_dynamic"].max() < 1e-6


def test_the_posterior_of_the_changes_matches_a_weighted_prior_sample():
    rng, seen = np.random.default_rng(0), np.array([0.1, -0.05, 0.0])
    noise = np.array([0.04, 0.05, 0.07]) ** 2
    real = rng.random((400_000, 1))
    changes = np.sqrt(noise.mean() * real / (1 - real)) * rng.normal(size=(len(real), 3))
    left = seen - changes
    left -= np.average(left, axis=1, weights=1 / noise)[:, None]
    weights = np.exp(-(left**2 / noise).sum(axis=1) / 2)
    drawn = plausible_changes(seen, noise, 20_000, rng)
    for power in (1, 2):
        expected = np.average((changes[:, 0] - changes[:, 1]) ** power, weights=weights)
        assert np.mean((drawn[:, 0] - drawn[:, 1]) ** power) == pytest.approx(expected, rel=0.03)


def test_regional_totals_err_only_as_told(data):
    def regional(totals):
        rows = drawn_rows(fit(data, row_margins=study.hybrid(data, totals=totals)))
        return pd.DataFrame(rows).T.groupby(data.region.to_numpy()).sum().var(axis=1)

    assert regional(data.totals).max() < 1e-6
    variance, replicates = (0.02 * data.totals) ** 2, replicates_of(data.totals)
    assert_allclose(regional(Margins(data.totals, variance=variance)), variance, rtol=0.1)
    assert_allclose(
        regional(Margins(replicates=replicates)), replicates.var(axis=1, ddof=0), rtol=0.1
    )


def test_hybrid_margins_join_by_label_and_are_saved(data, tmp_path):
    results = fit(data, row_margins=study.hybrid(data))
    shuffled = study.hybrid(data, census=data.census[::-1], cv=pd.Series(0.05, data.rows.index))
    results.save(tmp_path / "fit.sae", remove_data=True)
    for other in (fit(data, row_margins=shuffled), sae.load(tmp_path / "fit.sae")):
        assert_frame_equal(other.mspe(reps=20, rng=1), results.mspe(reps=20, rng=1))


def test_hybrid_margins_take_compound_labels_and_empty_or_lone_areas():
    index = pd.MultiIndex.from_arrays([list("aaab"), list("1231")], names=["p", "d"])
    census, current = pd.Series([10, 30, 0, 7], index), pd.Series([35, 15, 0, 9], index)
    margins = HybridMargins({"a": 100, "b": 8}, census=census, current=current, by="p", cv=0.05)
    assert margins.totals.to_dict() == dict(zip(index, [70, 30, 0, 8], strict=True))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 5}, "Give 5% as 0.05"),
        ({"cv": -1}, "0 or more"),
        ({"dynamic": 25}, "from 0 to 1"),
        ({"dynamic": True}, "from 0 to 1"),
        ({"dynamic": [9]}, "9"),
        ({"rank_by": "size"}, "Choose from"),
        ({"current": np.arange(24)}, "'a0' are empty in only one"),
        ({"totals": Margins([1, 2, 3, 4], effective_n=9)}, "only variance or replicates"),
        ({"totals": None}, "totals is missing"),
    ],
)
def test_bad_hybrids_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        study.hybrid(data, **options)


def test_rows_are_drawn_with_the_replicates_covariance(data):
    replicates = replicates_of(data.rows)
    results = fit(data, row_margins=Margins(data.rows, replicates=replicates[::-1], scale=0.05))
    errors = replicates.div(data.rows, axis=0).to_numpy() - 1
    found = np.cov((drawn_rows(results) / data.rows.to_numpy()).T)
    assert_allclose(found, 0.05 * errors @ errors.T, atol=5e-4)
    assert_frame_equal(results.predict(), fit(data).predict())
    mean = fit(data, row_margins=Margins(replicates=replicates)).predict().sum(axis=1)
    assert_allclose(mean, replicates.mean(axis=1))


def test_rows_that_are_scaled_to_the_columns_lose_their_common_error(data):
    rows = Margins(2 * data.rows, replicates=replicates_of(2 * data.rows))
    drawn = drawn_rows(fit(data, row_margins=rows, scale_margins="rows"))
    assert_allclose(drawn.sum(axis=1), data.columns.sum())
    assert np.mean(drawn.std(axis=0) / data.rows) == pytest.approx(0.04, rel=0.15)


@pytest.mark.parametrize("as_list", [True, False])
def test_regional_columns_pass_their_variance_to_the_regions(data, as_list):
    table = data.truth.groupby(data.region).sum()
    replicates = replicates_of(table.stack())
    variance = (replicates.sub(table.stack(), axis=0) ** 2).mean(axis=1).unstack()[table.columns]
    given = [part.unstack() for _, part in replicates.items()] if as_list else replicates
    columns = Margins(table, by=data.region, replicates=given)
    results = fit(data, row_margins=None, col_margins=columns)
    found = results.get_prediction(by="region", **ONLY_MARGINS)
    assert_allclose(found.mspe, variance, rtol=0.2)
    assert "as their replicates do" in str(found.summary())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda r: {"replicates": r, "variance": 1}, "at most one"),
        (lambda r: {"scale": 1}, "belongs to replicates"),
        (lambda r: {"replicates": r[[0]]}, "at least 2"),
        (lambda r: {"replicates": r[0]}, "a column for each replicate"),
        (lambda r: {"replicates": r, "scale": [1, 2]}, "each of the 30"),
        (lambda r: {"replicates": r / 1000}, "same unit"),
        (lambda r: {"replicates": r.drop("a3")}, "'a3'"),
        (lambda r: {"replicates": r.mask(r == r.loc["a2", 4])}, "missing or negative for 'a2'"),
    ],
)
def test_bad_replicates_are_refused(data, make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(data, row_margins=Margins(data.rows, **make(replicates_of(data.rows))))


def test_the_hybrid_beats_both_pure_shares_and_its_intervals_cover():
    rules = {name: study.RULES[name] for name in ("fixed", "dynamic", "default")}
    found = pd.DataFrame(study.shares_study(4, 30, np.random.default_rng(1), rules)).T
    assert found["RMSE, % of total"].idxmin() == "default"
    assert found["MSE ratio"].between(0.6, 1.7).all() and (found["coverage"] > 0.9).all()


def test_replicates_cover_regions_where_variances_do_not():
    found = study.replicates_study(3, 30, np.random.default_rng(1), areas=72)
    assert found["rows", "replicates", "regions"]["coverage"] > 0.88
    assert found["rows", "variance", "regions"]["MSE ratio"] < 0.6
