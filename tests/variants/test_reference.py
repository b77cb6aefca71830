"""Agreement with values that were computed twice, by an R package and with dense matrices."""

import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from tests import reference


def fit_case(name, cls, method=None, **options):
    case = reference.case(f"area/{name}")
    settings, data = case["settings"], reference.data(case["data"])
    variance = data.eval(settings["variance"])
    model = cls(case["formula"], data, area=settings["area"], sampling_var=variance, **options)
    results = model.fit(method)

    def check(**found):
        for key, values in found.items():
            assert_allclose(values, case["values"][key], rtol=case["rtol"], err_msg=key)

    check(sigma2=results.sigma2_u, params=results.params)
    return results, check


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_spatial(method):
    neighbors = reference.data("grapes_neighbours.csv")
    results, check = fit_case(
        f"spatial_grapes_{method}", sae.SpatialFayHerriot, method, neighbors=neighbors
    )
    check(rho=results.rho, bse=results.bse, loglik=results.llf, aic=results.aic, bic=results.bic)
    check(eblup=results.predict(), mspe=results.mspe(), g1=results.prediction.variance)
    if method == "reml":
        check(loglik_reml=results.llf_restricted)


def test_measurement_error():
    results, check = fit_case(
        "measurement_error_eusilca", sae.MeasurementErrorFayHerriot, exog_var={"Cash": "Var_Cash"}
    )
    check(bse=results.bse_naive, gamma=1 - results.shrinkage)
    check(eblup=results.predict(), mspe=results.mspe())
    assert (results.bse > results.bse_naive).all()


def test_robust():
    results, check = fit_case("robust_milk", sae.RobustFayHerriot)
    check(reblup=results.predict(), mspe_pseudo=results.mspe("pseudo-linear"))
    results, check = fit_case("robust_milk", sae.RobustFayHerriot, max_shift=1)
    check(reblup_bc=results.predict(), mspe_pseudo_bc=results.mspe("pseudo-linear"))
