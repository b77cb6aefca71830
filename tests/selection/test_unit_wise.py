"""WiSE, the fence and the WiSE distribution for the nested error model."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import saemodels as sae
from saemodels.selection import select
from saemodels.selection.subsets import Subsets
from saemodels.selection.units.sums import UnitSums
from tests.selection import helpers
from tests.selection.test_unit import make_units, model_of
from tests.studies import unit_selection as study

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")


def test_scores_follow_their_definition_with_dense_matrices():
    survey = make_units()[0]
    model = model_of(survey, "g + x1 + z", transform="log")
    fit, same = model.fit(), np.equal.outer(*[survey.area.to_numpy()] * 2)
    values, vectors = linalg.eigh(fit.sigma2_u * same + fit.sigma2_e * np.eye(len(same)))
    whiten, ones = vectors / np.sqrt(values) @ vectors.T, np.ones(len(same))
    y, full = whiten @ np.log(model.endog), helpers.hat(whiten @ model.exog, ones)
    noise = same * (np.outer(y - full @ y, y - full @ y) + full)
    for row in select(model, "wise").table.itertuples():
        hat = helpers.hat(whiten @ model.with_formula(row.terms).exog, ones)
        expected = ((y - hat @ y) ** 2).sum() + 2 * np.log(len(y)) * (hat * noise).sum()
        assert row.score == pytest.approx(expected, rel=1e-9)


def test_resampled_scores_converge_to_the_exact_ones():
    model = model_of(make_units()[0])
    exact, drawn = (
        select(model, name, reps=20_000, rng=0).table.set_index("terms").score
        for name in ("wise", "wise-resampled")
    )
    pd.testing.assert_series_equal(drawn[exact.index], exact, rtol=0.01)


def test_a_term_of_one_area_pays_its_penalty():
    survey = make_units()[0]
    model = model_of(survey.assign(own=survey.area == 9), "g + x1 + own")
    assert select(model, "wise").selected == ["g", "x1"]


def test_a_real_term_that_the_full_model_lacks_is_not_taken_for_noise():
    model = model_of(make_units()[0], "x1 + x2")
    assert select(model, "wise", candidates=["x1", "x1 + g"]).selected == ["x1", "g"]


@pytest.mark.parametrize("criterion", ["wise-resampled", "fence", "lasso"])
def test_neither_the_order_of_rows_nor_any_unit_matters(criterion):
    survey = make_units()[0]
    other = survey.sample(frac=1, random_state=0).assign(
        y=lambda f: 1e4 * f.y + 1e7, x1=lambda f: f.x1 / 1e6
    )
    first, second = (select(model_of(frame), criterion, rng=1) for frame in (survey, other))
    assert first.selected == ["g", "x1"]
    pd.testing.assert_frame_equal(first.table, second.table, atol=1e-5)
    if criterion == "fence":
        pd.testing.assert_series_equal(first.agreement, second.agreement, check_index=False)


@pytest.mark.parametrize("sigma_u", [0, 0.5, 500])
def test_the_fence_is_of_single_fits_deviances(sigma_u):
    model = model_of(make_units(sigma_u)[0], "x1 + x2 + z")
    for row in select(model, "fence", reps=20, rng=0).table.itertuples():
        gap = model.fit("ml").llf - model.with_formula(row.terms).fit("ml").llf
        assert row.score == pytest.approx(2 * gap, abs=1e-4)


def test_resampled_sums_have_the_moments_of_simulated_surveys():
    model = model_of(make_units()[0], "x1 + z")
    fit, sums = model.fit("ml"), UnitSums.of(model.exog, model.endog, model.area_codes)
    ratio, rng = fit.sigma2_u / fit.sigma2_e, np.random.default_rng(0)
    drawn = sums.resampled(np.ones(3, dtype=bool), ratio, 4000, rng)
    explained = ((sums.within[:, :3] @ fit.params) ** 2).sum()
    squares = (drawn.within[:, 3:] ** 2).sum(axis=0)
    df = model.nobs - len(model.areas)
    assert squares.mean() == pytest.approx(explained + df * fit.sigma2_e, rel=0.005)
    variance = 2 * df * fit.sigma2_e**2 + 4 * explained * fit.sigma2_e
    assert squares.var() == pytest.approx(variance, rel=0.1)
    means = drawn.means[:, 3:]
    np.testing.assert_allclose(means.mean(axis=1), sums.means[:, :3] @ fit.params, atol=0.05)
    np.testing.assert_allclose(means.var(axis=1), fit.sigma2_u + fit.sigma2_e / sums.sizes, 0.1)


@pytest.mark.parametrize("aliased", [False, True])
def test_wide_subsets_are_those_of_least_squares(aliased):
    rng = np.random.default_rng(0)
    exog, endog, scales = rng.normal(size=(90, 40)), rng.normal(size=(90, 2)), rng.random((2, 90))
    exog[:, 1] = exog[:, 0] if aliased else exog[:, 1]
    base, group = np.arange(40) % 3 != 1, np.arange(40) // 3 == 4
    neighbours = np.vstack([base ^ np.eye(40, dtype=bool), base | group, base & ~group, base])
    subsets = Subsets.from_rows(exog, endog, scales)
    for masks in (neighbours, rng.random((5, 40)) < 0.5, np.eye(40, dtype=bool)[:3]):
        for mask, squares in zip(masks, subsets.squares(masks), strict=True):
            x, y = scales[1, :, None] * exog[:, mask], scales[1, :, None] * endog
            resid = y - x @ np.linalg.lstsq(x, y, rcond=1e-10)[0]
            np.testing.assert_allclose(squares[:, 1], (resid**2).sum(axis=0))


def test_hooks_are_called_or_refused():
    class Wide(sae.NestedErrorEBP):
        def estimate_variance(self, endog, method):
            return tuple(4 * v for v in super().estimate_variance(endog, method))

    survey = make_units()[0]
    plain, wide = (
        select(model_of(survey, cls=cls), "wise", penalty=1e-9).table.score
        for cls in (sae.NestedErrorEBP, Wide)
    )
    np.testing.assert_allclose(wide, plain / 4)
    with pytest.raises(ValueError, match='overrides estimate_variance.*"bic"'):
        select(model_of(survey, cls=Wide), "fence")
    logit = model_of(survey.assign(y=1.0 * (survey.y > 10)), "x1", sae.LogitEBP)
    for criterion in ("wise", "fence", "lasso"):
        with pytest.raises(ValueError, match='LogitEBP, which overrides.*"bic"'):
            select(logit, criterion)


@pytest.mark.parametrize("criterion", ["wise", "fence", "lasso"])
def test_scores_on_the_plain_model_say_so(criterion):
    survey = make_units()[0]
    plain, other = (
        select(model_of(survey, **options), criterion, rng=0)
        for options in ({}, {"variance": "~ g"})
    )
    pd.testing.assert_frame_equal(other.table, plain.table)
    assert "on the plain model" in other.notes[0] and not plain.notes


def test_a_model_with_clusters_is_scored_and_predicts_by_its_own_fit():
    survey, census = (frame.assign(psu=frame.index % 60) for frame in make_units())
    survey = survey.assign(y=survey.y + np.sin(survey.psu))
    model = model_of(survey, "x1 + x2", clusters="psu", population=census)
    choice = select(model, "bic", transforms=[None])
    own = model.with_formula("x1").fit("ml")
    assert choice.table.score[1] == pytest.approx(own.bic) and own.sigma2_v > 0
    assert choice.transforms.score["none"] == pytest.approx(model.fit("ml").bic)
    found, full = (r.get_prediction(reps=10, rng=0) for r in (choice, choice.full))
    np.testing.assert_allclose(found.mspe, full.mspe + (found.estimate - full.estimate) ** 2)


def test_the_wise_distribution_has_the_spread_of_the_estimates():
    design = study.Design(300, "both")
    model = design.model(design.draw(np.random.default_rng(0))[0])
    choice = select(model, "wise")
    draws, best = choice.wise_distribution(reps=4000, rng=0), choice.best
    np.testing.assert_allclose(draws.std()[best.bse.index], best.bse, rtol=0.15)
    sizes = np.bincount(model.area_codes)
    of_effects = np.sqrt(2 / ((best.sigma2_u + best.sigma2_e / sizes) ** -2.0).sum())
    of_errors = best.sigma2_e * np.sqrt(2 / (model.nobs - 300))
    np.testing.assert_allclose(draws.std().iloc[-2:], [of_effects, of_errors], rtol=0.2)
    np.testing.assert_allclose(
        draws.quantile([0.025, 0.975]).T, choice.conf_int(method="wise"), 0.03
    )
    with pytest.warns(sae.SAEWarning, match="without survey weights"):
        select(model_of(make_units()[0], weights="w"), "wise").wise_distribution()


@pytest.mark.parametrize("family", ["areas", "units"])
def test_scores_and_parameters_are_drawn_together(family):
    areas = family == "areas"
    model = helpers.model_of(helpers.make_areas()) if areas else model_of(make_units()[0])
    choice = select(model, "wise", candidates=["x1 + g", "g"], penalty=1e-9)
    scores = choice.score_distribution(rng=1, reps=50)
    slopes = choice.wise_distribution(rng=1, reps=50).x1
    # Leaving a column out costs the square of its coefficient, times a constant.
    np.testing.assert_allclose(scores[2] / slopes**2, scores[2][0] / slopes[0] ** 2, rtol=1e-6)
    assert (scores[1] == 0).all() and slopes.std() > 0


def test_bad_requests_for_scores():
    model = model_of(make_units()[0])
    with pytest.raises(ValueError, match='by .bic.*criterion="wise"'):
        select(model).score_distribution()
    for options, message in [({"top": 0}, "at least 1"), ({"around": "best"}, "'chosen'")]:
        with pytest.raises(ValueError, match=message):
            select(model, "wise").score_distribution(**options)


def test_the_study_of_choices():
    design, rng = study.STRONG["20 areas, by both"], np.random.default_rng(0)
    hits = study.covariates(design, 40, rng, ["wise", "bic", "fence"])
    assert hits["wise"] >= max(hits["bic"] - 5, 90)
    assert hits["fence"] >= 60


def test_the_study_of_scores():
    real, chosen, full, covered = study.scores(study.Design(50, "both"), 25, study.stream(0))
    assert real[1] == pytest.approx(chosen[1], abs=2)
    assert full[0] < chosen[0]
    assert covered.mean() > 80
