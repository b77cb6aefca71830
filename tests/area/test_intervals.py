import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import saemodels as sae
from tests.area.helpers import dense_gls, dense_loglike, make_areas, model_of
from tests.studies import area_coverage, area_small_rates, area_transforms

Z = stats.norm.ppf(0.975)


def half_lengths(intervals):
    return (intervals.upper - intervals.lower).to_numpy() / 2


@pytest.mark.parametrize("ols", [False, True])
def test_yl_solves_each_area_s_own_equation(ols):
    model = model_of(make_areas(20))
    y, exog, variances = model.endog, model.exog, model.sampling_var
    found = model.fit().intervals("yl-ols" if ols else "yl")
    hat = np.linalg.pinv(exog)

    def regression(a):
        return (
            (hat @ y, (hat * (a + variances)) @ hat.T) if ols else dense_gls(y, exog, variances, a)
        )

    for i, (x, d) in enumerate(zip(exog, variances, strict=True)):

        def score(a, x=x, d=d):
            ends = [dense_loglike(y, exog, variances, a * s, True) for s in (1 - 1e-5, 1 + 1e-5)]
            own = 2 / (a + d) + (1 + Z**2) * d / (4 * a * (a + d))
            shared = ((a + variances) ** -2).sum() * (x @ regression(a)[1] @ x) / 2
            return (ends[1] - ends[0]) / (2e-5 * a) + own + shared

        a = optimize.brentq(score, 1e-4, 1e4)
        centre = y[i] - d / (a + d) * (y[i] - x @ regression(a)[0])
        assert_allclose(
            found.iloc[i], centre + np.array([-Z, Z]) * np.sqrt(a * d / (a + d)), rtol=1e-7
        )


def test_direct_cox_and_corrected_follow_their_formulas():
    model = model_of(make_areas(20))
    results, d = model.fit("amrl"), model.sampling_var
    a, total = results.sigma2_u, results.sigma2_u + d
    assert_allclose(half_lengths(results.intervals("direct")), Z * np.sqrt(d))
    assert_allclose(half_lengths(results.intervals("cox")), Z * np.sqrt(a * d / total))
    fitted_var = np.diag(model.exog @ results.cov_params().to_numpy() @ model.exog.T)
    trace = (total**-2).sum()
    first = -(4 * d / (a * total**2) + (1 + Z**2) * d**2 / (2 * a**2 * total**2)) / trace
    first -= d / (a * total) * fitted_var
    factor = 1 - (first + 2 / trace * d / (a * total) / a) / 2
    assert_allclose(
        half_lengths(results.intervals("corrected")), Z * factor * np.sqrt(a * d / total)
    )


def test_morris_in_the_balanced_case_is_stein_s_rule():
    y = np.random.default_rng(0).normal(0, 2, 12)
    found = sae.FayHerriot(y, sampling_var=1).fit().intervals("morris")
    resid = y - y.mean()
    shrinkage = 9 / (resid @ resid)
    assert_allclose(found.mean(axis=1), y - shrinkage * resid)
    assert_allclose(
        half_lengths(found), Z * np.sqrt(1 - 11 / 12 * shrinkage + 2 / 9 * (shrinkage * resid) ** 2)
    )


def test_synthetic_in_the_balanced_case_nears_the_t_interval():
    y = np.random.default_rng(0).normal(0, 1, 9)
    found = sae.FayHerriot(y, sampling_var=1e-6).fit().intervals("synthetic", reps=20_000, rng=0)
    others = np.array([np.delete(y, i) for i in range(9)])
    reach = stats.t.ppf(0.975, 7) * others.std(axis=1, ddof=1) * np.sqrt(1 + 1 / 8)
    assert_allclose(half_lengths(found), reach, rtol=0.03)
    assert_allclose(found.mean(axis=1), others.mean(axis=1), atol=0.08)


def test_pivots_rest_on_a_positive_variance_and_say_so():
    model = model_of(make_areas(20, 2))
    for method in ("bootstrap", "bootstrap-shortest", "cox-calibrated", "corrected"):
        after_reml, after_amrl, after_ampl = (
            model.fit(fit).get_prediction(interval=method, reps=200, rng=0)
            for fit in ("reml", "amrl", "ampl")
        )
        assert_frame_equal(after_reml.intervals, after_amrl.intervals)
        assert "amrl" in after_reml.notes[0] and not after_amrl.notes
        assert not np.allclose(after_ampl.intervals, after_amrl.intervals)


def test_the_shortest_interval_is_no_longer():
    results = model_of(make_areas()).fit("amrl")
    equal, shortest = (
        results.intervals(m, reps=999, rng=0) for m in ("bootstrap", "bootstrap-shortest")
    )
    assert (half_lengths(shortest) <= half_lengths(equal) + 1e-12).all()
    assert half_lengths(shortest).mean() < half_lengths(equal).mean()


@pytest.mark.parametrize("method", ["direct", "morris", "yl", "yl-ols"])
def test_an_unsampled_area_is_pointed_to_synthetic(method):
    with pytest.warns(sae.SAEWarning, match="unsampled areas 'a039'.*'synthetic'"):
        found = model_of(make_areas(unsampled=1)).fit().intervals(method)
    assert found.lower.isna().tolist() == [False] * 39 + [True]


def test_intervals_that_do_not_exist_name_one_that_does():
    few = model_of(make_areas(5)).fit("amrl_yl")
    for method in ("yl", "morris"):
        with pytest.raises(ValueError, match='5 sampled areas.*"direct"'):
            few.intervals(method)
    areas = make_areas(20)
    areas.loc[0, "x1"] = 50
    with pytest.warns(sae.SAEWarning, match="high-leverage areas 'a000'"):
        assert model_of(areas).fit().intervals("yl").lower.isna().sum() == 1
    with pytest.warns(sae.SAEWarning, match="reps=39"):
        few.intervals("bootstrap", reps=20, rng=0)


def test_coverage_with_fifteen_areas():
    outcome = area_coverage.simulate("b", samples=250, reps=199, others=0)
    coverage = {name: covered.mean() for name, (covered, _) in outcome.intervals.items()}
    # The areas of a sample share its variance estimate, so the standard error is about 0.007.
    assert coverage["cox, floor 0.01"] < 0.93
    assert all(0.93 < coverage[name] < 0.97 for name in ("bootstrap", "yl", "direct"))
    assert (outcome.intervals["yl"][1] < outcome.intervals["direct"][1]).all()


def test_the_other_methods_run_in_the_study():
    outcome = area_coverage.simulate("a", samples=25, reps=99, others=25)
    assert all(covered.mean() > 0.85 for covered, _ in outcome.intervals.values())
    assert "weighted-jackknife" in "\n".join(area_coverage.tables({"a": outcome}))


@pytest.mark.parametrize("design", area_transforms.DESIGNS)
def test_mspe_and_coverage_on_the_user_s_scale(design):
    table = area_transforms.simulate(design, samples=60, reps=99)
    areas = table.drop("regions", level="cells")
    assert areas["MSPE ratio"].between(0.75, 1.35).all(), table
    assert areas["coverage"].between(91, 98.5).all(), table
    # Only 240 regions in all, so their figures are noisier.
    assert table["MSPE ratio"].between(0.7, 1.5).all() and (table["coverage"] > 90).all(), table


def test_the_binomial_bootstrap_sees_what_limiting_costs_in_tiny_samples():
    ratios = area_small_rates.simulate(samples=40, reps=49)["MSPE ratio"].sort_index()
    assert (
        ratios["limited", "parametric", "under 10"]
        < 0.7
        < ratios["limited", "binomial", "under 10"]
        < 1.3
    )
