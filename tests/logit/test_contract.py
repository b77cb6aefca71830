"""What both logit models inherit, through public hooks alone."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from tests.logit.helpers import country, logit, multidimensional

QUICK = {"reps": 6, "rng": 3}
each_model = pytest.mark.parametrize("build", [logit, multidimensional])


def table(results, *exog, **options):
    return results.get_prediction(*exog, **QUICK | options).summary_frame()


@each_model
def test_check_model(build):
    assert "mspe" in sae.testing.check_model(build(), reps=50)


@pytest.mark.parametrize(
    ("build", "options"), [(logit, {"trials": "members"}), (multidimensional, {"chained": True})]
)
def test_check_model_with_options(build, options):
    quicker = ["seeds", "steps", "pickling", "predictions", "mspe"]
    assert "recovery" in sae.testing.check_model(build(**options), reps=50, skip=quicker)


@each_model
def test_the_order_of_the_rows_does_not_matter(build):
    survey, census = (
        x.sample(frac=1, random_state=0) for x in (country().survey, country().census)
    )
    shuffled = build(survey=survey, population=census).fit()
    pd.testing.assert_frame_equal(table(shuffled), table(build().fit()))


@each_model
def test_a_parquet_census(build, tmp_path):
    pytest.importorskip("pyarrow")
    country().census.to_parquet(tmp_path / "census.parquet", row_group_size=700)
    from_file = build(population=tmp_path / "census.parquet").fit()
    pd.testing.assert_frame_equal(table(from_file), table(build().fit()))


@pytest.mark.parametrize(("build", "name"), [(logit, "mean"), (multidimensional, "incidence")])
def test_steps(build, name):
    results, regions = build().fit(), country().regions.index
    steps = [sae.LimitedTranslation(0.5), sae.Benchmark(pd.Series(0.25, regions), by="region")]
    limited = table(results, indicators=name, steps=steps[:1]).query("in_sample")
    distance = (limited["estimate"] - limited["direct"]).abs()
    assert (distance <= 0.5 * limited["direct_se"] + 1e-12)[limited["direct_se"] > 0].all()
    assert (limited["estimate"] != limited["unadjusted"]).any()
    found = table(results, indicators=name, steps=steps, by="region")
    assert found["estimate"].to_numpy() == pytest.approx(0.25) and (found["mspe"] > 0).all()


@each_model
def test_groups_and_intervals(build):
    found = table(build().fit(), by="zone", interval="bootstrap", reps=40)
    assert ((found["lower"] >= 0) & (found["upper"] <= 1) & (found["mspe"] > 0)).all()
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()


@each_model
def test_saved_files_hold_no_code_and_no_records(build, tmp_path):
    results, path = build().fit(), tmp_path / "results.sae"
    pd.testing.assert_frame_equal(table(pickle.loads(pickle.dumps(results))), table(results))
    table(results)
    results.save(path, remove_data=True)
    with zipfile.ZipFile(path) as archive:
        assert b"variants" not in archive.read("saemodels.json")
        arrays = [np.load(archive.open(n)) for n in archive.namelist() if n.endswith("npy")]
    assert not any(results.nobs in values.shape for values in arrays)
    loaded = sae.load(path)
    pd.testing.assert_frame_equal(loaded.predict(), results.predict())
    with pytest.raises(ValueError, match="remove_data=True"):
        _ = loaded.resid


@each_model
def test_the_report_and_the_choice_of_covariates(build, tmp_path):
    pytest.importorskip("matplotlib")
    build().fit().get_prediction(**QUICK).to_report(tmp_path / "report.html")
    assert "Quadrature nodes" in (tmp_path / "report.html").read_text(encoding="utf-8")
    model = build(build().formula + " + age")
    selected = sae.selection.select(model, criterion="bic").selected
    assert "schooling" in selected and "age" not in selected
