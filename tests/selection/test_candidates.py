"""Terms, searches, kinds of model, and bad requests."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.outliers_influence import variance_inflation_factor

import saemodels as sae
from saemodels.selection import select, subsets, variance_inflation
from tests.selection.helpers import CRITERIA, candidates_of, make_areas, model_of

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")


def test_the_chosen_model_is_fitted_and_predicts_unsampled_and_new_areas():
    areas = make_areas(unsampled=5)
    selection = select(model_of(areas, transform="log"))
    assert {"g", "x1"} <= set(selection.selected) < {"g", "x1", "x2", "x3"}
    expected = model_of(areas, "y ~ " + " + ".join(selection.selected), transform="log").fit()
    pd.testing.assert_series_equal(selection.best.predict(), expected.predict())
    new = pd.DataFrame({"area": ["new"], "g": ["west"], "x1": [0.5], "x3": [1.0]})
    pd.testing.assert_series_equal(selection.best.predict(new), expected.predict(new))
    assert "chosen by wise" in selection.best.summary().as_text()
    assert not selection.model.notes
    assert select(model_of(areas), method="ML").best.method == "ml"


def test_factors_stay_whole_and_interactions_keep_their_parts():
    model = model_of(make_areas(), "y ~ g * x1 + x2")
    terms = set(select(model).table.terms)
    bases = {"", "g", "x1", "g + x1", "g + x1 + g:x1"}
    assert terms == {b or "1" for b in bases} | {f"{b} + x2" if b else "x2" for b in bases}
    kept = select(model, keep="x1 : g")
    assert set(kept.table.terms) == {"g + x1 + g:x1", "g + x1 + g:x1 + x2"}
    assert select(model, keep=["x2"], search="stepwise").included["x2"].all()


@pytest.mark.parametrize(
    "formula",
    [
        "0 + g + h + x1",
        "x1:g + x1:h",
        "g:h + x2",
        "g + g:x1 + g:h",
        "C(g, Sum) * h + cr(x1, df=3, constraints='center')",
        "Q('x1') + I(x2 + x3) + np.exp(x3):center(x2)",
    ],
)
def test_scores_follow_the_coding_that_each_candidate_gets(formula):
    areas = make_areas()
    for row, model in candidates_of(select(model_of(areas, f"y ~ {formula}"), "aic"), areas):
        assert row.coefficients == len(model.exog_names)
        assert row.score == pytest.approx(model.fit("ml").aic)


def test_given_candidates_need_not_be_nested_or_have_an_intercept():
    areas = make_areas()
    given = ["y ~ 0", "0 + g", "~ x1 + C(g)", ["x1", "g"], "y ~ g + x1", "y ~ g:x1 + I(x1 ** 2)"]
    selection = select(model_of(areas), "aic", candidates=given)
    assert len(selection.table) == 5
    for row, model in candidates_of(selection, areas):
        assert row.score == pytest.approx(model.fit("ml").aic)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_models_with_nothing_to_choose(criterion):
    areas = make_areas()
    for formula in ("y ~ 1", "y ~ 0"):
        selection = select(model_of(areas, formula), criterion, rng=0, reps=5)
        assert (selection.selected, len(selection.table)) == ([], 1)
        assert "Chosen" in selection.summary().as_text()


@pytest.mark.parametrize("search", ["stepwise", "forward", "backward"])
@pytest.mark.parametrize("criterion", ["wise", "bic", "caic", "out-of-resample"])
def test_steps_descend_to_a_local_minimum_of_the_same_scores(search, criterion):
    model = model_of(make_areas(), "y ~ g * x1 + x2 + x3 + h")
    every, walked = (select(model, criterion, search=s, rng=0) for s in ("all", search))
    scores = every.table.set_index("terms").score
    np.testing.assert_allclose(walked.table.score, scores[walked.table.terms])
    assert walked.path.score.is_monotonic_decreasing
    assert walked.path.terms.iloc[-1] == walked.table.terms[1]
    verbs = {change.split()[0] for change in walked.path.change[1:]}
    assert verbs <= {"forward": {"add"}, "backward": {"drop"}}.get(search, {"add", "drop"})
    if search == "stepwise":
        neighbours = (every.included != walked.included.loc[1]).sum(axis=1) == 1
        assert every.table.score[neighbours].min() > walked.table.score[1]
    assert every.path is None


def test_stepwise_finds_a_pair_that_helps_only_together():
    areas = make_areas()
    areas["x2"] = areas.x3 + areas.x1 / 100
    model = model_of(areas, "y ~ x2 + x3")
    assert select(model, search="forward").selected == []
    assert select(model, search="stepwise").selected == ["x2", "x3"]


def test_too_many_candidates_are_refused_at_once(monkeypatch):
    rng = np.random.default_rng(0)
    exog = sm.add_constant(rng.normal(size=(200, 40)))
    model = sae.FayHerriot(
        2 * exog[:, 7] + rng.normal(size=200), exog, sampling_var=np.full(200, 0.5)
    )
    with pytest.raises(ValueError, match='40 free terms.*65,536.*"stepwise".*candidate_models'):
        select(model)
    assert select(model, search="stepwise").selected == ["x7"]
    monkeypatch.setattr(sae.limits, "candidate_models", 16)
    assert len(select(model_of(make_areas())).table) == 16
    with pytest.raises(ValueError, match="32 candidates"):
        select(model_of(make_areas()), area_effect="select")


@pytest.mark.parametrize("criterion", ["wise", "bic", "fence", "wise-literal", "out-of-resample"])
def test_blocks_and_workers_change_nothing(criterion, monkeypatch):
    model = model_of(make_areas(), "y ~ g + h + x1 + x2 + x3")
    whole = select(model, criterion, reps=5, rng=1)
    monkeypatch.setattr(subsets, "_BLOCK_VALUES", 2000 if criterion == "fence" else 200)
    pd.testing.assert_frame_equal(
        select(model, criterion, reps=5, rng=1, n_jobs=2).table, whole.table
    )


def test_models_from_arrays():
    areas = make_areas(unsampled=3)
    exog = sm.add_constant(areas[["x1", "x2", "x3"]])
    expected = select(model_of(areas, "y ~ x1 + x2 + x3"), "bic")
    for given in (exog, exog.to_numpy()):
        model = sae.FayHerriot(areas.y, given, sampling_var=areas["var"], area=areas.area)
        selection = select(model, "bic")
        pd.testing.assert_frame_equal(selection.table, expected.table)
        assert list(selection.best.params.index) == ["const", "x1"]
        np.testing.assert_allclose(selection.best.predict(), expected.best.predict())
        listed = select(model, "bic", candidates=[["x2"], "x1 + x3", "0 + x1"])
        assert set(listed.table.terms) == {"x2", "x1 + x3", "0 + x1"}
    new = np.array([[1, 0.5, 2, 3]])
    frames = (
        selection.get_prediction(new).summary_frame(),
        expected.get_prediction(pd.DataFrame(new[:, 1:], columns=exog.columns[1:])).summary_frame(),
    )
    np.testing.assert_allclose(*(frame[["estimate", "mspe"]] for frame in frames))


class Floored(sae.FayHerriot):
    def estimate_variance(self, endog, method):
        return max(super().estimate_variance(endog, method), 50.0)


class Shifted(sae.FayHerriot):
    def estimate(self, endog, method):
        return super().estimate(endog + 1, method)


def test_overridden_hooks_are_called_or_the_criterion_is_refused():
    areas = make_areas()
    floored, shifted = (model_of(areas, "y ~ g + x1", cls) for cls in (Floored, Shifted))
    for full in (floored, shifted):
        selection = select(full, "bic", area_effect="select")
        assert type(selection.best.model) is type(full)
        for row, model in candidates_of(selection, areas, cls=type(full)):
            fit = model.fit("ml", sigma2_u=None if row.area_effect else 0)
            assert row.score == pytest.approx(fit.bic)
    assert (
        select(floored).table.score[1] < select(model_of(areas, "y ~ g + x1")).table.score[1] / 10
    )
    for criterion in ("caic", "fence", "moment", "wise-literal"):
        with pytest.raises(ValueError, match='overrides estimate_variance.*"bic"'):
            select(floored, criterion)
    with pytest.raises(ValueError, match="overrides estimate"):
        select(shifted)
    with pytest.raises(ValueError, match="overrides estimate.*full.get_prediction"):
        select(shifted, "bic").get_prediction()


def test_a_spatial_model_is_compared_by_its_own_likelihood():
    areas = make_areas(30)
    chain = {"from": areas.area[:-1].to_numpy(), "to": areas.area[1:].to_numpy()}
    full = model_of(areas, "y ~ x1", sae.SpatialFayHerriot, neighbors=chain)
    selection = select(full, "bic", method="ml")
    assert selection.table.score[1] == pytest.approx(selection.best.bic)
    assert selection.best.k_params == 4


@pytest.mark.parametrize("criterion", ["wise", "aic"])
def test_a_variant_without_a_likelihood_is_refused(criterion):
    with pytest.raises(ValueError, match="Select on the plain model"):
        select(model_of(make_areas(), cls=sae.RobustFayHerriot), criterion)


def test_fits_that_do_not_converge_are_reported_once():
    class Restless(sae.FayHerriot):
        def estimate(self, endog, method):
            return sae.AreaFit(**vars(super().estimate(endog, method)) | {"converged": False})

    with pytest.warns(sae.ConvergenceWarning, match="'1', 'x1'") as caught:
        selection = select(model_of(make_areas(), "y ~ x1", Restless), "aic")
    assert len(caught) == 1
    assert "did not converge" in selection.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "bicc"}, "Did you mean 'bic'"),
        ({"search": "best"}, "'stepwise'"),
        ({"area_effect": True}, "'select'"),
        ({"method": "ols"}, "'reml'"),
        ({"keep": "C(g)"}, "no term of the model.*'g'"),
        ({"keep": "y ~ g"}, "names of terms"),
        ({"penalty": -1}, "above 0"),
        ({"criterion": "aic", "penalty": 3}, "no penalty"),
        ({"criterion": "fence", "search": "stepwise"}, "no steps"),
        ({"criterion": "fence", "reps": 1}, "at least 2"),
        ({"candidates": "y ~ x1"}, "list of formulas"),
        ({"candidates": []}, "list of formulas"),
        ({"candidates": ["truth ~ x1"]}, "another response"),
        ({"candidates": ["y ~ x9"]}, "x9"),
        ({"candidates": ["y ~ x1 + I(2 * x1)"]}, "collinear"),
        ({"candidates": ["y ~ 0 + C(g, [[1], [0], [-1]])"]}, "contrast matrix"),
        ({"candidates": ["y ~ x1"], "keep": "g"}, "leave out keep"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        select(model_of(make_areas()), **options)


def test_bad_models(tmp_path):
    results = model_of(make_areas()).fit()
    with pytest.raises(TypeError, match="results.model"):
        select(results)
    results.save(tmp_path / "fit", remove_data=True)
    with pytest.raises(ValueError, match="remove_data"):
        select(sae.load(tmp_path / "fit").model)
    with pytest.raises(ValueError, match="only 9"):
        select(model_of(make_areas(9)), "out-of-resample")


def test_results_pickle_and_a_seed_repeats_them():
    model = model_of(make_areas(), "y ~ g + center(x1) + np.exp(x2)")
    selection = select(model, "fence", reps=10)
    again = select(model, "fence", reps=10, rng=selection.settings["rng"])
    text = selection.summary().as_text()
    for other in (again, pickle.loads(pickle.dumps(selection))):
        assert other.summary().as_text() == text
        assert other.agreement.equals(selection.agreement)


def test_summary_keeps_labels_as_text_and_shortens_long_ones():
    name = "<b>a rather long name of a covariate</b>"
    areas = make_areas().rename(columns={"x1": name})
    summary = select(model_of(areas, f"y ~ g + Q({name!r}) + x2"), search="stepwise").summary()
    assert "<b>" not in summary.as_html()
    assert "chosen + x2" in summary.as_text()
    assert "Steps" in summary.as_latex()


def test_the_plot_shows_every_score():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    selection = select(model_of(make_areas()))
    figure = selection.plot_scores()
    points = figure.axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(points, selection.table[["coefficients", "delta"]])
    pyplot.close(figure)


def test_variance_inflation():
    areas = make_areas()
    areas["x2"] += areas.x1 + (areas.g == "west")
    model = model_of(areas)
    table = variance_inflation(model)
    expected = [variance_inflation_factor(model.exog, i) for i in (3, 4, 5)]
    np.testing.assert_allclose(table.vif[["x1", "x2", "x3"]], expected)
    correlation, det = np.corrcoef(model.exog[:, 1:].T), np.linalg.det
    general = det(correlation[:2, :2]) * det(correlation[2:, 2:]) / det(correlation)
    np.testing.assert_allclose(table.loc["g"], [general, 2, general**0.25])
    recoded = variance_inflation(model_of(areas, "y ~ C(g, Helmert) + x1 + x2 + x3"))
    np.testing.assert_allclose(recoded, table)
