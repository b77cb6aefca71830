"""Clusters, error laws and unequal variances, with the rest of the package."""

import functools

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from saemodels.testing import check_model
from saemodels.testing.trial import contents
from tests.studies import unit_extensions as study

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.SAEWarning")
FORMULA = "income ~ age + schooling + assets"
CLUSTERS = {"clusters": "cluster"}
LINKED = CLUSTERS | {"link_clusters": True}
EVERYTHING = LINKED | {
    "errors": "empirical",
    "variance": "~ assets",
    "area_variances": True,
    "transform": "ordered-quantile",
    "weights": "weight",
}


@functools.cache
def country():
    return sae.datasets.make_country(
        households=2_500, areas=10, sample=400, cluster_sd=0.25, variance_slope=0.3, rng=1
    )


def model(survey=None, formula=FORMULA, **options):
    options = {"area": "area", "population": country().census, "transform": "log", **options}
    return sae.NestedErrorEBP(formula, country().survey if survey is None else survey, **options)


def table(results, exog=None, **options):
    options = {"indicators": ["mean", "headcount", "gini", "median"], "reps": 6, **options}
    found = results.get_prediction(exog, poverty_line=300, draws=4, rng=1, **options)
    return found.summary_frame()


def others(census):
    return census[~census.household.isin(country().survey.household)]


@pytest.mark.parametrize(
    "request_",
    [
        {"interval": "bootstrap"},
        {"by": "zone", "population_weights": "members"},
        {"estimator": "ell", "bootstrap": "residual"},
    ],
)
def test_all_options_together_serve_each_request(request_):
    found = table(model(**EVERYTHING).fit(), **request_)
    assert np.isfinite(found[["estimate", "lower", "upper"]]).all(axis=None)
    assert (found.mspe > 0).all()


def test_the_order_of_rows_does_not_matter():
    shuffled = {"population": country().census.sample(frac=1, random_state=0)}
    other = model(country().survey[::-1], **EVERYTHING, **shuffled)
    pd.testing.assert_frame_equal(table(other.fit()), table(model(**EVERYTHING).fit()), rtol=1e-5)


@pytest.mark.parametrize("options", [LINKED, {"variance": "~ zone"}])
def test_a_linked_sample_is_the_same_as_an_excluded_one(options):
    linked = model(unit_id="household", **options).fit()
    apart = model(population=others(country().census), excludes_sample=True, **options).fit()
    pd.testing.assert_frame_equal(apart.predict(poverty_line=300), linked.predict(poverty_line=300))


def test_ell_gives_every_unit_all_three_variances():
    results, census = model(formula="income ~ assets", **LINKED).fit(), country().census
    variance = results.sigma2_u + results.sigma2_v + results.sigma2_e
    units = np.exp(results.params["Intercept"] + results.params["assets"] * census.assets)
    expected = units.groupby(census.area).mean() * np.exp(variance / 2)
    np.testing.assert_allclose(np.ravel(results.predict(estimator="ell")), expected)


def test_direct_errors_use_the_clusters():
    survey = country().survey
    found = table(model(weights="weight", **CLUSTERS).fit(), indicators="mean").dropna()
    share = survey.weight / survey.groupby("area").weight.transform("sum")
    means = (share * survey.income).groupby(survey.area).transform("sum")
    totals = (share * (survey.income - means)).groupby([survey.area, survey.cluster]).sum()
    expected = np.sqrt(totals.groupby("area").var() * totals.groupby("area").size())
    np.testing.assert_allclose(found.direct_se, expected)


def test_other_rows_and_terms_give_the_fit_of_a_new_model():
    survey, whole = country().survey, model(**EVERYTHING)
    keep = ((survey.area != survey.area.iloc[0]) & (survey.cluster % 7 > 0)).to_numpy()
    changed = whole.with_rows(keep).with_formula("income ~ assets").fit()
    fresh = model(survey[keep], "income ~ assets", **EVERYTHING).fit()
    np.testing.assert_allclose(changed.params, fresh.params, rtol=1e-5)
    pd.testing.assert_frame_equal(changed.predict(), fresh.predict(), rtol=1e-3)


def test_the_contract():
    check_model(model(errors="empirical", variance="~ assets", **CLUSTERS), reps=50)


def test_a_saved_fit_gives_the_same_bootstrap(tmp_path):
    results = model(**EVERYTHING).fit()
    results.save(tmp_path / "fit.sae")
    loaded = sae.load(tmp_path / "fit.sae")
    pd.testing.assert_frame_equal(table(loaded, country().census), table(results))


def test_remove_data_leaves_nothing_of_a_record_or_a_cluster(tmp_path):
    results = model(**EVERYTHING).fit()
    results.save(tmp_path / "fit.sae", remove_data=True)
    loaded = sae.load(tmp_path / "fit.sae")
    arrays = [np.ravel(value) for _, value in contents(loaded, "results")]
    saved = np.concatenate([x for x in arrays if x.dtype.kind == "f"])
    incomes = country().survey.income
    secrets = [incomes, results.cluster_effects, results.resid, results.resid_standardized]
    assert not any(np.isin(values, saved).any() for values in secrets)
    sizes = {np.size(x) for path, x in contents(loaded, "results") if ".transform." not in path}
    assert not sizes & {len(incomes), len(results.cluster_effects)}
    assert loaded.transform.counts.min() >= 5
    assert loaded.fit.errors.shares.min() * len(incomes) > 2.99
    pd.testing.assert_frame_equal(loaded.predict(), results.predict())
    assert str(loaded.summary()) == str(results.summary())
    with pytest.raises(ValueError, match="fit it without link_clusters"):
        loaded.predict(country().census)


def relabelled(census):
    return census.assign(cluster=census.cluster + 10**6)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"clusters": "region"}, None, "cannot be told from area effects"),
        ({"clusters": "household"}, None, "cannot be told from unit errors"),
        ({"link_clusters": True}, None, "go with clusters="),
        (LINKED, relabelled, "Give both tables the same labels"),
        (LINKED, lambda census: census.drop(columns="cluster"), "needs the census to have"),
        (CLUSTERS, lambda census: census.assign(cluster=np.nan), "'cluster' of the census is miss"),
        ({"variance": "~ weight"}, None, "cannot serve variance=.*weight"),
        ({"variance": "~ zone"}, lambda census: census.assign(zone="sea"), "cannot serve variance"),
        ({"variance": "income ~ zone"}, None, "must have no left side"),
        ({"errors": "student"}, None, "empirical"),
    ],
)
def test_bad_input(options, change, message):
    census = country().census
    with pytest.raises(ValueError, match=message):
        model(population=change(census) if change else census, **options)


def test_cluster_effects_mend_the_mspe():
    part = study.PARTS["clusters"]
    chosen = {name: part.settings[name] for name in ("No cluster effects", "Unlinked")}
    # The model takes the sampled clusters to lie outside the census, which adds a quarter here.
    size = {"households": 12_000, "areas": 30, "sample": 600}
    found = study.simulate(study.Part({"cluster_sd": 0.4}, chosen), 10, 30, size=size)
    found = found.xs(("headcount", "sampled"), level=[1, 2])
    # 270 errors leave a standard error of about 12% in a ratio.
    assert 0.7 < found.ratio["Unlinked"] < 1.45
    assert found.cover["Unlinked"] > 0.9 > found.cover["No cluster effects"]
