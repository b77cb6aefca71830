"""The batched kernels, against lme4, integration on a grid, dense formulas and known truth."""

from dataclasses import fields, replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from saemodels.unit.logit.kernels.effects import area_effects, cluster_effects
from saemodels.unit.logit.kernels.quadrature import Peak, Quadrature
from saemodels.unit.logit.kernels.regression import BinomialFits, BinomialRegression
from tests.logit.surveys import survey

GRID = np.linspace(-7, 7, 43)
PRIOR = special.softmax(-(GRID**2) / 2)
LEVELS = pytest.mark.parametrize("nested", [False, True])


def one(fits, row):
    return BinomialFits(*(getattr(fits, field.name)[[row]] for field in fields(fits)))


def estimates(fits):
    return np.column_stack([fits.params, fits.sigma2_u, fits.sigma2_v])


def errors(model, fits, extra=None):
    variances = np.maximum(model.variance_error(fits, extra)[:, 1], 1e-9)
    return np.append(np.sqrt(np.diag(model.covariance(fits, extra))), variances)


def on_grid(data, theta, shape):
    """The likelihood, and the posteriors of the areas' and the clusters' scores."""
    shift = theta[-2] * GRID[:, None] + theta[-1] * GRID
    linear = (data.exog @ theta[:-2])[:, None, None] + shift
    y, n = data.y[0][:, None, None], data.trials[:, None, None]
    logs = y * linear - n * np.logaddexp(0, linear) + np.log(special.comb(n, y))
    clusters = np.exp(logs.reshape(*shape, *shift.shape).sum(axis=2)) * PRIOR
    areas = clusters.sum(axis=3).prod(axis=1) * PRIOR
    posterior = areas / areas.sum(axis=1, keepdims=True)
    joint = clusters / clusters.sum(axis=3, keepdims=True) * posterior[:, None, :, None]
    return np.log(areas.sum(axis=1)).sum(), posterior, joint.reshape(-1, *shift.shape), shift


def test_one_node_matches_glmer():
    # lme4 1.1.31: glmer(cbind(y, 2 - y) ~ x1 + x2 + (1 | area) + (1 | cluster), binomial),
    # by bobyqa with tolPwrss = 1e-12.
    data = survey(5, 0.8, 0.9, shape=(15, 4, 6), trials=2)
    model = data.model(nodes=1)
    fits = model.fit(data.y)
    expected = [-0.0345464633, 0.7542324295, -0.2138257861, 0.716017398, 0.214079782]
    assert estimates(fits)[0] == pytest.approx(expected, abs=1e-5)
    assert fits.llf[0] == pytest.approx(-336.415252, abs=1e-6)
    assert fits.effects[0, :3] == pytest.approx([0.2926021, 0.2389966, 1.0161056], abs=1e-5)
    assert fits.effect_var[0, :3] == pytest.approx([0.1215026, 0.1263564, 0.1369801], abs=1e-5)
    modes = [0.1290667, -0.2842544, -0.0164509]
    assert fits.cluster_effects[0, :3] == pytest.approx(modes, abs=1e-5)
    assert errors(model, fits)[:3] == pytest.approx([0.2424024, 0.1039645, 0.0871415], rel=1e-3)


def test_a_cluster_variance_of_zero_matches_glmer():
    data = survey(5, shape=(15, 4, 6), trials=2)
    fits = data.model(nodes=1).fit(data.y)
    expected = [-0.181999815, 0.821534884, -0.249770741, 0.373232665, 0]
    assert estimates(fits)[0] == pytest.approx(expected, abs=1e-5)
    assert fits.sigma2_v[0] == 0 and fits.converged[0]


def test_the_fit_maximizes_the_integral_on_a_grid():
    shape = (10, 3, 3)
    data = survey(1, 1, 1, shape=shape, width=2, trials=2)
    model = data.model(nodes=21)
    fits = model.fit(data.y)
    theta = np.append(fits.params, np.sqrt([fits.sigma2_u, fits.sigma2_v]))
    assert theta[-2:].min() > 0.2

    def height(theta):
        return on_grid(data, theta, shape)[0]

    llf, posterior, joint, shift = on_grid(data, theta, shape)
    assert fits.llf[0] == pytest.approx(llf, abs=1e-7)
    assert approx_fprime(theta, height, centered=True) == pytest.approx(0, abs=1e-4)
    covariance = np.linalg.inv(-approx_hess(theta, height))[:2, :2]
    assert model.covariance(fits) == pytest.approx(covariance, rel=1e-3)
    rates = (special.expit(fits.posterior_effects) * fits.posterior_weights).sum(axis=2)
    assert rates[0] == pytest.approx(posterior @ special.expit(theta[-2] * GRID), abs=1e-6)
    mean = (joint * shift).sum(axis=(1, 2))
    assert fits.linked_mean[0] == pytest.approx(mean, abs=1e-5)
    variance = (joint * shift**2).sum(axis=(1, 2)) - mean**2
    assert fits.linked_var[0] == pytest.approx(variance, abs=1e-5)


@LEVELS
@pytest.mark.parametrize("nodes", [1, 2, 4])
def test_the_gradient_is_exact_for_few_nodes(nested, nodes):
    data = survey(2, 1, 1, shape=(8, 3, 3))
    cells = data.model(nested, weights=np.exp(data.exog[:, 1])).cells
    modes = np.zeros((1, 8)), np.zeros((1, len(cells.clusters)))
    theta = np.array([0.3, -0.4, 0.2, 1.7, 1.2])[: 4 + nested]

    def rule(theta):
        peak = Peak(cells, cells.design().basis, cells.add(data.y), theta[None], modes, 1e-24)
        return Quadrature(peak, (nodes, nodes))

    slopes = approx_fprime(theta, lambda theta: rule(theta).llf[0], 1e-4, centered=True)
    assert rule(theta).gradient()[0] == pytest.approx(slopes, abs=1e-6)


def test_variances_of_zero_give_the_plain_logit():
    data = survey(3, shape=(1, 1, 30))
    exog, y, cluster = np.tile(data.exog, (12, 1)), np.tile(data.y, 12), np.arange(12).repeat(30)
    model = BinomialRegression(exog, cluster // 3, cluster, np.ones(360), None, 11)
    fits, plain = model.fit(y), sm.Logit(y[0], exog).fit(disp=0)
    assert fits.sigma2_u[0] == fits.sigma2_v[0] == 0 and fits.converged[0]
    assert fits.params[0] == pytest.approx(plain.params, abs=1e-6)
    assert model.covariance(fits) == pytest.approx(plain.cov_params(), rel=1e-5)
    assert model.plain_chances(y) == pytest.approx(plain.predict(), abs=1e-6)
    assert (model.variance_error(fits)[:, 1] > 0).all()


def test_the_variances_errors_are_those_of_the_dense_linear_model():
    data = survey(5, 0.8, 0.9, shape=(15, 4, 6), trials=2)
    model, x = data.model(), data.exog
    fits = model.fit(data.y)
    effects = fits.effects[0, data.area] + fits.cluster_effects[0, data.cluster]
    chance = special.expit(x @ fits.params[0] + effects)
    same = [1.0 * (codes[:, None] == codes) for codes in (data.area, data.cluster)]
    total = np.diag(0.5 / (chance * (1 - chance)))
    precision = np.linalg.inv(total + fits.sigma2_u * same[0] + fits.sigma2_v * same[1])
    fitted = precision @ x @ np.linalg.solve(x.T @ precision @ x, x.T @ precision)
    parts = [(precision - fitted) @ part for part in same]
    spread = np.linalg.inv([[(a * b.T).sum() for a in parts] for b in parts])
    bias, error, mean_precision = model.variance_error(fits).T
    assert bias == pytest.approx(-spread @ [(fitted * part).sum() for part in same])
    assert error == pytest.approx(np.sqrt(2 * np.diag(spread)))
    assert mean_precision * [15, 60] == pytest.approx([(precision * part).sum() for part in same])


def test_the_order_of_rows_and_of_cluster_numbers_does_not_matter():
    data, rng = survey(4, 1, 1, shape=(10, 4, 8)), np.random.default_rng(0)
    exog, weights = data.exog.round(), rng.uniform(1, 3, 320)
    rows, numbers = rng.permutation(320), rng.permutation(40)
    fits = replace(data, exog=exog).model(weights=weights).fit(data.y)
    survey_rows = exog[rows], data.area[rows], numbers[data.cluster[rows]], data.trials
    other = BinomialRegression(*survey_rows, weights[rows], 11).fit(data.y[:, rows])
    assert estimates(other) == pytest.approx(estimates(fits), abs=1e-9)
    assert other.cluster_effects[:, numbers] == pytest.approx(fits.cluster_effects, abs=1e-9)
    assert other.linked_var[:, numbers] == pytest.approx(fits.linked_var, abs=1e-9)


@pytest.mark.parametrize(
    ("su", "sv", "nodes"), [(0, 0, 11), (0.6, 0, 11), (0.6, 0.5, 11), (0.1, 0.1, 11), (1, 1, 1)]
)
def test_refits_are_within_a_fiftieth_of_a_standard_error(su, sv, nodes):
    data = survey(6, su, sv, shape=(15, 4, 8), reps=12)
    model = data.model(sv > 0, nodes)
    exact = model.fit(data.y)
    start = one(exact, 0)
    refits, scale = model.fit(data.y, start), errors(model, start)
    assert refits.converged.all() and exact.converged.all()
    assert np.abs((estimates(refits) - estimates(exact)) / scale).max() < 0.02
    alone = model.fit(data.y[[7]], start)
    assert estimates(alone)[0] == pytest.approx(estimates(refits)[7], abs=1e-9)


@LEVELS
def test_refits_of_large_counts_converge(nested):
    data = survey(12, 2, 1.0 * nested, shape=(10, 3, 4), reps=12, level=-3, trials=500)
    model = data.model(nested)
    exact = model.fit(data.y)
    refits, scale = model.fit(data.y, one(exact, 0)), errors(model, one(exact, 0))
    assert refits.converged.all() and exact.converged.all()
    assert np.abs((estimates(refits) - estimates(exact)) / scale).max() < 0.05


@LEVELS
def test_extra_columns_fit_as_columns_of_the_design(nested):
    data = survey(7, shape=(12, 4, 8), reps=3)
    extra = 1.0 * (np.random.default_rng(0).random((3, 384, 2)) < 0.2 + 0.3 * data.y[..., None])
    extra[2, :, 1] = 1
    model = data.model(nested)
    fits = model.fit(data.y, extra=extra)
    for row, columns in enumerate([extra[0], extra[1], extra[2, :, :1]]):
        wide = replace(data, exog=np.hstack([data.exog, columns])).model(nested)
        expected = wide.fit(data.y[[row]])
        width = expected.params.shape[1]
        assert fits.params[row, :width] == pytest.approx(expected.params[0], abs=1e-5)
        covariance = model.covariance(one(fits, row), extra[[row]])[:width, :width]
        assert covariance == pytest.approx(wide.covariance(expected), abs=1e-5)
    assert fits.params[2, -1] == 0
    refits, scale = model.fit(data.y, one(fits, 0), extra), errors(model, one(fits, 0), extra[:1])
    assert np.abs((estimates(refits) - estimates(fits)) / scale).max() < 0.02


@LEVELS
def test_separated_replicates_give_finite_estimates(nested):
    data = survey(8, shape=(6, 2, 4))
    model, x = data.model(nested, 5), data.exog[:, 1]
    y = 1.0 * np.array(
        [x > 9, x < 9, x > 0, data.area % 2, data.cluster % 2, x > data.area / 3 - 1]
    )
    for fits in (model.fit(y), model.fit(y, model.fit(data.y))):
        assert all(np.isfinite(getattr(fits, field.name)).all() for field in fields(fits))
        effects = fits.linked_mean[:, data.cluster] if nested else fits.effects[:, data.area]
        linear = fits.params @ data.exog.T + effects
        rows = [0, 1, 2, 3, 5]
        assert np.abs(special.expit(linear) - y)[rows].mean() < 0.02


@LEVELS
def test_weights_that_are_equal_within_areas_give_the_unweighted_fit(nested):
    data = survey(9, 1, 1, shape=(10, 4, 6), trials=2)
    plain, weighted = data.model(nested), data.model(nested, weights=7.0 + data.area)
    fits, other = plain.fit(data.y), weighted.fit(data.y)
    assert estimates(other) == pytest.approx(estimates(fits), abs=1e-10)
    assert other.llf == pytest.approx(fits.llf)
    assert weighted.covariance(other) == pytest.approx(plain.covariance(fits))


@LEVELS
def test_the_truth_and_the_standard_errors_are_recovered(nested):
    data = survey(10, 0.6, 0.5 * nested, shape=(40, 5, 10), reps=200)
    rng = np.random.default_rng(0)
    weights = np.exp(0.5 * rng.normal(size=2000) + 0.4 * rng.normal(size=200)[data.cluster])
    for model in (data.model(nested), data.model(nested, weights=weights)):
        real = model.fit(data.y[:5])
        found = estimates(model.fit(data.y, one(real, 0)))[:, : 4 + nested]
        scale = np.mean([errors(model, one(real, row)) for row in range(5)], axis=0)[: 4 + nested]
        truth = np.append(data.params, [0.36, 0.25])[: 4 + nested]
        assert np.abs((found.mean(axis=0) - truth) / scale).max() < 0.5
        assert found.std(axis=0) / scale == pytest.approx(1, abs=0.2)


def informative_errors(seed, nested):
    """Errors in the coefficients and the mean area rate, without and with weights."""
    census, rng = survey(seed, 0.5, 0.5 * nested, (30, 30, 60)), np.random.default_rng(seed + 1)
    y, x = census.y[0], census.exog[:, 1]
    chance = 0.1 * np.exp(y * (0.6 + 0.4 * (x > 0)))
    if nested:
        rates = y.reshape(900, 60).mean(axis=1)
        of_cluster = np.where(
            rates > np.median(rates.reshape(30, 30), axis=1).repeat(30), 0.5, 0.25
        )
        chance *= 1.5
        rows = (rng.random(900) < of_cluster)[census.cluster] & (rng.random(len(y)) < chance)
        chance = chance * of_cluster[census.cluster]
    else:
        rows = rng.random(len(y)) < (chance := chance / 3)
    cluster = np.unique(census.cluster[rows], return_inverse=True)[1] if nested else None
    found = []
    for weights in (None, 1 / chance[rows]):
        design = census.exog[rows], census.area[rows], cluster, census.trials[rows]
        fits = BinomialRegression(*design, weights, 3).fit(y[rows][None])
        v = np.sqrt(fits.sigma2_v) * stats.norm.rvs(size=len(y), random_state=rng)
        rate = special.expit(census.exog @ fits.params[0] + fits.effects[0, census.area] + v).mean()
        found.append([*(fits.params[0] - census.params)[:2], rate - y.mean()])
    return found


@LEVELS
def test_weights_remove_most_of_the_bias_of_informative_sampling(nested):
    plain, weighted = np.mean([informative_errors(2 * i, nested) for i in range(12)], axis=0)
    assert (plain > [0.6, 0.1, 0.12]).all()
    assert (np.abs(weighted) < plain / 4).all()


def test_drawn_effects_have_variances_drawn_from_their_uncertainty():
    data = survey(5, 0.8, 0.9, shape=(15, 4, 6), trials=2)
    model = data.model()
    fits = model.fit(data.y)
    table = model.variance_error(fits)
    rng = np.random.default_rng(0)
    u = area_effects(fits.sigma2_u[0], table[0], (20_000, 30), 15, rng)
    v, _ = cluster_effects(fits.sigma2_v[0], table[1], (20_000, 20), rng)
    centres = estimates(fits)[0, -2:] - table[:, 0]
    means = stats.truncnorm.mean(-centres / table[:, 1], np.inf, centres, table[:, 1])
    assert [u[:, 15:].var(), v.var()] == pytest.approx(means, rel=0.02)
    assert u[:, :15].var() == pytest.approx(centres[0] + 2 * table[0, 1] ** 2 * table[0, 2], 0.02)
