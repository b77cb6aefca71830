"""The misfit stage: what it changes, what it leaves, and what it says."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, stats

import saemodels as sae
from saemodels.unit.misfit.posterior import Caution, MisfitPosterior
from saemodels.unit.misfit.selection import Selection
from tests.studies import multidimensional_misfit, unit_misfit, unit_misfit_options
from tests.studies.real_populations import gini

LINE = 11.0
ASKED = {"indicators": ["mean", "headcount", "gini"], "poverty_line": LINE}
pytestmark = pytest.mark.filterwarnings("ignore:.*are biased")


@functools.cache
def country(seed=0, wrong=True):
    """A log-normal country, or one with skewed errors whose spread differs by area."""
    rng = np.random.default_rng(seed)
    census = pd.DataFrame({"area": np.arange(48).repeat(300)})
    census["x"], census["female"] = rng.normal(size=len(census)), census.index % 2
    errors = rng.normal(size=len(census))
    if wrong:
        errors = (1 - rng.exponential(size=len(census))) * rng.lognormal(0, 0.3, 48)[census.area]
    logs = 3 + 0.3 * census.x + 0.15 * rng.normal(size=48)[census.area] + 0.5 * errors
    census = census.assign(y=np.exp(logs), region=census.area // 12, unit=census.index)
    census["w"], census["poor"] = 1.0 + census.index % 3, 1.0 * (census.y < LINE)
    return census[census.area % 6 > 0].groupby("area").head(40), census


@functools.cache
def fit(seed=0, wrong=True, **options):
    survey, census = country(seed, wrong)
    options = {"transform": "log"} | options
    return sae.NestedErrorEBP("y ~ x", survey, area="area", population=census, **options).fit()


def table(results, **options):
    return results.get_prediction(**{"reps": 60, "rng": 1, "draws": 10} | options).summary_frame()


def scored(found, seed):
    by_area = country(seed)[1].groupby("area")
    truth = by_area.agg(mean=("y", "mean"), headcount=("poor", "mean"), gini=("y", gini))
    truth = truth.stack().reindex(found.index)
    inside = truth.between(found.lower, found.upper)
    return found.assign(squared=(found.estimate - truth) ** 2, inside=inside)


@pytest.mark.parametrize("options", [{"errors": "empirical"}, {"weights": "w", "unit_id": "unit"}])
def test_intervals_hold_where_the_model_is_wrong(options):
    textbook = {name: value for name, value in options.items() if name != "errors"}
    found = {
        misfit: pd.concat(
            scored(table(fit(seed, **model), misfit=misfit, reps=200, **ASKED), seed)
            for seed in range(3)
        )
        .groupby(level=1)[["inside", "squared", "mspe"]]
        .mean()
        .loc[["headcount", "gini"]]
        for misfit, model in {"ignore": textbook, "auto": textbook, "correct": options}.items()
    }
    assert (found["ignore"].inside < 0.85).all()
    for misfit in ("auto", "correct"):
        assert (found[misfit].inside > 0.9).all()
        assert (found[misfit].mspe / found[misfit].squared).between(0.7, 2).all()
    assert (found["correct"].squared < 0.8 * found["ignore"].squared).all()


def test_the_default_widens_and_leaves_the_estimates():
    plain, usual = (table(fit(), misfit=misfit, **ASKED) for misfit in ("ignore", "auto"))
    assert_allclose(usual.estimate, plain.estimate, rtol=0)
    assert usual.mspe.xs("gini", level=1).mean() > 3 * plain.mspe.xs("gini", level=1).mean()
    assert_frame_equal(usual, table(fit(), misfit="widen", **ASKED))


@pytest.mark.parametrize(
    "named", [{"mspe": "bootstrap"}, {"estimator": "ell"}, {"bootstrap": "residual"}]
)
def test_a_method_asked_for_by_name_is_the_textbooks(named):
    asked = {"poverty_line": LINE, **named}
    plain = table(fit(), misfit="ignore", **asked)
    estimates = fit().get_prediction(reps=60, rng=1, **asked)
    assert_frame_equal(estimates.summary_frame(), plain)
    assert 'misfit="widen"' in " ".join(estimates.notes)
    assert table(fit(), misfit="widen", **asked).mspe.sum() > plain.mspe.sum()


def test_a_named_interval_is_the_textbooks_beside_a_widened_mspe():
    asked = {"indicators": "headcount", "poverty_line": LINE, "interval": "bootstrap"}
    plain, usual = (table(fit(), misfit=misfit, **asked) for misfit in ("ignore", "auto"))
    assert_frame_equal(usual[["lower", "upper"]], plain[["lower", "upper"]])
    assert usual.mspe.sum() > 1.3 * plain.mspe.sum()


def test_prasad_rao_stays_unless_misfit_is_asked_for():
    res = fit(transform=None)
    assert_frame_equal(table(res), table(res, misfit="ignore"))
    assert res.get_prediction(misfit="widen", reps=20).settings["mspe"].startswith("bootstrap")
    with pytest.raises(ValueError, match="takes the model as true"):
        res.get_prediction(mspe="prasad-rao", misfit="correct")


def test_a_bias_warns_with_its_size_and_its_remedy():
    asked = {"indicators": "headcount", "poverty_line": LINE, "reps": 20}
    with pytest.warns(sae.SAEWarning, match=r'headcount is \d+\.\d% above.*misfit="correct"'):
        estimates = fit().get_prediction(**asked)
    sampled = estimates.summary_frame().query("in_sample")
    real = sampled.estimate.mean() / sampled.direct.mean() - 1
    assert estimates.settings["model_bias"]["headcount"] == pytest.approx(real, abs=0.04)
    assert 0.2 < estimates.settings["misfit_share"]["headcount"] < 1
    assert "misfit" in estimates.summary().as_text()
    corrected = fit().get_prediction(misfit="correct", **asked)
    assert "are biased" not in " ".join(corrected.notes)


def test_a_true_model_is_mostly_left_alone():
    found = [fit(seed, wrong=False).get_prediction(poverty_line=LINE, reps=5) for seed in range(12)]
    assert sum("misfit_share" in estimates.settings for estimates in found) <= 3
    assert sum("are biased" in " ".join(estimates.notes) for estimates in found) <= 1


@pytest.mark.parametrize("seed, wrong", [(0, True), (0, False), (1, False), (2, False)])
def test_the_notes_claim_a_correction_only_if_estimates_moved(seed, wrong):
    res, asked = fit(seed, wrong), {"indicators": "headcount", "poverty_line": LINE, "mspe": None}
    plain, found = (res.get_prediction(misfit=m, **asked) for m in ("ignore", "correct"))
    moved, notes = not found.estimate.equals(plain.estimate), " ".join(found.notes)
    assert ("Corrected: 'headcount'" in notes, "no correction" in notes) == (moved, not moved)


def test_corrections_do_not_depend_on_the_bootstrap_or_on_the_other_areas():
    asked = {"indicators": "headcount", "poverty_line": LINE, "misfit": "correct"}
    whole, census = fit().predict(**asked), country()[1]
    assert_allclose(table(fit(), **asked).estimate, whole.to_numpy().ravel())
    assert_allclose(fit().predict(census[census.area > 20], **asked), whole.loc[21:])


def test_corrected_indicators_stay_coherent():
    ordered = ["poverty_severity", "poverty_gap", "headcount"]
    quantiles = [f"quantile_{level}" for level in (48, 49, 50, 51)]
    bands = sae.IncomeBands([LINE, 1.01 * LINE, 30], names=list("abcd"))
    asked = {"indicators": [*ordered, *quantiles, bands], "poverty_line": LINE}
    found = fit().predict(misfit="correct", draws=10, rng=1, **asked)
    assert_allclose(found[list("abcd")].sum(axis=1), 1)
    assert (found >= 0).all().all()
    assert all((np.diff(found[names]) >= 0).all() for names in (ordered, quantiles))


def test_groups_share_the_bias_and_add_up():
    asked = {"indicators": "headcount", "poverty_line": LINE}
    areas, regions = (table(fit(), misfit="correct", by=by, **asked) for by in (None, "region"))
    assert_allclose(regions.estimate, areas.estimate.to_numpy().reshape(4, 12).mean(axis=1))
    truth = country()[1].poor.mean()
    plain, usual = (table(fit(), by="all", misfit=m, **asked).iloc[0] for m in ("ignore", "auto"))
    assert usual.mspe - plain.mspe > 0.5 * (plain.estimate - plain.direct) ** 2
    assert usual.lower < truth < usual.upper


def test_a_benchmark_removes_the_shared_bias_from_the_mspe():
    asked = {"indicators": "headcount", "poverty_line": LINE}
    benchmarked = table(fit(), steps=[sae.Benchmark()], by="all", **asked)
    assert benchmarked.mspe.item() < 0.5 * table(fit(), by="all", **asked).mspe.item()


def test_domains_that_the_model_cannot_tell_apart_get_their_own_misfit():
    survey, census = (t.assign(y=t.y * np.exp(-0.4 * t.female)) for t in country(0, False))
    res = sae.NestedErrorEBP("y ~ x", survey, area="area", population=census, transform="log").fit()
    asked = {"indicators": "headcount", "poverty_line": LINE, "by": "female"}
    truth = (census.y < LINE).groupby(census.female).mean().to_numpy()
    assert (np.abs(table(res, misfit="ignore", **asked).estimate - truth) > 0.08).all()
    assert_allclose(table(res, misfit="correct", **asked).estimate, truth, atol=0.04)
    widened = table(res, **asked)
    assert ((widened.lower < truth) & (truth < widened.upper)).all()


def test_an_enumerated_area_stays_known():
    survey, census = country()
    survey = pd.concat([survey, census[census.area == 0]])
    options = {"area": "area", "population": census, "transform": "log", "unit_id": "unit"}
    found = table(sae.NestedErrorEBP("y ~ x", survey, **options).fit(), misfit="correct", **ASKED)
    assert found.estimate[0, "headcount"] == pytest.approx(census.poor[census.area == 0].mean())
    assert_allclose(found.mspe[0], 0, atol=1e-20)


def test_the_logit_model_is_corrected_for_a_subpopulation_that_it_misses():
    survey, census = (t.assign(poor=1.0 * (t.y < LINE * (1 + t.female))) for t in country(0, False))
    res = sae.LogitEBP("poor ~ x", survey, area="area", population=census).fit()
    truth = census[census.female == 1].groupby("area").poor.mean().to_numpy()
    plain, corrected = (
        res.predict(where="female == 1", misfit=m).to_numpy().ravel() for m in ("ignore", "correct")
    )
    assert np.mean(truth - plain) > 0.15
    assert abs(np.mean(truth - corrected)) < 0.04


def test_what_cannot_be_compared_is_refused_or_noted(tmp_path):
    census = country()[1]
    people = {"exog": census.assign(people=2), "population_weights": "people"}
    with pytest.raises(ValueError, match="no estimates to compare"):
        fit().predict(misfit="correct", **people)
    assert "takes the model as true" in " ".join(fit().get_prediction(reps=5, **people).notes)
    fit().save(tmp_path / "fit", remove_data=True)
    with pytest.raises(ValueError, match="remove_data"):
        sae.load(tmp_path / "fit").predict(census, misfit="correct")
    with pytest.raises(ValueError, match="misfit"):
        fit().predict(misfit="sometimes")


def test_the_posterior_is_the_fay_herriot_one():
    rng = np.random.default_rng(0)
    sd = rng.uniform(0.5, 1.5, 30)
    null = rng.normal(size=(4000, 30))
    real = 5 + rng.normal(size=30) * np.hypot(sd, 1)
    found = np.vstack([real, sd * null / np.sqrt((null**2).mean(axis=0))])
    posterior = MisfitPosterior.of(found, np.arange(30), 31, Caution(0.05, 0, 99))

    def density_and_mean(root):
        total = sd**2 + root**2
        bias, gamma = np.average(real, weights=1 / total), root**2 / total
        density = stats.norm.pdf(real, bias, np.sqrt(total)).prod() / np.sqrt((1 / total).sum())
        return 1e20 * density * np.array([1, *(bias + gamma * (real - bias)), bias])

    exact = integrate.quad_vec(density_and_mean, 0, 10)[0]
    assert_allclose(posterior.mean, exact[1:] / exact[0], rtol=0.01)
    draws = posterior.draw(np.arange(20_000), rng.normal(size=(20_000, 32)))
    assert_allclose(draws.mean(axis=0), posterior.mean, atol=0.04)


def test_the_study_on_a_real_population():
    scores = unit_misfit.on_real("colleges", range(2000, 2003)).xs(True, level="sampled").cover
    assert (scores.xs("textbook", level="method") < 90).all()
    assert (scores.xs("recommended", level="method") > 88).all()


def test_the_study_of_other_options_on_a_real_population():
    calls = {
        name: unit_misfit_options.CALLS[name] for name in ("Default, benchmarked", "Logit, default")
    }
    scores = unit_misfit_options.simulate("api", range(2), calls)
    assert (scores.xs(True, level="sampled").cover > 85).all()


def test_the_multidimensional_study_on_a_real_population():
    scores = multidimensional_misfit.simulate("loans", range(2000, 2002))
    assert (scores.xs(True, level="sampled").cover > 88).all()


@pytest.mark.filterwarnings("ignore:.*not independent")
def test_the_multidimensional_index_stays_incidence_times_intensity():
    survey, census = (
        t.assign(a=1.0 * (t.y < LINE * (1 + t.female)), b=1.0 * (t.y < 25), c=t.unit % 3 // 2)
        for t in country(0, False)
    )
    options = {"area": "area", "population": census, "deprivations": ["a", "b", "c"], "cutoff": 0.5}
    res = sae.MultidimensionalEBP("a + b ~ x", survey, **options).fit()
    plain, found = (res.predict(misfit=misfit) for misfit in ("ignore", "correct"))
    assert_allclose(found["index"], found["incidence"] * found["intensity"])
    truth = (census.a + census.b + census.c >= 2).mean()
    assert abs(found["incidence"].mean() - truth) < 0.7 * abs(plain["incidence"].mean() - truth)


def test_unsampled_areas_are_covered_where_the_survey_takes_the_large_and_rich():
    inside = {"ignore": [], "auto": []}
    for seed in range(4):
        rng, sizes = np.random.default_rng(seed), np.geomspace(2000, 60, 40).astype(int)
        census = pd.DataFrame({"area": np.arange(40).repeat(sizes)})
        census["x"] = rng.normal(size=len(census))
        effects = 0.25 * np.log(sizes) + 0.1 * rng.normal(size=40)
        logs = effects[census.area] + 0.3 * census.x + 0.4 * rng.normal(size=len(census))
        census["y"] = np.exp(logs)
        survey = census[census.area < 25].groupby("area").head(20)
        model = sae.NestedErrorEBP("y ~ x", survey, area="area", population=census, transform="log")
        truth, results = census.groupby("area").y.mean().to_numpy(), model.fit()
        found = {m: table(results, indicators="mean", misfit=m, reps=200) for m in inside}
        assert_allclose(found["auto"].estimate, found["ignore"].estimate)
        for misfit, own in found.items():
            inside[misfit] += list(((own.lower <= truth) & (truth <= own.upper))[25:])
    assert np.mean(inside["ignore"]) < 0.7 < 0.9 < np.mean(inside["auto"])


def test_the_trend_with_size_is_that_of_least_squares():
    rng = np.random.default_rng(1)
    sizes, samples = rng.lognormal(6, 1, 30), np.where(np.arange(30) < 20, 10.0, 0)
    departures = 0.1 * np.log(sizes) + rng.normal(0, 0.2, 30)
    found, line = (
        Selection.of(departures, samples, sizes),
        stats.linregress(np.log(sizes[:20]), departures[:20]),
    )
    away = np.log(sizes[20:]) - np.log(sizes[:20]).mean()
    assert found.pvalue == pytest.approx(line.pvalue)
    assert_allclose(found.shared, np.r_[np.zeros(20), np.hypot(line.slope, line.stderr) * away])
    assert Selection.of(departures, samples + 1, sizes) is None
