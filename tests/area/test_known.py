"""An enumerated area keeps its value, and informs the fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import saemodels as sae
from tests.area.helpers import dense_gls, dense_loglike, make_areas, model_of

KNOWN = ["a000", "a003"]
CHAIN = {"from": [f"a{i:03}" for i in range(23)], "to": [f"a{i:03}" for i in range(1, 24)]}
pytestmark = pytest.mark.filterwarnings("ignore::saemodels.SAEWarning")


def areas_with_known(count=24, rng=0, known=(0, 3), **options):
    areas = make_areas(count, rng=rng, **options)
    areas["enumerated"] = areas.index.isin(known)
    areas.loc[areas["enumerated"], "y"] = areas["truth"]
    areas.loc[areas["enumerated"], "var"] = 0.0
    return areas


def assert_known(estimates, values):
    table = estimates.summary_frame().loc[values.index]
    for name in ("estimate", "lower", "upper"):
        assert table[name].tolist() == values.tolist(), name
    assert (estimates.mspe[values.index] == 0).all()
    assert (estimates.mspe.drop(values.index) > 0).all()


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (sae.FayHerriot, {}),
        (sae.BayesFayHerriot, {}),
        (sae.RobustFayHerriot, {"max_shift": 1}),
        (sae.MeasurementErrorFayHerriot, {"exog_var": {"x1": 0.05}}),
        (sae.SpatialFayHerriot, {"neighbors": CHAIN}),
    ],
)
def test_every_method_keeps_the_value(cls, options, transform):
    areas = areas_with_known(unsampled=2)
    results = model_of(areas, cls=cls, transform=transform, **options).fit()
    values = areas.set_index("area").loc[KNOWN, "y"]
    for mspe in (*cls.mspe_methods, "bootstrap", "bootstrap-corrected"):
        assert_known(results.get_prediction(mspe=mspe, reps=3, rng=0), values)
    for interval in (*cls.interval_methods, "bootstrap", "bootstrap-shortest"):
        if interval != "synthetic" or cls is sae.FayHerriot:
            assert_known(results.get_prediction(interval=interval, reps=3, rng=0), values)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_fit_is_that_of_variances_of_zero(method):
    areas = areas_with_known(40)
    results = model_of(areas).fit(method)
    data = areas["y"].to_numpy(), results.model.exog, areas["var"].to_numpy()
    best = optimize.minimize_scalar(
        lambda a: -dense_loglike(*data, a, method == "reml"),
        bounds=(0.1, 5),
        options={"xatol": 1e-9},
    ).x
    assert results.sigma2_u == pytest.approx(best, rel=1e-4)
    np.testing.assert_allclose(results.params, dense_gls(*data, best)[0], rtol=1e-4)


def test_steps_groups_new_areas_and_saving(tmp_path):
    areas = areas_with_known().assign(zone=lambda d: np.where(d["enumerated"], "full", d["region"]))
    results, values = model_of(areas, transform="log").fit(), areas.set_index("area")["y"][KNOWN]
    options = {"reps": 40, "rng": 0}
    steps = [sae.LimitedTranslation(), sae.Benchmark(9.0, size="size")]
    stepped = results.get_prediction(steps=steps, **options)
    assert_known(stepped, values)
    assert np.average(stepped.estimate, weights=areas["size"]) == pytest.approx(9.0)
    for mspe, interval in (("prasad-rao", "normal"), ("bootstrap", "bootstrap")):
        found = results.get_prediction(by="zone", size=1, mspe=mspe, interval=interval, **options)
        assert_known(found, pd.Series({"full": values.mean()}))
    results.save(tmp_path / "fit", remove_data=True)
    more = pd.concat([areas, areas.tail(1).assign(area="new")])
    assert_known(sae.load(tmp_path / "fit").get_prediction(more), values)
    assert_known(sae.selection.select(results.model, "bic").get_prediction(), values)


@pytest.mark.parametrize("transform", [None, "arcsine", "logit"])
@pytest.mark.parametrize("value", [0.0, 0.8, 1.0])
def test_an_infinite_effective_size_is_known_at_any_rate(transform, value):
    rates = pd.DataFrame({"p": np.random.default_rng(0).uniform(0.2, 0.6, 20), "n": 8.0})
    rates.loc[0] = value, np.inf
    results = sae.FayHerriot("p ~ 1", rates, effective_n="n", transform=transform).fit("amrl")
    for options in ({}, {"mspe": "bootstrap", "interval": "bootstrap", "reps": 40, "rng": 0}):
        assert_known(results.get_prediction(**options), pd.Series([value]))


def test_only_a_mark_makes_an_area_known():
    areas = areas_with_known()
    with pytest.raises(ValueError, match="'a000', 'a003'.*enumerated="):
        model_of(areas.drop(columns="enumerated"))
    named = model_of(areas.rename(columns={"enumerated": "full"}), enumerated="full")
    assert named.areas[named.known].tolist() == KNOWN
    with pytest.warns(sae.DataWarning, match="marks 'a000', 'a003', which have a sampling"):
        assert not model_of(areas.assign(var=1.0)).known.any()
    assert not model_of(areas.assign(var=1.0), enumerated=False).known.any()
    with pytest.raises(ValueError, match="True or False"):
        model_of(areas, enumerated="size")


def test_the_other_areas_keep_their_coverage():
    covered = []
    for seed in range(150):
        areas = areas_with_known(30, seed)
        ends = model_of(areas).fit().intervals().to_numpy()
        inside = (ends[:, 0] <= areas["truth"]) & (areas["truth"] <= ends[:, 1])
        covered.append(inside[~areas["enumerated"]].mean())
    assert 0.925 < np.mean(covered) < 0.97
