"""An enumerated area keeps its row of the table."""

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from saemodels.spree import SPREEModel
from tests.spree.tables import build, example

DATA = example(areas=15)
SURVEY = DATA.survey.copy()
SURVEY.loc["a1"] = DATA.truth.loc["a1"]


def assert_known(estimates, area, values):
    table = estimates.summary_frame().loc[area]
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(table[name], values, rtol=1e-12)
    assert (estimates.mspe.loc[area] == 0).all() and (estimates.mspe.drop(area) > 0).all().all()


@pytest.mark.parametrize("options", [{}, {"mixed": True}, {"row_margins": None}])
def test_the_row_is_kept_and_the_others_meet_the_margins(options):
    results = build(DATA, survey=SURVEY, enumerated=["a1"], **options).fit("iwls")
    for interval in ("normal", "bootstrap"):
        found = results.get_prediction(interval=interval, reps=40, rng=0)
        assert_known(found, "a1", SURVEY.loc["a1"])
    np.testing.assert_allclose(found.estimate.sum(), DATA.columns)


def test_a_design_shows_which_areas_were_enumerated():
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"area": np.repeat(range(8), 30), "kind": rng.choice(list("ab"), 240)})
    units["N"] = np.where(units["area"] == 0, 30, 900)
    census = pd.DataFrame({"area": rng.integers(0, 8, 5000), "kind": rng.choice(list("ab"), 5000)})
    design = {"strata": "area", "fpc": "N", "weights": units["N"] / 30}
    results = SPREEModel.from_formula("~ area + kind", census, units, **design).fit()
    counts = units[:30]["kind"].value_counts().sort_index()
    assert_known(results.get_prediction(reps=40, rng=0), 0, counts)


def test_what_contradicts_a_known_row():
    with pytest.raises(ValueError, match="'a14', which the survey table lacks"):
        build(DATA, enumerated=["a14"])
    with pytest.warns(sae.DataWarning, match="margins of 'a1' differ"):
        build(DATA, enumerated=pd.Series(DATA.rows.index == "a1", DATA.rows.index))
    columns = [DATA.rows.sum() - 2, 1, 1]
    with pytest.raises(ValueError, match="'a1' alone have more in 'c1', 'c2'"):
        build(DATA, survey=SURVEY, enumerated=["a1"], col_margins=columns).fit()
