"""Estimates from area means alone."""

import functools

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from tests.studies import unit_extensions as study

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.SAEWarning")
VARIABLES = ["age", "schooling", "assets"]
FORMULA = "income ~ age + schooling + assets"


@functools.cache
def country():
    return sae.datasets.make_country(households=10_000, areas=12, sample=800, rng=2)


def means():
    groups = country().census.groupby("area")
    return groups[VARIABLES].mean().assign(households=groups.size())


def covariances():
    return country().census.groupby("area")[VARIABLES].cov()


def fit(**options):
    options = {"area": "area", "transform": "log", **options}
    if "population" not in options:
        options = {"population_means": means(), **options}
    return sae.NestedErrorEBP(FORMULA, country().survey, **options).fit()


@pytest.mark.parametrize(
    "options",
    [{}, {"transform": "box-cox"}, {"clusters": "cluster", "errors": "empirical"}],
)
def test_the_estimates_are_near_those_from_the_census(options):
    census = fit(population=country().census, **options).predict(poverty_line=300)
    rough = fit(**options).predict(poverty_line=300)
    close = fit(population_covariances=covariances(), **options).predict(poverty_line=300)
    np.testing.assert_allclose(rough["mean"], census["mean"], rtol=0.03)
    np.testing.assert_allclose(close["mean"], census["mean"], rtol=0.005)
    np.testing.assert_allclose(close.iloc[:, 1:], census.iloc[:, 1:], atol=0.005)


def test_a_finite_population_has_the_mspe_of_the_census():
    whole = fit(population=country().census, unit_id="household")
    own = fit(size="households", population_covariances=covariances())
    whole, own = (x.get_prediction(poverty_line=300, rng=1).summary_frame() for x in (whole, own))
    np.testing.assert_allclose(own.estimate, whole.estimate, rtol=0.03)
    np.testing.assert_allclose(own.mspe, whole.mspe, rtol=0.3)
    pd.testing.assert_series_equal(own.direct, whole.direct)


@pytest.mark.parametrize("estimator", ["eb", "ell"])
def test_the_plain_mean_with_clusters_is_exact(estimator):
    options = {"transform": None, "clusters": "cluster", "area_variances": True}
    whole = fit(population=country().census, unit_id="household", **options)
    own = fit(size="households", **options)
    pd.testing.assert_frame_equal(*(x.predict(estimator=estimator) for x in (own, whole)))
    assert (own.mspe(reps=10, rng=1) > 0).all(axis=None)


def test_areas_of_few_units_and_lines_by_area():
    sampled = country().survey.groupby("area").size().reindex(means().index, fill_value=0)
    table = means().assign(households=sampled + np.arange(12) % 4 + (sampled == 0), line=300.0)
    table.update(country().survey.groupby("area")[VARIABLES].mean())
    results = fit(population_means=table, size="households")
    found = results.get_prediction(indicators="headcount", poverty_line=300, reps=20, rng=1)
    found = found.summary_frame()
    whole = found[(table.households == sampled).to_numpy()]
    np.testing.assert_allclose(whole.estimate, whole.direct)
    np.testing.assert_allclose(whole.mspe, 0, atol=1e-20)
    by_area = results.predict(indicators="headcount", poverty_line="line")
    np.testing.assert_allclose(np.ravel(by_area), found.estimate)


def test_groups_and_saving(tmp_path):
    results = fit(size="households", population_covariances=covariances())
    options = {"poverty_line": 300, "by": country().areas.region, "reps": 10, "rng": 1}
    results.save(tmp_path / "fit.sae")
    loaded = sae.load(tmp_path / "fit.sae")
    pd.testing.assert_frame_equal(loaded.mspe(**options), results.mspe(**options))
    results.save(tmp_path / "fit.sae", remove_data=True)
    pd.testing.assert_frame_equal(sae.load(tmp_path / "fit.sae").predict(), results.predict())


def test_areas_with_labels_of_two_columns():
    groups = country().census.groupby(["region", "area"], observed=True)
    tables = {"population_means": groups[VARIABLES].mean().reset_index()}
    tables["population_covariances"] = groups[VARIABLES].cov()
    found = fit(area=["region", "area"], **tables).predict().droplevel(0).sort_index()
    np.testing.assert_allclose(found, fit(population_covariances=covariances()).predict())


def test_what_means_cannot_give():
    with pytest.raises(ValueError, match=r"gini.*census rows"):
        fit().predict(indicators="gini")
    for options, message in [
        ({"clusters": "cluster", "link_clusters": True}, "no clusters to link"),
        ({"variance": "~ assets"}, "cannot serve variance"),
        ({"population_covariances": covariances().drop(columns="age")}, "column named 'age'"),
        ({"population_covariances": covariances().drop(3)}, "missing or repeated entries for 3"),
        ({"population_covariances": -covariances()}, "no covariance matrix"),
        ({"population_covariances": covariances(), "population": country().census}, "goes with"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(**options)


def test_mspe_and_coverage():
    part = study.Part({}, {"Means": study.Setting(census="means")})
    size = {"households": 8_000, "areas": 30, "sample": 900}
    found = study.simulate(part, 10, 30, size=size).xs("sampled", level="areas")
    # 270 errors leave a standard error of about 12% in a ratio.
    assert found.ratio.between(0.7, 1.45).all()
    assert (found.cover > 0.9).all()
