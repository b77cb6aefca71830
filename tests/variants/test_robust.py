"""The robust model against its equations, the plain model and outliers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import saemodels as sae
from tests.variants.data import DATA, build, make_areas

Robust = sae.RobustFayHerriot


def shifted(by, data=DATA):
    return data.assign(y=data["y"] + by * (data["area"] == 10))


@pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")
@pytest.mark.parametrize("k", [0.5, 1.345, 2.5])
@pytest.mark.parametrize("seed", range(8))
def test_the_estimating_equations_hold(k, seed):
    data, _ = make_areas(24, seed=seed)
    data = shifted(15, data.assign(var=data["var"] ** 3, region=data["area"] // 2 % 8))
    results = build(Robust, data, "y ~ x + C(region)" if seed % 2 else "y ~ x", k=k).fit()
    model, a = results.model, results.sigma2_u
    total, resid = a + model.sampling_var, model.endog - model.exog @ results.params
    psi = np.clip(resid / np.sqrt(total), -k, k)
    expected = 2 * integrate.quad(lambda z: z**2 * stats.norm.pdf(z), 0, k)[0]
    expected += 2 * k**2 * stats.norm.sf(k)
    assert results.converged
    assert_allclose(model.exog.T @ (psi / np.sqrt(total)), 0, atol=1e-6)
    score = np.sum((psi**2 - expected) / total)
    assert abs(score) < 1e-6 or (a == 0 and score < 0)
    if a > 0:
        effects, spread = results.random_effects[4:], np.sqrt(model.sampling_var)
        pull = np.clip((resid - effects) / spread, -k, k) / spread
        assert_allclose(pull, np.clip(effects / np.sqrt(a), -k, k) / np.sqrt(a), atol=1e-9)


def test_without_clipping_it_is_maximum_likelihood():
    results, plain = build(Robust, k=50).fit(), build(sae.FayHerriot).fit("ml")
    assert_allclose(results.predict(), plain.predict())
    parts = plain.mspe_components()
    assert_allclose(results.mspe("pseudo-linear"), parts["g1"] + parts["g2"], 1e-6)


@pytest.mark.parametrize("far", [300, 1e6])
def test_an_outlier_has_bounded_influence(far):
    near, distant = (build(Robust, shifted(by)).fit() for by in (30, far))
    assert_allclose(distant.params, near.params, 1e-6)
    assert_allclose(distant.predict().drop(10), near.predict().drop(10), 1e-6)
    assert_allclose(distant.mspe()[4:].drop(10), near.mspe()[4:].drop(10), 0.35)
    assert distant.robust_weights.idxmin() == 10


def test_a_gross_error_does_not_move_the_back_transformation():
    wrong = DATA["area"] == 10
    typo = DATA.assign(y=DATA["y"] * 1000**wrong, var=DATA["var"] * 1e6**wrong)
    clean, spoilt = (build(Robust, data, transform="log").fit().predict() for data in (DATA, typo))
    assert_allclose(spoilt.drop(10), clean.drop(10), 0.02)


def test_the_mspe_admits_that_a_shrunken_outlier_may_be_real():
    data = shifted(40, DATA.assign(var=DATA["var"].where(DATA["area"] != 10, 9.0)))
    both, effects = (build(Robust, data, outliers=kind).fit() for kind in ("both", "effects"))
    assert both.resid[10] > 30
    assert both.mspe()[10] > 0.7 * both.resid[10] ** 2 > 50 * both.mspe("pseudo-linear")[10]
    assert_allclose(effects.resid[10], 1.345 * 9 / np.sqrt(effects.sigma2_u))
    assert_allclose(build(Robust, data, max_shift=0.5).fit().resid[10], 1.5)


@pytest.mark.parametrize("options", [{"k": 0}, {"max_shift": -1}, {"outliers": "errors"}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        build(Robust, **options)
