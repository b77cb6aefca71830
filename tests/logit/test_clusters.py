"""Cluster effects and survey weights in the logit models, against lme4 and dense formulas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

import saemodels as sae
from tests.logit.helpers import country, logit, multidimensional
from tests.logit.surveys import survey
from tests.logit.test_regression import PRIOR, on_grid

SHAPE = (15, 4, 6)
DATA = survey(5, 0.8, 0.9, shape=SHAPE, trials=2)
SURVEY = pd.DataFrame(DATA.exog[:, 1:], columns=["x1", "x2"]).assign(
    y=DATA.y[0], n=2, area=DATA.area, psu=DATA.cluster % 4
)
# Each area has two more clusters, and there are as many areas without a sample.
CENSUS = pd.concat([SURVEY, SURVEY.assign(psu=4 + SURVEY["psu"] % 2)], ignore_index=True)
CENSUS = pd.concat([CENSUS, CENSUS.assign(area=CENSUS["area"] + 15)], ignore_index=True)


def model(data=SURVEY, census=CENSUS, **options):
    options = {"area": "area", "trials": "n", "clusters": "psu"} | options
    return sae.LogitEBP("y ~ x1 + x2", data, population=census, **options)


@cache
def fitted(**options):
    return model(**options).fit()


def test_the_fit_matches_glmer():
    # As in test_regression.test_one_node_matches_glmer.
    results = fitted(nodes=1)
    assert list(results.params) == pytest.approx([-0.0345465, 0.7542324, -0.2138258], abs=1e-5)
    assert [results.sigma2_u, results.sigma2_v] == pytest.approx([0.716017, 0.214080], abs=1e-5)
    assert results.aic == pytest.approx(2 * 336.415252 + 10, abs=1e-5)
    modes = [0.1290667, -0.2842544, -0.0164509]
    assert list(results.cluster_effects.loc[0][:3]) == pytest.approx(modes, abs=1e-5)
    linear = DATA.exog[0] @ results.params + 0.2926021 + modes[0]
    assert results.fittedvalues[0] == pytest.approx(special.expit(linear), abs=1e-5)
    assert "sigma2_v" in results.summary().as_text()


@pytest.mark.parametrize("linked", [False, True])
def test_estimates_are_the_integrals_on_a_grid(linked):
    results = fitted(link_clusters=linked)
    theta = np.append(results.params, np.sqrt([results.sigma2_u, results.sigma2_v]))
    _, posterior, joint, shift = on_grid(DATA, theta, SHAPE)
    chances = special.expit((DATA.exog @ theta[:3])[:, None, None] + shift)
    outside = (chances @ PRIOR * posterior[DATA.area]).sum(axis=1)
    inside = (chances * joint[DATA.cluster]).sum(axis=(1, 2)) if linked else outside
    units = np.append((inside + outside) / 2, chances @ PRIOR @ PRIOR)
    expected = units.reshape(30, -1).mean(axis=1)
    assert results.predict()["mean"].to_numpy() == pytest.approx(expected, abs=5e-4)


def test_residuals_are_those_of_the_dense_linear_model():
    results, x = fitted(), DATA.exog
    chance = results.fittedvalues.to_numpy()
    variance = 2 * chance * (1 - chance)
    of_area, of_cluster = (np.eye(codes.max() + 1)[codes] for codes in (DATA.area, DATA.cluster))
    total = results.sigma2_u * of_area @ of_area.T + results.sigma2_v * of_cluster @ of_cluster.T
    precision = np.linalg.inv(total + np.diag(1 / variance))
    left = precision - precision @ x @ np.linalg.solve(x.T @ precision @ x, x.T @ precision)
    leverage = results.diagnostics().observations["leverage"]
    assert leverage.to_numpy() == pytest.approx(1 - np.diag(left) / variance)
    sd = results.sigma2_u * np.sqrt(np.diag(of_area.T @ left @ of_area))
    assert results.effects_standardized.to_numpy() == pytest.approx(results.fit.effects / sd)


def test_a_census_without_clusters_takes_their_size():
    census, request = CENSUS.drop(columns="psu"), {"reps": 30, "rng": 0, "mspe": "bootstrap"}
    small, large = (
        model(census=census, cluster_size=size).fit().get_prediction(**request) for size in (1, 48)
    )
    np.testing.assert_allclose(small.estimate, fitted().predict())
    assert large.mspe[:15].mean().item() > 1.5 * small.mspe[:15].mean().item()


def test_no_order_of_rows_or_number_of_workers_matters():
    weighted = SURVEY.assign(w=np.exp(SURVEY["x1"] / 3))
    options = {"weights": "w", "link_clusters": True}
    shuffled = (frame.sample(frac=1, random_state=0) for frame in (weighted, CENSUS))
    first = model(weighted, **options).fit().mspe(reps=6, rng=0)
    np.testing.assert_allclose(
        model(*shuffled, **options).fit().mspe(reps=6, rng=0, n_jobs=2), first
    )


def test_weights_enter_the_fit_and_the_direct_estimates():
    data = country().survey
    data = data.assign(w=1.0 + 2 * data["no_insurance"])
    weighted, plain = logit(survey=data, weights="w").fit(), logit().fit()
    # Tripling the weights of the cases triples their odds.
    shift = weighted.fittedvalues.map(special.logit) - plain.fittedvalues.map(special.logit)
    assert shift.mean() == pytest.approx(np.log(3), abs=0.1)
    table = weighted.get_prediction(mspe=None).summary_frame().query("in_sample")
    sums = data.assign(cases=data["w"] * data["no_insurance"]).groupby("area")[["cases", "w"]].sum()
    np.testing.assert_allclose(table["direct"], sums["cases"] / sums["w"])


def test_each_deprivation_is_fitted_and_predicted_as_alone():
    options = {"clusters": "cluster", "link_clusters": True, "weights": "weight"}
    results = multidimensional(**options).fit()
    alone = logit("food_insecure ~ schooling + zone + members", **options).fit()
    assert results.sigma2_v["food_insecure"] == pytest.approx(alone.sigma2_v)
    np.testing.assert_allclose(results.cluster_effects["food_insecure"], alone.cluster_effects)
    np.testing.assert_allclose(results.resid["food_insecure"], alone.resid)
    np.testing.assert_allclose(results.predict(indicators="food_insecure"), alone.predict())
    assert results.aic == pytest.approx(sum(part.aic for part in results.components.values()))
    own = results.mspe("bootstrap", indicators="food_insecure", reps=40, rng=0).mean().item()
    assert own == pytest.approx(alone.mspe("bootstrap", reps=40, rng=0).mean().item(), rel=0.3)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_predicts_as_before(tmp_path, remove_data):
    results = fitted(link_clusters=not remove_data)
    results.save(tmp_path / "fit.sae", remove_data=remove_data)
    loaded = sae.load(tmp_path / "fit.sae")
    np.testing.assert_allclose(loaded.predict(CENSUS), results.predict())
    assert (loaded.fit.extra["sampled_clusters"].modes is None) == remove_data


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": 2 * (DATA.cluster % 2)}, "never varies within a cluster"),
        ({"psu": 0}, "every sampled area one cluster"),
    ],
)
def test_clusters_that_cannot_be_fitted(change, message):
    with pytest.raises(ValueError, match=message):
        model(SURVEY.assign(**change)).fit()
