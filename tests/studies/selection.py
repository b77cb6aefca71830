"""Chatterjee's (2016) two experiments, and coverage after selection.

python -m tests.studies.selection [replications] [covariates | effect | coverage | combined]
"""

import functools
import sys
import warnings
from dataclasses import dataclass

import numpy as np

import saemodels as sae
from saemodels.area.hooks import with_exog
from saemodels.selection import select

SEED = 2016
VARIANCES = (2, 0.6, 0.5, 0.4, 0.2)
COLUMNS = (
    "wise",
    "wise, log n",
    "aic",
    "bic",
    "caic",
    "fence",
    "moment",
    "penalized",
    "out-of-resample",
)


@dataclass(frozen=True)
class Design:
    """An intercept of 1, and standard normal covariates that each replication draws anew."""

    areas: int = 50
    slopes: tuple = (1, 1, 0, 0, 0)
    sigma2_u: float = 1
    correlation: float = 0
    geometric: bool = False

    def draw(self, rng):
        """The covariates, the true values, the direct estimates and their variances."""
        lags = np.abs(np.subtract.outer(*[range(len(self.slopes))] * 2))
        root = np.linalg.cholesky(float(self.correlation) ** lags)
        exog = np.column_stack(
            [np.ones(self.areas), rng.normal(size=(self.areas, len(root))) @ root.T]
        )
        variances = (
            np.geomspace(0.1, 10, self.areas)
            if self.geometric
            else np.resize(VARIANCES, self.areas)
        )
        truth = exog @ [1, *self.slopes] + rng.normal(0, np.sqrt(self.sigma2_u), self.areas)
        return exog, truth, truth + rng.normal(0, np.sqrt(variances)), variances


STRONG = {f"Slopes 2, n = {n}": Design(n, (2, 2, 0, 0, 0)) for n in (20, 50, 200, 500)}
WEAK = {
    "Slopes 1, n = 20": Design(20),
    "Slopes 1": Design(),
    "Slopes 0.5": Design(slopes=(0.5, 0.5, 0, 0, 0)),
    "Slopes 1, correlation 0.7": Design(correlation=0.7),
    "Slopes 1, 3 of 8 covariates": Design(slopes=(1, 1, 1, 0, 0, 0, 0, 0)),
    "Slopes 1, D from 0.1 to 10": Design(geometric=True),
}
SMALL_VARIANCE = {
    "Slopes 1, A = 0.1": Design(sigma2_u=0.1),
    "Slopes 1, A = 0": Design(sigma2_u=0),
}


def choose(model, column, rng):
    if column == "wise, log n":
        return select(model, penalty=np.log(len(model.exog)))
    return select(model, column, rng=rng, progress=False)


def covariates(design, reps, rng, columns=COLUMNS):
    """By criterion, the percentage of right choices and the EBLUP's MSE over the true model's."""
    names = [f"x{number}" for number in range(1, len(design.slopes) + 1)]
    true = tuple(name for name, slope in zip(names, design.slopes, strict=True) if slope)
    hits, losses = (dict.fromkeys([*columns, "none", "true"], 0.0) for _ in range(2))
    for _ in range(reps):
        exog, truth, y, variances = design.draw(rng)
        model, seed = sae.FayHerriot(y, exog, sampling_var=variances), int(rng.integers(2**32))

        @functools.cache
        def loss(terms, model=model, truth=truth):
            chosen = with_exog(model, model.exog[:, [True, *np.isin(names, terms)]])
            eblup = chosen.predict_areas(chosen.estimate(model.endog, "reml"), model.endog).mean
            return ((eblup - truth) ** 2).mean()

        choices = {column: tuple(choose(model, column, seed).selected) for column in columns}
        for column, terms in (choices | {"none": tuple(names), "true": true}).items():
            hits[column] += terms == true
            losses[column] += loss(terms)
    return {c: (100 * hits[c] / reps, losses[c] / losses["true"]) for c in [*columns, "none"]}


TRUTHS = {"Mean and effect": (1, 1), "Mean": (1, 0), "Effect": (0, 1), "Neither": (0, 0)}


def effect(mean, sigma2_u, reps, rng, criterion="wise"):
    """The percentage of choices of each of `TRUTHS`, with 100 areas."""
    variances, counts = np.resize(VARIANCES, 100), dict.fromkeys(TRUTHS.values(), 0)
    for _ in range(reps):
        y = rng.normal(mean, np.sqrt(sigma2_u + variances))
        model = sae.FayHerriot(y, sampling_var=variances)
        chosen = select(model, criterion, candidates=["1", "0"], area_effect="select", rng=rng)
        counts[chosen.table.coefficients[1], chosen.area_effect] += 1
    return [100 * count / reps for count in counts.values()]


def covers(limits, truth):
    lower, upper = np.asarray(limits).T
    return 100 * ((lower <= truth) & (truth <= upper))


def coverage(design, reps, rng):
    """Coverage of 95% intervals after WiSE. A slope that was left out counts as not covered."""
    rows, slopes = [], np.array([1, *design.slopes])
    for _ in range(reps):
        exog, truth, y, variances = design.draw(rng)
        selection = select(sae.FayHerriot(y, exog, sampling_var=variances))
        ours, plain = selection.get_prediction(), selection.best.get_prediction()
        wise = selection.conf_int(method="wise")
        rows.append(
            [
                *covers(selection.conf_int(), slopes),
                covers(wise.reindex(["x1", "x2"]), slopes[1:3]).mean(),
                covers(wise.loc["sigma2_u"], design.sigma2_u),
                *(covers(estimates.intervals, truth).mean() for estimates in (ours, plain)),
                ours.mspe.mean(),
                plain.mspe.mean(),
                ((ours.estimate - truth) ** 2).mean(),
            ]
        )
    *coefficients, of_slopes, variance, areas, ignoring, mspe, naive, error = np.mean(rows, axis=0)
    return {
        "coefficients, least": min(coefficients),
        "coefficients, most": max(coefficients),
        "WiSE slopes": of_slopes,
        "WiSE variance": variance,
        "areas": areas,
        "areas, by `best`": ignoring,
        "MSPE, % of true": 100 * mspe / error,
        "MSPE by `best`": 100 * naive / error,
    }


def combined(transform, reps, rng):
    """Coverage, and MSPE as a percentage of the true one, with weak slopes and unsampled areas."""
    design, sampled, group = Design(60, (0.5, 0.5, 0, 0, 0)), np.arange(60) < 50, np.arange(60) % 4
    totals = {}
    for _ in range(reps):
        exog, truth, y, variances = design.draw(rng)
        precision = {"sampling_var": variances}
        if transform == "log":
            truth, y = np.exp(truth / 5), np.exp(y / 5)
            precision = {"sampling_var": variances / 25 * y**2}
        elif transform == "arcsine":
            truth, y = np.sin(0.6 + truth / 20) ** 2, np.sin(0.6 + y / 20) ** 2
            precision = {"effective_n": 100 / variances}
        model = sae.FayHerriot(np.where(sampled, y, np.nan), exog, transform=transform, **precision)
        selection, means = select(model), np.bincount(group, truth) / 15
        step = sae.LimitedTranslation()
        areas, limited = (selection.get_prediction(steps=s).summary_frame() for s in (None, [step]))
        groups = selection.get_prediction(by=group, size=1).summary_frame()
        for name, frame, target in [
            ("sampled", areas[sampled], truth[sampled]),
            ("unsampled", areas[~sampled], truth[~sampled]),
            ("groups", groups, means),
            ("limited translation", limited[sampled], truth[sampled]),
        ]:
            parts = (
                covers(frame[["lower", "upper"]], target),
                frame.mspe,
                (frame.estimate - target) ** 2,
            )
            totals[name] = totals.get(name, 0) + np.mean(parts, axis=1)
    return {name: (hits / reps, 100 * mspe / error) for name, (hits, mspe, error) in totals.items()}


def print_table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def print_targets(targets):
    """Each target is a name, the measured values, and their least and greatest allowed."""
    rows = []
    for name, values, least, most in targets:
        low, high = (np.broadcast_to(limit, len(values)) for limit in (least, most))
        bounds = [
            f"≥ {a:g}" if b == np.inf else f"≤ {b:g}" if a == 0 else f"{a:g} to {b:g}"
            for a, b in zip(low, high, strict=True)
        ]
        met = "yes" if ((low <= values) & (values <= high)).all() else "no"
        shown = ", ".join(f"{v:.1f}" if v > 5 else f"{v:.3f}" for v in values)
        rows.append([name, shown, ", ".join(bounds if len(set(bounds)) > 1 else bounds[:1]), met])
    print_table("Targets", ["Figure", "Measured", "Target", "Met"], rows)


def stream(*key):
    return np.random.default_rng([SEED, *key])


def report_covariates(reps):
    found = {}

    def rows():
        for number, (name, design) in enumerate((STRONG | WEAK).items()):
            found[name] = covariates(
                design, reps if name in STRONG else reps // 2, stream(1, number)
            )
            cells = [f"{hits:.0f} / {ratio:.2f}" for hits, ratio in found[name].values()]
            yield [name, *cells[:-1], f"{found[name]['none'][1]:.2f}"]

    print_table("Right choices (%) / relative MSE", ["Design", *COLUMNS, "full model"], rows())
    literal = [
        covariates(design, reps // 4, stream(2, number), ["wise-literal"])["wise-literal"]
        for number, design in enumerate(STRONG.values())
    ]
    cells = [f"{hits:.0f} / {ratio:.2f}" for hits, ratio in literal]
    print_table(
        f"With {reps // 4} replications", ["Criterion", *STRONG], [["wise-literal", *cells]]
    )
    hits, ratios = (
        {c: np.array([found[n][c][i] for n in STRONG]) for c in COLUMNS} for i in (0, 1)
    )
    moment = np.array([82, 85, 87, 87])
    return [
        ("wise, right choices", hits["wise"], [82, 92, 98, 99], np.inf),
        ("wise, relative MSE", ratios["wise"], 0, [1.07, 1.02, 1.01, 1.01]),
        ("moment", hits["moment"], moment - 4, moment + 4),
        ("penalized", hits["penalized"], [84, 95, 98, 99], np.inf),
        ("out-of-resample", hits["out-of-resample"], [74, 91, 94, 94], np.inf),
        ("aic, n = 500", hits["aic"][3:], 55, 65),
        ("bic, n = 500", hits["bic"][3:], 94, np.inf),
    ]


def report_effect(reps):
    truths = TRUTHS | {"Mean, and effect with A = 0.25": (1, 0.25)}
    found, rows = [], []
    for number, (name, truth) in enumerate(truths.items()):
        found.append(effect(*truth, reps // 2, stream(3, number)))
        others = [effect(*truth, reps // 2, stream(3, number), c) for c in ("bic", "wise-literal")]
        values = [*found[-1], *(other[number % 4] for other in others)]
        rows.append([name, *(f"{value:.1f}" for value in values)])
    header = [
        "Truth",
        *(f"Chose: {name.lower()}" for name in TRUTHS),
        "Right by bic",
        "Right by wise-literal",
    ]
    print_table(f"Choices by wise (%), with {reps // 2} replications", header, rows)
    return [("Mean and area effect, right choices", np.diag(found), [99, 99, 98, 98], np.inf)]


def report_coverage(reps):
    weak = ("Slopes 1, n = 20", "Slopes 0.5", "Slopes 1, correlation 0.7")
    designs = STRONG | {name: WEAK[name] for name in weak} | SMALL_VARIANCE
    found = {n: coverage(d, reps, stream(4, i)) for i, (n, d) in enumerate(designs.items())}
    rows = [[name, *(f"{v:.1f}" for v in values.values())] for name, values in found.items()]
    print_table("Coverage of 95% intervals (%)", ["Design", *found["Slopes 0.5"]], rows)
    strong = {key: np.array([found[name][key] for name in STRONG]) for key in found["Slopes 0.5"]}
    ends = np.array([strong["coefficients, least"].min(), strong["coefficients, most"].max()])
    return [
        ("Coverage of coefficients, least and most", ends, 92.5, 97.5),
        ("Coverage of areas", strong["areas"], 94, 98),
    ]


def report_combined(reps):
    transforms = (None, "log", "arcsine")
    found = {t or "none": combined(t, reps // 2, stream(5, i)) for i, t in enumerate(transforms)}
    rows = [[t, *(f"{c:.1f} / {m:.0f}" for c, m in cells.values())] for t, cells in found.items()]
    title = f"Coverage (%) / MSPE as % of the true one, with {reps // 2} replications"
    print_table(title, ["Transform", *found["none"]], rows)
    return []


PARTS = {
    "covariates": report_covariates,
    "effect": report_effect,
    "coverage": report_coverage,
    "combined": report_combined,
}


def main(reps=1000, *parts):
    warnings.simplefilter("ignore", sae.BoundaryWarning)
    print_targets([target for part in parts or PARTS for target in PARTS[part](int(reps))])


if __name__ == "__main__":
    main(*sys.argv[1:])
