"""Values from sae2, msae, sae and metafor, or from the formulas where those are wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from saemodels.area.blocks import MultivariateFayHerriot, SubareaFayHerriot, TemporalFayHerriot
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")


def compare(results, case, names):
    """``names`` maps the case's variance parameters to ours."""
    values = case["values"]

    def close(found, expected):
        assert_allclose(np.ravel(found), np.ravel(expected), rtol=case["rtol"], atol=1e-9)

    table = results.variance_components.loc[[names[k] for k in values if k in names]]
    close(table["estimate"], [values[k] for k in values if k in names])
    close(table["se"], values["varcomp_se"])
    assert list(results.params.index) == case["param_names"]
    close(results.params, values["params"])
    close(results.bse, values["bse"])
    close(results.llf, values["loglik"])
    close(results.llf_restricted, values.get("loglik_reml", results.llf_restricted))
    close(results.predict(), values["eblup"])
    if "mspe" in values:
        close(results.mspe(), values["mspe_plain_info"])
        close(results.mspe_components()[["g1", "g2"]].T, [values["g1"], values["g2"]])


@pytest.mark.parametrize(
    ("name", "process"),
    [
        *((f"raoyu_panel_{kind}", "ar1") for kind in ("reml", "ml", "gaps", "boundary")),
        ("raoyu_negative_reml", "ar1"),
        ("dynamic_panel_reml", "dynamic"),
        ("random_walk_panel_reml", "random-walk"),
    ],
)
def test_over_time(name, process):
    case = reference.case(f"area/{name}")
    settings, values, data = case["settings"], case["values"], reference.data(case["data"])
    blank = np.array(settings.get("blank_rows", []), dtype=int)
    data.loc[blank, ["y", "var"]] = np.nan
    results = TemporalFayHerriot(
        case["formula"], data, sampling_var="var", area="area", time="year", process=process,
        sampling_corr=settings["sampling_corr_by_lag"],
    ).fit(settings["method"])  # fmt: skip
    names = {"sigma2_area": "sigma2_u", "sigma2_start": "sigma2_u"}
    compare(results, case, names | {name: name for name in ("sigma2_time", "rho_time")})
    if "contrast_eblup" in values:
        changes = [results.change(2019, 2020), results.change(2015, 2020)]
        mean = results.average([2018, 2019, 2020])
        found = [*(table["difference"] for table in changes), mean.estimate]
        assert_allclose(found, values["contrast_eblup"], rtol=1e-6, atol=1e-6)
        found = [*(table["se"] ** 2 for table in changes), mean.mspe]
        assert_allclose(found, values["contrast_mspe_plain_info"], rtol=1e-6)


@pytest.mark.parametrize(("name", "process"), [("st", "ar1"), ("s", "independent")])
def test_space_and_time(name, process):
    case = reference.case(f"area/spacetime_{name}")
    results = TemporalFayHerriot(
        case["formula"], reference.data(case["data"]), sampling_var="Var", area="Area", time="Time",
        process=process, neighbors=reference.data("spacetime_neighbours.csv"),
    ).fit()  # fmt: skip
    names = {name: name for name in ("sigma2_time", "rho_time", "rho_space")}
    compare(results, case, names | {"sigma2_area": "sigma2_u"})
    assert_allclose([results.aic, results.bic], [case["values"][k] for k in ("aic", "bic")])


@pytest.mark.parametrize(
    "name", ["bivariate", "bivariate_missing", "trivariate_diagonal", "trivariate_unstructured"]
)
def test_several_responses(name):
    case = reference.case(f"area/{name}_reml")
    settings, values, data = case["settings"], case["values"], reference.data(case["data"])
    for response, rows in settings.get("blank_rows", {}).items():
        data.loc[rows, response] = np.nan
    y = [formula.split()[0] for formula in case["formula"]]
    pairs = list(zip(*np.triu_indices(len(y), 1), strict=True))
    columns = np.atleast_1d(settings["covariance"]).tolist()
    results = MultivariateFayHerriot(
        case["formula"], data, sampling_var=settings["variance"], area="area",
        sampling_cov={(y[i], y[j]): one for (i, j), one in zip(pairs, columns, strict=True)},
        effects=settings["effects"],
    ).fit()  # fmt: skip
    names = {f"sigma2_{i}": f"sigma2_{one}" for i, one in enumerate(y, 1)}
    compare(results, case, names | {f"cov_{i + 1}{j + 1}": f"cov_{y[i]}_{y[j]}" for i, j in pairs})
    assert results.effects_cov.iloc[0, 1] == pytest.approx(values.get("cov_12", 0), rel=1e-6)
    if "difference_eblup" in values:
        difference = results.contrast({"y1": 1, "y2": -1})
        assert_allclose(difference.estimate, values["difference_eblup"], rtol=1e-6)
        # This reference value exists only with the restricted information in g3.
        expansion = results._fitted.expansion
        expansion.information = expansion._restricted_information
        mspe = results.contrast({"y1": 1, "y2": -1}).mspe
        assert_allclose(mspe, values["difference_mspe"], rtol=1e-6)


def test_subareas():
    case = reference.case("area/subarea_reml")
    results = SubareaFayHerriot(
        case["formula"], reference.data(case["data"]), sampling_var="var", area="subarea",
        within="area",
    ).fit()  # fmt: skip
    compare(results, case, {"sigma2_area": "sigma2_within", "sigma2_subarea": "sigma2_u"})
    larger = results.get_prediction(by="area", size="size")
    assert_allclose(larger.estimate, case["values"]["area_eblup"], rtol=1e-6)
    assert_allclose(larger.mspe, case["values"]["area_mspe_plain_info"], rtol=1e-6)
