"""Against R's sae, JoSAE and emdi."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from tests import reference

NAMES = {
    "Mean": "mean",
    "Head_Count": "headcount",
    "Poverty_Gap": "poverty_gap",
    "Gini": "gini",
    "Quintile_Share": "quintile_share",
    "Median": "median",
    **{f"Quantile_{p}": sae.Quantile(p / 100, method="linear") for p in (10, 25, 75, 90)},
}
table = functools.cache(reference.data)


def check_fit(res, values):
    bse = res.bse if "bse" not in values else pd.Series(values["bse"])
    assert ((res.params - pd.Series(values["params"])).abs() / bse).max(skipna=False) < 1e-4
    assert_allclose(res.bse[bse.index], bse, rtol=1e-4)
    assert_allclose([res.sigma2_u, res.sigma2_e], [values["sigma2_u"], values["sigma2_e"]], 1e-4)
    effects = res.random_effects.rename(index=str)[list(values["random_effects"])]
    expected = list(values["random_effects"].values())
    assert_allclose(effects, expected, atol=1e-4 * res.sigma2_u**0.5)
    if "llf" in values:
        llf = res.llf_restricted if res.method == "reml" else res.llf
        assert llf == pytest.approx(values["llf"], abs=1e-5)


def check_estimates(res, case, draws=500):
    values = case["values"]
    wanted = {name: NAMES[name] for name in {**values["exact"], **values.get("estimate", {})}}
    found = res.predict(
        indicators=wanted, poverty_line=case["settings"]["threshold"], draws=draws, rng=1
    ).loc[values["areas"]]
    for name in wanted:
        if name in values["exact"]:
            assert_allclose(found[name], values["exact"][name], rtol=1e-4)
        else:
            sd, se = (np.array(values[key][name]) for key in ("mc_sd", "mc_se"))
            gap = np.abs(found[name] - values["estimate"][name])
            assert (gap <= 5 * np.sqrt(sd**2 / draws + se**2)).all(), name


def corn(case, **options):
    means = table("cornsoybean_means.csv").rename(
        columns={
            "CountyIndex": "County",
            "MeanCornPixPerSeg": "CornPix",
            "MeanSoyBeansPixPerSeg": "SoyBeansPix",
        }
    )
    model = sae.NestedErrorEBP(
        case["formula"], table("cornsoybean.csv"), area="County", population_means=means, **options
    )
    return model.fit(case["settings"]["method"])


def eusilca(case, **options):
    survey, census = table("eusilca_survey.csv"), table("eusilca_census.csv.gz")
    return sae.NestedErrorEBP(
        case["formula"], survey, area="district", population=census, **options
    ).fit()


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_corn_eblup(method):
    case = reference.case(f"unit/corn_eblup_{method}")
    res, values = corn(case, size="PopnSegments"), case["values"]
    check_fit(res, values)
    assert_allclose(res.eblup, values["eblup"], rtol=1e-4)
    assert_allclose(res.predict()["mean"], values["eblup"], rtol=1e-4)
    assert_allclose(corn(case).eblup, values["eblup_without_fpc"], rtol=1e-4)


def test_corn_prasad_rao():
    case = reference.case("unit/corn_mse_prasad_rao")
    res, values = corn(case), case["values"]
    for name in ("g1", "g2", "g3"):
        assert_allclose(res.mspe_components()[name], values[name], rtol=1e-4)
    assert_allclose(res.mspe("prasad-rao")["mean"], values["mse"], rtol=1e-4)
    assert_allclose(1 - res.shrinkage, values["gamma"], rtol=1e-4)


def test_corn_bootstrap():
    case, reps = reference.case("unit/corn_mse_bootstrap"), 5000
    expected = {k: np.array(v) for k, v in case["values"]["independent"].items()}
    found = corn(case, size="PopnSegments").mspe("bootstrap", reps=reps, rng=1)["mean"]
    allowed = 5 * np.sqrt(expected["mc_sd"] ** 2 / reps + expected["mc_se"] ** 2)
    assert (np.abs(found - expected["mse"]) < allowed).all()


@pytest.mark.parametrize(
    ("name", "transform"),
    [
        ("none", lambda _: None),
        ("log", lambda _: "log"),
        ("box_cox", sae.BoxCox),
        ("dual", sae.DualPower),
        ("log_shift", lambda shift: sae.Log(shift=shift)),
    ],
)
def test_eusilca_ebp(name, transform):
    case = reference.case(f"unit/eusilca_ebp_{name}")
    res = eusilca(case, transform=transform(case["values"].get("lambda")))
    check_fit(res, case["values"])
    check_estimates(res, case)


@pytest.mark.parametrize("name", ["box_cox", "dual", "log_shift"])
def test_estimated_parameter(name):
    case = reference.case(f"unit/eusilca_ebp_{name}")
    found, expected = eusilca(case, transform=name).transform, case["values"]["lambda"]
    if name == "log_shift":
        assert found.shift == pytest.approx(expected, rel=1e-4)
    else:
        assert found.power == pytest.approx(expected, abs=2e-4)


def test_eusilca_pseudo_eb():
    case = reference.case("unit/eusilca_pseudo_eb_log")
    res = eusilca(case, transform="log", weights="weight")
    check_fit(res, case["values"])
    check_estimates(res, case)


def test_eusilca_bootstrap():
    case = reference.case("unit/eusilca_mse_bootstrap_log")
    found = eusilca(case, transform="log").mspe(
        "bootstrap", misfit="ignore", poverty_line=case["settings"]["threshold"], reps=400, rng=1
    )
    for name, expected in case["values"]["independent"]["mse"].items():
        ratio = found.loc[case["values"]["areas"], NAMES[name]] / expected
        assert 0.9 < ratio.mean() < 1.15
        assert ratio.between(0.4, 2.5).all()


def income(case, **options):
    survey = table("income_survey.csv.gz")
    return sae.NestedErrorEBP(
        case["formula"], survey, area="prov", transform=sae.Log(shift=3500), **options
    ).fit()


def test_income_eb_with_the_sample_added():
    case = reference.case("unit/income_eb_log")
    others = table("income_nonsample.csv.gz").rename(columns={"domain": "prov"})
    with pytest.warns(sae.DataWarning, match="47 areas not in the census"):
        res = income(case, population=others, excludes_sample=True)
    check_fit(res, case["values"])
    check_estimates(res, case)


def test_income_pseudo_eb_fit():
    case = reference.case("unit/income_pseudo_eb_fit")
    res = income(case, weights="weight")
    check_fit(res, case["values"])
    assert_allclose(1 - res.shrinkage, list(case["values"]["gamma"].values()), rtol=1e-4)
