import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from tests.area.helpers import make_areas, model_of

BOOTSTRAP = {"mspe": "bootstrap", "interval": "bootstrap", "reps": 120, "rng": 3}


class Inflated(sae.FayHerriot):
    def estimate_variance(self, endog, method):
        return 5 + super().estimate_variance(endog, method)


class Unchanged(sae.FayHerriot):
    def estimate_variance(self, endog, method):
        return super().estimate_variance(endog, method)


def test_estimate_variance_changes_the_fit_and_every_replicate():
    areas = make_areas()
    plain, inflated = model_of(areas).fit(), model_of(areas, cls=Inflated).fit()
    assert inflated.sigma2_u == pytest.approx(plain.sigma2_u + 5)
    seen = []

    class Counting(Inflated):
        def estimate_variance(self, endog, method):
            seen.append(endog[0])
            return super().estimate_variance(endog, method)

    mspe = model_of(areas, cls=Counting).fit().mspe("bootstrap", reps=60, rng=0)
    assert len(set(seen)) == 61
    assert mspe.mean() > 1.3 * plain.mspe("bootstrap", reps=60, rng=0).mean()


@pytest.mark.parametrize("method", ["reml", "fh", "pr", "ampl_yl"])
def test_the_batched_bootstrap_equals_the_hooks(method):
    areas = make_areas(15, 2, sigma2_u=2)
    batched, hooked = (
        model_of(areas, cls=cls).fit(method).get_prediction(**BOOTSTRAP).summary_frame()
        for cls in (sae.FayHerriot, Unchanged)
    )
    assert_frame_equal(batched, hooked, rtol=1e-7)


def test_an_analytic_result_that_no_longer_holds_is_refused():
    results = model_of(make_areas(), cls=Inflated).fit()
    for refused in (
        lambda: results.mspe("prasad-rao"),
        lambda: results.intervals("yl"),
        results.mspe_components,
    ):
        with pytest.raises(ValueError, match="overrides estimate_variance.*bootstrap"):
            refused()
    assert results.get_prediction(reps=20).settings["mspe"] == "bootstrap"


def test_an_override_on_the_instance_is_not_bypassed():
    model = model_of(make_areas(unsampled=1))
    model.simulate_effects = lambda fit, rng: 10 * rng.standard_normal(40)
    assert model.fit().mspe(reps=50, rng=0).iloc[-1] > 50


@pytest.mark.parametrize("cls", [sae.FayHerriot, Inflated])
def test_one_seed_gives_one_result_for_any_n_jobs(cls):
    results = model_of(make_areas(900), cls=cls).fit()
    one, two = (results.get_prediction(n_jobs=n, **BOOTSTRAP).summary_frame() for n in (1, 2))
    assert_frame_equal(one, two, check_exact=True)


def test_the_recorded_seed_repeats_a_run():
    results = model_of(make_areas()).fit()
    for rng in (None, np.random.default_rng(0)):
        first = results.get_prediction(mspe="bootstrap", reps=20, rng=rng)
        assert_allclose(
            results.mspe("bootstrap", reps=20, rng=first.settings["rng"]), first.mspe, 0
        )


def test_the_progress_bar_shows_only_when_long_or_asked_for(capsys):
    results = model_of(make_areas(900)).fit()
    results.mspe("bootstrap", reps=200, rng=0)
    assert not capsys.readouterr().err
    results.mspe("bootstrap", reps=200, rng=0, progress=True)
    assert "100%" in capsys.readouterr().err


def test_a_subclass_s_constructor_keeps_the_caller_s_names():
    class Wrapped(sae.FayHerriot):
        def __init__(self, *args, **options):
            super().__init__(*args, sampling_var="var", **options)

        @classmethod
        def from_formula(cls, formula, data):
            return super().from_formula(formula, data)

    def doubled(x):
        return 2 * x

    model = Wrapped.from_formula("y ~ doubled(x1)", make_areas())
    assert_allclose(model.exog[:, 1], doubled(make_areas().x1))
