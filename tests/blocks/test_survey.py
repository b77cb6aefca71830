"""Sampling covariances from a survey, between variables and between dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from saemodels.area.blocks import MultivariateFayHerriot
from saemodels.survey.joint import covariances, lag_correlations
from tests.blocks.data import make_panel, temporal

DESIGN = {"area": "area", "weights": "w", "strata": "area", "clusters": "psu"}


def rotating(areas, seed=0):
    """Each cluster stays for three of five years, and a year renews a third of them."""
    rng = np.random.default_rng(seed)
    area, year, place, _ = np.indices((areas, 5, 6, 4)).reshape(4, -1)
    psu = 100 * area + place + 2 * year
    lasting = rng.normal(size=100 * areas)[psu] + rng.normal(size=areas)[area]
    y, z = lasting + rng.normal(size=(2, len(psu)))
    columns = {"area": area, "year": 2015 + year, "psu": psu, "y": y, "z": 1e4 * z}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.9, 1.1, len(psu)))


@pytest.mark.parametrize("replicated", [False, True])
def test_a_covariance_gives_the_variance_of_a_sum(replicated):
    survey, design = rotating(20).query("year == 2015").eval("both = y + z / 1e4"), DESIGN
    if replicated:
        made = sae.survey.replicate_weights(
            survey, weights="w", strata="area", clusters="psu", rng=0
        )
        design = DESIGN | {"replicates": made}
    table = covariances(survey, ["y", "z"], **design)
    expected = sae.survey.direct(survey, "both", **design).mspe
    assert_allclose(table.eval("var_y + var_z / 1e8 + 2 * cov_y_z / 1e4"), expected)
    model = MultivariateFayHerriot(
        ["y ~ 1", "z ~ 1"],
        table,
        sampling_var=["var_y", "var_z"],
        sampling_cov={("y", "z"): "cov_y_z"},
    )
    assert model.fit().predict().shape == (20, 2)


def test_missing_values_and_lone_clusters():
    survey = rotating(4).query("year == 2015 and (area > 0 or psu == 0)")
    survey = survey.assign(z=survey["z"].where(survey["area"] != 1), region=0)
    with pytest.warns(sae.DataWarning):
        table = covariances(
            survey,
            {"low": "y < 0.5", "z": "z"},
            area=["region", "area"],
            clusters="psu",
            missing="drop",
        )
    assert list(table["cov_low_z"].notna()) == [False, False, True, True]


def test_pooled_correlations_find_the_designs():
    # A cluster's mean has variance 1.25, of which 1 lasts and is shared by the variables.
    survey = rotating(400)
    lags = lag_correlations(survey, "y", time="year", **DESIGN)
    assert_allclose(lags, 0.8 * np.array([2 / 3, 1 / 3, 0, 0]), atol=0.05)
    assert_allclose(temporal(make_panel(), sampling_corr=lags).lag_corr[0], lags)
    table = covariances(survey, ["y", "z"], where="year == 2015", **DESIGN)
    assert_allclose(table["pooled_corr_y_z"], 0.8, atol=0.03)


def test_overlap_needs_lasting_labels():
    survey = rotating(10)
    with pytest.raises(ValueError, match="visited again"):
        lag_correlations(survey, "y", area="area", time="year")
    with pytest.warns(sae.DataWarning, match="not to overlap"):
        lags = lag_correlations(survey.eval("psu = 10000 * year + psu"), "y", time="year", **DESIGN)
    assert_allclose(lags, 0, atol=1e-9)
