import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from saemodels.area.counts import BetaBinomial
from tests.counts.helpers import KINDS, build, frame
from tests.studies import counts as study

QUICK = {"reps": 60, "rng": 1}


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def res(kind):
    return build(kind).fit()


def test_the_contract(res):
    assert "mspe" in sae.testing.check_model(res.model, reps=50)


def test_unsampled_and_other_areas(res):
    table = res.get_prediction().summary_frame()
    unsampled = table[~table["in_sample"]]
    np.testing.assert_allclose(unsampled["estimate"], res.synthetic[unsampled.index])
    others = res.model.area_data.iloc[[-1, 2]].assign(area=["new", "a02"])[["area", "x"]]
    found = res.get_prediction(others).summary_frame()
    columns = ["estimate", "mspe", "lower", "upper"]
    np.testing.assert_allclose(found[columns], table[columns].iloc[[-1, 2]])
    assert (res.mspe("bootstrap", exog=others, **QUICK) > 0).all()


def test_groups_and_totals(res):
    data, groups = res.model.area_data.set_index("area"), {"by": "group", "size": "people"}
    totals = res.get_prediction(total=True, **groups)
    expected = (res.predict() * data["people"]).groupby(data["group"]).sum()
    np.testing.assert_allclose(totals.estimate, expected)
    assert totals.summary_frame()["direct_se"].notna().all()
    ratio = res.mspe(**groups) / res.mspe("bootstrap", reps=400, rng=0, **groups)
    assert 0.7 < ratio.mean() < 1.4
    np.testing.assert_allclose(res.mspe(by="area", size=1), res.mspe())
    with pytest.raises(ValueError, match="covariances"):
        res.mspe("jackknife", **groups)
    with pytest.raises(ValueError, match="already"):
        res.mspe("bootstrap-corrected")


def test_steps(res):
    step = sae.Benchmark({"all": 0.3}, size="people", target_error=0)
    estimates = res.get_prediction(steps=[sae.LimitedTranslation(), step], **QUICK)
    people = res.model.area_data["people"]
    assert np.average(estimates.estimate, weights=people) == pytest.approx(0.3)
    assert estimates.settings["interval"] == "bootstrap"
    assert (estimates.intervals["lower"] >= 0).all()


def test_the_order_of_rows_and_compound_labels(kind, res):
    data = frame(kind).sample(frac=1, random_state=0)
    shuffled = build(kind, data).fit().mspe("bootstrap", **QUICK)
    np.testing.assert_allclose(shuffled.sort_index(), res.mspe("bootstrap", **QUICK), rtol=1e-4)
    compound = build(kind, data, area=["group", "area"]).fit()
    assert compound.predict().index.names == ["group", "area"]
    np.testing.assert_allclose(compound.predict().droplevel(0).sort_index(), res.predict(), 1e-6)
    assert compound.diagnostics().observations.index.nlevels == 2


def test_enumerated_areas_keep_their_rates(kind):
    data = frame(kind).assign(all=lambda d: d.index < 2)
    data.loc[0, "y"] = 0
    res = build(kind, data, enumerated="all").fit()
    np.testing.assert_allclose(res.params, build(kind, data).fit().params)
    for options in ({}, {"mspe": "jackknife"}, {"mspe": "bootstrap", "interval": "bootstrap"}):
        table = res.get_prediction(**options, **QUICK).summary_frame().iloc[:2]
        assert (table["mspe"] == 0).all()
        for name in ("estimate", "lower", "upper"):
            assert table[name].tolist() == res.model.endog[:2].tolist()
    assert res.mspe(by="all", size=1)[True] == 0


def test_an_infinite_size_weighs_as_its_units_or_as_the_largest_sample():
    data = frame("beta").assign(size=lambda d: d["n"].mask(d.index == 4, np.inf))
    model = BetaBinomial("y ~ x", data, effective_n="size", area="area")
    assert model.known[4]
    assert model.sample_size[4] == data["n"][:30].drop(4).max()
    table = data.assign(flag=np.where(data.index == 4, "enumerated", ""))
    assert BetaBinomial("y ~ x", table, effective_n="size").sample_size[4] == data["n"][4]


def test_the_refit_protocol(kind, res):
    model, data = res.model, frame(kind)
    fewer = model.with_rows(np.arange(30) != 3).fit()
    blanked = build(kind, data.assign(y=data["y"].mask(data.index == 3))).fit()
    pd.testing.assert_series_equal(fewer.mspe(), blanked.mspe())
    assert model.with_formula("1").fit().llf == build(kind, data, "y ~ 1").fit().llf
    option = {"effective_n" if kind == "beta" else "exposure": data["n"]}
    arrays = type(model)(data["y"], np.column_stack([model.area_exog, data["people"]]), **option)
    assert arrays.with_columns([0, 1]).fit().llf == pytest.approx(res.llf)
    assert model.with_response(res.simulate(0)).fit().llf != res.llf


def test_selection(res):
    chosen = sae.selection.select(res.model.with_formula("x + people"), criterion="bic")
    assert "x" in chosen.best.params


def test_files_without_the_data(res, tmp_path):
    res.save(tmp_path / "fit.sae", remove_data=True)
    loaded = sae.load(tmp_path / "fit.sae")
    pd.testing.assert_frame_equal(loaded.intervals(), res.intervals())
    new = pd.DataFrame({"area": ["new"], "x": [0.3]})
    pd.testing.assert_series_equal(loaded.mspe(exog=new), res.mspe(exog=new))
    assert loaded.mspe(by="all", size=1, **QUICK).item() > 0
    with pytest.raises(ValueError, match="remove_data"):
        loaded.diagnostics()


def test_diagnostics_and_reports(res, tmp_path):
    checks = res.diagnostics()
    assert checks.observations["leverage"].sum() == pytest.approx(2)
    assert 0.6 < (res.resid_standardized**2).mean() < 1.5
    assert checks.zeros["observed"] == (res.model.endog == 0).sum()
    assert "Zeros expected" in checks.summary().as_text()
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert len(res.plot_diagnostics().axes) == 4
    pyplot.close("all")


def test_from_survey_is_the_documented_chain():
    rng = np.random.default_rng(0)
    survey, areas, _ = study.cluster_survey(study.EFFECTS["gamma"], 40, 20, 20, 0.5, rng)
    design = {"area": "area", "weights": "weight", "clusters": "psu"}
    model = BetaBinomial.from_survey("case ~ x", survey, areas, **design)
    chain = study.from_records(survey, areas).fit()
    np.testing.assert_allclose(model.fit().intervals(), chain.intervals())
    assert model.fit().get_prediction().summary_frame()["n"].sum() == len(survey)
    assert model.with_formula("1").fit().params.index.tolist() == ["Intercept"]
    with pytest.raises(ValueError, match="0 or 1"):
        BetaBinomial.from_survey("weight ~ x", survey, areas, **design)
