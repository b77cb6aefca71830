"""Model selection in single fits: python -m tests.benchmarks.selection [areas | units]"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import saemodels as sae
from tests.benchmarks.harness import report, seconds

AREAS = 345


def builder(terms):
    """Builds the full model from its formula. Two in five of its correlated covariates matter."""
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(AREAS, terms)) + 0.5 * rng.normal(size=(AREAS, 1))
    areas = pd.DataFrame(exog, columns=[f"x{i}" for i in range(1, terms + 1)])
    formula, variances = "y ~ " + " + ".join(areas.columns), rng.uniform(0.3, 3, AREAS)
    y = exog @ (0.5 * (np.arange(terms) % 5 < 2)) + rng.normal(0, np.sqrt(1 + variances))
    areas = areas.assign(y=y, var=variances)
    return lambda: sae.FayHerriot.from_formula(formula, areas, sampling_var="var")


def measure(what, terms, criterion, at_most=None, **options):
    """The whole job, from the formula to the ranked table and the chosen model's fit."""
    build = builder(terms)

    def work():
        chosen = sae.selection.select(build(), criterion, rng=0, progress=False, **options)
        return chosen.table, chosen.best

    single = seconds(lambda: build().fit("reml"), 30)
    report(what, seconds(work, 5 if at_most else 1) / single, "fits", at_most=at_most)


def unit_builder(terms=150, households=50_000):
    """Every fifth term varies only by area, a third of the rest are dummies, and 30 matter."""
    rng, number = np.random.default_rng(0), np.arange(terms)
    area = rng.integers(AREAS, size=households)
    exog = rng.normal(size=(households, terms)) + rng.normal(size=(households, 1))
    exog = np.where(number % 3 == 1, exog > 1, exog)
    exog = np.where(number % 5 == 0, rng.normal(size=(AREAS, terms))[area], exog)
    survey = pd.DataFrame(exog, columns=[f"x{i}" for i in number + 1])
    formula = "y ~ " + " + ".join(survey.columns)
    y = exog @ (0.1 * (number < 30)) + rng.normal(0, 0.2, AREAS)[area] + rng.normal(size=households)
    survey = survey.assign(y=np.exp(y), area=area)
    return lambda: sae.NestedErrorEBP(formula, survey, area="area", transform="log")


def units():
    build = unit_builder()
    single = seconds(lambda: build().fit(), 3)
    report("One fit of 150 terms to 50,000 households", single, "s")
    model = build()
    arrays = partial(sae.NestedErrorEBP, model.endog, model.exog, area=model.area_codes)
    from_arrays = seconds(lambda: arrays(transform="log").fit(), 3)
    report("The same fit from arrays", from_arrays / single, "fits")
    for what, criterion, options in [
        ("Stepwise by WiSE", "wise", {"search": "stepwise"}),
        ("Stepwise by BIC", "bic", {"search": "stepwise"}),
        ("The lasso, with ten folds", "lasso", {}),
        ("WiSE on the lasso's path", "wise", {"search": "lasso"}),
        ("The fence on the lasso's path", "fence", {"search": "lasso"}),
        (
            "All transforms, then stepwise by WiSE",
            "wise",
            {"search": "stepwise", "transforms": "all"},
        ),
    ]:

        def work(criterion=criterion, options=options):
            chosen = sae.selection.select(build(), criterion, rng=0, progress=False, **options)
            return chosen.table, chosen.best

        report(what, seconds(work, 1) / single, "fits", at_most=50)


def areas():
    subsets = "All 4,096 subsets of 12 terms by"
    measure(f"{subsets} WiSE", 12, "wise", 50)
    measure(f"{subsets} BIC", 12, "bic", 500)
    measure("Stepwise over 24 terms by WiSE", 24, "wise", 200, search="stepwise")
    measure("Stepwise over 24 terms by BIC", 24, "bic", 200, search="stepwise")
    for criterion in ("moment", "out-of-resample", "caic", "fence"):
        measure(f"{subsets} {criterion}", 12, criterion)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("areas", "units"):
        {"areas": areas, "units": units}[part]()
