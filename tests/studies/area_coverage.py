"""Lahiri's (2015) coverage table for 15 areas, with every other interval and MSPE beside it.

    python -m tests.studies.area_coverage [--jobs 2]

Everything runs through the public interface. The intercept is estimated, and the table's "MLE"
column is read as Cox's interval at REML floored at 0.01.
"""

import argparse
import warnings
from collections import defaultdict
from dataclasses import dataclass

import joblib
import numpy as np

import saemodels as sae

PATTERNS = {"a": (0.7, 0.6, 0.5, 0.4, 0.3), "b": (4.0, 0.6, 0.5, 0.4, 0.1)}
COLUMNS = ("cox, floor 0.01", "bootstrap", "yl", "direct")
PUBLISHED = {
    "a": [
        [(89.8, 2.4), (94.5, 2.7), (95.3, 2.8), (95.1, 3.3)],
        [(90.3, 2.3), (94.5, 2.5), (95.3, 2.6), (94.9, 3.0)],
        [(90.6, 2.1), (94.6, 2.4), (95.2, 2.4), (95.2, 2.8)],
        [(91.2, 2.0), (94.9, 2.2), (95.2, 2.2), (95.1, 2.5)],
        [(91.1, 1.8), (94.3, 1.9), (95.0, 2.0), (94.7, 2.1)],
    ],
    "b": [
        [(88.3, 3.3), (94.5, 4.0), (95.8, 4.3), (94.9, 7.8)],
        [(90.0, 2.3), (94.5, 2.5), (95.1, 2.6), (95.0, 3.0)],
        [(90.4, 2.1), (94.6, 2.4), (95.3, 2.5), (94.9, 2.8)],
        [(91.0, 2.0), (94.7, 2.2), (95.3, 2.2), (95.1, 2.5)],
        [(93.1, 1.1), (94.7, 1.2), (95.0, 1.2), (95.0, 1.2)],
    ],
}
OTHER_INTERVALS = (
    "normal",
    "cox",
    "cox-calibrated",
    "morris",
    "corrected",
    "bootstrap-shortest",
    "yl-ols",
    "synthetic",
)
OTHER_MSPE = ("jackknife", "weighted-jackknife", "bootstrap", "bootstrap-corrected")


@dataclass
class Outcome:
    """Arrays of (samples, areas) by method."""

    intervals: dict
    squared_errors: dict
    mspe: dict
    shrinkage: dict
    true_shrinkage: np.ndarray


def one_sample(pattern, number, reps, with_others):
    rng = np.random.default_rng([ord(pattern), number])
    variances = np.repeat(PATTERNS[pattern], 3)
    truth = rng.standard_normal(15)
    model = sae.FayHerriot(truth + rng.normal(0, np.sqrt(variances)), sampling_var=variances)
    options, found = {"reps": reps, "rng": rng, "progress": False}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SAEWarning)
        fits = {
            method: model.fit(method) for method in (model.methods if with_others else ["reml"])
        }
        reml = fits["reml"]
        floored = reml if reml.sigma2_u > 0.01 else model.fit(sigma2_u=0.01)
        intervals = {COLUMNS[0]: floored.intervals("cox")}
        for method in COLUMNS[1:] + (OTHER_INTERVALS if with_others else ()):
            intervals[method] = reml.intervals(method, **options)
        for method, fit in fits.items() if with_others else ():
            found["squared_errors", method] = (fit.prediction.mean - truth) ** 2
            found["shrinkage", method] = fit.prediction.shrinkage
            for mspe in ("prasad-rao", *(OTHER_MSPE if method == "reml" else ())):
                found["mspe", (method, mspe)] = fit.mspe(mspe, **options).to_numpy()
    for method, ends in intervals.items():
        lower, upper = ends.to_numpy().T
        found["intervals", method] = ((lower <= truth) & (truth <= upper), upper - lower)
    return found


def simulate(pattern, samples, reps, others, jobs=1):
    """The first ``others`` samples also get the methods that Lahiri's table lacks."""
    collected = defaultdict(lambda: defaultdict(list))
    calls = (joblib.delayed(one_sample)(pattern, n, reps, n < others) for n in range(samples))
    for found in joblib.Parallel(jobs)(calls):
        for (kind, method), values in found.items():
            collected[kind][method].append(values)
    arrays = {
        kind: {m: np.array(v) for m, v in collected[kind].items()}
        for kind in ("intervals", "squared_errors", "mspe", "shrinkage")
    }
    arrays["intervals"] = {m: (v[:, 0] > 0, v[:, 1]) for m, v in arrays["intervals"].items()}
    variances = np.repeat(PATTERNS[pattern], 3)
    return Outcome(**arrays, true_shrinkage=variances / (1 + variances))


def by_group(values):
    return values.reshape(-1, 5, 3).mean(axis=(0, 2))


def cells(outcome, method):
    covered, length = outcome.intervals[method]
    return np.column_stack([100 * by_group(covered), by_group(length)])


def table(header, rows):
    yield ""
    for row in (header, ["---"] * len(header), *rows):
        yield f"| {' | '.join(map(str, row))} |"


def tables(outcomes):
    def pair(cell):
        return f"{cell[0]:.1f} ({cell[1]:.2f})"

    yield from table(
        ["Pattern", "Group", *COLUMNS],
        [
            [p, g + 1, *(pair(cells(o, m)[g]) for m in COLUMNS)]
            for p, o in outcomes.items()
            for g in range(5)
        ],
    )
    groups = [(p, g) for p in outcomes for g in (0, 4)]
    names, first = [f"{p}, {g + 1}" for p, g in groups], next(iter(outcomes.values()))
    yield from table(
        ["Interval", *names],
        [[m, *(pair(cells(outcomes[p], m)[g]) for p, g in groups)] for m in OTHER_INTERVALS],
    )

    def mspe_bias(outcome, key):
        return 100 * (by_group(outcome.mspe[key]) / by_group(outcome.squared_errors[key[0]]) - 1)

    yield from table(
        ["Fit", "MSPE", *names],
        [
            [*key, *(f"{mspe_bias(outcomes[p], key)[g]:+.0f}" for p, g in groups)]
            for key in first.mspe
        ],
    )

    def shrinkage_bias(outcome, method):
        return 100 * (by_group(outcome.shrinkage[method] / outcome.true_shrinkage) - 1)

    yield from table(
        ["Fit", *(f"Zeros, {p}" for p in outcomes), *names],
        [
            [
                m,
                *(f"{100 * (o.shrinkage[m] == 1).mean():.1f}" for o in outcomes.values()),
                *(f"{shrinkage_bias(outcomes[p], m)[g]:+.0f}" for p, g in groups),
            ]
            for m in first.shrinkage
        ],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--others", type=int, default=2_000)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    outcomes = {p: simulate(p, args.samples, 1_000, args.others, args.jobs) for p in PATTERNS}
    print("\n".join(tables(outcomes)))
    found = np.array([[cells(o, m) for m in COLUMNS] for o in outcomes.values()]).swapaxes(1, 2)
    gaps = np.abs(found - np.array(list(PUBLISHED.values())))
    coverage, length = gaps.reshape(-1, 2).max(axis=0)
    shorter = all(
        (o.intervals["yl"][1] < o.intervals["direct"][1]).all() for o in outcomes.values()
    )
    print(
        f"\nLargest gaps from the published cells: {coverage:.2f} points, {length:.3f} of length."
    )
    print(f"yl is always shorter than direct: {shorter}.")
    raise SystemExit(0 if coverage <= 0.7 and length <= 0.1 and shorter else 1)


if __name__ == "__main__":
    main()
