"""A census of 10 million rows from a file: ``python -m tests.benchmarks.census_files [csv dta]``.

Each run builds the model, fits it and predicts with 2 replicates, so most of it is reading.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import saemodels as sae
from tests.benchmarks.harness import peak_megabytes, report

ROWS, AREAS, WRITTEN_AT_ONCE = 10_000_000, 1000, 1_000_000
ZONES = ["montaña", "rural", "urbana"]


def households(area, rng):
    return pd.DataFrame(
        {
            "area": area,
            "age": rng.integers(18, 90, len(area)),
            "schooling": rng.integers(0, 18, len(area)),
            "assets": rng.normal(size=len(area)).round(4),
            "members": rng.integers(1, 9, len(area)),
            "zone": pd.Categorical.from_codes(rng.integers(3, size=len(area)), ZONES),
        }
    )


def write(path):
    rng = np.random.default_rng(1)
    piece = households(rng.integers(AREAS, size=WRITTEN_AT_ONCE), rng)
    copies = ROWS // WRITTEN_AT_ONCE
    if path.suffix == ".dta":
        pd.concat([piece] * copies).to_stata(path, write_index=False, version=118)
    else:
        header, rows = piece.to_csv(index=False).split("\n", 1)
        path.write_text(f"{header}\n{rows * copies}", encoding="utf-8")


def predict(path):
    rng = np.random.default_rng(2)
    survey = households(np.arange(AREAS).repeat(10), rng)
    noise = rng.normal(0, 0.15, AREAS)[survey["area"]] + rng.normal(0, 0.5, len(survey))
    survey["income"] = np.exp(6 + 0.25 * survey["assets"] + noise)
    formula, start = "income ~ age + schooling + assets + members + zone", time.process_time()
    model = sae.NestedErrorEBP(formula, survey, area="area", population=path, transform="log")
    model.fit().get_prediction(poverty_line=300, reps=2, rng=1, progress=False).summary_frame()
    report(f"10 million rows from {path.suffix}, CPU time", time.process_time() - start, "s")


if __name__ == "__main__":
    for suffix in sys.argv[1:] or ["csv", "dta"]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"census.{suffix}")
            write(path)
            peak = peak_megabytes(predict, path)
            report(f"10 million rows from .{suffix}, peak memory", peak, "MB", at_most=1500)
