"""EBP-MSPREE: a census table that a unit-level model predicts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from saemodels.datasets import make_country
from tests.studies import spree_updates as study

SIZE = {"households": 12_000, "areas": 40}
RUN = {"proportions": True, "reps": 30, "rng": 1}


@pytest.fixture(scope="module")
def country():
    return make_country(rng=3, **SIZE)


@pytest.fixture(scope="module")
def ebp(country):
    return study.fit_ebp(country)


@pytest.fixture(scope="module")
def results(country, ebp):
    later = country.after(6)
    return study.update(ebp, later, later.areas["satellite"])


def test_the_census_table_is_the_ebp_of_the_bands(country, ebp, results):
    rates = ebp.predict(indicators=study.BANDS, population_weights="members")
    assert_allclose(results.model.census, rates.mul(country.areas["population"], axis=0))
    summary = str(results.summary())
    assert "EBP-MSPREE" in summary and "ynthetic" in summary


def test_the_census_source_alone_is_the_ebps_own_error(country, ebp):
    options = {"bands": study.BANDS, "population_weights": "members"}
    table = sae.SPREEModel(ebp, col_margins=[1e6] * 3, **options).census
    results = sae.SPREEModel(ebp, col_margins=table.sum(), **options).fit()
    ours = results.mspe(
        proportions=True, exclude=["margins", "population", "departures"], reps=150, rng=1
    )
    theirs = ebp.mspe(
        "bootstrap", indicators=study.BANDS, population_weights="members", reps=150, rng=2
    )
    assert_allclose(ours.mean(), theirs.mean(), rtol=0.25)


def test_groups_come_from_the_census(country, results):
    by_name, by_series = (results.predict(by=by) for by in ("region", country.areas["region"]))
    assert_allclose(by_name, by_series)
    assert_allclose(by_name.sum(axis=1), country.after(6).regions["population"])


def test_a_saved_file_holds_no_records_and_says_what_it_cannot_do(tmp_path, results):
    results.save(tmp_path / "fit.sae")
    assert (tmp_path / "fit.sae").stat().st_size < 15_000
    loaded = sae.load(tmp_path / "fit.sae")
    assert_frame_equal(loaded.predict(), results.predict())
    assert str(loaded.summary()) == str(results.summary())
    with pytest.raises(ValueError, match="never saved"):
        loaded.mspe(**RUN)
    assert np.isfinite(loaded.mspe(exclude="census", **RUN)).all(axis=None)


def test_what_is_no_table_is_refused(ebp):
    with pytest.raises(ValueError, match="pass bands="):
        sae.SPREEModel(ebp)
    with pytest.raises(ValueError, match="add up to 1"):
        sae.SPREEModel(ebp, bands=["mean", "median"])
    with pytest.raises(TypeError, match="fitted results"):
        sae.SPREEModel(ebp.get_prediction(indicators=study.BANDS, mspe=None))


def test_small_study_of_updates():
    accuracy, honesty, moved = study.run(3, 20, **SIZE)
    for rival in ("stale EBP", "direct"):
        assert accuracy["EBP-MSPREE"]["not_poor"] < accuracy[rival]["not_poor"]
    assert honesty["EBP-MSPREE"]["coverage, not_poor"] > 0.88
    assert moved["dynamic"]["not_poor"] < moved["fixed"]["not_poor"]


@pytest.mark.filterwarnings("ignore:.*If it holds totals")
def test_large_areas_that_happen_to_add_up_to_the_rest_are_kept():
    sizes = np.sort(np.random.default_rng(0).lognormal(7.5, 0.6, 80).round())
    top = np.searchsorted(sizes[::-1].cumsum(), sizes.sum() / 2)
    sizes[-1] += sizes[:-top].sum() - sizes[-top:].sum()
    sizes = pd.Series(np.random.default_rng(1).permutation(sizes))
    assert_allclose(sae.spree.allocate(sizes.sum(), size=sizes), sizes)
