"""What users of statsmodels and joblib expect of results, predictions and workers."""

import pickle
import threading

import joblib
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from saemodels.tools.messages import silenced, warn
from saemodels.tools.workers import Run

MILK = sae.datasets.load_milk()


def fit(formula="spending ~ C(region)", **options):
    return sae.FayHerriot(formula, MILK, sampling_var="variance", area="area", **options).fit()


CASES = {
    "normal": ({}, {}),
    "back-transformed": ({"transform": "log"}, {}),
    "bootstrap": ({}, {"interval": "bootstrap", "reps": 199}),
    "groups": ({}, {"by": "region", "size": "n"}),
    "totals": ({}, {"total": True, "size": "n"}),
    "steps": ({}, {"steps": [sae.LimitedTranslation(0.2)], "reps": 199}),
}


@pytest.mark.parametrize("case", CASES)
def test_another_level_is_what_the_method_gives(case, tmp_path):
    results, options = fit(**CASES[case][0]), CASES[case][1]
    estimates = results.get_prediction(**options)
    options = options | {"rng": estimates.settings.get("rng")}
    assert_frame_equal(estimates.conf_int(), estimates.intervals)
    for alpha in (0.1, 0.13):
        wanted = results.get_prediction(alpha=alpha, **options)
        assert_frame_equal(estimates.summary_frame(alpha=alpha), wanted.summary_frame())
    estimates.save(tmp_path / "e.sae")
    for kept in (sae.load(tmp_path / "e.sae"), pickle.loads(pickle.dumps(estimates))):
        assert_frame_equal(kept.conf_int(0.1), estimates.conf_int(0.1))
        if case in ("normal", "groups", "totals"):
            assert_frame_equal(kept.conf_int(0.13), wanted.intervals)
        else:
            with pytest.raises(ValueError, match=r"again with alpha=0\.13"):
                kept.conf_int(0.13)


def test_another_level_of_direct_estimates(tmp_path):
    data = MILK.assign(high=MILK["spending"] > 1)
    estimates = sae.survey.direct(data, "high", area="region")
    wanted = sae.survey.direct(data, "high", area="region", alpha=0.1).intervals
    estimates.save(tmp_path / "e.sae")
    for held in (estimates, sae.load(tmp_path / "e.sae")):
        assert_frame_equal(held.conf_int(alpha=0.1), wanted)


def test_the_names_of_statsmodels():
    estimates = fit().get_prediction(interval=None)
    assert estimates.predicted_mean.equals(estimates.estimate)
    assert_allclose(estimates.se_mean**2, estimates.mspe)
    with pytest.raises(ValueError, match="no intervals"):
        estimates.conf_int(alpha=0.1)


@pytest.mark.parametrize("right", ["C(region) + n", "0 + C(region)", "0 + n", "1"])
def test_df_model(right):
    formula = f"spending ~ {right}"
    assert fit(formula).df_model == smf.ols(formula, MILK).fit().df_model


def test_f_test_is_that_of_weighted_least_squares():
    results = fit()
    weights = 1 / (results.sigma2_u + MILK["variance"])
    peer = smf.wls("spending ~ C(region)", MILK, weights=weights).fit()
    wanted = peer.f_test(np.eye(4)[1:], cov_p=peer.normalized_cov_params)
    found = results.f_test(np.eye(4)[1:])
    assert_allclose([found.fvalue, found.pvalue], [wanted.fvalue, wanted.pvalue])


def test_notes_are_the_summarys():
    flat = MILK.assign(spending=1 + 1e-3 * np.sin(MILK["n"]))
    with pytest.warns(sae.BoundaryWarning):
        results = sae.FayHerriot("spending ~ 1", flat, sampling_var="variance").fit("reml")
    assert results.notes and results.notes == results.summary().notes


def test_too_many_replicates_are_refused():
    with pytest.raises(ValueError, match=r"limits\.reps"):
        fit().mspe("bootstrap", reps=10**9)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("prefer", ["threads", "processes"])
@pytest.mark.parametrize(
    "config", [{"backend": "multiprocessing"}, {"require": "sharedmem"}, {"prefer": "threads"}]
)
def test_workers_follow_joblibs_configuration(config, prefer):
    offset = 10
    with joblib.parallel_config(**config):
        outcomes = Run(2, 0, 2).map(lambda task: lambda: task + offset, range(3), prefer=prefer)
        assert [outcome() for outcome in outcomes] == [10, 11, 12]


def test_silence_reaches_workers_and_no_other_thread():
    with pytest.warns(sae.SAEWarning) as seen, silenced():
        list(Run(2, 0, 2).map(warn, ["first", "second"]))
        other = threading.Thread(target=warn, args=["other"])
        other.start()
        other.join()
    assert [str(warning.message) for warning in seen] == ["other"]
