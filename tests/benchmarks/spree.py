"""SPREE against a Poisson GLM and against ipfn, and on a large table."""

import contextlib
import importlib.util
import io

import numpy as np

from saemodels.spree import rake
from tests.benchmarks.harness import peak_megabytes, report, seconds
from tests.spree.tables import build, example, poisson_glm


def replicate_against_glm():
    data = example(81, 4)
    results, reps = build(data).fit(), 2000
    ours = seconds(lambda: results.mspe("bootstrap", reps=reps, rng=1, progress=False)) / reps
    glm = poisson_glm(data, "mspree")
    what = "Poisson GLM fit with area dummies, over one MSPREE bootstrap replicate, 81 x 4"
    report(what, seconds(glm.fit, 10) / ours, "times", at_least=50)


def raking_against_ipfn(areas, categories, tol=1e-8):
    what = f"ipfn over rake, {areas:,} x {categories}, tolerance {tol:g}"
    if importlib.util.find_spec("ipfn") is None:
        print(f"| {what} | not run: ipfn is not installed | |")
        return
    from ipfn.ipfn import ipfn

    data = example(areas, categories)
    table, rows, columns = (
        np.array(part, float) for part in (data.census, data.rows, data.columns)
    )

    def theirs():
        peer = ipfn(
            table.copy(), [rows, columns], [[0], [1]], convergence_rate=tol, rate_tolerance=0
        )
        with contextlib.redirect_stdout(io.StringIO()):
            return peer.iteration()

    def ours():
        return rake(data.census, row_margins=data.rows, col_margins=data.columns, tol=tol).table

    np.testing.assert_allclose(ours(), theirs(), rtol=100 * tol)
    report(what, seconds(theirs) / seconds(ours, 20), "times", at_least=10)


def fit_large(data):
    results = build(data).fit()
    results.summary()
    return results.predict()


def large_table():
    small, large = example(5_000, 10), example(50_000, 10)
    report(
        "MSPREE fit of 50,000 x 10, peak memory",
        peak_megabytes(fit_large, large),
        "MB",
        at_most=1000,
    )
    growth = seconds(lambda: fit_large(large), 2) / seconds(lambda: fit_large(small), 3)
    report(
        "MSPREE fit, time per area at 50,000 areas over that at 5,000",
        growth / 10,
        "times",
        at_most=1.5,
    )


if __name__ == "__main__":
    replicate_against_glm()
    raking_against_ipfn(81, 4)
    raking_against_ipfn(3000, 10)
    large_table()
