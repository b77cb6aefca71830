"""SPREE's MSPE where areas depart from the structure, on a table of 81 areas by 4 categories."""

import warnings

import numpy as np
import pandas as pd

from saemodels import BoundaryWarning
from saemodels.spree import Margins
from tests.spree.tables import build, draw, frame, shares

DEVIATIONS = (0.0, 0.1, 0.25)


def markdown(table):
    """A data frame as a Markdown table, with its index as the first columns."""
    table = table.reset_index()
    rows = [
        [f"{v:.3f}" if isinstance(v, float) else str(v) for v in row]
        for row in table.to_numpy(object)
    ]
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"


class Tally:
    """Errors, estimated MSPE and coverage of one estimator over many populations."""

    def __init__(self):
        self.errors, self.mspe, self.covered = [], [], []

    def add(self, estimates, truth):
        table, truth = estimates.summary_frame(), np.ravel(truth)
        self.errors.append((table["estimate"].to_numpy() - truth) ** 2)
        self.mspe.append(table["mspe"].to_numpy())
        self.covered.append(((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy())

    @property
    def true_mse(self):
        return np.mean(self.errors, axis=0)

    @property
    def ratio(self):
        return float(np.median(np.mean(self.mspe, axis=0) / self.true_mse))

    @property
    def coverage(self):
        return float(np.mean(self.covered))


def honest_and_classic(base, sd, structure, populations, reps, rng):
    """The default bootstrap beside the one that takes the structure for exact."""
    honest, classic, variances = Tally(), Tally(), []
    for _ in range(populations):
        data = draw(base, rng, sd)
        margins = {"row_margins": Margins(data.rows, error="none")}
        margins["col_margins"] = Margins(data.columns, error="none")
        results = build(data, structure=structure, **margins).fit()
        variances.append(results.sigma2_u)
        honest.add(results.get_prediction(reps=reps, rng=rng, progress=False), data.truth)
        classic.add(
            results.get_prediction(reps=reps, rng=rng, progress=False, exclude="departures"),
            data.truth,
        )
    return {
        "estimated sd": np.sqrt(np.mean(variances)),
        "MSE ratio": honest.ratio,
        "coverage": honest.coverage,
        "classic ratio": classic.ratio,
        "classic coverage": classic.coverage,
    }


def mixed_gain(base, sd, populations, reps, rng):
    """The mixed estimator's true MSE over the plain one's, by thirds of the sample sizes."""
    mixed, plain, direct = Tally(), [], []
    for _ in range(populations):
        data = draw(base, rng, sd)
        truth, margins = shares(data.truth), Margins(data.columns, error="none")
        options = {"structure": "gspree", "col_margins": margins}
        with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
            results = build(data, mixed=True, **options).fit()
        estimates = results.get_prediction(proportions=True, reps=reps, rng=rng, progress=False)
        mixed.add(estimates, truth)
        plain.append(np.ravel(build(data, **options).fit().predict(proportions=True) - truth) ** 2)
        direct.append((estimates.summary_frame()["direct"].to_numpy() - np.ravel(truth)) ** 2)
    gain = (mixed.true_mse / np.mean(plain, axis=0)).reshape(len(base.n), -1)
    thirds = np.array_split(np.argsort(base.n)[(base.n == 0).sum() :], 3)
    row = {
        f"n {base.n[part].min()} to {base.n[part].max()}": np.mean(gain[part]) for part in thirds
    }
    row["over direct"] = np.nanmean(mixed.true_mse / np.mean(direct, axis=0))
    return row | {"MSE ratio": mixed.ratio, "coverage": mixed.coverage}


def clustered(base, populations, reps, rng, deff=3, told=True, method="ml", **options):
    """A clustered survey that also gives the column margins, with bootstrap intervals."""
    tally = Tally()
    for _ in range(populations):
        data = draw(base, rng, 0.15, clusters=deff)
        model = build(data, col_margins=None, design_effects=deff if told else None, **options)
        with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
            results = model.fit(method)
        estimates = results.get_prediction(
            proportions=True, interval="bootstrap", reps=reps, rng=rng, progress=False
        )
        tally.add(estimates, shares(data.truth))
    return {"MSE ratio": tally.ratio, "coverage": tally.coverage}


def false_alarms(base, sd, populations, rng):
    """How often 5% tests reject SPREE when it holds, apart from the departures."""
    rejected = []
    for _ in range(populations):
        results = build(draw(base, rng, sd, beta=1.0), structure="spree").fit()
        tests = results.compare_structures().loc["spree"]
        pvalues = [*tests["pvalue"], *tests["lr_pvalue"], results.goodness_of_fit()["pvalue"]]
        rejected.append(np.array(pvalues) < 0.05)
    names = ["Wald, GSPREE", "Wald, MSPREE", "LR, GSPREE", "LR, MSPREE", "goodness of fit"]
    return dict(zip(names, np.mean(rejected, axis=0), strict=True))


def show(rows, *names):
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(list(names))
    print(markdown(table), flush=True)


def main(populations=150, reps=100):
    base, rng = frame(), np.random.default_rng(2023)
    print(f"Population {base.rows.sum():,.0f}, sample {base.n.sum():,}\n")
    rows = {
        (structure.upper(), f"{sd:g}"): honest_and_classic(
            base, sd, structure, populations, reps, rng
        )
        for structure in ("gspree", "mspree")
        for sd in DEVIATIONS
    }
    show(rows, "structure", "sd")
    show({f"{sd:g}": mixed_gain(base, sd, populations, 50, rng) for sd in DEVIATIONS}, "sd")
    rows = {
        (name, "given" if told else "ignored"): clustered(
            base, 80, reps, rng, told=told, structure="gspree", mixed=mixed
        )
        for name, mixed in (("GSPREE", False), ("mixed GSPREE", True))
        for told in (True, False)
    }
    show(rows, "estimator", "design effect")
    show({f"{sd:g}": false_alarms(base, sd, 400, rng) for sd in DEVIATIONS}, "sd")


if __name__ == "__main__":
    main()
