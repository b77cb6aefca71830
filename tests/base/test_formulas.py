"""A formula means what it means to patsy: on the survey, on later rows, and after saving."""

import importlib.util
import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import saemodels as sae
from saemodels.intake.rows import RowRules, read_formula
from tests.area.helpers import make_areas, model_of

EDUCATION = ["none", "primary", "secondary", "tertiary"]
NAMES = {
    "np": np,
    "pd": pd,
    "scale": 1000,
    "years": {"none": 0, "primary": 6, "secondary": 12, "tertiary": 12},
    "table": np.array([0.5, 1.5, 4.0]),
    "initial": lambda text: text.str[0],
}
ARROW = importlib.util.find_spec("pyarrow") is not None


def types(*names):
    return [name for name in names if ARROW or "arrow" not in name]


TYPES = {
    "n": types("int64", "int16", "uint16", "Int32", "int16[pyarrow]", "object"),
    "code": types("int64", "int16", "UInt16", "int64[pyarrow]"),
    "a": types("int64", "int8", "Int8", "uint8[pyarrow]"),
    "b": types("int64", "uint8", "Int64"),
    "x": types("float64", "Float64", "double[pyarrow]"),
    "flag": types("bool", "boolean", "bool[pyarrow]", "object"),
    "edu": types("object", "string", "string[pyarrow]"),
    "sex": types("object", "string", "string[pyarrow]"),
    "zip": types("object", "string"),
    "day": types("datetime64[ns]", "datetime64[s]", "timestamp[us][pyarrow]"),
}
NUMBERS = [
    *("n", "x", "a", "(a & b)", "(a | b)", "(a ^ b)", "(code // 100)", "(code % 7)", "(n * n)"),
    *("(a - b)", "(n / scale)", "np.log(n)", "center(n)", "scale(x)", "table[a + b]", "x.round()"),
    *("edu.map(years)", "edu.str.len()", "zip.astype(int)", "day.dt.month", "rank.cat.codes"),
    *("np.where(flag, n, 0)", "n.clip(200, 700)", "code.astype(str).str.len()", "Q('n')"),
]
FLAGS = [
    *("flag", "(~flag)", "(edu == 'none')", "(edu > 'p')", "edu.isin(['none', 'tertiary'])"),
    *("(rank >= 'secondary')", "(group != 'none')", "edu.str.contains('ary')", "(zip == '0101')"),
    *("(day > '2020-06-01')", "day.dt.is_leap_year", "n.between(300, 600)", "(single == 0.1)"),
]
LEVELS = [
    *("edu", "sex", "rank", "group", "(edu + sex)", "edu.replace({'none': 'primary'})"),
    *("zip.str[:2]", "edu.str.upper()", "initial(edu)", "group.map(years)", "code.astype(str)"),
    *("pd.cut(n, [0, 400, 999])", "np.where(x > 0, 'up', 'down')", "day.dt.day_name()"),
    *("messy.str.strip().str.lower()", "messy.str[0]", "rank.astype(str)"),
]


def make_rows(rng, count):
    def pick(*values):
        return rng.choice(values, count)

    rows = pd.DataFrame(
        {
            "y": rng.normal(size=count),
            "n": rng.integers(100, 900, count),
            "code": pick(101, 205, 310, 1204),
            "a": pick(0, 1),
            "b": pick(0, 1),
            "x": rng.normal(size=count),
            "single": pick(0.1, 0.7).astype("float32"),
            "flag": pick(False, True),
            "edu": pick(*EDUCATION),
            "sex": pick("f", "m"),
            "zip": pick("0101", "0102", "1201"),
            "messy": pick("north", "North ", " south", "SOUTH"),
            "day": pd.Timestamp("2019-06-01") + pd.to_timedelta(rng.integers(0, 700, count), "D"),
            "rank": pd.Categorical(pick(*EDUCATION), EDUCATION[::-1], ordered=True),
            "group": pd.Categorical(pick(*EDUCATION)),
        }
    )
    return rows.astype(dict.fromkeys(["edu", "sex", "zip", "messy"], object))


def retyped(rows, rng):
    rows = rows.astype({name: rng.choice(choices) for name, choices in TYPES.items()})
    return rows.set_axis(rng.integers(0, 50, len(rows)))


def random_factor(rng):
    def pick(choices):
        return choices[rng.integers(len(choices))]

    return pick(
        [
            f"I({pick(NUMBERS)} {pick('+-*')} {pick(NUMBERS)})",
            f"I({pick(FLAGS)} {pick('&|^*')} {pick(FLAGS)})",
            f"I({pick(NUMBERS)} * {pick(FLAGS)})",
            f"I({pick(NUMBERS)} {pick(['>', '<=', '!='])} 1)",
            f"C({pick(LEVELS)}, {pick(['Sum', 'Treatment', 'Helmert'])})",
            f"C({pick(['code', 'code // 100', 'a + b', 'day.dt.year', 'zip', 'n % 3'])})",
            f"I({pick(LEVELS + FLAGS + NUMBERS)})",
        ]
    )


def read(formula, rows, **names):
    return read_formula(formula, rows, NAMES | names, RowRules({}, (), "raise"))


@pytest.mark.parametrize("seed", range(120))
def test_a_random_formula_is_patsy_s(seed):
    rng = np.random.default_rng(seed)
    survey, census = make_rows(rng, 150), make_rows(rng, 60)
    terms = f"{random_factor(rng)} {rng.choice(list('+*:'))} {random_factor(rng)}"
    # To patsy, a constant named scale hides the function.
    names = NAMES | ({"scale": patsy.builtins.scale} if "scale(" in terms else {})
    if "scale(" in terms:
        terms = terms.replace("/ scale", "/ 1000")
    expected = patsy.dmatrix(terms, survey, patsy.EvalEnvironment([names]))
    later = patsy.build_design_matrices([expected.design_info], census)[0]
    rows = read(f"y ~ {terms}", retyped(survey, rng))
    assert rows.design.column_names == expected.design_info.column_names
    assert_allclose(rows.exog, expected, atol=1e-9)
    pieces = [retyped(census[part], rng) for part in (slice(1), slice(1, 4), slice(4, None))]
    found = np.vstack([rows.design.matrix(piece, "the census") for piece in pieces])
    assert_allclose(found, later, atol=1e-9)


@pytest.mark.parametrize("code", [*NUMBERS, *FLAGS])
def test_a_response_is_python_s(code):
    rng = np.random.default_rng(0)
    survey = make_rows(rng, 60)
    names = {**vars(patsy.builtins), **NAMES, **dict(survey.items()), "Q": survey.get}
    expected = eval(code.replace("scale(", "standardize("), names)
    assert_allclose(read(f"I({code}) ~ 1", retyped(survey, rng)).endog, np.asarray(expected, float))


@pytest.mark.parametrize(
    "term", ["I(n**9)", "power(n, 9)", "I(n**-1)", "I((n // 2)**9)", "I(n.pow(9) * (a & b))"]
)
def test_integers_do_not_overflow(term):
    survey, power = make_rows(np.random.default_rng(0), 60), lambda x, k: x**k
    names = dict(survey.astype({"n": float}).items()) | {"I": lambda x: x, "power": power}
    rows = read(f"y ~ 0 + {term}", survey, power=power)
    assert_allclose(rows.exog[:, 0], eval(term, names))
    assert_allclose(rows.design.matrix(survey, "the census"), rows.exog)


def test_a_long_code_keeps_its_last_digit():
    survey = pd.DataFrame({"y": np.arange(8.0), "code": 2**60 + np.arange(8)})
    assert read("y ~ 0 + I(code % 2)", survey).exog[:, 0].tolist() == [0, 1] * 4


def test_an_ordered_level_that_the_survey_lacks_keeps_its_rank():
    census = make_rows(np.random.default_rng(0), 80)
    census["rank"] = pd.Categorical(census.edu, EDUCATION, ordered=True)
    survey = census[census.edu != "none"]
    narrow = survey.assign(rank=survey["rank"].cat.remove_unused_categories())
    text = census.assign(rank=census.edu)
    for fitted, later in [(survey, census), (survey, text), (narrow, census)]:
        design = read("y ~ I(rank >= 'secondary')", fitted).design
        assert_allclose(design.matrix(later, "")[:, 1], census["rank"] >= "secondary")
    with pytest.raises(ValueError, match="'none'.*declare the same categories"):
        design.matrix(text, "the census")


def test_later_text_is_matched_with_the_survey_s():
    survey = make_rows(np.random.default_rng(0), 80)
    rows = read("y ~ edu.map(years) + edu.str.startswith('p') + I(zip == '0101')", survey)
    respelled = survey.assign(edu=survey.edu.str.upper() + " ", zip=survey.zip.astype(int))
    assert_allclose(rows.design.matrix(respelled, ""), rows.exog)
    padded = read("y ~ I(sex == 'f')", survey.assign(sex=survey.sex + "  "))
    assert_allclose(padded.exog[:, 1], survey.sex == "f")


@pytest.mark.parametrize(
    "term",
    ["I(x > x.median())", "pd.qcut(x, 3)", "edu.map(edu.value_counts())", "x.shift().fillna(0)"],
)
def test_a_term_of_all_rows_is_refused_on_others(term):
    survey = make_rows(np.random.default_rng(0), 80)
    with pytest.raises(ValueError, match="depends on all rows"):
        read(f"y ~ {term}", survey).design.matrix(survey, "the census")


@pytest.mark.parametrize("term", ["I(zip * 2)", "np.log(zip)", "I(zip == 101)", "center(zip)"])
def test_arithmetic_on_digits_held_as_text_is_refused(term):
    with pytest.raises(ValueError, match="'zip' holds text"):
        read(f"y ~ {term}", make_rows(np.random.default_rng(0), 40))


def test_value_labels():
    codes, file = make_rows(np.random.default_rng(0), 80)[["y", "a", "code"]], io.BytesIO()
    labels = {"a": {0: "rural", 1: "urban"}, "code": {101: "none"}}
    codes.to_stata(file, write_index=False, value_labels=labels)
    labelled = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.warns(sae.DataWarning, match="'code' mixes.*convert_categoricals"):
        read("y ~ code", labelled)
    for term, fitted, later in [
        *((term, labelled, codes) for term in ("a", "C(code)", "I(a == 'urban')")),
        *((term, codes, labelled) for term in ("a", "C(a)", "I(a == 1)", "C(code)")),
    ]:
        with pytest.raises(ValueError, match="value labels"):
            read(f"y ~ {term}", fitted).design.matrix(later, "the census")


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("log(n)", "np.log(x)"),
        ("sqrt(n) + exp(x)", "np.sqrt(x)"),
        *((terms, "I(x**2)") for terms in ("n^2", "I(n^2)", "I(n ^ scale)", "I(x^n)")),
        ("(a + b)^2", "(a + b)**2"),
        *((terms, "C(x)") for terms in ("factor(a)", "as.factor(a)")),
        ("poly(x, 2)", "I(x**2)"),
        ("relevel(edu, ref='none')", "Treatment"),
        ("ifelse(x > 0, 1, 0)", "np.where"),
        ("I(edu %in% c('none'))", ".isin("),
        *((terms, "List them") for terms in (".", ". - x")),
        *((f"x + ({t})", "area=") for t in ("1|code", "n | code", "1 + x | edu", "1 | a/b")),
        ("offset(x)", "I(y - z)"),
        ("I(flag == TRUE)", "Write True"),
        *((terms, 'Q("n.1")') for terms in ("n.1", "np.log(n.1)")),
        ("`n`", 'Q("a name")'),
        ("data$x", "column alone"),
        ("I(!flag)", "~flag"),
    ],
)
def test_an_r_habit_gets_its_python_spelling(terms, advice):
    with pytest.raises(ValueError) as raised:
        read(f"y ~ {terms}", make_rows(np.random.default_rng(0), 40).assign(**{"n.1": 1.0}))
    assert advice in str(raised.value)


WIDE = [f"x{number}" for number in range(30)]


@pytest.mark.parametrize(
    "terms",
    [
        "*".join(WIDE),
        f"({'+'.join(WIDE)})**10",
        ":".join(f"({a} + {b})" for a, b in zip(WIDE[::2], WIDE[1::2], strict=True)),
        ":".join(f"I({name} > 0)" for name in WIDE),
        "bs(x0, df=1000000000)",
    ],
    ids=range(5),
)
def test_terms_that_would_explode_are_refused(terms):
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 30)), columns=WIDE)
    with pytest.raises(ValueError, match="limits.design_columns"):
        read(f"x0 ~ {terms}", rows)


def test_a_saved_design_encodes_alike(tmp_path):
    rng = np.random.default_rng(0)
    survey, census = make_rows(rng, 120), retyped(make_rows(rng, 50), rng)
    formula = (
        "y ~ I(n / scale) + I(a & b) + C(code // 100) + edu.map(years) + C(edu + sex == 'nonef')"
        " + I(rank > 'primary') + day.dt.month + center(x) + standardize(np.log(n))"
        " + bs(x**2, knots=[1], lower_bound=0, upper_bound=30) + pd.cut(n, [0, 400, 999])"
        " + I(n > cuts[1]) + cr(n, knots=cuts, lower_bound=0, upper_bound=999):single"
    )
    model = sae.FayHerriot(formula, survey, sampling_var=0.1, eval_env=NAMES | {"cuts": [300, 600]})
    model.fit().save(tmp_path / "fit", remove_data=True)
    loaded = sae.load(tmp_path / "fit").model.design
    assert (loaded.matrix(census, "") == model.design.matrix(census, "")).all()


class Rank:
    def memorize_chunk(self, x):
        self.seen = {"sorted": sorted(x)}

    def memorize_finish(self):
        pass

    def transform(self, x):
        return np.searchsorted(self.seen["sorted"], x)


@pytest.mark.parametrize(
    "term",
    [
        "home.str.startswith('U')",
        "home.map(wealth)",
        "home.isin(chosen)",
        "I(listed.cat.codes % 2)",
        "I(listed.str[0] == 'U')",
        "rank(x1)",
        "bs(x1, df=4)",
        "cr(x1, df=3, constraints='center')",
    ],
)
def test_a_saved_design_holds_no_record(term, tmp_path):
    homes = [f"{'UR'[number % 2]}-{number:05}" for number in range(300)]
    survey = make_areas(60).assign(
        home=homes[:60], listed=pd.Categorical(homes[:60], homes), area=np.arange(60) % 6
    )
    survey["y"] += 3 * survey.area
    names = {
        "wealth": {home: number % 7 for number, home in enumerate(homes)},
        "chosen": homes[50:],
        "rank": patsy.stateful_transform(Rank),
    }
    results = sae.NestedErrorEBP(f"y ~ {term}", survey, area="area", eval_env=names).fit()
    for remove_data, secrets in [(False, homes[60:]), (True, [*homes, *survey.x1])]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sae.SAEWarning)
            results.save(tmp_path / "fit", remove_data=remove_data)
        with zipfile.ZipFile(tmp_path / "fit") as archive:
            content = b"".join(map(archive.read, archive.namelist()))
        assert not [secret for secret in secrets if str(secret).encode() in content]
        assert_allclose(sae.load(tmp_path / "fit").params, results.params)
    assert not [value for value in survey.x1.to_numpy() if value.tobytes() in content]


def test_withheld_knots_are_announced(tmp_path):
    survey = make_areas(60).assign(area=np.arange(60) % 6)
    survey["y"] += 3 * survey.area
    results = sae.NestedErrorEBP("y ~ bs(x1, df=4)", survey, area="area").fit()
    with pytest.warns(sae.SAEWarning, match="knots="):
        results.save(tmp_path / "fit", remove_data=True)
    with pytest.raises(ValueError, match="single records"):
        sae.load(tmp_path / "fit").model.design.matrix(survey, "exog")


@pytest.mark.parametrize("term", ["bs(x1, df=4)", "name.map(table)", "name.map(series)"])
def test_what_a_formula_knows_of_areas_is_saved(term, tmp_path):
    areas = make_areas(150).assign(name=[f"area {number}" for number in range(150)])
    table = dict(zip(areas.name, areas.x2, strict=True))
    names = {"table": table, "series": pd.Series(table)}
    results = model_of(areas, f"y ~ {term}", eval_env=names).fit()
    results.save(tmp_path / "fit", remove_data=True)
    assert_allclose(sae.load(tmp_path / "fit").predict(areas[:9]), results.predict(areas[:9]))


def test_records_split_by_area_are_not_saved(tmp_path):
    areas = make_areas().assign(name=lambda frame: [f"area {n}" for n in range(len(frame))])
    names = {"incomes": {name: [at, *range(9)] for at, name in enumerate(areas.name)}}
    results = model_of(areas, "y ~ name.map(incomes).map(np.mean)", eval_env=names).fit()
    with pytest.warns(sae.SAEWarning, match="incomes holds or refers to data"):
        results.save(tmp_path / "fit")


def test_a_spline_forgives_rounding_at_its_ends():
    areas = make_areas()
    model = model_of(areas, "y ~ bs(x1, df=4)")
    moved = areas.assign(x1=areas.x1 * (1 + 1e-15))
    assert_allclose(model.design.matrix(moved, ""), model.area_exog, atol=1e-12)
