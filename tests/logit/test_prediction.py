"""Area rates and diagnostics of the logit model."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import saemodels as sae
from tests.logit.helpers import GRID, country, draw, grid_posterior, logit


def unit_chances(results, census):
    """Each census unit's posterior mean probability, on a grid."""
    model, sigma = results.model, np.sqrt(results.sigma2_u)
    linear, found = model.design.matrix(census, "") @ results.fit.params, np.empty(len(census))
    for area, rows in census.groupby("area").indices.items():
        own = (model.survey["area"] == area).to_numpy()
        posterior = grid_posterior(model.exog[own] @ results.fit.params, model.endog[own], sigma)
        found[rows] = special.expit(linear[rows, None] + sigma * GRID) @ posterior / posterior.sum()
    return pd.Series(found, census.index)


@pytest.mark.parametrize("nodes", [1, 11])
def test_the_estimate_is_the_posterior_mean(nodes):
    results, census = logit(nodes=nodes).fit(), country().census
    chance, people = unit_chances(results, census), census["members"]
    assert not results.get_prediction(mspe=None).summary_frame()["in_sample"].all()
    for by in ("area", "region", "zone"):
        sums = pd.DataFrame({"top": chance * people, "bottom": people})
        sums = sums.groupby(census[by], observed=True).sum()
        found = results.predict(population_weights="members", by=None if by == "area" else by)
        assert found["mean"].to_numpy() == pytest.approx(sums["top"] / sums["bottom"], abs=1e-6)


def test_linked_units_count_as_observed():
    census, survey = country().census, country().survey
    results = logit(unit_id="household").fit()
    seen = census["household"].map(survey.set_index("household")["no_insurance"])
    expected = seen.fillna(unit_chances(results, census)).groupby(census["area"]).mean()
    rest = logit(population=census[seen.isna()], excludes_sample=True).fit()
    for found in (results, rest):
        assert found.predict()["mean"].to_numpy() == pytest.approx(expected, abs=1e-6)


def test_counts_predict_as_their_units_do(tmp_path):
    keys, formula = ["region", "area", "zone"], "no_insurance ~ zone"
    survey = country().survey.groupby(keys, observed=True)["no_insurance"]
    survey = survey.agg(no_insurance="sum", n="size").reset_index()
    census = country().census.groupby(keys, observed=True).size().reset_index(name="n")
    census = pd.concat([census, census.iloc[:1].assign(n=0)])
    units, counts = (
        logit(formula).fit(),
        logit(formula, survey, population=census, trials="n").fit(),
    )
    for by in (None, "region", "zone"):
        one, other = (r.get_prediction(mspe=None, by=by).summary_frame() for r in (units, counts))
        pd.testing.assert_frame_equal(one[["estimate", "direct"]], other[["estimate", "direct"]])
    ratio = counts.mspe(reps=200, rng=0) / units.mspe(reps=200, rng=1)
    assert ratio["mean"].mean() == pytest.approx(1, abs=0.15)
    counts.save(tmp_path / "counts.sae", remove_data=True)
    pd.testing.assert_frame_equal(sae.load(tmp_path / "counts.sae").predict(), counts.predict())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"poverty_line": 3}, "takes no poverty_line="),
        ({"draws": 100}, "takes no draws="),
        ({"estimator": "ell"}, "predict_area"),
        ({"bootstrap": "residual"}, "simulate"),
        ({"mspe": "prasad-rao"}, 'Use "bootstrap"'),
        ({"indicators": "gini"}, "Choose from 'mean'"),
        ({"indicators": sae.Quantile(0.5)}, "estimates the rate"),
    ],
)
def test_refused_requests(options, message):
    with pytest.raises(ValueError, match=message):
        logit().fit().get_prediction(**options)


def test_summary():
    text = logit(nodes=7).fit().summary().as_text()
    assert "logit" in text and "Quadrature nodes" in text
    assert "Transform" not in text and "sigma2_e" not in text


def test_diagnostics_are_standard_normal_under_the_model():
    data = draw(0, areas=300, size=15)
    results = sae.LogitEBP("y ~ x", data, area="area", population=data).fit()
    found = results.diagnostics()
    for values, slack in (
        (results.resid_pearson / np.sqrt(1 - found.observations["leverage"]), 0.05),
        (found.observations["resid_standardized"], 0.05),
        (found.effects, 0.1),
    ):
        assert values.std() == pytest.approx(1, abs=slack)
    assert (found.normality["shapiro_pvalue"] > 0.001).all() and found.brown["pvalue"] > 0.05
    assert found.rsquared["marginal"] == pytest.approx(1 / (1.64 + np.pi**2 / 3), abs=0.04)
    assert "quantile residuals" in found.summary().as_text()


def test_leverage_is_that_of_the_penalised_working_model():
    data = draw(1)
    results = sae.LogitEBP("y ~ x", data, area="area").fit()
    chance = results.fittedvalues.to_numpy()
    design = np.column_stack([results.model.exog, pd.get_dummies(data["area"])])
    design *= np.sqrt(chance * (1 - chance))[:, None]
    penalty = np.diag([0, 0, *[1 / results.sigma2_u] * 20])
    hat = design @ np.linalg.solve(design.T @ design + penalty, design.T)
    assert results.diagnostics().observations["leverage"].to_numpy() == pytest.approx(np.diag(hat))
