"""Messy input gives the clean result, or an error that names the cause."""

import io
import unicodedata

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saemodels as sae
from saemodels.intake.labels import factorize_labels, match_labels
from tests.area.helpers import make_areas, model_of

FORMULA = "y ~ x1 + region + C(code) + flag"


@pytest.fixture
def areas():
    return make_areas(unsampled=2).assign(code=np.arange(40) % 4, flag=lambda f: f.x2 > 2)


def with_empty_rows(frame):
    text = frame.to_csv(index=False) + ("," * (frame.shape[1] - 1) + "\n") * 2
    return pd.read_csv(io.StringIO(text))


def with_arrow(frame):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


CHANGES = {
    "shuffled": lambda f: f.sample(frac=1, random_state=0).iloc[:, ::-1],
    "repeated index": lambda f: f.set_axis([7] * len(f)),
    "area in the index": lambda f: f.set_index("area"),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": with_arrow,
    "objects": lambda f: f.astype(object),
    "unused levels": lambda f: f.assign(
        region=pd.Categorical(f.region, ["east", "north", "south", "west"]),
        area=f.area.astype("category"),
    ),
    "padded levels": lambda f: f.assign(
        region=f.region.where(f.index % 2 == 0, " " + f.region + "\xa0")
    ),
    "empty rows": with_empty_rows,
    "a mapping": lambda f: f.to_dict("list"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_the_same_result(areas, change):
    clean, changed = model_of(areas, FORMULA).fit(), change(areas)
    before = pd.DataFrame(changed).copy()
    messy = model_of(changed, FORMULA).fit()
    assert messy.params.index.tolist() == clean.params.index.tolist()
    assert_allclose(messy.params, clean.params)
    assert_allclose(messy.mspe()[areas.area], clean.mspe())
    assert_allclose(clean.predict(changed)[areas.area], clean.predict())
    assert_frame_equal(pd.DataFrame(changed), before)


@pytest.mark.parametrize(
    "terms",
    [
        "region * x1 + C(code):x2",
        "0 + region:C(code)",
        "C(region, Sum) * flag + C(code, Treatment(2))",
        "bs(x1, df=4):flag + cr(x2, df=3, constraints='center')",
        "standardize(x1) + center(np.log(x2)) + I(region == 'west') + Q('size')",
    ],
)
def test_the_design_is_patsy_s(areas, terms):
    model, expected = (
        model_of(areas, f"y ~ {terms}"),
        patsy.dmatrix(terms, areas.astype({"region": object})),
    )
    assert model.exog_names == expected.design_info.column_names
    assert_allclose(model.area_exog, expected, atol=1e-12)
    assert_allclose(model.design.matrix(areas[4:6], "exog"), expected[4:6], atol=1e-12)


def test_a_formula_uses_the_caller_s_functions_constants_and_arrays(areas):
    def power(x, exponent):
        return x**exponent

    degree, outside = 2, areas.x1.to_numpy()
    model = sae.FayHerriot("y ~ power(x2, degree) + outside", data=areas, sampling_var="var")
    assert_allclose(model.area_exog[:, 1:], np.column_stack([power(areas.x2, degree), outside]))


def test_a_series_option_is_aligned_by_index(areas):
    shuffled = areas["var"].sample(frac=1, random_state=0)
    assert_allclose(model_of(areas, sampling_var=shuffled).sampling_var, areas["var"][:38])
    with pytest.raises(ValueError, match="lacks rows"):
        model_of(areas, sampling_var=shuffled[1:])
    with pytest.raises(ValueError, match=r"shape \(39,\)"):
        model_of(areas, sampling_var=np.ones(39))


def spoil(name, value):
    return lambda f: f.assign(**{name: f[name].astype(object).where(f.index != 3, value)})


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (
            lambda f: f.assign(x1=f.x1.astype(str).str.replace(".", ",")),
            FORMULA,
            r"'x1'.*decimal=.*C\(x1\)",
        ),
        (lambda f: f.assign(x1=f["size"].astype(str) + " %"), FORMULA, "'x1' holds text"),
        (lambda f: f.assign(x1=f.code.astype(str)), FORMULA, "'x1' holds text"),
        (spoil("x1", "n/a"), FORMULA, "'x1' holds text.*'n/a'"),
        (spoil("y", "n/a"), FORMULA, "response y holds text.*'n/a'"),
        (spoil("x1", np.inf), FORMULA, "'x1' is infinite at 'a003'"),
        (spoil("x1", None), "y ~ center(x1)", "'x1' in 1 row.*a003.*missing=\"drop\""),
        (spoil("region", " "), FORMULA, "'region' in 1 row"),
        (spoil("region", "NORTH"), FORMULA, "letter case.*'north', 'NORTH'"),
        (spoil("area", "a004 "), FORMULA, "repeats 'a004'"),
        (spoil("area", None), FORMULA, "area in 1 row"),
        (
            lambda f: f.assign(region=f.region.where(f.y.notna(), "sea")),
            FORMULA,
            r"T.sea.*never saw",
        ),
        (
            lambda f: f.assign(twice=2 * f.x1),
            "y ~ x1 + x2 + twice",
            "collinear.*: 'x1', 'twice'\\.",
        ),
        (lambda f: f[:3], "y ~ x1 + x2", "3 sampled areas for 3 coefficients"),
        (lambda f: f, "y ~ np.log(x1)", r"np.log\(x1\) is infinite or undefined at 'a0"),
        (lambda f: f, "np.log(y - 8) ~ x1", "response.*undefined at 'a0"),
        (lambda f: f, "y ~ Region", "no column 'Region'.*Did you mean 'region'"),
        (lambda f: f, "y ~ id", "no column 'id'"),
        (lambda f: f, "x1 + x2", "needs one response"),
        (lambda f: f, "y ~ x1 +", "cannot be read"),
        (lambda f: pd.read_csv(io.StringIO(f.to_csv(sep=";"))), FORMULA, "sep="),
        (lambda f: pd.concat([f, f.x1], axis=1), FORMULA, "several columns named 'x1'"),
        (lambda f: f[:0], FORMULA, "no complete row"),
    ],
)
def test_a_clear_error(areas, change, formula, message):
    with pytest.raises(ValueError, match=message):
        model_of(change(areas), formula)


def test_missing_rows_are_dropped_and_reported(areas):
    with pytest.warns(sae.DataWarning, match="Dropped 1 row.*a003"):
        model = model_of(spoil("x1", None)(areas), "y ~ center(x1)", missing="DROP")
    assert model.dropped.tolist() == [3]
    assert_allclose(model.fit().params, model_of(areas.drop(3), "y ~ center(x1)").fit().params)
    assert "dropped for missing values: 1" in model.fit().summary().as_text()


def test_new_rows_are_matched_or_refused(areas):
    results = model_of(areas, FORMULA).fit()
    new = areas[-2:].assign(area=["p", "q"])
    respelled = new.assign(
        region=new.region.str.upper() + " ", code=["02", "03"], flag=new.flag.astype(int)
    )
    assert_allclose(results.predict(respelled), results.predict()[-2:])
    for change, message in [
        ({"region": "sea"}, "never saw: 'sea'"),
        ({"x1": np.nan}, "missing at 'p', 'q'"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.predict(new.assign(**change))
    with pytest.raises(ValueError, match="lower_bound="):
        model_of(areas, "y ~ bs(x1, df=4)").fit().predict(new.assign(x1=9.0))
    with pytest.raises(ValueError, match="depends on all rows"):
        model_of(areas, "y ~ I(x1 - x1.mean())").fit().predict(new)
    with pytest.raises(ValueError, match="depends on all rows"):
        model_of(areas, "y ~ I(code / code.max())").fit().predict(new)
    unlabelled = model_of(areas, "y ~ region", area=None).fit()
    assert not unlabelled.get_prediction(areas[["region"]][:3]).summary_frame().in_sample.any()


def test_limits_name_themselves(areas, monkeypatch):
    monkeypatch.setattr(sae.limits, "design_columns", 10)
    with pytest.raises(ValueError, match="40 levels.*limits.design_columns"):
        model_of(areas, "y ~ C(area)")
    with pytest.raises(ValueError, match="limits.reps"):
        model_of(areas).fit().intervals("bootstrap", reps=10**9)


def test_unknown_keywords_and_options(areas):
    with pytest.raises(TypeError, match="sampling_variance"):
        model_of(areas, sampling_variance="var")
    results = model_of(areas).fit("ReML")
    with pytest.raises(TypeError, match="'seed'.*rng"):
        results.mspe("bootstrap", seed=1)
    for options in ({"alpha": 95}, {"reps": 0.5}, {"n_jobs": 0}, {"mspe": "prasad"}, {"rng": -1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            results.get_prediction(**options)


def test_later_changes_to_the_frame_do_not_reach_the_model(areas):
    model = model_of(areas)
    expected = model.fit().predict(by="region", size="size")
    areas.loc[:, ["x1", "y", "var", "size"]] = 1
    assert_allclose(model.fit().predict(by="region", size="size"), expected)


def test_labels_match_where_that_is_certain():
    reference = pd.Index(["Mödling", "Wien", 1, "007"])
    labels = pd.Index([unicodedata.normalize("NFD", "MÖDLING"), " wien", "01", 7.0, "Graz"])
    assert match_labels(labels, reference, "a", "b").tolist() == [0, 1, 2, 3, -1]
    assert match_labels(
        pd.Index(["Area 11", "Минск"]), pd.Index(["Area 12", "Киев"]), "a", "b"
    ).tolist() == [-1, -1]


@pytest.mark.parametrize("label", ["Modling", "MÃ¶dling", "M\ufffddling", "Mödling."])
def test_a_near_miss_is_never_taken_for_another_area(label):
    with pytest.raises(ValueError, match="nearly match.*Mödling"):
        match_labels(pd.Index([label]), pd.Index(["Mödling", "Wien"]), "the survey", "the census")


def test_labels_of_any_type():
    for labels in (
        [(1, "a"), (1, "b")],
        list(pd.date_range("2020", periods=2)),
        [1.5, "x"],
        [2**60, 2**60 + 1],
    ):
        codes, found = factorize_labels(pd.Series([*labels, None, labels[0]], dtype=object), "area")
        assert codes.tolist() == [0, 1, -1, 0] and found.tolist() == labels
        assert match_labels(found[::-1], found, "a", "b").tolist() == [1, 0]


@pytest.mark.parametrize("label", ["MÃ¶dling", "Moedling", "Mödling."])
def test_near_misses_within_a_column_are_pointed_out(label):
    with pytest.warns(sae.DataWarning, match="kept apart"):
        assert len(factorize_labels(pd.Series(["Mödling", label]), "area")[1]) == 2
    assert len(factorize_labels(pd.Series(["Zone 東", "Zone 南"]), "area")[1]) == 2
    assert len(factorize_labels(pd.Series(["<5 years", "5 years", "5+ years"]), "age")[1]) == 3


def test_a_row_of_totals_is_pointed_out(areas):
    with pytest.warns(sae.DataWarning, match="'Total general'"):
        model_of(spoil("area", "Total general")(areas))


def test_advice_fits_the_mistake(areas):
    with pytest.raises(ValueError, match=r'Q\("col.grad"\)'):
        model_of(areas.assign(**{"col.grad": 1.0}), "y ~ col.grad")
    with pytest.raises(ValueError, match=r"\.map\("):
        model_of(areas.assign(y=["Yes", "No"] * 20))
    with pytest.raises(ValueError, match=r"needed: '#DIV/0!'\. Convert"):
        model_of(spoil("x1", "#DIV/0!")(areas.astype({"x1": str})))


def test_a_response_lost_beside_its_variance_is_noted(areas):
    assert model_of(areas).notes == []
    assert "no response: 'a003'." in model_of(spoil("y", None)(areas)).fit().summary().notes[0]
