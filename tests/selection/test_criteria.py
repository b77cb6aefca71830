"""Each score against its definition, with dense matrices or single fits."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import saemodels as sae
from saemodels.selection import area_effect_test, select
from saemodels.selection.fence import adaptive_fence
from saemodels.tools.workers import Run
from tests import reference
from tests.selection.helpers import CRITERIA, candidates_of, hat, make_areas, model_of

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")


def draws_of(model, reps, seed):
    """The standard normal draws that a criterion takes, in the order of the model's rows."""
    draws = Run(reps, seed).stream(0).standard_normal((reps, len(model.exog)))
    return draws[:, model._sampled_order]


@pytest.mark.parametrize("criterion", ["aic", "bic", "kic"])
def test_information_criteria_match_r(criterion):
    case, milk = reference.case("area/information_criteria_milk"), reference.data("milk.csv")
    full = sae.FayHerriot(case["formula"][-1], milk, sampling_var=milk.SD**2, area="SmallArea")
    scores = select(full, criterion, candidates=case["formula"]).table.set_index("terms").score
    ours = scores[[formula.split(" ~ ")[1] for formula in case["formula"]]]
    np.testing.assert_allclose(ours, case["values"][criterion], rtol=case["rtol"])


@pytest.mark.parametrize("sigma2_u", [0, 1, 1e6])
@pytest.mark.parametrize("criterion", ["aic", "bic", "kic"])
def test_likelihood_scores_are_those_of_single_fits(criterion, sigma2_u):
    areas = make_areas(sigma2_u=sigma2_u, unsampled=4)
    selection = select(model_of(areas, "y ~ g + x1 + x2"), criterion, area_effect="select")
    assert len(selection.table) == 16
    for row, model in candidates_of(selection, areas):
        fit = model.fit("ml", sigma2_u=None if row.area_effect else 0)
        assert row.score == pytest.approx(getattr(fit, criterion), rel=1e-9)


def test_likelihoods_with_several_maxima_and_very_unequal_variances():
    rng = np.random.default_rng(0)
    for _ in range(60):
        variances = np.exp(rng.uniform(-9, 5, 9))
        exog = sm.add_constant(rng.normal(size=(9, 2)))
        y = rng.standard_t(2, 9) * np.sqrt(variances + rng.choice([0, 0.01, 1]))
        selection = select(sae.FayHerriot(y, exog, sampling_var=variances), "aic")
        for flags, score in zip(selection.included.to_numpy(), selection.table.score, strict=True):
            model = sae.FayHerriot(y, exog[:, [True, *flags]], sampling_var=variances)
            assert score == pytest.approx(model.fit("ml").aic, abs=1e-6)


def test_penalized_is_bic_at_log_n():
    model = model_of(make_areas())
    penalized = select(model, "penalized", penalty=np.log(60))
    assert penalized.table.equals(select(model, "bic").table)
    assert select(model, "penalized").settings["penalty"] == 2 * np.log(60)


def wise_pieces(full):
    weights = 1 / (full.fit("reml").sigma2_u + full.sampling_var)
    projection = hat(full.exog, weights)
    room = 1 - np.diag(projection)
    resid = full.endog - projection @ full.endog
    return weights, np.where(room < 1e-8, weights**-0.5, resid / np.sqrt(np.maximum(room, 1e-8)))


@pytest.mark.parametrize("lone_level", [False, True])
def test_wise_is_its_closed_form(lone_level):
    areas = make_areas()
    if lone_level:
        areas.loc[0, "g"] = "island"
    full = model_of(areas)
    weights, errors = wise_pieces(full)
    for row, model in candidates_of(select(full), areas):
        projection = hat(model.exog, weights)
        misfit = weights @ (full.endog - projection @ full.endog) ** 2
        expected = misfit + 2 * np.log(60) * (np.diag(projection) * weights) @ errors**2
        assert row.score == pytest.approx(expected, rel=1e-10)


def test_resampled_wise_refits_each_draw_and_converges_to_the_closed_form():
    areas = make_areas()
    full = model_of(areas)
    weights, errors = wise_pieces(full)
    noise = np.sqrt(3) * draws_of(full, 20, 1) * errors
    for row, model in candidates_of(
        select(full, "wise-resampled", penalty=3, reps=20, rng=1), areas
    ):
        projection = hat(model.exog, weights)
        refitted = (projection @ full.endog + noise) @ projection.T
        assert row.score == pytest.approx(((full.endog - refitted) ** 2 @ weights).mean())
    exact = select(full).table.set_index("terms").score
    many = select(full, "wise-resampled", reps=40_000, rng=1).table.set_index("terms").score
    assert (many / exact - 1).abs().max() < 0.005


def test_literal_wise_refits_the_eblup():
    areas = make_areas(30)
    full = model_of(areas, "y ~ x1 + x2")
    y, variances, ones = full.endog, full.sampling_var, np.ones(30)
    shrinkage = full.fit("pr").shrinkage.to_numpy()
    noise = np.sqrt(np.log(30)) * draws_of(full, 5, 2) * (y - hat(full.exog, ones) @ y)
    selection = select(full, "wise-literal", area_effect="select", reps=5, rng=2)
    for row, model in candidates_of(selection, areas):
        projection, errors = hat(model.exog, ones), []
        for star in y - (shrinkage if row.area_effect else 1) * (y - projection @ y) + noise:
            sigma2_u = model.estimate_variance(star, "pr") * row.area_effect
            eblup = star - variances / (variances + sigma2_u) * (star - projection @ star)
            errors.append(((y - eblup) ** 2).sum())
        assert row.score == pytest.approx(np.mean(errors))


def test_moment_score():
    areas = make_areas()
    full = model_of(areas)

    def moment(model):
        room = np.eye(60) - hat(model.exog, np.ones(60))
        return (full.endog @ room @ full.endog - np.diag(room) @ full.sampling_var) / room.trace()

    for row, model in candidates_of(select(full, "moment"), areas):
        rise = (60 - row.coefficients) * (moment(model) - moment(full))
        expected = rise / (max(moment(full), 0) + full.sampling_var.mean()) + 3 * row.coefficients
        assert row.score == pytest.approx(expected)


def test_out_of_resample_score():
    areas = make_areas()
    full = model_of(areas)
    scale = np.sqrt(wise_pieces(full)[0])
    orders = draws_of(full, 10, 3).argsort(axis=1)
    for row, model in candidates_of(select(full, "out-of-resample", reps=10, rng=3), areas):
        exog, y, errors = scale[:, None] * model.exog, scale * full.endog, []
        for drawn, others in zip(orders[:, :15], orders[:, 15:], strict=True):
            params = np.linalg.lstsq(exog[drawn], y[drawn], rcond=None)[0]
            errors.append((y[others] - exog[others] @ params) ** 2)
        assert row.score == pytest.approx(np.mean(errors))


def test_out_of_resample_with_a_level_that_draws_miss():
    areas = make_areas()
    areas.loc[0, "g"] = "island"
    selection = select(model_of(areas), "out-of-resample", rng=0)
    assert {"g", "x1"} <= set(selection.selected)
    assert selection.table.score.max() < 10


@pytest.mark.parametrize("sigma2_u", [0, 1])
def test_conditional_aic_against_numerical_derivatives(sigma2_u):
    areas, step = make_areas(15, sigma2_u=sigma2_u), 1e-4
    selection = select(model_of(areas, "y ~ g + x1"), "caic", keep="g")
    for row, model in candidates_of(selection, areas):

        def eblup(y, model=model):
            return model.predict_areas(model.estimate(y, "ml"), y).mean

        y = model.endog
        freedom = np.trace([eblup(y + move) - eblup(y - move) for move in step * np.eye(15)])
        expected = ((y - eblup(y)) ** 2 / model.sampling_var).sum() + freedom / step
        assert row.score == pytest.approx(expected, rel=1e-5)


def test_fence_takes_the_smallest_candidate_within_it():
    areas = make_areas()
    full = model_of(areas)
    selection = select(full, "fence", rng=0)
    table, top = selection.table, full.fit("ml").llf
    for row, model in candidates_of(selection, areas):
        assert row.score == pytest.approx(2 * (top - model.fit("ml").llf), abs=1e-7)
    assert table.inside.equals(table.score <= selection.settings["threshold"])
    assert table.coefficients[1] == table.coefficients[table.inside].min()
    assert selection.selected == ["g", "x1"]
    assert selection.agreement[selection.settings["threshold"]] > 0.9


@pytest.mark.parametrize(("formula", "expected"), [("g + x1", ["g", "x1"]), ("x2 + x3", [])])
def test_fence_can_choose_the_full_and_the_empty_model(formula, expected):
    chosen = [
        select(model_of(make_areas(rng=i), f"y ~ {formula}"), "fence", rng=i) for i in range(8)
    ]
    assert sum(selection.selected == expected for selection in chosen) >= 7


def test_fence_stands_in_the_middle_of_the_highest_peak():
    # The middle candidate is the choice of every resample from c = 10 to c = 60.
    resampled = np.array([[60.5, 80, 100], [0.1, 5, 9.5], [0, 0, 0]])
    fence = adaptive_fence(np.array([100.0, 3, 0]), resampled, np.array([1, 2, 3]), 3, 50)
    assert fence.threshold == 35


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_choices_ignore_units_and_the_order_of_rows(criterion, factor):
    areas = make_areas()
    scaled = areas.assign(y=(areas.y + 1e4) * factor, var=areas["var"] * factor**2)
    scaled = scaled.assign(x1=areas.x1 / factor, x2=areas.x2 + 1e5).sample(frac=1, random_state=0)
    before, after = (select(model_of(a), criterion, reps=20, rng=1).table for a in (areas, scaled))
    assert list(after.terms) == list(before.terms)
    units = factor**2 if criterion == "wise-literal" else 1
    np.testing.assert_allclose(after.delta / units, before.delta, rtol=1e-6, atol=1e-6)


def test_area_effect_test_is_weighted_least_squares_with_an_exact_size():
    model = model_of(make_areas(sigma2_u=0))
    statistic = sm.WLS(model.endog, model.exog, 1 / model.sampling_var).fit().ssr
    expected = [statistic, 54, stats.chi2.sf(statistic, 54)]
    np.testing.assert_allclose(area_effect_test(model), expected)
    draws = np.random.default_rng(0).normal(0, np.sqrt(model.sampling_var), (500, 60))
    pvalues = [area_effect_test(model._replace(endog=y)).pvalue for y in draws]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize("criterion", ["wise", "moment", "out-of-resample"])
@pytest.mark.parametrize("sigma2_u", [0, 0.5, 2])
def test_the_test_decides_on_the_area_effect(criterion, sigma2_u):
    model = model_of(make_areas(sigma2_u=sigma2_u))
    both, kept = (select(model, criterion, area_effect=e, rng=0) for e in ("select", "keep"))
    needed = area_effect_test(model).pvalue < stats.norm.sf(np.sqrt(2 * np.log(60)))
    assert (both.area_effect, both.selected) == (needed, kept.selected)
    assert both.table.score[1] == kept.table.score[1]
    assert (both.best.sigma2_u > 0) == needed
    assert kept.area_effect
