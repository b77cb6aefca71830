"""Change between two dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from saemodels import AreaEstimates, DataWarning, change
from tests.spree.tables import build, example


def estimates(values, mspe, index=("01", "02", "03")):
    index = index if isinstance(index, pd.Index) else pd.Index(index, name="area")
    return AreaEstimates(pd.DataFrame({"estimate": values, "mspe": mspe}, index))


BEFORE = estimates([10.0, 20, 30], [9.0, 1, 36])
AFTER = estimates([18.0, 11, 14], [64.0, 16, 3], [3, 1, 2])


def test_by_hand():
    table = change(BEFORE, AFTER, correction="Bonferroni").loc[[1, 2, 3]]
    assert_allclose(table[["difference", "se", "z"]], [[1, 5, 0.2], [-6, 2, -3], [-12, 10, -1.2]])
    assert_allclose(table["pvalue"], 2 * stats.norm.sf([0.2, 3, 1.2]))
    assert_allclose(table["pvalue_adjusted"], np.minimum(3 * table["pvalue"], 1))
    assert_allclose(table["upper"], table["difference"] + 1.959964 * table["se"], rtol=1e-5)
    assert table["significant"].tolist() == [False, True, False]
    assert table["rank"].tolist() == [3, 2, 1]
    assert change(BEFORE, AFTER, rank_by="z").loc[2, "rank"] == 1
    adjusted = change(BEFORE, AFTER, correction="fdr_bh")
    assert_allclose(adjusted["pvalue_adjusted"], stats.false_discovery_control(adjusted["pvalue"]))


def test_the_level_holds_with_correlated_errors():
    rng = np.random.default_rng(0)
    errors = rng.multivariate_normal([5, 5], [[1, 1.2], [1.2, 4]], 20_000)
    pair = [estimates(errors[:, i], v, range(20_000)) for i, v in enumerate((1.0, 4.0))]
    for correlation in (0.6, pd.Series(0.6, range(20_000))):
        assert change(*pair, correlation=correlation)["significant"].mean() == pytest.approx(
            0.05, abs=0.005
        )
    assert change(*pair)["significant"].mean() < 0.02


def test_categories_join_by_label_and_rank_apart():
    data = example()
    one, other = (
        build(data).fit(),
        build(data, census=data.census.iloc[::-1, ::-1], structure="spree").fit(),
    )
    before, after = (fit.get_prediction(proportions=True, reps=10, rng=1) for fit in (one, other))
    table = change(before, after)
    assert table.index.equals(after.summary_frame().index)
    assert_allclose(
        table["difference"], (after.estimate - before.estimate).stack().reindex(table.index)
    )
    assert table["rank"].max() == 30
    single = AreaEstimates(before.summary_frame().xs("c1", level=1))
    assert_allclose(change(single, after, indicators="c1")["z"], table["z"].xs("c1", level=1))
    with pytest.raises(ValueError, match="Choose with indicators="):
        change(single, after)
    with pytest.raises(ValueError, match="counts and the other proportions"):
        change(single, other.get_prediction(reps=10, rng=1), indicators="c1")


def test_what_cannot_be_compared_is_reported():
    with pytest.warns(DataWarning, match="2 areas at one date only, '03', 9"):
        assert len(change(BEFORE, estimates([9.0, 9, 9], 1.0, [1, 2, 9]))) == 2
    with pytest.warns(DataWarning, match="No test where the MSPE is 0 or missing: '02'"):
        table = change(BEFORE, estimates([9.0, 9, np.nan], [1, np.nan, np.nan]), correction="holm")
    assert table["pvalue_adjusted"].isna().tolist() == [False, True, True]
    assert not table["significant"].any()
    with pytest.warns(DataWarning, match="units"):
        change(BEFORE, estimates([0.1, 0.2, 0.3], 0.01))
    for after, options, message in [
        (estimates([9.0, 9, 9], np.nan), {}, "after has no MSPE"),
        (estimates([9.0, 9, 9], 1.0, list("xyz")), {}, "share no area"),
        (AFTER, {"correlation": 2}, "between -1 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            change(BEFORE, after, **options)
    with pytest.raises(TypeError, match="get_prediction"):
        change(BEFORE.estimate, AFTER)
