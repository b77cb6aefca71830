"""The census EBP: ``python -m tests.benchmarks.unit [additive error_law indicators text]``.

Times run from the formula to the table, unless a row says otherwise. To run svy-sae beside
them, set SAEMODELS_SVY_PYTHON to an interpreter that has it.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import saemodels as sae
from tests.benchmarks.harness import draw_seconds, report, seconds

COVARIATES = ["x1", "x2", "x3", "d1", "d2", "d3"]
FORMULA = "income ~ " + " + ".join(COVARIATES)
TEN = ["mean", "headcount", "poverty_gap", "gini", "quintile_share", "median"]
TEN += [f"quantile_{level}" for level in (10, 25, 75, 90)]
REPS = 200


def units(area, effects, rng):
    frame = pd.DataFrame({"area": area})
    for name in COVARIATES:
        continuous = name.startswith("x")
        frame[name] = rng.normal(size=len(area)) if continuous else rng.integers(2, size=len(area))
    centre = 6 + frame[COVARIATES].to_numpy() @ [0.25, 0.15, -0.1, 0.2, -0.15, 0.1]
    return frame.assign(income=np.exp(centre + effects[area] + rng.normal(0, 0.5, len(area))))


def country(size):
    """A survey of 50 in each area, and the census in shuffled pieces, with 1,000 in each area."""
    rng, areas = np.random.default_rng(1), size // 1000
    effects, piece = rng.normal(0, 0.15, areas), min(size, 10**6)
    census = (
        units(rng.integers(areas, size=piece), effects, rng).drop(columns="income")
        for _ in range(size // piece)
    )
    return units(np.arange(areas).repeat(50), effects, rng), census


def fit(survey, census, transform="log", **options):
    options |= {"area": "area", "population": census, "transform": transform}
    return sae.NestedErrorEBP(FORMULA, survey, **options).fit()


def predict(results, reps=REPS, **options):
    options |= {"poverty_line": 300, "misfit": "ignore", "progress": False}
    return results.get_prediction(reps=reps, rng=1, **options)


def run(survey, census, transform="log", **options):
    return predict(fit(survey, census, transform), **options)


def beside_svy(survey, census, ours):
    what, python = "EBP bootstrap, speed against svy-sae", os.environ.get("SAEMODELS_SVY_PYTHON")
    if not python:
        print(f"| {what} | not run: SAEMODELS_SVY_PYTHON is not set | |")
        return
    with tempfile.TemporaryDirectory() as folder:
        survey.to_parquet(f"{folder}/survey.parquet")
        census.to_parquet(f"{folder}/census.parquet")
        script = Path(__file__).with_name("unit_svy.py")
        command = [python, "-P", script, folder, *COVARIATES]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    wall, cpu = map(float, output.split()[-2:])
    report(f"{what} (50 draws, compiled; its cores, our one)", wall / ours, "times", at_least=20)
    report(f"{what}, in CPU time", cpu / ours, "times")


def additive():
    draw, what = draw_seconds(), "EBP of mean, headcount and gap with bootstrap MSPE"
    survey, (census,) = country(10**5)
    small = seconds(lambda: run(survey, census))
    unit = "draws per unit and replicate"
    report(f"{what}, 100,000 units", small / draw / 1e5 / REPS, unit, at_most=6)
    beside_svy(survey, census, small / REPS)


def error_law():
    namespace = {"sae": sae, "np": np, "special": special}
    guide = (Path(__file__).parents[2] / "docs/write-your-own-model.md").read_text()
    exec(guide[guide.index("class StudentErrors") : guide.index("country = sae")], namespace)
    survey, (census,) = country(10**5)
    ratio = seconds(lambda: predict(fit(survey, census, errors=namespace["StudentErrors"]())))
    ratio /= seconds(lambda: run(survey, census))
    report("The guide's own law of errors, against the normal one", ratio, "times", at_most=2)


def indicators():
    draw, unit = draw_seconds(), "draws per simulated value"
    survey, (census,) = country(10**5)
    point = seconds(lambda: run(survey, census, indicators=TEN, mspe=None), 3)
    report("EBP of ten indicators, 50 draws", point / draw / 1e5 / 50, unit, at_most=3)
    whole = seconds(lambda: run(survey, census, indicators=TEN), 2)
    report(
        "The same with bootstrap MSPE", whole / draw / 1e5 / REPS, "draws per unit and replicate"
    )


def text():
    survey, (census,) = country(10**6)
    words = np.array(["informal employment", "formal employment"], dtype=object)
    spelled = [
        frame.assign(**{name: words[frame[name]] for name in COVARIATES[3:]})
        for frame in (survey, census)
    ]
    for what, options in (("with bootstrap MSPE", {}), ("estimates alone", {"mspe": None})):
        ratio = seconds(lambda o=options: run(*spelled, **o), 2)
        ratio /= seconds(lambda o=options: run(survey, census, **o), 2)
        report(f"EBP with three text factors against numbers, {what}", ratio, "times", at_most=2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (additive, error_law, indicators, text)}
    for name in sys.argv[1:] or parts:
        parts[name]()
