"""What a model is told of each area's precision."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from saemodels.survey import area_table, composite, direct, smooth_variances
from tests.studies import survey_effective_sizes as study


@pytest.mark.parametrize("design", ["1 to 4 clusters", "10 to 40 clusters, unlike"])
def test_the_default_route_covers(design):
    found = study.coverage(design, None, 12)
    assert 91 < found["coverage %"] < 98
    assert found["where most clustered %"] > 90
    assert found["largest effective_n / n"] < 3


@pytest.mark.parametrize("options", [{}, {"area": "a"}, {"area": "a", "deff_by": "a"}])
def test_two_clusters_that_agree_by_chance(options):
    data = pd.DataFrame({"a": 1, "c": np.repeat([1, 2], 10), "y": [0.0, 1.0] * 10})
    data.loc[0, "y"] = 0.001
    options = options | {"clusters": "c"}
    assert direct(data, "y", **options).summary_frame()["effective_n"].item() <= 3 * 20
    with pytest.warns(sae.DataWarning, match='effective_n is up to.*deff="moderated"'):
        direct(data, "y", deff="area", **options)


def test_one_light_row_does_not_make_a_rare_rate_precise():
    data = pd.DataFrame({"y": np.arange(200) == 0, "w": [0.001] + [1] * 199})
    assert direct(data, "y", weights="w").summary_frame()["effective_n"].item() < 3 * 200


def test_areas_with_many_clusters_keep_their_own_effect():
    rows, _ = study.draw(np.random.default_rng(0), 60, 80, [0, 0.4], areas=6)
    own, default = (
        direct(rows, "y", area="area", clusters="cluster", deff=deff).summary_frame()["deff"]
        for deff in ("area", None)
    )
    assert_allclose(default, own)


def test_each_area_keeps_its_own_finite_population_correction():
    area = np.repeat(range(40), 10)
    data = pd.DataFrame({"a": area, "N": np.where(area % 2, 11, 1000)})
    y = np.random.default_rng(0).normal(size=400)
    found = direct(data, y, area="a", strata="a", fpc="N").summary_frame()
    assert_allclose(found["deff"], np.tile([0.99, 1 / 11], 20), rtol=0.1)


@pytest.mark.parametrize("clustered", [False, True])
def test_an_enumerated_area_stays_known(clustered):
    rng, area = np.random.default_rng(2), np.repeat(range(25), 10)
    rows = pd.DataFrame({"a": area, "y": rng.random(250) < 0.4, "c": np.arange(250) // 2, "g": "g"})
    rows["N"] = np.where(area == 0, 10, 500) / (2 if clustered else 1)
    design = {"area": "a", "strata": "a", "fpc": "N", "clusters": "c" if clustered else None}
    known = rows["y"][:10].mean()
    table = area_table(direct(rows, "y", **design), pd.DataFrame({"a": range(26)}))
    assert table["enumerated"].tolist() == [True] + [False] * 25
    assert table.loc[0, ["sampling_var", "effective_n"]].tolist() == [0, np.inf]
    formula = "sampling_var ~ np.log(effective_n) - 1"
    smoothed = smooth_variances(formula, table, weights="df")
    assert smoothed[0] == 0
    assert_allclose(smoothed[1:], smooth_variances(formula, table[1:], weights="df"))
    for options in (
        {"sampling_var": smoothed[:25]},
        {"effective_n": "effective_n", "transform": "arcsine"},
    ):
        model = sae.FayHerriot("direct ~ 1", table[:25], area="a", **options)
        found = model.fit("amrl").get_prediction()
        assert_allclose([found.estimate[0], found.mspe[0]], [known, 0], atol=1e-9)
    counts = pd.DataFrame({"g": [10] + [500] * 24})
    mixed = composite(rows, "y", poststrata="g", population=counts, delta=2, **design)
    assert (mixed.estimate[0], mixed.mspe[0]) == (known, 0)
