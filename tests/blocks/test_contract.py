"""The pattern that all models share, and a covariance of one's own."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from saemodels.area.blocks import MultivariateFayHerriot, TemporalFayHerriot
from tests.blocks.data import (
    make_panel,
    make_responses,
    make_subareas,
    multivariate,
    ring,
    subarea,
    temporal,
)

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")
QUICK = {"reps": 20, "rng": 1, "mspe": "bootstrap"}


class Walk(TemporalFayHerriot):
    def covariance(self, sigma2_u, sigma2_time):
        return sigma2_u + sigma2_time * np.minimum.outer(self.elapsed, self.elapsed)


class Correlated(MultivariateFayHerriot):
    def covariance(self, sigma2_y1, sigma2_y2, rho):
        shared = rho * np.sqrt(sigma2_y1 * sigma2_y2)
        return [[sigma2_y1, shared], [shared, sigma2_y2]]


MODELS = {
    "temporal": (lambda: make_panel(15, 4), temporal),
    "space": (
        lambda: make_panel(10, 3),
        lambda d: temporal(d, neighbors=ring(10), process="random-walk"),
    ),
    "multivariate": (
        lambda: make_responses(30),
        lambda d: multivariate(d, transform=["log", None]),
    ),
    "subarea": (make_subareas, subarea),
    "own": (lambda: make_panel(15, 4), lambda d: temporal(d, model=Walk)),
}


@pytest.mark.parametrize("name", ["temporal", "multivariate", "subarea"])
def test_check_model(name):
    make, build = MODELS[name]
    assert len(sae.testing.check_model(build(make()), reps=50)) == 13


@pytest.mark.parametrize("name", MODELS)
def test_the_order_of_rows_does_not_matter(name):
    make, build = MODELS[name]
    first, second = (
        build(data).fit().get_prediction(**QUICK).summary_frame().sort_index()
        for data in (make(), make().sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)


def test_check_model_finds_a_covariance_that_changes():
    class Restless(TemporalFayHerriot):
        def covariance(self, sigma2):
            return sigma2 * np.eye(4) * (1 + 1e-5 * next(calls))

    calls = itertools.count()
    others = [name for name in sae.testing._CHECKS if name != "hooks"]
    with pytest.raises(AssertionError, match="covariance gives two results"):
        sae.testing.check_model(temporal(make_panel(10, 4), model=Restless), skip=others)


def test_a_covariance_of_ones_own_gives_the_built_in_results():
    panel, wide = make_panel(process="random-walk"), make_responses()
    own, walk = temporal(panel, model=Walk).fit(), temporal(panel, process="random-walk").fit()
    assert own.sigma2_time == pytest.approx(walk.sigma2_time)
    assert own.model.changed_hooks == ("covariance",)
    later = panel.query("year == 2019").assign(year=2021, trend=6)
    assert_allclose(own.mspe(exog=later), walk.mspe(exog=later), rtol=1e-6)
    own, full = multivariate(wide, model=Correlated).fit(), multivariate(wide).fit()
    assert own.rho == pytest.approx(full.effects_corr.iloc[0, 1])
    assert_allclose(own.mspe(), full.mspe(), rtol=1e-6)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (lambda self, sigma2: sigma2 * (2 - np.eye(5)), "not positive definite.*sigma2="),
        (lambda self, sigma2: sigma2 * np.tri(5), "not symmetric"),
        (lambda self, sigma2: np.eye(3), r"needs \(5, 5\)"),
        (lambda self, reach: np.eye(5), "'reach' of covariance needs a default"),
        (lambda self, sigma2_a, sigma2_b: np.eye(5) * (sigma2_a + sigma2_b), "cannot determine"),
    ],
)
def test_a_faulty_covariance_is_named(covariance, message):
    model = type("Mine", (TemporalFayHerriot,), {"covariance": covariance})
    with pytest.raises(ValueError, match=message):
        temporal(make_panel(), model=model).fit()


def test_forecasts_from_exog_equal_blank_rows_even_without_data(tmp_path):
    data = make_panel().assign(year=lambda d: pd.PeriodIndex(d["year"].astype(str), freq="Y"))
    last = data["trend"] == 4
    data.loc[last, ["y", "var"]] = np.nan
    expected = temporal(data).fit().get_prediction().summary_frame()[last.to_numpy()]
    temporal(data[~last]).fit().save(tmp_path / "fit.sae", remove_data=True)
    loaded = sae.load(tmp_path / "fit.sae")
    table = loaded.get_prediction(data[last]).summary_frame()
    pd.testing.assert_frame_equal(table, expected, rtol=1e-6)
    assert len(loaded.change("2017", "2019", exog=data)) == 25
    with pytest.raises(ValueError, match="remove_data"):
        loaded.diagnostics()


def test_benchmarks_and_groups_keep_the_dates_apart():
    data = make_panel(gaps=0)
    results = temporal(data).fit()
    step = sae.Benchmark(by="region", size="size")
    groups = results.get_prediction(steps=step, by="region", size="size", reps=40, rng=0)
    sums = data.eval("y = y * size").groupby(["region", "year"])[["y", "size"]].sum()
    pd.testing.assert_series_equal(groups.estimate, sums["y"] / sums["size"], check_names=False)
    assert groups.settings["time"] == "year" and groups.area_levels == 2
    change = results.change(2015, 2019, steps=step, by="region", size="size", reps=40, rng=0)
    wide = groups.estimate.unstack()
    assert_allclose(change["difference"], wide[2019] - wide[2015])
    by_area = data.groupby("area")["region"].first()
    for by in (["year", "region"], by_area):
        assert_allclose(results.predict(by=by, size=1), results.predict(by="region", size=1))
    totals = (results.predict() * data["size"].to_numpy()).groupby(level="year").sum()
    for by in ("all", "year"):
        assert_allclose(results.predict(by=by, size="size", total=True), totals)
    national = results.change(2015, 2019, by="all", size="size", total=True)
    assert_allclose(national["difference"], totals[2019] - totals[2015])


def test_a_change_has_the_columns_of_any_change_and_less_error():
    data = make_panel(gaps=0)
    results = temporal(data).fit()
    change = results.change(2018, 2019, correction="holm")
    plain = sae.FayHerriot("y ~ x", data.query("trend == 0"), sampling_var="var").fit()
    assert list(change) == list(sae.change(*[plain.get_prediction()] * 2))
    assert (change["se"] ** 2 < results.mspe().unstack()[[2018, 2019]].sum(axis=1)).all()
    direct = results.contrast({2018: -1, 2019: 1}).summary_frame()["direct_se"]
    old, new = data.pivot(index="area", columns="year", values="var")[[2018, 2019]].T.to_numpy()
    assert_allclose(direct**2, old + new - 0.9 * np.sqrt(old * new))


@pytest.mark.parametrize("transform", ["log", "logit", "arcsine"])
def test_transforms_agree_with_their_bootstrap(transform):
    data = make_panel(30, 4, process="random-walk").eval("y = y / 40").eval("var = var / 1600")
    results = temporal(data, transform=transform, process="random-walk").fit()
    resampled = {"mspe": "bootstrap", "reps": 100, "rng": 0}
    assert results.mspe().mean() == pytest.approx(
        results.get_prediction(**resampled).mspe.mean(), 0.1
    )
    errors = [(results.change(2017, 2018, **how)["se"] ** 2).mean() for how in ({}, resampled)]
    assert errors[0] == pytest.approx(errors[1], 0.1)


def test_a_falling_transform_turns_the_sampling_covariance():
    data, negative = make_responses(), sae.Transform(np.negative, np.negative)
    turned, plain = (multivariate(data, transform=[t, None]).fit() for t in (negative, None))
    assert_allclose(turned.predict(), plain.predict(), rtol=1e-6)
    assert_allclose(*(r.contrast({"y1": 1, "y2": -1}).mspe for r in (turned, plain)), rtol=1e-5)


def test_enumerated_rows_keep_their_values():
    data = make_panel(gaps=0).eval("whole = area == 2")
    data.loc[data["whole"], "var"] = 0
    results = temporal(data, enumerated="whole").fit()
    for how in ({}, QUICK):
        table = results.get_prediction(**how).summary_frame().loc[2]
        assert_allclose(table[["estimate", "lower"]].T, [data["y"][data["whole"]]] * 2)
        assert not table["mspe"].any()


def test_the_refit_protocol():
    data = make_panel(gaps=0)
    rest = temporal(data, "y ~ 1").with_formula("x + trend").with_rows(data.index % 7 > 0)
    blanked = temporal(data.mask(np.outer(data.index % 7 == 0, data.columns.isin(["y", "var"]))))
    assert_allclose(rest.fit().mspe(), blanked.fit().mspe(), rtol=1e-6)
    wide = make_responses()
    other = multivariate(wide, ["y1 ~ 1", "y2 ~ 1"]).with_formula("x1").with_formula("y2 ~ x1 + x2")
    pd.testing.assert_frame_equal(
        other.fit().wald_test_terms(), multivariate(wide).fit().wald_test_terms()
    )
    assert other.fit().df_model == 3


def test_files_and_plots(tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pytest.importorskip("openpyxl")
    data = make_panel(12, 4)
    results = temporal(data).fit()
    axes = results.plot_series(3).axes[0]
    assert_allclose(axes.lines[0].get_ydata(), results.predict().loc[3])
    assert_allclose(axes.lines[1].get_ydata().astype(float), data.query("area == 3")["y"].dropna())
    with pytest.raises(ValueError, match="99"):
        results.plot_series(99)
    pyplot.close("all")
    for estimates in (results.average(), multivariate(make_responses(15)).fit().get_prediction()):
        estimates.to_excel(tmp_path / "book.xlsx")
        estimates.to_csv(tmp_path / "table.csv")
        assert_allclose(pd.read_csv(tmp_path / "table.csv")["mspe"], np.ravel(estimates.mspe))
