"""R's ways of writing a formula, and how each is spelled in Python."""

import re

TEXT = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_NUMPY = "log log2 log10 log1p exp expm1 sqrt sin cos tan floor sign mean median"
_FACTOR = "Write C(x) for a factor."
#: How to write R's functions and constants.
SPELLINGS = {
    **{name: f"Write np.{name}(x)." for name in _NUMPY.split()},
    **{name: f"Write np.arc{name[1:]}(x)." for name in ("asin", "acos", "atan", "asinh")},
    **dict.fromkeys(("factor", "as.factor", "as_factor", "as.character"), _FACTOR),
    **dict.fromkeys(("ordered", "as.ordered"), "Write C(x, Poly) for an ordered factor."),
    **dict.fromkeys(("as.numeric", "as.double"), "Write x.astype(float)."),
    **dict.fromkeys(("ns", "s", "rcs"), "Write cr(x, df=3, constraints='center') for a spline."),
    **dict.fromkeys(("logit", "qlogis"), "Write np.log(p / (1 - p))."),
    **dict.fromkeys(("ifelse", "if_else"), "Write np.where(condition, a, b)."),
    **dict.fromkeys(("interaction", "paste", "paste0"), "Write C(a):C(b)."),
    **dict.fromkeys(("TRUE", "T"), "Write True."),
    **dict.fromkeys(("FALSE", "F"), "Write False."),
    **{f"contr.{name.lower()}": f"Write C(x, {name})." for name in ("Sum", "Poly", "Helmert")},
    "contr.treatment": "Write C(x, Treatment).",
    "as.integer": "Write x.astype(int).",
    "as.logical": "Write x.astype(bool).",
    "is.na": "A formula takes no missing values. Make the flag a column, with data['x'].isna().",
    "ln": "Write np.log(x).",
    "ceiling": "Write np.ceil(x).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "sd": "Write standardize(x) to scale a covariate.",
    "poly": "Write x + I(x**2), with a term for each power. That gives the same fit.",
    "relevel": "Write C(x, Treatment('level')) to choose the reference level.",
    "cut": "Write pd.cut(x, [0, 15, 65, 120]).",
    "substr": "Write x.str[0:2], which counts from 0.",
    "c": "Write a list, as in [1, 2, 3].",
    "cbind": "Give one response: a rate, or 0 or 1 for each unit.",
    "offset": "There is no offset. Write I(y - z) ~ x, and add z to the estimates.",
    "NA": "Write np.nan.",
    "NULL": "Write None.",
}
POWER = (
    "In Python ^ is no power. Write I(x**2) for a square, and (a + b)**2 for all terms up to "
    "interactions of two."
)
RANDOM_EFFECT = (
    "The model adds the areas' random intercept itself: leave that term out, and pass area= "
    "with the column's name. There are no random slopes. For 'or', write I(a | b)."
)
_SIGNS = {
    r"`": 'Write a name with spaces or signs as Q("a name"), not in backticks.',
    r"%in%": "Write x.isin(['a', 'b']) for membership, and a/b for nesting.",
    r"%/%|%%": "Write I(a // b) for %/%, and I(a % b) for %%.",
    r"\w\$\w": "Name the column alone, as in y ~ x, and pass its frame as the data.",
    r"\^[\s(+-]*[\d.]": POWER,
    r"\(\s*[01]\s*\|": RANDOM_EFFECT,
    r"&&|\|\|": "Write I((a > 0) & (b > 0)) for 'and', and | for 'or'.",
    r"!(?!=)": "Write I(~flag) for 'not', or use !=.",
    r"(^|[~+*:(-])\s*\.\s*($|[-+*:)^])": (
        "A dot does not stand for the other columns. List them, as in 'y ~ ' + ' + '.join(names)."
    ),
    r"\w::\w": "Leave out the package's name: bs() and cr() are built in, and np. has the rest.",
}


def habit(written: str, advice: str) -> str:
    """The message for something written as in R."""
    return f"{written} is written as in R. {advice}"


def refuse_syntax(formula: str) -> None:
    """Refuse those of R's signs that Python cannot read, or would read as something else."""
    bare = TEXT.sub("''", formula)
    advice = [text for pattern, text in _SIGNS.items() if re.search(pattern, bare)]
    dotted = re.findall(r"(?<![\w.])(?:as|is|contr)\.\w+", bare)
    advice += filter(None, map(SPELLINGS.get, dotted))
    if advice:
        raise ValueError(habit(f"The formula {formula!r}", " ".join(dict.fromkeys(advice))))
