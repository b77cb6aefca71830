"""Model selection at 345 areas, in single fits: python -m tests.benchmarks.selection"""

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


def main():
    subsets = "All 4,096 subsets of 12 terms by"
    measure(f"{subsets} WiSE", 12, "wise", 50)
    measure(f"{subsets} BIC", 12, "bic", 500)
    measure("Stepwise over 24 terms by WiSE", 24, "wise", 200, search="stepwise")
    measure("Stepwise over 24 terms by BIC", 24, "bic", 200, search="stepwise")
    for criterion in ("moment", "out-of-resample", "caic", "fence"):
        measure(f"{subsets} {criterion}", 12, criterion)


if __name__ == "__main__":
    main()
