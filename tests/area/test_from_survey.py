"""From a survey's records to a model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from tests.privacy import markers
from tests.studies import area_from_survey as study

DESIGN = {"area": "area", "weights": "weight", "strata": "stratum", "clusters": "cluster"}
COUNTRY = sae.datasets.make_country(households=20_000, areas=30, rng=1)
SURVEY = COUNTRY.survey.assign(poor=lambda d: d.income < d.poverty_line)
AREAS = COUNTRY.areas


def build(formula="income ~ schooling", survey=SURVEY, areas=AREAS, cls=sae.FayHerriot, **options):
    return cls.from_survey(formula, survey, areas, eval_env=1, **DESIGN | options)


def table_of(model, **options):
    return model.fit().get_prediction(**options).summary_frame()


def test_the_table_keeps_the_direct_estimates_and_the_summary_the_choices():
    model = build()
    direct = sae.survey.direct(SURVEY, "income", deff="pooled", **DESIGN).summary_frame()
    table, columns = table_of(model), ["direct", "direct_se", "n", "clusters", "effective_n"]
    assert_allclose(table.loc[direct.index, columns], direct[columns])
    assert table.index.equals(AREAS.index) and (table.n[~table.in_sample] == 0).all()
    pd.testing.assert_frame_equal(model.direct_estimates.summary_frame(), direct)
    text = str(model.fit().summary())
    assert all(word in text for word in ("income", "AMRL", "log", "moderated", "from weights"))
    assert model.fit("reml").method == "reml" and sae.FayHerriot.methods[0] == "reml"


def test_rates_are_the_chain_of_pooled_effective_sizes_and_the_arcsine():
    direct = sae.survey.direct(SURVEY, "poor", deff="pooled", **DESIGN)
    table = sae.survey.area_table(direct, AREAS)
    by_hand = sae.FayHerriot(
        "direct ~ schooling", table, effective_n="effective_n", transform="arcsine",
        size="households", sample_size="n",
    ).fit("amrl")  # fmt: skip
    limit = SURVEY.poverty_line  # noqa: F841
    for formula, options in (
        ("poor ~ schooling", {}),
        ("I(income < limit) ~ schooling", {}),
        ("income ~ schooling", {"poverty_line": "poverty_line"}),
    ):
        results = build(formula, size="households", **options).fit()
        assert_allclose(results.predict(), by_hand.predict())
        assert_allclose(results.mspe(), by_hand.mspe())


def test_variances_are_pooled_on_the_models_scale():
    models = {name: build(variances=name) for name in ("pooled", "direct", "moderated")}
    direct = models["pooled"].direct_estimates.summary_frame()
    relative = direct.raw_variance * direct.inflation / direct.estimate**2
    used = direct.df > 0
    unit = np.average((relative * direct.effective_n)[used], weights=direct.df[used])
    pooled, own, moderated = (model.sampling_var for model in models.values())
    assert_allclose(pooled, unit / direct.effective_n)
    assert_allclose(own, relative.where(used, pooled))
    assert ((moderated - pooled) * (own - moderated) >= -1e-18).all()
    assert_allclose(models["moderated"].endog, np.log(direct.estimate) + pooled / 2)


@pytest.mark.parametrize(
    ("formula", "options", "transform"),
    [
        ("income", {"poverty_line": 500, "indicators": "poverty_gap"}, "arcsine"),
        ("income", {"poverty_line": sae.ShareOfMedian(0.6), "where": "members > 1"}, "arcsine"),
        ("I(zone == 'rural')", {}, "arcsine"),
        ("income", {"indicators": "median"}, "log"),
        ("income", {"denominator": "members"}, "log"),
        ("income", {"transform": None}, "none"),
        ("I(income - 500)", {}, "none"),
        ("age", {}, "none"),
        ("I(10 * (income > 500))", {}, "none"),
    ],
)
def test_the_scale_suits_the_indicator(formula, options, transform):
    model = build(f"{formula} ~ schooling", **options)
    table = table_of(model)
    assert model.transform.name == transform
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()
    assert (table.mspe > 0).all()


def test_a_gini_has_no_groups_and_warns_of_small_samples():
    with pytest.raises(ValueError, match="no mean over units"):
        build(indicators="gini").fit().predict(by="region", size="households")
    with pytest.warns(sae.SAEWarning, match="biased in small samples"):
        build(survey=SURVEY.groupby("area").head(15), indicators="gini", strata=None)


def test_groups_are_weighted_by_the_sums_of_weights_only_where_those_serve():
    sampled = AREAS.loc[SURVEY.area.unique()]
    results, sums = build(areas=sampled).fit(), SURVEY.groupby("area").weight.sum()
    assert_allclose(results.predict(by="region"), results.predict(by="region", size=sums))
    with pytest.raises(ValueError, match="population sizes"):
        build().fit().predict(by="region")
    with pytest.raises(ValueError, match="total of the denominator"):
        build(areas=sampled, denominator="members").fit().predict(by="region")


def test_one_cluster_one_record_and_no_variance_need_no_repair():
    survey = SURVEY.assign(income=SURVEY.income.mask(SURVEY.area == 3, 700.0))
    first = survey.groupby("area").cluster.transform("first") == survey.cluster
    survey = survey[((survey.area != 1) | first) & ((survey.area != 2) | ~survey.area.duplicated())]
    for formula in ("income ~ schooling", "poor ~ schooling"):
        estimates = build(formula, survey).fit().get_prediction()
        table = estimates.summary_frame()
        assert table.in_sample[[1, 2, 3]].all() and table.direct_se[[1, 2]].isna().all()
        assert (table.mspe[[1, 2, 3]] > table.mspe.min()).all()
        assert estimates.respondents[1] == 1


def test_labels_row_order_and_column_names_do_not_matter():
    expected = table_of(build(), mspe="bootstrap", reps=20, rng=1)
    areas = AREAS.reset_index().rename(columns={"schooling": "direct"}).assign(n=1, df="x")[::-1]
    model = build("income ~ direct", SURVEY.sample(frac=1, random_state=0), areas)
    found = table_of(model, mspe="bootstrap", reps=20, rng=1, n_jobs=2)
    pd.testing.assert_frame_equal(found.sort_index(), expected)
    nested = table_of(build(areas=AREAS.reset_index(), area=["region", "area"]))
    assert_allclose(nested.estimate, expected.estimate)


def test_dropped_and_absent_areas_are_told():
    gaps = AREAS.assign(schooling=AREAS.schooling.mask(AREAS.index == 2))
    with pytest.warns(sae.DataWarning):
        dropped = table_of(build(areas=gaps, missing="drop"))
    with pytest.warns(sae.DataWarning, match="areas lacks 1 area"):
        absent = table_of(build(areas=AREAS.drop(2)))
    assert_allclose(dropped[["direct", "n"]], absent[["direct", "n"]])
    assert_allclose(dropped.estimate, absent.estimate, rtol=0.02)


def test_benchmarks_repeat_the_surveys_own_estimator():
    official = sae.survey.direct(SURVEY, "poor", **DESIGN | {"area": "region"})
    results = build("poor ~ schooling", size="households").fit()
    steps = [sae.Benchmark(official, by="region")]
    estimates = results.get_prediction(steps=steps, by="region", reps=50, rng=1)
    assert_allclose(estimates.estimate, official.estimate)
    assert not any("No weighting" in note for note in estimates.notes)


def test_sizes_come_from_weights_only_if_those_count_a_population():
    scaled = build(weights=SURVEY.weight / SURVEY.weight.mean())
    assert "pass size=" in " ".join(scaled.notes)
    assert_allclose(scaled.fit().mspe(), build(size=False).fit().mspe())
    unsampled = ~scaled.in_sample
    assert (build().fit().mspe() > scaled.fit().mspe())[unsampled].all()
    by_label = build(areas=AREAS.reset_index(), size=AREAS.households[::-1])
    assert_allclose(by_label.fit().mspe(), build(size="households").fit().mspe())


def test_a_finite_population_correction_counts_once_and_enumerated_areas_are_kept():
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"area": range(20), "x": rng.normal(size=20), "N": [30] + [60] * 19})
    survey = areas.loc[areas.index.repeat(30)].reset_index(drop=True)
    survey = survey.assign(y=survey.x + rng.normal(size=600) + rng.normal(size=20)[survey.area])
    design = {"area": "area", "strata": "area", "variances": "pooled"}
    model = sae.FayHerriot.from_survey("y ~ x", survey, areas, fpc="N", **design)
    table = table_of(model)
    assert table.mspe[0] == 0 and table.estimate[0] == pytest.approx(survey.y[:30].mean())
    assert_allclose(model.sampling_var[1:], survey.groupby("area").y.var()[1:].mean() / 30)
    assert_allclose(table.mspe[1:], 0.5 / 30, rtol=0.15)


@pytest.mark.parametrize(
    ("cls", "options", "method"),
    [
        (sae.BayesFayHerriot, {}, "quadrature"),
        (sae.RobustFayHerriot, {"k": 2}, "huber"),
        (sae.MeasurementErrorFayHerriot, {"exog_var": {"schooling": 0.01}}, "adjusted"),
        (sae.SpatialFayHerriot, {"neighbors": {a: [a % 30 + 1] for a in range(1, 31)}}, "amrl"),
    ],
)
def test_the_variants_are_served(cls, options, method):
    results, plain = build(cls=cls, **options).fit(), table_of(build())
    table = results.get_prediction().summary_frame()
    assert type(results.model) is cls and results.method == method
    assert_allclose(table.estimate, plain.estimate, rtol=0.2)
    assert 0.6 < (table.mspe / plain.mspe).mean() < 1.6


def test_it_keeps_the_contract_and_serves_selection():
    model = build("income ~ schooling + rainfall")
    sae.testing.check_model(model)
    best = sae.selection.select(model).best
    assert best.model.exog_names == ["Intercept", "schooling"]
    assert_allclose(best.model.fit().mspe(), build().fit().mspe())


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_file_is_whole_and_holds_no_record(tmp_path, remove_data):
    survey = markers.survey()
    areas = markers.census().groupby("area")[["x"]].mean()
    results = sae.FayHerriot.from_survey("income ~ x", survey, areas, area="area", weights="weight")
    results = results.fit()
    results.save(tmp_path / "fit.sae", remove_data=remove_data)
    content = markers.unpacked((tmp_path / "fit.sae").read_bytes())
    assert b"SURVEYED" not in content
    assert not any(value.tobytes() in content for value in survey.income.to_numpy())
    loaded = sae.load(tmp_path / "fit.sae")
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.intervals(), results.intervals())
    assert (loaded.model.direct_estimates is None) == remove_data
    assert loaded.model.methods[0] == "amrl"


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"formula": "~ schooling"}, ValueError, "one response"),
        ({"formula": "incme ~ schooling"}, ValueError, "incme"),
        ({"formula": "income ~ assets"}, ValueError, "assets"),
        ({"formula": "zone ~ schooling"}, ValueError, "one category"),
        ({"formula": "I(income - 900) ~ 1", "transform": "log"}, ValueError, "outside the domain"),
        ({"formula": "I(0 * income + 5) ~ 1"}, ValueError, "no sampling variance"),
        ({"formula": "poor ~ 1", "clusters": "area", "strata": None}, ValueError, "two clusters"),
        ({"indicators": ["mean", "gini"]}, ValueError, "one indicator"),
        ({"total": True}, ValueError, "get_prediction"),
        ({"variances": "smooth"}, ValueError, "moderated"),
        ({"size": 3}, ValueError, "below the sample size"),
        ({"areas": AREAS.reset_index(drop=True)}, ValueError, "no column 'area'"),
        ({"sampling_var": "v"}, TypeError, "works out 'sampling_var'"),
        ({"cluster": "cluster"}, TypeError, "'cluster'"),
    ],
)
def test_bad_input_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        build(**arguments)


def test_it_holds_on_a_real_population():
    found = study.simulate(["census2000"], seeds=range(2000, 2008))
    assert (found.vs_direct < 0.9).all() and (found.cover > 88).all()
