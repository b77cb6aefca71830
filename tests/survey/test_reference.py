"""Agreement with R's survey, sae and emdi."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from saemodels import survey
from tests import reference


@pytest.mark.parametrize("design", ["stratified", "cluster2"])
@pytest.mark.parametrize("fpc", ["fpc", "nofpc"])
@pytest.mark.parametrize("domain", ["county", "stype"])
@pytest.mark.parametrize("what", ["mean", "prop"])
@pytest.mark.filterwarnings("ignore:With deff=")
def test_direct(design, fpc, domain, what):
    case = reference.case(f"area/direct_{design}_{fpc}_{domain}")
    data, settings = reference.data(case["data"]), case["settings"]
    table = survey.direct(
        data,
        "api00" if what == "mean" else data["sch.wide"] == "Yes",
        area=settings["domain"],
        deff="area",
        **{name: settings.get(name) for name in ("weights", "strata", "clusters", "fpc")},
    ).summary_frame()
    expected = pd.DataFrame(case["values"]).set_index("domain")
    assert list(table.index) == list(expected.index)
    close = {"rtol": case["rtol"], "atol": 1e-10}
    assert_allclose(
        table[["n", "sum_weights", "estimate"]], expected[["n", "sum_weights", what]], **close
    )
    assert_allclose(np.sqrt(table["raw_variance"]), expected[f"{what}_se"], **close)
    assert_allclose(table["clusters"], expected.get("n_clusters", expected["n"]))
    good = table["flag"] == ""
    theirs = expected.loc[good, [f"{what}_se", f"{what}_deff", f"{what}_deff_replace"]]
    assert_allclose(table.loc[good, ["direct_se", "deff_wor", "deff"]], theirs, **close)
    assert (good == (expected[f"{what}_se"] > 1e-10) & (table["clusters"] > 1)).all()
    assert table.loc[~good, "mspe"].isna().all()


@pytest.mark.parametrize(
    "name", ["upper100", "upper60", "upper60_strict", "lower25_upper150_strict"]
)
def test_trimming(name):
    case = reference.case("area/trim_weights_cluster2")
    data, values = reference.data(case["data"]), case["values"]
    trimmed = survey.trim_weights(data, "pw", method="equal", **case["settings"]["variants"][name])
    assert_allclose(trimmed.weights, values[f"{name}_weights"], rtol=case["rtol"])
    mean = survey.direct(data, "api00", weights=trimmed.weights, clusters=["dnum", "snum"])
    assert_allclose(mean.estimate, values[f"{name}_mean"], rtol=case["rtol"])
    assert_allclose(np.sqrt(mean.mspe), values[f"{name}_se"], rtol=case["rtol"])


def test_synthetic_and_composite():
    case = reference.case("area/synthetic_composite_api")
    data, schools = reference.data(case["data"]), reference.data("api_population.csv")
    expected = pd.DataFrame(case["values"])
    options = {"area": "cnum", "poststrata": "stype", "weights": "pw", "method": "count"}
    options["population"] = pd.crosstab(schools["cnum"], schools["stype"])
    found = survey.synthetic(data, "api00", **options).summary_frame()
    assert_allclose(found[["estimate", "direct"]], expected[["synthetic", "direct"]], rtol=1e-9)
    for name, delta in (("delta_1", 1), ("delta_2_3", 2 / 3)):
        found = survey.composite(data, "api00", delta=delta, **options).summary_frame()
        assert_allclose(found["estimate"], expected[f"composite_{name}"], rtol=1e-9)
        assert_allclose(1 - found["shrinkage"], expected[f"weight_{name}"], rtol=1e-9)


@pytest.mark.parametrize(
    "name", ["eusilca_direct_unweighted", "eusilca_direct_weighted", "income_direct_weighted"]
)
def test_ten_indicators(name):
    case = reference.case(f"unit/{name}")
    settings, values = case["settings"], case["values"]
    expected = pd.DataFrame(values["estimate"], values["areas"])
    for tie in values.get("rounding_ties", ()):
        expected.loc[tie["area"], tie["indicator"]] = tie["exact"]
    found = survey.direct(
        reference.data(case["data"]["survey"]),
        settings["y"],
        area=settings["groups"],
        weights=settings.get("weights"),
        indicators={n: n.lower().replace("head_", "head") for n in expected},
        poverty_line=settings["threshold"],
    )
    assert expected.shape[1] == 10
    assert_allclose(found.estimate.loc[expected.index], expected, rtol=1e-10)
