"""The results' interface, the bootstrap and the hooks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.iolib.summary2 import summary_col

import saemodels as sae
from saemodels.spree import Margins, SPREEModel
from saemodels.spree.kernels.sampling import Covariances, DesignEffects, TableStream
from saemodels.spree.replicates import SOURCES
from tests.spree.tables import build, draw, example, frame, shares
from tests.studies import spree_departures as study

DATA = example(sd=0.3)
RESULTS = build(DATA).fit()
REGION = pd.Series(np.arange(30) % 3, DATA.census.index, name="province")
RUN = {"reps": 30, "rng": 1}


def only(*sources):
    return [source for source in SOURCES if source not in sources]


def test_counts_and_proportions():
    counts = RESULTS.get_prediction(**RUN).summary_frame()
    rates = RESULTS.get_prediction(proportions=True, **RUN).summary_frame()
    assert_allclose(rates["estimate"].mul(DATA.rows, level=0), counts["estimate"])
    assert_allclose(rates["direct"].iloc[:-3], shares(DATA.survey.iloc[:-1]).stack())
    p, n = rates["direct"], DATA.survey.sum(axis=1)
    assert_allclose(rates["direct_se"] ** 2, (p * (1 - p)).div(n, level=0), atol=1e-15)
    assert rates["in_sample"].tolist() == [True] * 87 + [False] * 3
    assert rates["lower"].min() >= 0 and rates["upper"].max() <= 1


def test_summaries_and_statsmodels_tools():
    assert "beta[none, c1]" in str(summary_col([RESULTS, build(DATA, structure="gspree").fit()]))
    test = RESULTS.t_test("beta[none, c1] = beta[c1, none]")
    assert test.effect.item() == pytest.approx(RESULTS.beta.iloc[0, 1] - RESULTS.beta.iloc[1, 0])
    assert (RESULTS.bse > build(DATA).fit(sigma2_u=0).bse).all()
    census = DATA.census.rename(columns={"c1": "<b>"})
    assert "<b>" not in SPREEModel(census, col_margins=census.sum()).fit().summary().as_html()


def test_one_seed_gives_one_result_for_any_workers():
    one, two = (RESULTS.mspe(reps=700, rng=4, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_frame_equal(one, two, check_exact=True)


def test_each_source_of_error_alone():
    assert_allclose(RESULTS.mspe(exclude=SOURCES, proportions=True, **RUN), 0, atol=1e-14)
    p = RESULTS.predict(proportions=True)
    chance = RESULTS.mspe(exclude=only("population"), reps=1000, rng=1)
    expected = (p * (1 - p)).mul(DATA.rows, axis=0)
    assert 0.9 < (chance / expected).mean(axis=None) < 1.02
    parts = sum(RESULTS.mspe(exclude=only(source), reps=1000, rng=1) for source in SOURCES)
    assert 0.9 < (parts / RESULTS.mspe(reps=1000, rng=1)).mean(axis=None) < 1.1


@pytest.mark.parametrize("error", ["none", "population", "effective_n", "variance", "survey"])
def test_column_margins_vary_as_their_source_does(error):
    total, p = DATA.columns.sum(), DATA.columns / DATA.columns.sum()
    weights, n = DATA.rows.iloc[:-1], DATA.survey.sum(axis=1).iloc[:-1]
    within = RESULTS.predict(proportions=True).iloc[:-1]
    options, expected = {
        "none": ({"error": "none"}, 0 * p),
        "population": ({"error": "population"}, p * (1 - p) / total),
        "effective_n": ({"effective_n": 800.5}, p * (1 - p) / 800.5),
        "variance": ({"variance": total**2 * p * (1 - p) / 900}, p * (1 - p) / 900),
        "survey": ({}, ((weights / weights.sum()) ** 2 / n) @ (within * (1 - within))),
    }[error]
    results = build(DATA, col_margins=Margins(DATA.columns, **options)).fit()
    mspe = results.mspe(by=0 * REGION, exclude=only("margins"), reps=1500, rng=1) / total**2
    assert_allclose(mspe.iloc[0], expected, rtol=0.12, atol=1e-15)


@pytest.mark.parametrize("error", ["population", "effective_n", "variance"])
def test_row_margins_vary_as_their_source_does(error):
    rest = DATA.rows.sum() - DATA.rows
    options, expected = {
        "population": ({}, DATA.rows * rest / DATA.rows.sum()),
        "effective_n": ({"effective_n": 5000}, DATA.rows * rest / 5000),
        "variance": ({"variance": (0.05 * DATA.rows) ** 2}, (0.05 * DATA.rows) ** 2),
    }[error]
    margins = {"row_margins": Margins(DATA.rows, **options)}
    results = build(DATA, col_margins=Margins(DATA.columns, error="none"), **margins).fit()
    mspe = results.mspe(exclude=only("margins"), reps=500, rng=1)
    relative = mspe["none"] / results.predict(proportions=True)["none"] ** 2 / expected
    assert relative.mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("kind", ["equal", "unequal", "matrix"])
def test_simulated_surveys_have_the_stated_mean_and_covariance(kind):
    p, sizes = np.array([[0.6, 0.3, 0.1]]), np.array([70.0])
    sampling = DesignEffects(sizes, np.array([[3.0, 3, 3] if kind == "equal" else [3.0, 2, 1]]))
    expected = sampling.covariance(p)
    sampling = Covariances(sizes, expected) if kind == "matrix" else sampling
    stream = TableStream(np.random.default_rng(0), np.arange(1), np.array([2, 0, 1]))
    drawn = sampling.draw(np.broadcast_to(p, (100_000, 1, 3)), stream)[:, 0]
    assert_allclose(drawn.mean(axis=0), p[0], atol=0.001)
    assert_allclose(np.cov(drawn.T), expected[0], atol=0.05 * expected.max())
    assert_allclose(sampling.variance(p)[0], np.diag(expected[0]))


def test_without_a_survey_the_output_says_what_is_left_out():
    model = build(DATA, survey=None)
    with pytest.warns(sae.SAEWarning, match="leave out the areas' departures"):
        bare = model.fit().get_prediction(**RUN)
    informed = model.fit(sigma2_u=0.09).get_prediction(**RUN)
    assert "leave out the areas' departures" in str(bare.summary())
    assert not any("leave out" in note for note in informed.notes)
    assert (informed.mspe / bare.mspe).median(axis=None) > 10


def test_zeros_are_certain_only_when_declared_impossible():
    census = DATA.census.copy()
    census.iloc[0, 2] = 0
    for fill, certain in ((None, False), (0, True)):
        results = build(DATA, census=census, structure="spree", fill_zeros=fill).fit()
        assert results.predict().iloc[0, 2] == 0
        assert (results.mspe(**RUN).iloc[0, 2] == 0) == certain
    survey = DATA.survey.copy()
    survey.loc[REGION == 0, "c2"] = 0
    results = build(DATA, survey=survey, col_margins=Margins(by=REGION)).fit()
    assert (results.predict().loc[REGION == 0, "c2"] == 0).all()
    assert (results.mspe(**RUN).loc[REGION == 0, "c2"] > 0).all()


def test_a_variance_of_zero_is_flagged_and_not_trusted():
    fitted = RESULTS.fittedvalues.mul(DATA.survey.sum(axis=1).iloc[:-1], axis=0).round()
    with pytest.warns(sae.BoundaryWarning):
        results = build(DATA, survey=fitted, mixed=True).fit()
    plain = build(DATA, survey=fitted).fit()
    assert results.on_boundary and plain.on_boundary
    assert_allclose(results.predict(), plain.predict())
    assert (
        plain.get_prediction(exclude=only("departures"), **RUN).summary_frame()["cv"].min() > 0.001
    )


def test_groups_and_steps():
    model = build(
        DATA, col_margins=Margins(DATA.truth.groupby(REGION).sum(), by=REGION, error="none")
    )
    regions = model.fit().get_prediction(by="province", proportions=True, **RUN)
    assert_allclose(regions.estimate, shares(DATA.truth.groupby(REGION).sum()))
    assert regions.mspe.max(axis=None) < 1e-5
    table = RESULTS.get_prediction(steps=[sae.LimitedTranslation()], **RUN).summary_frame()
    table = table[table["direct_se"] > 0]
    assert ((table["estimate"] - table["direct"]).abs() <= table["direct_se"] + 1e-9).all()
    step = sae.Benchmark(pd.DataFrame({"c1": [0.2, 0.2, 0.1]}), by=REGION)
    assert_allclose(
        RESULTS.predict(proportions=True, steps=[step], by=REGION)["c1"], [0.2, 0.2, 0.1]
    )


def test_another_table():
    assert_frame_equal(RESULTS.predict(DATA.census.iloc[::-1, ::-1]), RESULTS.predict())
    other = example(12, seed=5)
    districts = build(other, census=other.census.iloc[:, ::-1], survey=None)
    expected = build(other, survey=None, structure="mspree").fit(
        beta=RESULTS.beta, sigma2_u=RESULTS.sigma2_u
    )
    assert_frame_equal(RESULTS.predict(districts), expected.predict(), check_like=True)
    ratio = RESULTS.mspe(exog=districts, reps=500, rng=1) / expected.mspe(reps=500, rng=1)
    assert 1 < ratio.median(axis=None) < 1.5
    with pytest.raises(ValueError, match="need their own margins"):
        RESULTS.predict(other.census)


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"survey": None},
        {"mixed": True, "design_effects": [2, 1.5, 1], "col_margins": Margins(by=REGION)},
    ],
)
@pytest.mark.filterwarnings("ignore:MSPE and intervals leave out")
def test_saving_and_pickling(tmp_path, options, remove_data):
    results = build(DATA, **options).fit("iwls")
    results.save(tmp_path / "fit.sae", remove_data=remove_data)
    for copy in (sae.load(tmp_path / "fit.sae"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
        assert_frame_equal(
            copy.get_prediction(**RUN).summary_frame(),
            results.get_prediction(**RUN).summary_frame(),
        )


@pytest.mark.parametrize(
    "hook", ["estimate_beta", "estimate_variance", "predict_areas", "simulate_effects"]
)
def test_no_hook_is_bypassed(hook):
    calls = []

    def counted(self, *args):
        calls.append(hook)
        return getattr(SPREEModel, hook)(self, *args)

    variant = type("Variant", (SPREEModel,), {hook: counted})
    ours, theirs = (build(DATA, cls, mixed=True).fit() for cls in (SPREEModel, variant))
    assert_allclose(theirs.predict(), ours.predict(), rtol=1e-6)
    calls.clear()
    ratio = theirs.mspe(**RUN) / ours.mspe(**RUN)
    assert len(calls) >= RUN["reps"]
    assert_allclose(ratio, 1, rtol=1e-4)


class Halfway(SPREEModel):
    def estimate_beta(self, endog, method):
        return (super().estimate_beta(endog, method) + np.eye(endog.shape[1])) / 2


def test_an_own_beta_changes_the_fit_and_its_standard_error():
    plain, variant = (build(DATA, cls, structure="gspree").fit() for cls in (SPREEModel, Halfway))
    assert variant.beta == pytest.approx((plain.beta + 1) / 2)
    assert variant.bse["beta"] == pytest.approx(plain.bse["beta"] / 2, rel=0.25)
    broken = build(DATA)
    broken.predict_areas = lambda *_: np.ones(3)
    with pytest.raises(ValueError, match="predict_areas must be finite, with shape"):
        broken.fit()


def test_standard_errors_match_the_spread_of_beta():
    base, rng = frame(40, 3), np.random.default_rng(1)
    fits = [
        build(draw(base, rng, 0.2, clusters=2), structure="gspree", design_effects=2).fit()
        for _ in range(200)
    ]
    reported = np.sqrt(np.mean([fit.bse["beta"] ** 2 for fit in fits]))
    assert reported == pytest.approx(np.std([fit.beta for fit in fits]), rel=0.15)
    assert np.mean([fit.sigma2_u for fit in fits]) == pytest.approx(0.04, rel=0.15)


def test_diagnostics_are_standard_under_the_model():
    results = build(example(600, 3, sd=0.3), structure="gspree").fit()
    for values in results._residuals()[1:]:
        assert values.std() == pytest.approx(1, abs=0.06)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = RESULTS.plot_diagnostics()
    assert len(figure.axes) == 4
    pyplot.close(figure)


def test_small_study_of_the_mspe():
    base, rng = frame(), np.random.default_rng(0)
    found = study.honest_and_classic(base, 0.25, "gspree", 30, 40, rng)
    assert 0.7 < found["MSE ratio"] < 1.5 and found["coverage"] > 0.92
    assert found["classic ratio"] < 0.1
    assert study.honest_and_classic(base, 0, "gspree", 30, 40, rng)["MSE ratio"] > 0.95
    found = study.mixed_gain(base, 0.25, 20, 20, rng)
    assert max(list(found.values())[:4]) < 0.9
    assert 0.7 < found["MSE ratio"] < 1.5


@pytest.mark.parametrize("margins", [True, False])
def test_leaving_areas_out_is_a_survey_without_them(margins):
    data = example(30, 4)
    given = {"row_margins": data.rows, "col_margins": data.columns if margins else None}
    model = SPREEModel(data.census, data.survey, **given)
    keep = np.arange(len(model.endog)) % 3 > 0
    fewer = data.survey.loc[model.areas[model.in_sample][keep]]
    ours, theirs = (
        one.fit().get_prediction(reps=20, rng=1).summary_frame()
        for one in (model.with_rows(keep), SPREEModel(data.census, fewer, **given))
    )
    assert_frame_equal(ours, theirs)
