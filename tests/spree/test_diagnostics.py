"""SPREE's diagnostics, against statsmodels and against known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from saemodels.spree import SPREEModel
from tests.spree.tables import build, draw, example, frame


def test_with_two_categories_influence_is_that_of_a_logistic_regression():
    model = build(example(categories=2), structure="gspree")
    areas = model.fit(sigma2_u=0).diagnostics().areas
    exog = sm.add_constant(model.interactions[model.in_sample, 0])
    counts = model.endog * model.sample_sizes[:, None]
    glm = sm.GLM(counts, exog, sm.families.Binomial()).fit(tol=1e-12)
    leverage = glm.get_hat_matrix_diag()
    squares = glm.resid_pearson**2 / (1 - leverage)
    np.testing.assert_allclose(areas["leverage"], leverage, rtol=1e-5)
    np.testing.assert_allclose(areas["statistic"], squares, rtol=1e-4)
    cook = squares * leverage / (1 - leverage) / 2
    np.testing.assert_allclose(areas["cooks_distance"], cook, rtol=1e-4)


def test_the_tests_keep_their_level_and_find_a_changed_area():
    base, rng = frame(40, 3), np.random.default_rng(0)
    checks = [build(draw(base, rng)).fit().diagnostics() for _ in range(40)]
    assert 0.03 < (pd.concat([c.areas["pvalue"] for c in checks]) < 0.05).mean() < 0.07
    assert np.mean([c.brown["pvalue"] < 0.05 for c in checks]) <= 0.05
    data = draw(base, rng)
    data.survey.loc["a7"] = data.survey.loc["a7"].to_numpy()[::-1]
    assert build(data).fit().diagnostics().areas["statistic"].idxmax() == "a7"


def test_reports_show_them_and_they_need_a_survey(tmp_path):
    pytest.importorskip("matplotlib")
    data = example(areas=12)
    build(data, structure="spree").fit().get_prediction(reps=5, rng=0).to_report(
        tmp_path / "r.html"
    )
    assert "Furthest from the structure" in (tmp_path / "r.html").read_text(encoding="utf-8")
    with pytest.raises(ValueError, match="without a survey"):
        SPREEModel(data.census, col_margins=data.columns).fit().diagnostics()
