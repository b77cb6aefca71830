"""Countries with cluster effects, heavy tails and unequal variances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from saemodels.datasets import make_country

FORMULA = "np.log(income) ~ age + schooling + assets + members + zone + employment + dwelling"
ALL = {"cluster_sd": 0.3, "error_df": 5, "variance_slope": 0.4, "area_variance_sd": 0.5}


def residuals(years, **options):
    table = make_country(households=30_000, areas=100, rng=1, **options).after(years).population
    resid = smf.ols(FORMULA, table).fit().resid
    return table, resid - resid.groupby(table["area"]).transform("mean")


@pytest.mark.parametrize("years", [0, 20])
def test_each_option_has_its_stated_size(years):
    table, resid = residuals(years, cluster_sd=0.3)
    means = resid.groupby(table["cluster"]).transform("mean")
    within = ((resid - means) ** 2).sum() / (len(table) - table["cluster"].nunique())
    assert within == pytest.approx(0.55**2, rel=0.05)
    assert resid.var() - within == pytest.approx(0.3**2, rel=0.15)

    table, resid = residuals(years, error_df=5)
    df, _, scale = stats.t.fit(resid, floc=0)
    assert (df, scale) == pytest.approx((5, 0.55 * 0.6**0.5), rel=0.1)

    table, resid = residuals(years, variance_slope=0.4)
    assert np.polyfit(table["assets"], np.log(resid**2), 1)[0] == pytest.approx(0.4, abs=0.05)

    table, resid = residuals(years, area_variance_sd=0.5)
    assert np.log(resid.groupby(table["area"]).var()).std() == pytest.approx(0.5, abs=0.1)


def test_options_change_only_incomes():
    plain, rough = (make_country(households=2000, areas=8, rng=1, **own) for own in ({}, ALL))
    pd.testing.assert_frame_equal(plain.census, rough.census)
    changed = [name for name in plain.survey if not plain.survey[name].equals(rough.survey[name])]
    assert changed == ["income", "status"]


@pytest.mark.parametrize(
    "option",
    [{"cluster_sd": -1}, {"error_df": 2}, {"variance_slope": np.nan}, {"area_variance_sd": "a"}],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        make_country(**option)
