"""Multidimensional poverty, against plain counting and simulated censuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import saemodels as sae
from tests.logit.helpers import (
    BOTH,
    GRID,
    WEIGHTS,
    country,
    grid_posterior,
    logit,
    multidimensional,
)

MEASURES = ["incidence", "intensity", "index"]
EXTRA = ["no_insurance", "no_water", "censored_food_insecure", "censored_no_water"]


def count(frame, by):
    """The definitions, in whole numbers, over people."""
    score = sum(frame[name] * weight for name, weight in WEIGHTS.items())
    poor = score >= 3
    terms = frame[list(WEIGHTS)].assign(incidence=poor, index=poor * score / 6)
    terms = terms.join(frame[list(WEIGHTS)].mul(poor, axis=0).add_prefix("censored_"))
    sums = terms.mul(frame["members"], axis=0).groupby(frame[by], observed=True).sum()
    means = sums.div(frame.groupby(by, observed=True)["members"].sum(), axis=0)
    return means.assign(intensity=means["index"] / means["incidence"])


def expand(results):
    """Each census unit four times, once for each outcome, weighted by its posterior probability."""
    census, model = country().census, results.model
    exog, copies = model.design.matrix(census, ""), []
    for first, second in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        chance = np.ones(len(census))
        for (name, part), value in zip(results.components.items(), (first, second), strict=True):
            sigma, params = np.sqrt(part.sigma2_u), part.params.to_numpy()
            linear = exog @ params[:4] + first * params[4:].sum()
            for area, rows in census.groupby("area").indices.items():
                own = (model.survey["area"] == area).to_numpy()
                y = model.survey[name][own]
                posterior = grid_posterior(part.model.exog[own] @ params, y, sigma)[::10]
                logits = (2 * value - 1) * (linear[rows, None] + sigma * GRID[::10])
                chance[rows] *= special.expit(logits) @ posterior / posterior.sum()
        people = census["members"] * chance
        copies.append(census.assign(no_insurance=first, food_insecure=second, members=people))
    return pd.concat(copies, ignore_index=True)


@pytest.mark.parametrize("chained", [False, True])
def test_estimates_are_the_expected_counts(chained):
    results = multidimensional(chained=chained).fit()
    outcomes, names = expand(results), MEASURES + EXTRA
    for by in ("area", "region", "zone"):
        found = results.predict(
            indicators=names, population_weights="members", by=None if by == "area" else by
        )
        assert found.to_numpy() == pytest.approx(count(outcomes, by)[names].to_numpy(), abs=1e-6)


def test_linked_units_count_as_observed():
    results, survey = multidimensional(unit_id="household").fit(), country().survey
    outcomes = expand(results)
    outcomes = pd.concat([outcomes[~outcomes["household"].isin(survey["household"])], survey])
    expected = count(outcomes.reset_index(drop=True), "area")["intensity"]
    found = results.predict(indicators={"A": "intensity"}, population_weights="members")
    assert found["A"].to_numpy() == pytest.approx(expected, abs=1e-6)


def test_direct_estimates_and_their_errors():
    survey = country().survey
    estimates = multidimensional().fit().get_prediction(mspe=None, population_weights="members")
    table = estimates.summary_frame().query("in_sample")
    direct, errors = (table[name].unstack()[MEASURES] for name in ("direct", "direct_se"))
    np.testing.assert_allclose(direct, count(survey, "area")[MEASURES])
    score = sum(survey[name] * weight for name, weight in WEIGHTS.items())
    survey = survey.assign(poor=(score >= 3) * 1.0, censored=(score >= 3) * score / 6)
    area = survey.groupby("area")["poor"].sum().idxmax()
    options = {"area": "area", "weights": "members"}
    for name, column, below in (("incidence", "poor", None), ("intensity", "censored", "poor")):
        own = survey[survey["area"] == area]
        found = sae.survey.direct(own, column, denominator=below, **options).summary_frame()
        assert errors.loc[area, name] ** 2 == pytest.approx(found["mspe"].iloc[0])


def test_each_deprivation_is_fitted_as_by_the_logit_model():
    results = multidimensional().fit()
    alone = logit("food_insecure ~ schooling + zone + members").fit()
    labels = "food_insecure:" + alone.params.index
    assert results.params[labels].to_numpy() == pytest.approx(alone.params.to_numpy())
    assert results.bse[labels].to_numpy() == pytest.approx(alone.bse.to_numpy())
    assert results.sigma2_u["food_insecure"] == alone.sigma2_u
    assert results.aic == pytest.approx(sum(part.aic for part in results.components.values()))
    for name in ("random_effects", "shrinkage", "fittedvalues", "resid", "effects_standardized"):
        np.testing.assert_allclose(getattr(results, name)["food_insecure"], getattr(alone, name))
    np.testing.assert_allclose(
        results.wald_test_terms().loc["food_insecure"], alone.wald_test_terms()
    )
    np.testing.assert_allclose(results.predict(indicators="food_insecure"), alone.predict())
    pd.testing.assert_frame_equal(
        results.diagnostics("food_insecure").observations, alone.diagnostics().observations
    )
    assert "sigma2_u food_insecure" in results.summary().as_text()
    assert "independent" in results.summary().as_text()


def test_weights_by_dimension():
    dimensions = {"home": ["no_water", "no_sanitation"], "health": "no_insurance"}
    dimensions["food"] = {"food_insecure": 7}
    expected = {name: weight / 6 for name, weight in WEIGHTS.items()}
    assert multidimensional(deprivations=dimensions).deprivations == pytest.approx(expected)
    weights = pd.Series({"food": 1, "home": 2, "health": 1})
    model = multidimensional(deprivations=dimensions, dimension_weights=weights)
    assert model.deprivations == pytest.approx(dict.fromkeys(WEIGHTS, 0.25))


def test_union_and_intersection():
    options = {"deprivations": ["no_insurance", "food_insecure"]}
    names = [*options["deprivations"], *MEASURES]
    union, both = (
        multidimensional(cutoff=cutoff, **options).fit().predict(indicators=names)
        for cutoff in (0.01, 1)
    )
    rates = union["no_insurance"] + union["food_insecure"]
    np.testing.assert_allclose(union["incidence"] + both["incidence"], rates)
    np.testing.assert_allclose(union["index"], rates / 2)
    np.testing.assert_allclose(both["intensity"], 1)


def test_an_area_that_may_have_no_poor_has_an_mspe():
    census = country().census
    census = pd.concat([census, census.iloc[:2].assign(area=99)])
    table = multidimensional(population=census).fit().get_prediction(reps=20, rng=0).summary_frame()
    assert (table.loc[99, "mspe"] > 0).all() and table.loc[(99, "intensity"), "lower"] >= 0.5


def test_dependence_is_found_and_can_be_modelled():
    survey = country().survey.copy()
    assert not multidimensional().fit().independence()["flag"].any()
    copied = np.random.default_rng(0).random(len(survey)) < 0.3
    survey["food_insecure"] = survey["food_insecure"].mask(copied, survey["no_insurance"])
    with pytest.warns(sae.SAEWarning, match="'food_insecure and no_insurance' are not independent"):
        multidimensional(survey=survey).fit()
    chained = multidimensional(BOTH + " + no_water", survey, chained=True).fit()
    assert chained.tvalues["food_insecure:no_insurance"] > 4
    assert set(chained.independence().loc["unit"].index.get_level_values(1)) == {"no_sanitation"}


def test_one_variance_of_zero():
    survey = country().survey.copy()
    survey["food_insecure"] = survey.groupby("area").cumcount() % 2
    with pytest.warns(sae.BoundaryWarning, match="food_insecure"):
        results = multidimensional(survey=survey).fit()
    assert results.on_boundary and results.sigma2_u["no_insurance"] > 0
    assert (results.mspe(reps=5, rng=0) > 0).all(axis=None)


def test_a_missing_deprivation_is_reported():
    survey = country().survey.astype({"no_water": "Int64"})
    survey.loc[survey.index[3], "no_water"] = None
    with pytest.raises(ValueError, match="missing.*no_water"):
        multidimensional(survey=survey)
    with pytest.warns(sae.DataWarning, match="Dropped 1 row"):
        assert multidimensional(survey=survey, missing="drop").fit().nobs == len(survey) - 1


def test_a_quoted_name():
    survey = country().survey.rename(columns={"no_insurance": "no cover"})
    model = multidimensional('Q("no cover") ~ zone', survey, deprivations=["no cover", "no_water"])
    assert list(model.fit().predict(indicators="no cover")) == ["no cover"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoff": 33}, "share of the weights"),
        ({"cutoff": 0}, "above 0"),
        ({"deprivations": WEIGHTS | {"no_water": -1}}, "no_water.*above 0"),
        ({"deprivations": [*WEIGHTS, "no_water"]}, "repeats 'no_water'"),
        ({"deprivations": {"a": list(WEIGHTS), "b": ["no_water"]}}, "repeats 'no_water'"),
        ({"deprivations": []}, "is empty"),
        ({"deprivations": [*WEIGHTS, "members"]}, "'members' of the census must be 0 or 1"),
        ({"dimension_weights": {"a": 1}}, "needs deprivations="),
        ({"deprivations": {"a": list(WEIGHTS)}, "dimension_weights": {"b": 1}}, "each dimension"),
        ({"formula": "income ~ zone"}, "must add up the deprivations"),
        ({"formula": "no_insurance ~ zone"}, "no column 'food_insecure' in the census"),
        ({"formula": BOTH + " + food_insecure", "population": None}, "both sides"),
        ({"survey": country().survey.assign(food_insecure=2)}, "of the survey must be 0 or 1"),
        ({"variance": "~ zone"}, "takes no variance="),
    ],
)
def test_refused_options(options, message):
    with pytest.raises(ValueError, match=message):
        multidimensional(**options)


def test_refused_requests():
    results = multidimensional().fit()
    with pytest.raises(ValueError, match="no measure of multidimensional poverty"):
        results.predict(indicators=lambda y, w: 0)
    with pytest.raises(ValueError, match="Name one"):
        results.diagnostics()
    with pytest.raises(ValueError, match="no one EBLUP"):
        _ = results.eblup
    with pytest.raises(ValueError, match="Separation.*food_insecure"):
        survey = country().survey
        multidimensional(survey=survey.assign(food_insecure=survey["members"] > 4)).fit()
