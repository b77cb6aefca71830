import numpy as np
import pytest

from saemodels.area.counts import BetaBinomial, PoissonGamma
from tests import reference


@pytest.mark.parametrize("name", ["beta_binomial_rates", "poisson_gamma_lip"])
def test_reference_values(name):
    case = reference.case(f"area/{name}")
    data, settings = reference.data(case["data"]), case["settings"]
    if "trials" in settings:
        data["rate"] = data["cases"] / data["n"]
        models = [
            BetaBinomial(case["formula"], data, trials="n", area="area"),
            BetaBinomial("rate ~ x", data, effective_n="n", area="area"),
        ]
    else:
        models = [PoissonGamma(case["formula"], data, exposure="E", area="ID")]
    for model in models:
        res = model.fit("ml")
        found = {"loglik": res.llf, "ebp": res.predict(), "mspe_jackknife": res.mspe("jackknife")}
        found |= dict(res.mspe_components())
        for key in case["values"].keys() - {"bse_observed"}:
            value = found[key] if key in found else getattr(res, key)
            np.testing.assert_allclose(value, case["values"][key], rtol=case["rtol"], err_msg=key)
