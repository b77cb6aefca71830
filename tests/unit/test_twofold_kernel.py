"""The two-fold kernel against dense formulas, lme4 and nlme."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

from saemodels.numerics.bases import orthonormal
from saemodels.unit.kernels.mixed.twofold import MixedRegression
from saemodels.unit.kernels.regression import Regression
from tests import reference


class Design:
    def __init__(self, seed=0, areas=12, most=7):
        self.rng = rng = np.random.default_rng(seed)
        owner = np.arange(areas).repeat(rng.integers(1, 5, areas))
        self.cluster_counts = rng.integers(1, most, len(owner))
        self.cluster = np.arange(len(owner)).repeat(self.cluster_counts)
        self.area = owner[self.cluster]
        self.n = n = len(self.area)
        self.counts = np.bincount(self.area)
        self.x = np.column_stack([np.ones(n), rng.normal(size=n), rng.random(areas)[self.area]])
        self.z = np.column_stack([2 + self.x[:, 1], rng.random(n) < 0.5])
        self.w = rng.uniform(1, 6, n)

    def draw(self, count=1, u=0.6, v=0.5, slope=0.0, spread=0.0, df=None):
        rng, areas, shape = self.rng, (count, len(self.counts)), (count, self.n)
        errors = rng.normal(size=shape) if df is None else rng.standard_t(df, shape)
        self.scales = np.exp(spread * rng.normal(size=areas))
        errors *= np.sqrt(np.exp(slope * self.x[:, 1]) * self.scales[:, self.area])
        errors += v * rng.normal(size=(count, len(self.cluster_counts)))[:, self.cluster]
        return self.x @ [3, 1, -1] + u * rng.normal(size=areas)[:, self.area] + errors

    def kernel(self, clusters=True, weights=False, slopes=False, scales=False):
        counts = self.cluster_counts if clusters else None
        w, z = self.w if weights else None, self.z if slopes else None
        return MixedRegression(self.x, self.counts, counts, w, z, scales)

    def dense(self, fit):
        """The indicators of areas and clusters, the unit variances, and the whole covariance."""
        zu, zv = (np.eye(codes.max() + 1)[codes] for codes in (self.area, self.cluster))
        slopes = fit.variance_params[0]
        unit = fit.sigma2_e * np.exp(self.z[:, : len(slopes)] @ slopes)
        unit = unit * fit.area_scales[0, self.area]
        return zu, zv, unit, fit.sigma2_u * zu @ zu.T + fit.sigma2_v * zv @ zv.T + np.diag(unit)

    def llf(self, y, fit, reml):
        inverse = np.linalg.inv(self.dense(fit)[3])
        information = self.x.T @ inverse @ self.x
        r = y - self.x @ np.linalg.solve(information, self.x.T @ inverse @ y)
        value = self.n * np.log(2 * np.pi) - np.linalg.slogdet(inverse)[1] + r @ inverse @ r
        return -0.5 * (value + reml * np.linalg.slogdet(information / (2 * np.pi))[1])


OPTIONS = [
    dict(zip(("clusters", "slopes", "scales"), flags, strict=True))
    for flags in itertools.product([True, False], repeat=3)
]


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("options", OPTIONS)
def test_fit_and_diagnostics_equal_dense_formulas(options, reml):
    design = Design(most=10)
    y, kernel, x = design.draw(slope=0.5, spread=1.0), design.kernel(**options), design.x
    fit, y = kernel.fit(y, reml), y[0]
    assert fit.converged.all()
    assert np.isfinite(fit.area_scale_df[0]) == options["scales"]
    zu, zv, unit, total = design.dense(fit)
    inverse = np.linalg.inv(total)
    covariance = np.linalg.inv(x.T @ inverse @ x)
    project = inverse - inverse @ x @ covariance @ x.T @ inverse
    assert_allclose(fit.params[0], covariance @ x.T @ inverse @ y)
    assert_allclose(kernel.covariance(fit), covariance)
    assert_allclose(fit.effects[0], fit.sigma2_u * (zu.T @ project @ y), atol=1e-12)
    known = fit.sigma2_u**2 * np.diag(zu.T @ inverse @ zu)
    assert_allclose(fit.effect_var[0], fit.sigma2_u - known)
    assert_allclose(kernel.log_likelihoods(y, fit), [design.llf(y, fit, r) for r in (0, 1)])
    for name in ["sigma2_u", "sigma2_e", "variance_params"] + ["sigma2_v"] * options["clusters"]:
        for factor in (0.9999, 1.0001):
            moved = dataclasses.replace(fit, **{name: getattr(fit, name) * factor})
            assert design.llf(y, moved, reml) <= design.llf(y, fit, reml) + 1e-12

    parts = kernel.standardized(y, fit)
    checks = [(parts.resid, np.eye(design.n)), (parts.effects, zu)]
    if options["clusters"]:
        assert_allclose(fit.cluster_effects[0], fit.sigma2_v * (zv.T @ project @ y), atol=1e-12)
        checks.append((parts.cluster_effects, zv))
    for ours, z in checks:
        assert_allclose(ours, z.T @ project @ y / np.sqrt(np.diag(z.T @ project @ z)))
    assert_allclose(parts.leverage, 1 - unit * np.diag(project))
    rest = np.linalg.solve(total[1:, 1:], x[1:]).T
    change = np.linalg.solve(rest @ x[1:], rest @ y[1:]) - fit.params[0]
    assert_allclose(parts.cooks_distance[0], change @ np.linalg.solve(covariance, change) / 3)

    used = [0, 1, 2] if options["clusters"] else [0, 2]
    slopes = inverse @ np.array([zu @ zu.T, zv @ zv.T, np.diag(unit / fit.sigma2_e)])[used]
    expected = np.linalg.inv(np.einsum("aij,bji->ab", slopes, slopes) / 2)
    assert_allclose(kernel.variance_covariance(fit)[np.ix_(used, used)], expected, rtol=1e-6)


@pytest.mark.parametrize("options", OPTIONS)
def test_weighted_fit_solves_its_equations_and_has_exact_variances(options):
    design = Design(most=10)
    y, kernel, x = (
        design.draw(slope=0.5, spread=1.0),
        design.kernel(weights=True, **options),
        design.x,
    )
    fit, plain = kernel.fit(y, True), design.kernel(**options).fit(y, True)
    assert_allclose([fit.sigma2_u, fit.sigma2_v], [plain.sigma2_u, plain.sigma2_v])
    zu, zv, unit, total = design.dense(fit)
    w = design.w / unit
    sizes, owner = w @ zv, (zu.T @ zv > 0)
    means = zv.T * w / sizes[:, None]
    noise = means**2 @ unit
    gamma = fit.sigma2_v / (fit.sigma2_v + noise)
    omega = owner * sizes * (1 - gamma)
    omega /= omega.sum(axis=1, keepdims=True)
    to_u = (fit.sigma2_u / (fit.sigma2_u + omega**2 @ (fit.sigma2_v + noise)))[:, None] * omega
    to_u = to_u @ means
    to_v = gamma[:, None] * (means - owner.T @ to_u)
    scores = (x.T * w) @ (np.eye(design.n) - zu @ to_u - zv @ to_v)
    to_params = np.linalg.solve(scores @ x, scores)
    assert_allclose(fit.params[0], to_params @ y[0])
    assert_allclose(kernel.covariance(fit), to_params @ total @ to_params.T)
    assert_allclose(fit.effects[0], to_u @ (y[0] - x @ fit.params[0]))
    error = np.diag(to_u @ total @ to_u.T) + fit.sigma2_u * (1 - 2 * np.diag(to_u @ zu))
    assert_allclose(fit.effect_var[0], error)
    if options["clusters"]:
        assert_allclose(fit.cluster_effects[0], to_v @ (y[0] - x @ fit.params[0]))
    for own, one in ((kernel, fit), (design.kernel(**options), plain)):
        ratios = one.sigma2_u / one.sigma2_e, one.sigma2_v / one.sigma2_e
        effect_var, cluster_gamma = own.predict_variances(*ratios, one)
        assert_allclose(effect_var * one.sigma2_e, one.effect_var)
        assert_allclose(cluster_gamma, one.cluster_gamma)
    design.w = np.full(design.n, 7.0)
    equal = design.kernel(weights=True, **options).fit(y, True)
    for name, value in arrays(plain).items():
        assert_allclose(getattr(equal, name), value, atol=1e-12)


def arrays(fit):
    return {name: value for name, value in vars(fit).items() if name != "limits"}


@pytest.mark.parametrize("weights", [True, False])
def test_one_level_equals_the_one_fold_regression(weights):
    design = Design(1)
    y, kernel = design.draw(20, u=0.2, v=0), design.kernel(clusters=False, weights=weights)
    fit, old = (
        kernel.fit(y, True),
        Regression(design.x, design.counts, design.w if weights else None),
    )
    sigma2_u, sigma2_e = old.variances(old.responses(y), True)
    params, effects = old.coefficients(y, old.responses(y), sigma2_u / sigma2_e)
    assert_allclose(fit.params, params, atol=1e-6)
    assert_allclose(fit.effects, effects, atol=1e-6)
    assert_allclose(kernel.restricted_maxima()(y), old.restricted_maximum(y))
    assert 0 < (sigma2_u == 0).sum() == (fit.sigma2_u == 0).sum()
    assert fit.cluster_effects.shape == fit.variance_params.shape == (20, 0)
    assert kernel.has_level
    assert not MixedRegression(design.x[:, 1:], design.counts).has_level


@pytest.mark.parametrize("weights", [True, False])
@pytest.mark.parametrize("options", OPTIONS)
def test_blocks_and_warm_starts_agree_with_single_fits(options, weights):
    design = Design(2, areas=25)
    y, kernel = design.draw(6, slope=0.4, spread=0.6), design.kernel(weights=weights, **options)
    block, last = kernel.fit(y, True), kernel.fit(y[-1:], True)
    warm = kernel.fit(y, True, last)
    assert warm.converged.all()
    for name, value in arrays(block).items():
        assert_allclose(value[-1:], getattr(last, name), rtol=1e-5, atol=1e-6)
        if name != "area_scale_df":
            assert_allclose(getattr(warm, name), value, atol=0.01)
    maxima = kernel.restricted_maxima(last)
    for rows in (y, y[::-1]):
        assert_allclose(maxima(rows), kernel.restricted_maxima()(rows), atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_maximum_is_global_in_small_surveys(seed):
    design = Design(seed, areas=6, most=5)
    y, kernel = design.draw(df=2), design.kernel()
    fit = kernel.fit(y, False)

    def deviance(roots):
        names = ("sigma2_u", "sigma2_v", "sigma2_e")
        values = dict(zip(names, roots[:, None] ** 2, strict=True))
        return -design.llf(y[0], dataclasses.replace(fit, **values), False)

    found = [optimize.minimize(deviance, s).fun for s in ([3, 0.1, 1], [0.1, 3, 1], [0.1, 0.1, 3])]
    assert design.llf(y[0], fit, False) >= -min(found) - 1e-8


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_scales_and_levels_cost_no_digits(scale):
    design, options = Design(), {"weights": True, "slopes": True, "scales": True}
    y = design.draw(spread=1.0)
    fit = design.kernel(**options).fit(y, True)
    design.x, design.z = design.x * [1, 1e9, 1e-9], design.z * [1e-8, 1e8]
    scaled = design.kernel(**options).fit((y + 1e6) * scale, True)
    assert_allclose(scaled.effects / scale, fit.effects, atol=1e-6)
    assert_allclose(scaled.sigma2_e / scale**2, fit.sigma2_e, rtol=1e-6)


@pytest.mark.parametrize(("u", "v"), [(1e4, 0.5), (0.5, 1e4), (1e4, 1e2)])
def test_huge_ratios_are_found(u, v):
    design = Design(areas=60)
    fit = design.kernel().fit(design.draw(5, u=u, v=v), True)
    assert fit.converged.all()
    assert_allclose(fit.sigma2_e.mean(), 1, rtol=0.15)
    assert_allclose(fit.sigma2_v.mean(), v**2, rtol=0.4)


def test_area_scales_follow_unequal_variances_and_not_heavy_tails():
    design = Design(areas=60, most=20)
    kernel = design.kernel(scales=True)
    start = kernel.fit(design.draw(), True)
    for df in (None, 5):
        fit = kernel.fit(design.draw(100, df=df), True, start)
        assert np.isinf(fit.area_scale_df).mean() > 0.35
        assert fit.area_scales.std() < 0.06
    fit = kernel.fit(design.draw(100, spread=0.5), True, start)
    assert_allclose(np.mean(2 / (fit.area_scale_df - 4)), np.expm1(0.25), rtol=0.15)
    variances = fit.sigma2_e[:, None] * fit.area_scales
    assert np.mean((variances - design.scales) ** 2) < 0.4 * design.scales.var()


def test_a_response_without_unit_errors_gives_finite_numbers():
    design = Design()
    fit = design.kernel(scales=True).fit(design.area[None].astype(float), True)
    assert fit.sigma2_e[0] < 1e-9 * fit.sigma2_u[0]
    assert_allclose(
        (design.x @ fit.params[0] + fit.effects[0, design.area]), design.area, atol=1e-6
    )


def test_designs_that_cannot_be_fitted_are_refused():
    x = np.ones((6, 1))
    with pytest.raises(ValueError, match="lie in one area"):
        MixedRegression(x, np.array([3, 3]), np.array([2, 2, 2]))
    with pytest.raises(ValueError, match="constant"):
        MixedRegression(x, np.array([3, 3]), variance_exog=x)


FITTED_BOTH_WAYS = ["twofold_api_stratified", "twofold_api_cluster2", "twofold_sim"]
FITTED_BOTH_WAYS += ["variance_api", "variance_sim", "variance_twofold_sim"]
CASES = [f"{name}_{method}" for name in FITTED_BOTH_WAYS for method in ("reml", "ml")]


@pytest.mark.parametrize(
    "name", [*CASES, "twofold_sim_no_area_reml", "twofold_sim_no_cluster_reml"]
)
def test_fit_equals_the_reference(name):
    case = reference.case(f"unit/{name}")
    settings, values = case["settings"], case["values"]
    keys = [settings[key] for key in ("groups", "clusters") if key in settings]
    survey = reference.data(case["data"]["survey"]).sort_values(keys)
    model, reml = smf.ols(case["formula"], survey), settings["method"] == "REML"
    areas, clusters = survey.groupby(keys[0]).size(), survey.groupby(keys).size()
    variance = smf.ols(f"{model.endog_names} ~ {settings.get('variance_formula', 1)}", survey)
    counts = clusters.to_numpy() if len(keys) > 1 else None
    kernel = MixedRegression(model.exog, areas.to_numpy(), counts, None, variance.exog[:, 1:])
    y = np.log(model.endog)
    fit = kernel.fit(y[None], reml)

    def theirs(key, labels):
        return pd.Series(values[key])[[str(label) for label in labels]].to_numpy()

    bse = theirs("bse", model.exog_names)
    assert np.abs((fit.params[0] - theirs("params", model.exog_names)) / bse).max() < 1e-4
    assert_allclose(np.sqrt(kernel.covariance(fit).diagonal()), bse, rtol=1e-4)
    assert_allclose(kernel.log_likelihoods(y, fit)[reml], values["llf"], rtol=0, atol=1e-5)
    for key in {"sigma2_u", "sigma2_v", "sigma2_e"} & set(values):
        assert_allclose(getattr(fit, key), values[key], rtol=1e-4)
    if "variance_params" in values:
        ours = [np.log(fit.sigma2_e[0]), *fit.variance_params[0]]
        assert_allclose(ours, theirs("variance_params", variance.exog_names), rtol=0, atol=1e-4)
    close = 1e-4 * np.sqrt(fit.sigma2_u + fit.sigma2_v).item()
    assert_allclose(fit.effects[0], theirs("random_effects", areas.index), rtol=0, atol=close)
    assert_allclose(fit.effect_var[0], theirs("random_effects_var", areas.index), 1e-4, 1e-14)
    if counts is not None:
        labels = [f"{area}/{cluster}" for area, cluster in clusters.index]
        assert_allclose(fit.cluster_effects[0], theirs("cluster_effects", labels), 0, close)
        kept, owner = 1 - fit.cluster_gamma[0], clusters.index.codes[0]
        combined = kept**2 * fit.effect_var[0, owner] + kept * fit.sigma2_v
        assert_allclose(combined, theirs("combined_effects_var", labels), 1e-4, 1e-14)


@pytest.mark.parametrize("level", [0, 100, 1e7])
def test_a_tall_basis_is_orthonormal_at_any_condition(level):
    values = np.random.default_rng(1).normal(level, 1, (3000, 3)) * [1e-9, 1, 1e9]
    matrix = np.column_stack([np.ones(3000), values])
    basis, triangle = orthonormal(matrix)
    np.testing.assert_allclose(basis.T @ basis, np.eye(4), atol=1e-13)
    sizes = np.abs(matrix).max(axis=0)
    np.testing.assert_allclose(basis @ triangle / sizes, matrix / sizes, atol=1e-12)
    assert not np.tril(triangle, -1).any()
