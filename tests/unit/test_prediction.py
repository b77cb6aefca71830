"""Predictions against integration and brute force, and their invariances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import saemodels as sae
from saemodels.base.results import predictor_of
from saemodels.indicators import read_indicators
from saemodels.tools.workers import Run
from saemodels.unit.kernels import errors, linear_law
from saemodels.unit.kernels.moments import NormalUnits
from tests.unit.data import LINE, fit, frame, tables

EXACT = ["mean", "headcount", "poverty_gap", "poverty_severity"]


def capped(power):
    transform = sae.BoxCox(power)
    transform.ceiling = 200.0
    return transform


@pytest.mark.parametrize(
    ("transform", "sd"),
    [
        (sae.Log(shift=4), 0.6),
        (sae.Log(shift=-16), 0.6),
        (sae.BoxCox(0), 1.5),
        (sae.BoxCox(0.5, shift=2), 3),
        (sae.BoxCox(1.5), 30),
        (capped(-0.5), 0.15),
        (sae.DualPower(0.7), 3),
        (sae.Transform(np.sqrt, np.square, bounds=(0, np.inf)), 2),
        (sae.Transform(np.arcsinh, np.sinh), 1),
    ],
)
def test_exact_indicators_against_a_fine_grid(transform, sd):
    centre, z = transform.forward(np.array([20.0])), np.linspace(-9, 9, 400_001)
    indicators = read_indicators(EXACT, LINE)
    expected = indicators.evaluate(transform.inverse(centre + sd * z), stats.norm.pdf(z))
    found = indicators.by_unit(NormalUnits(centre, np.array([sd**2]), transform, {}))
    assert_allclose(np.ravel(found), expected, rtol=1e-4, atol=1e-12)


def test_the_table_of_errors_is_normal():
    table = errors.normal_table()
    assert stats.kstest(table, "norm").statistic < 1e-5
    assert np.exp(table).mean() == pytest.approx(np.exp(0.5), rel=1e-4)


@pytest.mark.parametrize("by", ["area", "kind"])
@pytest.mark.parametrize("transform", [None, "log"])
def test_against_brute_force(transform, by):
    """Linked units, household sizes and a line by household, by area and across areas."""
    (survey, census), rng, draws = tables(), np.random.default_rng(0), 400
    res = fit(transform=transform, unit_id="id")
    names = [*EXACT, "gini", "median", sae.IncomeBands([10, "line"])]
    found = res.get_prediction(
        indicators=names,
        poverty_line="line",
        population_weights="members",
        by=None if by == "area" else by,
        mspe=None,
        draws=draws,
        rng=1,
    )
    sd = np.sqrt(res.sigma2_u * res.shrinkage.to_numpy())
    effects = res.random_effects.to_numpy() + sd * rng.normal(size=(draws, 15))
    scaled = (
        res.model.design.matrix(census, "") @ res.params.to_numpy() + effects[:, census.area - 1]
    )
    y = res.transform.inverse(scaled + rng.normal(0, res.sigma2_e**0.5, scaled.shape))
    y[:, survey.id] = survey.y
    codes, labels = pd.factorize(census[by], sort=True)
    columns, weights = {"line": census.line.to_numpy()}, census.members.to_numpy(float)
    values = read_indicators(names, "line").by_area(y, codes, len(labels), weights, columns)
    error = found.summary_frame().mc_se.to_numpy().reshape(len(labels), -1)
    allowed = 4.5 * np.sqrt(values.var(axis=0) / draws + error**2)
    assert (np.abs(found.estimate - values.mean(axis=0)) < allowed).all(axis=None)
    assert_allclose(found.estimate.iloc[:, -3:].sum(axis=1), 1)


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    res = fit()
    runs = [frame(res, mspe=None, indicators="gini", draws=20, rng=seed) for seed in range(20)]
    spread = np.var([run.estimate for run in runs], axis=0, ddof=1).mean()
    assert np.mean([run.mc_se**2 for run in runs]) == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize("transform", ["log", "box-cox"])
def test_merged_cells_cost_the_bootstrap_no_accuracy(monkeypatch, transform):
    res = fit(transform=transform)

    def replicates():
        options = {"poverty_line": "line", "population_weights": "members"}
        predictor = res._predictor(None, indicators=EXACT, **options)
        return next(predictor.replicates(Run(20, 1), False))

    merged = replicates()
    monkeypatch.setattr(linear_law, "CELL_WIDTH", 1e-4)
    exact = replicates()
    error = np.sqrt(np.mean((exact.estimate - exact.truth) ** 2, axis=0))
    assert 0 < (np.abs(merged.estimate - exact.estimate) / error).max() < 0.03


def test_the_mean_from_sums_is_the_mean_from_rows():
    res = fit(transform=None, unit_id="id")
    alone = frame(res, indicators="mean", reps=2000)
    among = frame(res, indicators=["mean", "headcount"], reps=2000).loc[alone.index]
    assert_allclose(alone.estimate, among.estimate)
    assert_allclose(alone.mspe, among.mspe, rtol=0.15)
    assert alone.mspe.sum() == pytest.approx(res.mspe("prasad-rao")["mean"].sum(), rel=0.1)


def test_a_census_without_the_sample_equals_a_linked_one():
    survey, census = tables()
    options = {"poverty_line": "line", "population_weights": "members", "by": "region"}
    linked = frame(fit(unit_id="id"), **options)
    others = census[~census.id.isin(survey.id)]
    assert_frame_equal(frame(fit(survey, others, excludes_sample=True), **options), linked)
    as_text = census.assign(id=census.id.map("{:06}".format))
    assert_frame_equal(frame(fit(survey, as_text, unit_id="id"), **options), linked)


def test_an_area_that_is_sampled_in_full_is_known():
    survey, census = tables()
    census = census[(census.area != 5) | census.id.isin(survey.id)]
    known = frame(fit(survey, census, unit_id="id"), interval="bootstrap", reps=40).loc[5]
    for name in ("estimate", "lower", "upper"):
        assert_allclose(known[name], known.direct, atol=1e-9)
    assert_allclose(known.mspe, 0, atol=1e-20)


def test_ell_makes_no_use_of_an_areas_sample():
    res, census = fit(unit_id="id"), tables()[1]
    centre = res.model.design.matrix(census, "") @ res.params.to_numpy()
    means = (
        pd.Series(np.exp(centre + (res.sigma2_u + res.sigma2_e) / 2)).groupby(census.area).mean()
    )
    assert_allclose(res.predict(estimator="ELL")["mean"], means)
    linear = fit(transform=None, unit_id="id")
    among = linear.predict(estimator="ell", poverty_line=LINE)
    assert_allclose(linear.predict(estimator="ell")["mean"], among["mean"])
    assert (
        res.mspe(estimator="ell", rng=1)[:12].sum().item() > 2 * res.mspe(rng=1)[:12].sum().item()
    )


def test_direct_estimates_and_a_relative_line():
    survey = tables()[0]
    estimates = fit(weights="w").get_prediction(
        poverty_line=sae.ShareOfMedian(0.6), population_weights="members", mspe=None
    )
    options = {"area": "area", "weights": survey.w * survey.members}
    running = options["weights"][survey.y.sort_values().index].cumsum()
    median = survey.y[running.ge(running.iloc[-1] / 2).idxmax()]
    assert estimates.settings["poverty_line"] == pytest.approx(0.6 * median)
    table, own = estimates.summary_frame().xs("mean", level=1), survey[survey.area == 7]
    w = own.w * own.members / (own.w * own.members).sum()
    assert table.direct[7] == pytest.approx(w @ own.y)
    assert table.direct_se[7] ** 2 == pytest.approx(
        ((w * (own.y - w @ own.y)) ** 2).sum() * 13 / 12
    )
    assert np.isnan(table.direct_se[1])
    assert list(table.in_sample) == [True] * 12 + [False] * 3


def test_groups_by_column_by_series_and_with_steps_agree():
    res, census = fit(), tables()[1]
    regions = census.groupby("area").region.first()
    by_column = frame(res, by="region")
    assert_frame_equal(frame(res, by=regions), by_column)
    assert_frame_equal(frame(res, by=census.region), by_column)
    added = res.predict(poverty_line=LINE, by=regions)
    assert_allclose(added["headcount"], by_column.estimate.xs("headcount", level=1))
    targets = pd.DataFrame({"headcount": [0.2, 0.3, 0.25]}, ["east", "north", "west"])
    steps = [sae.LimitedTranslation(2), sae.Benchmark(targets, by="region")]
    met = frame(res, indicators="headcount", steps=steps, by="region")
    assert_allclose(met.estimate, targets.headcount)
    assert (met.mspe > 0).all()


def test_a_function_of_the_users_and_another_census():
    res, census = fit(), tables()[1]
    both = {"own": lambda y, w: np.median(y), "median": "median"}
    found = frame(res, indicators=both, reps=400, draws=20)
    own, ours = (found.xs(name, level=1) for name in both)
    assert_allclose(own.estimate, ours.estimate)
    # In the bootstrap, ours is predicted without simulation, so only the noise differs.
    assert own.mspe.sum() / ours.mspe.sum() == pytest.approx(1, abs=0.05)
    assert_frame_equal(res.predict(census[census.area > 10]), res.predict().loc[11:])


def test_an_undefined_indicator_is_not_silent():
    with pytest.warns(sae.SAEWarning, match="'custom' is not finite for 1, 2"):
        fit().predict(indicators=lambda y, w: np.nan, draws=4)


def test_few_areas_get_a_corrected_mspe_and_a_note():
    res = fit()
    estimates = res.get_prediction(rng=1)
    assert estimates.settings["mspe"] == "bootstrap-corrected"
    assert estimates.mspe[:12].sum().item() > res.mspe("bootstrap", rng=1)[:12].sum().item()
    assert "degrees of freedom" in " ".join(estimates.notes)


def test_the_residual_bootstrap_resamples_the_residuals():
    survey, census = tables()
    survey["y"] = survey.area % 5 + np.random.default_rng(0).exponential(size=len(survey))
    res = fit(survey, census, "y ~ 1", transform=None)

    def skew(values, weights):
        return stats.skew(values)

    for bootstrap, low, high in (("parametric", -0.1, 0.1), ("residual", 0.8, 3)):
        predictor = res._predictor(None, indicators=skew, draws=4, bootstrap=bootstrap)
        assert low < next(predictor.replicates(Run(5, 1), False)).truth.mean() < high


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from([{}, {"unit_id": "id", "weights": "w"}]))
def test_the_order_of_rows_and_the_type_of_labels_change_nothing(seed, options):
    survey, census = (t.sample(frac=1, random_state=seed).set_axis([0] * len(t)) for t in tables())
    census["area"] = census.area.map("{:02}".format)
    request = {"poverty_line": "line", "population_weights": "members"}
    found = frame(fit(survey, census[census.columns[::-1]], **options), **request)
    assert_frame_equal(
        found.rename(index=int, level=0),
        frame(fit(**options), **request),
        rtol=1e-8,
        check_index_type=False,
    )


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("transform", [None, "log", "box-cox", "log-shift"])
def test_rescaling_rescales(transform, scale):
    survey, census = (table.assign(x=table.x / scale) for table in tables())
    scaled = fit(survey.assign(y=survey.y * scale), census, transform=transform)
    found, expected = frame(scaled, poverty_line=LINE * scale), frame(fit(transform=transform))
    units = np.tile([scale, 1, 1], 15)
    assert_allclose(found.estimate / units, expected.estimate, rtol=1e-5)
    assert_allclose(found.mspe / units**2, expected.mspe, rtol=1e-3)


def test_true_shares_add_up_to_one_under_population_weights():
    res, census = fit(), tables()[1]
    people = census.assign(people=1 + np.arange(len(census)) % 9)
    bands = sae.IncomeBands([LINE / 2, LINE])
    predictor = predictor_of(res, people, indicators=bands, population_weights="people")
    for draws in predictor.replicates(Run(reps=5, seed=1), direct=False):
        assert_allclose(draws.truth.sum(axis=-1), 1)
