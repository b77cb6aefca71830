"""MSPE and coverage of LogitEBP under its own model: python -m tests.studies.logit"""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import saemodels as sae

AREAS, SAMPLED, UNITS = 40, 30, 300
# The fewest replicates that reach the tails of a 95% interval.
REPS = 39
SCENARIOS = {
    "0/1, sd 0.7": {"sigma": 0.7},
    "0/1, sd 0.3": {"sigma": 0.3},
    "Counts, rare, sd 0.7": {"sigma": 0.7, "level": -3, "trials": 5},
}


def frame(rng):
    """Units with a covariate whose mean differs by area. Samples have 10 to 40 units."""
    area = np.arange(AREAS).repeat(UNITS)
    sizes = np.append(np.linspace(10, 40, SAMPLED), np.zeros(AREAS - SAMPLED))
    x = rng.normal(size=len(area)) + 0.5 * rng.normal(size=AREAS)[area]
    sampled = np.tile(np.arange(UNITS), AREAS) < sizes[area]
    return pd.DataFrame({"unit": range(len(area)), "area": area, "x": x, "sampled": sampled})


def measure(draw, populations, judged, seed=0):
    """Errors in all populations, and MSPE and coverage in the first ``judged``.

    ``draw(rng)`` gives a model and its true values. The rows are by indicator and ``in_sample``.
    """
    tables = []
    for number in range(populations):
        model, truth = draw(np.random.default_rng([seed, number]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sae.SAEWarning)
            results = model.fit()
        request = {"interval": "bootstrap"} if number < judged else {"mspe": None}
        estimates = results.get_prediction(
            reps=REPS, rng=number, progress=False, misfit="ignore", **request
        )
        table, truth = estimates.summary_frame(), np.ravel(truth)
        error = table["estimate"] - truth
        found = {
            "normal": error.abs() <= special.ndtri(0.975) * np.sqrt(table["mspe"]),
            "bootstrap": (table["lower"] <= truth) & (truth <= table["upper"]),
        }
        known = table["mspe"].notna() & error.notna()
        found = {name: covered.astype(float).where(known) for name, covered in found.items()}
        found |= {"bias": error, "squared": error**2, "warned": float(bool(results.fit.notes))}
        table = table[["in_sample", "mspe"]].assign(**found)
        tables.append(table.groupby(["indicator", "in_sample"], sort=False).mean())
    groups = pd.concat(tables).groupby(level=[0, 1], sort=False)
    means, errors = groups.mean(), groups.sem()
    ratio = means["mspe"] / means["squared"]
    relative = np.hypot(errors["mspe"] / means["mspe"], errors["squared"] / means["squared"])
    return means.assign(ratio=ratio, ratio_se=ratio * relative, rmse=np.sqrt(means["squared"]))


def print_table(tables):
    print(
        "| Scenario | Indicator | Areas | Bias | RMSE | MSPE / true (s.e.) | Normal | Bootstrap "
        "| Fits that warn |\n" + "|---" * 9 + "|"
    )
    for name, table in tables:
        for (indicator, sampled), row in table.iterrows():
            print(
                f"| {name} | {indicator} | {'sampled' if sampled else 'unsampled'} "
                f"| {row.bias:+.3f} | {row.rmse:.3f} | {row.ratio:.2f} ({row.ratio_se:.2f}) "
                f"| {row.normal:.1%} | {row.bootstrap:.1%} | {row.warned:.0%} |",
                flush=True,
            )


def scenario(sigma, level=-1, trials=None):
    census = frame(np.random.default_rng(0)).assign(n=trials or 1)
    options = {"trials": "n"} if trials else {"unit_id": "unit"}
    rest = census[~census["sampled"]] if trials else census

    def draw(rng):
        effects = sigma * rng.normal(size=AREAS)[census["area"]]
        y = rng.binomial(census["n"], special.expit(level + 0.7 * census["x"] + effects))
        survey = census.assign(y=y)[census["sampled"]]
        model = sae.LogitEBP(
            "y ~ x", survey, area="area", population=rest, excludes_sample=bool(trials), **options
        )
        return model, (y / census["n"]).groupby(census["area"]).mean()

    return draw


def main():
    print_table((name, measure(scenario(**own), 200, 55)) for name, own in SCENARIOS.items())


if __name__ == "__main__":
    main()
