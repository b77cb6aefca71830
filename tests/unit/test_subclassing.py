"""The hooks, through public names alone, and saving."""

import dataclasses
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from tests.unit.data import LINE, fit, frame, tables


class Doubled(sae.NestedErrorEBP):
    def estimate_variance(self, endog, method):
        sigma2_u, sigma2_e = super().estimate_variance(endog, method)
        return 2 * sigma2_u, sigma2_e


class Looped(sae.NestedErrorEBP):
    def estimate(self, endog, method):
        return dataclasses.replace(super().estimate(endog, method), extra={"tuning": 1.5})


class ByHooks(sae.NestedErrorEBP):
    def simulate(self, *args):
        return super().simulate(*args)

    def predict_area(self, *args):
        return super().predict_area(*args)


class Totals(ByHooks):
    """The mean of the response times a further column."""

    survey_columns = census_columns = ("members",)

    def evaluate(self, values, units, indicators):
        return np.average(values * units.columns["members"], weights=units.weights)

    def predict_area(self, fit, units, indicators, draws, rng):
        area = units.area[0]
        effect = fit.effects[area] if area < len(fit.effects) else 0
        return self.evaluate(units.exog @ fit.params + effect, units, indicators)


def test_estimate_variance_changes_the_fit_and_the_bootstrap(monkeypatch):
    res, plain = fit(cls=Doubled, transform=None), fit(transform=None)
    assert res.sigma2_u == pytest.approx(2 * plain.sigma2_u)
    with pytest.raises(ValueError, match='overrides estimate_variance. Use "bootstrap"'):
        res.mspe("prasad-rao")
    doubled = res.mspe("bootstrap", reps=20, rng=1)
    monkeypatch.delattr(Doubled, "estimate_variance")
    assert not np.allclose(res.mspe("bootstrap", reps=20, rng=1), doubled, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"transform": "box-cox", "weights": "w", "unit_id": "id"}])
def test_refitting_one_by_one_equals_the_batched_path(options):
    res = fit(cls=Looped, **options)
    assert_frame_equal(frame(res), frame(fit(**options)))
    assert res.tuning == 1.5
    assert "tuning" in str(res.summary())


def test_the_census_hooks_agree_with_the_fast_path():
    options = {"indicators": ["mean", "headcount"], "by": "region", "reps": 150}
    res = fit(cls=ByHooks, unit_id="id")
    found, expected = frame(res, **options), frame(fit(unit_id="id"), **options | {"reps": 1000})
    assert_allclose(found.estimate, expected.estimate)
    assert_allclose(found.mspe, expected.mspe, rtol=0.5)
    with pytest.raises(ValueError, match="'gini' is no mean"):
        frame(res)
    with pytest.raises(ValueError, match="pass over"):
        frame(res, bootstrap="residual")


def test_further_columns_and_other_effects_reach_the_hooks():
    class Wild(Totals):
        def simulate_effects(self, fit, count, rng):
            return 5 * super().simulate_effects(fit, count, rng)

    survey, options = tables()[0], {"indicators": "mean", "steps": [sae.LimitedTranslation()]}
    table = frame(fit(cls=Totals, transform=None), **options)
    assert_allclose(table.direct[:12], (survey.y * survey.members).groupby(survey.area).mean())
    assert (frame(fit(cls=Wild, transform=None), **options).mspe > 5 * table.mspe)[-3:].all()


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"transform": "box-cox", "weights": "w"},
        {"transform": None, "unit_id": "id"},
        {"cls": Doubled},
    ],
)
def test_saving(tmp_path, options, remove_data):
    (survey, census), path = tables(), tmp_path / "fit.sae"
    res = fit(**options)
    res.save(path, remove_data=remove_data)
    with zipfile.ZipFile(path) as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    assert census.x.iloc[-1].tobytes() not in content
    assert (survey.y.iloc[0].tobytes() in content) != remove_data
    loaded = sae.load(path)
    loaded.save(path, remove_data=True)
    for copy in (loaded, sae.load(path)):
        assert str(copy.summary()) == str(res.summary())
        assert_frame_equal(copy.predict(), res.predict())
        assert_allclose(copy.eblup, res.eblup)
    with pytest.raises(ValueError, match="exog="):
        loaded.predict(poverty_line=LINE)
    if not remove_data:
        assert_frame_equal(frame(loaded, census), frame(res))
        return
    with pytest.raises(ValueError, match="remove_data"):
        loaded.mspe()
    with pytest.raises(ValueError, match="remove_data"):
        frame(loaded, census)
    if "unit_id" not in options:
        assert_allclose(frame(loaded, census, mspe=None).estimate, frame(res).estimate)


def test_encodings_last_through_pickling_and_a_fresh_process(tmp_path):
    def half(x):
        return x / 2

    survey, census = tables()
    formula = "y ~ center(half(members)) + bs(x, df=4, lower_bound=-5, upper_bound=5)"
    res = sae.NestedErrorEBP(formula, survey, area="area", population=census, transform="log").fit()
    assert_frame_equal(frame(pickle.loads(pickle.dumps(res))), frame(res))
    res.save(tmp_path / "fit.sae", remove_data=True)
    census[census.area == 3].to_csv(tmp_path / "census.csv")
    code = (
        "import sys, pandas, saemodels; res = saemodels.load(sys.argv[1] + '/fit.sae');"
        "print(res.predict(pandas.read_csv(sys.argv[1] + '/census.csv')).iloc[0, 0])"
    )
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True)
    assert float(output) == pytest.approx(res.predict().loc[3, "mean"])
