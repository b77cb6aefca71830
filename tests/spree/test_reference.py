"""The Costa Rican tables against R, and generated ones against statsmodels and dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special

from saemodels.spree import decompose
from tests.spree.tables import (
    build,
    costa_rica,
    double_centred,
    example,
    poisson_design,
    poisson_glm,
    shares,
)

KEYS = {"spree": "spree", "gspree": "gspree", "mspree": "mspree_ml"}


@pytest.mark.parametrize("year", [2012, 2017])
@pytest.mark.parametrize("fill", [0.5, 1])
@pytest.mark.parametrize("structure", KEYS)
def test_clean_cases(year, fill, structure):
    data, values = costa_rica(f"{year}_clean")
    values = values[f"census_zero_as_{fill}"]
    expected = values[KEYS[structure]]
    default = fill == 0.5 and structure != "spree"
    model = build(data, structure=structure, fill_zeros=None if default else fill)
    results = model.fit()
    assert_allclose(model.interactions, values["alpha_census"], atol=1e-12)
    assert_allclose(results.predict(), expected["table"], rtol=1e-6)
    assert f"{fill:g} stands in for 0 in 2 census cells" in str(results.summary())
    if structure != "spree":
        assert_allclose(results.beta, expected["beta"], rtol=0, atol=1e-6)
        assert_allclose(model.fit(sigma2_u=0).bse, np.ravel(expected["beta_bse"]), rtol=1e-5)
        assert results.llf == pytest.approx(expected["llf"], abs=1e-6)
        assert results.deviance == pytest.approx(expected["deviance"], abs=1e-6)
        assert results.df_resid == expected["df_resid"]


@pytest.mark.parametrize("year", [2012, 2017])
def test_spree_keeps_census_zeros(year):
    data, values = costa_rica(f"{year}_clean")
    table = build(data, survey=None).fit().predict()
    assert_allclose(table, values["census_zero_kept"]["spree"]["table"], rtol=1e-6)
    assert (table == 0).sum().sum() == 2


@pytest.mark.parametrize("year", [2012, 2017])
@pytest.mark.parametrize("structure", KEYS)
def test_positive_cases(year, structure):
    data, values = costa_rica(f"{year}_positive")
    expected, results = values[KEYS[structure]], build(data, structure=structure).fit()
    assert_allclose(decompose(data.census).interactions, values["alpha_census"], atol=1e-12)
    assert_allclose(results.predict(), expected["table"], rtol=1e-6)
    assert_allclose(results.beta, expected.get("beta", 1), rtol=0, atol=1e-6)
    with_effects = build(data, structure=structure, design_effects=[1, 1, 1, 1]).fit("iwls")
    assert_allclose(with_effects.predict(), expected["table"], rtol=1e-6)


def as_matrix(results):
    beta, width = results.beta, len(results.model.categories)
    return np.asarray(beta) if np.ndim(beta) else beta * np.eye(width)


@pytest.mark.parametrize("categories", [2, 4])
@pytest.mark.parametrize("structure", KEYS)
def test_ml_is_the_poisson_glm(structure, categories):
    data = example(25, categories)
    results = build(data, structure=structure).fit(sigma2_u=0)
    glm = poisson_glm(data, structure).fit(tol=1e-12)
    assert results.llf == pytest.approx(glm.llf)
    assert results.aic == pytest.approx(glm.aic)
    assert results.deviance == pytest.approx(glm.deviance)
    assert results.goodness_of_fit()["statistic"] == pytest.approx(glm.pearson_chi2)
    assert (results.nobs, results.df_resid) == (glm.nobs, glm.df_resid)
    if structure != "spree":
        units = poisson_design(data, structure)[3]
        free = len(units)
        assert_allclose(as_matrix(results), np.tensordot(glm.params[-free:], units, 1), atol=1e-8)
        spread = units.reshape(free, -1) if structure == "mspree" else np.ones((1, 1))
        covariance = spread.T @ glm.cov_params()[-free:, -free:] @ spread
        assert_allclose(results.cov_params(), covariance, atol=1e-8)


def spread_with_effects(p, effects, n):
    project = np.eye(len(p)) - p[:, None]
    return project @ np.diag(effects * p / n) @ project.T


def dense_gls(data, structure, covariance):
    """Iterated GLS of the proportions, with the last category as the base."""
    counts, design, _, units = poisson_design(data, structure)
    areas, width = counts.shape
    design = design[:, areas:].reshape(areas, width, -1)
    params = np.zeros(design.shape[2])
    for step in range(200):
        fitted = special.softmax(design @ params, axis=1)
        slope = np.vstack(
            [((np.diag(p) - np.outer(p, p)) @ x)[:-1] for p, x in zip(fitted, design, strict=True)]
        )
        blocks = [covariance(a, p)[:-1, :-1] for a, p in enumerate(fitted)]
        weighted = np.linalg.solve(linalg.block_diag(*blocks), slope).T
        move = np.linalg.solve(
            weighted @ slope, weighted @ (shares(counts) - fitted)[:, :-1].ravel()
        )
        params += move / (3 if step < 10 else 1)
        if np.abs(move).max() < 1e-11:
            break
    free = len(units)
    return np.tensordot(params[-free:], units, 1), np.linalg.inv(weighted @ slope)[-1, -1]


@pytest.mark.parametrize("structure", ["gspree", "mspree"])
def test_iwls_with_design_effects_is_dense_gls(structure):
    data, effects = example(20, 3), np.array([3.0, 1.8, 1.2])
    sizes = data.survey.sum(axis=1).to_numpy()
    beta, variance = dense_gls(
        data, structure, lambda a, p: spread_with_effects(p, effects, sizes[a])
    )
    given = pd.Series(effects, data.census.columns).iloc[::-1]
    results = build(data, structure=structure, design_effects=given).fit("iwls", sigma2_u=0)
    assert_allclose(as_matrix(results), beta, atol=1e-7)
    assert not np.allclose(results.beta, build(data, structure=structure).fit().beta, atol=1e-4)
    entry = "beta" if structure == "gspree" else "beta[c1, c1]"
    assert results.bse[entry] ** 2 == pytest.approx(variance, rel=1e-6)


def test_iwls_with_given_covariances_is_dense_gls():
    data, rng = example(20, 3), np.random.default_rng(0)
    sampled = data.survey[data.survey.sum(axis=1) > 0]
    matrices = [
        spread_with_effects(p, rng.uniform(1, 4, 3), n)
        for p, n in zip(shares(data.truth).to_numpy(), sampled.sum(axis=1), strict=False)
    ]
    beta, variance = dense_gls(data, "mspree", lambda a, p: matrices[a])
    labels = data.census.columns
    frames = {
        a: pd.DataFrame(m, labels, labels) for a, m in zip(sampled.index, matrices, strict=True)
    }
    for given in (
        frames,
        pd.concat(frames).iloc[::-1, ::-1],
        dict(zip(frames, matrices, strict=True)),
    ):
        results = build(data, sampling_cov=given).fit("iwls", sigma2_u=0)
        assert_allclose(results.beta, beta, atol=1e-7)
        assert results.bse["beta[c1, c1]"] ** 2 == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize("method", ["ml", "iwls"])
def test_one_design_effect_scales_the_variance_once(method):
    data = example()
    plain = build(data).fit(sigma2_u=0)
    clustered = build(data, design_effects=2.5).fit(method, sigma2_u=0)
    assert_allclose(clustered.beta, plain.beta, atol=1e-8)
    assert_allclose(clustered.bse**2, 2.5 * plain.bse**2, rtol=1e-6)
    assert_allclose(
        2.5 * clustered.goodness_of_fit()["statistic"], plain.goodness_of_fit()["statistic"]
    )


def test_the_variance_maximises_the_dense_restricted_likelihood():
    data = example(20, 3, sd=0.3)
    results = build(data, structure="gspree").fit()
    counts, design, _, _ = poisson_design(data, "gspree")
    sizes, fitted = counts.sum(axis=1), results.fittedvalues.to_numpy()
    contrast = np.array([[1.0, 0, -1], [0, 1, -1]])
    logits = ((shares(counts) / fitted) @ contrast.T).ravel()
    design = np.kron(np.eye(len(sizes)), contrast) @ design[:, len(sizes) :]

    def minus_llf(variance):
        cov = linalg.block_diag(
            *(
                contrast @ (np.diag(1 / (n * p)) + variance * (1 - 1 / n) * np.eye(3)) @ contrast.T
                for n, p in zip(sizes, fitted, strict=True)
            )
        )
        weighted = np.linalg.solve(cov, design).T
        left = logits - design @ np.linalg.solve(weighted @ design, weighted @ logits)
        determinants = np.linalg.slogdet(cov)[1] + np.linalg.slogdet(weighted @ design)[1]
        return determinants + left @ np.linalg.solve(cov, left)

    best = optimize.minimize_scalar(minus_llf, bounds=(0, 1), options={"xatol": 1e-10})
    assert results.sigma2_u == pytest.approx(best.x, rel=1e-5)
    assert results.sigma2_u > 0.02


def test_mixed_effects_are_posterior_modes_and_enter_the_table():
    data = example(20, 3, sd=0.3)
    results = build(data, mixed=True).fit()
    counts, logs = data.survey.iloc[0].to_numpy(), np.log(results.fittedvalues.iloc[0].to_numpy())
    mode = optimize.minimize(
        lambda u: u @ u / (2 * results.sigma2_u) - counts @ special.log_softmax(logs + u),
        np.zeros(3),
    )
    effects = results.random_effects
    assert_allclose(effects.iloc[0], mode.x, atol=1e-5)
    moved = np.log(results.predict() / build(data).fit().predict()).to_numpy()
    assert_allclose(double_centred(moved), double_centred(effects.to_numpy()), atol=1e-8)
    assert (effects.iloc[-1] == 0).all()
    assert results.shrinkage.iloc[-1] == 1
    assert results.shrinkage.iloc[:-1].between(0.05, 0.95).all()


def test_structure_tests_agree_with_the_glm_and_with_t_test():
    data = example(25, 4)
    results = build(data, structure="gspree").fit()
    tests = results.compare_structures()
    deviance = {name: poisson_glm(data, name).fit().deviance for name in KEYS}
    assert_allclose(tests["lr"], [deviance[a] - deviance[b] for a, b in tests.index], rtol=1e-7)
    assert tests["df"].tolist() == [1, 9, 8]
    assert tests["statistic"].iloc[0] == pytest.approx(
        results.t_test("beta = 1").tvalue.item() ** 2
    )
    glm = poisson_glm(data, "mspree").fit(tol=1e-12)
    distance = glm.params[-9:] - (np.eye(3) - 1 / 4).ravel()
    wald = distance @ np.linalg.solve(glm.cov_params()[-9:, -9:], distance)
    exact = build(data).fit(sigma2_u=0).compare_structures()
    assert exact.loc[("spree", "mspree"), "statistic"] == pytest.approx(wald, rel=1e-6)


def test_with_two_categories_mspree_is_gspree():
    data = example(25, 2)
    one, matrix = (build(data, structure=name).fit() for name in ("gspree", "mspree"))
    assert_allclose(matrix.predict(), one.predict(), rtol=1e-8)
    assert_allclose(matrix.mspe(reps=30, rng=1), one.mspe(reps=30, rng=1), rtol=1e-4)
    assert matrix.compare_structures().index.tolist() == [("spree", "gspree")]
