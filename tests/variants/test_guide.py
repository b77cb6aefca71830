"""The model that the guide writes is as short as promised, and is right."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import saemodels as sae
from tests.variants.data import DATA, build

GUIDE = Path(__file__).parents[2] / "docs" / "write-your-own-model.md"
BLOCKS = re.findall(r"```python\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.DOTALL)
CODE = next(block for block in BLOCKS if "class StudentFayHerriot" in block)


@pytest.fixture(scope="module")
def results():
    names = {"__name__": "guide"}
    exec(CODE, names)
    data = DATA.assign(y=DATA["y"] + 8 * (DATA["area"] == 10))
    return build(names["StudentFayHerriot"], data).fit()


def test_it_is_short_and_keeps_the_contract(results):
    assert len(CODE.splitlines()) < 50
    assert not re.search(r"\._[a-z]", CODE)
    assert sae.testing.check_model(results.model, reps=50)


def test_it_is_the_posterior_under_t_effects(results):
    model = results.model
    resid, scale = model.endog - model.exog @ results.params, np.sqrt(results.sigma2_u / 2)
    u = np.linspace(-25, 25, 2001)[:, None]
    joint = stats.t.pdf(u, 4, scale=scale) * stats.norm.pdf(resid, u, np.sqrt(model.sampling_var))
    density, mean, square = (integrate.trapezoid(u**n * joint, u, axis=0) for n in range(3))
    assert_allclose(results.llf, np.log(density).sum(), 1e-6)
    assert_allclose(results.random_effects[4:], mean / density, atol=1e-5)
    assert_allclose(results.prediction.variance[4:], square / density - (mean / density) ** 2, 1e-4)


def test_it_maximises_the_likelihood(results):
    def loss(values):
        fit = sae.AreaFit(params=values[:2], cov_params=np.eye(2), sigma2_u=np.exp(values[2]))
        return -results.model.loglike(fit, results.model.endog)

    best = optimize.minimize(loss, [20, 1, 0]).x
    assert_allclose([*results.params, np.log(results.sigma2_u)], best, 1e-3)


def test_every_hook_is_in_the_table():
    text = GUIDE.read_text(encoding="utf-8")
    for family in (sae.FayHerriot, sae.NestedErrorEBP, sae.SPREEModel):
        members = {n: v for cls in family.__mro__ for n, v in vars(cls).items()}
        hooks = [n for n, v in members.items() if (v.__doc__ or "").startswith("Hook:")]
        assert len(hooks) >= 4
        for name in hooks:
            code = getattr(getattr(family, name), "__code__", None)
            arguments = f"({', '.join(code.co_varnames[1 : code.co_argcount])})" if code else ""
            assert f"`{name}{arguments}`" in text
