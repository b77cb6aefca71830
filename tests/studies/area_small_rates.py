"""Rates from very small samples: the normal bootstrap against the binomial one.

    python -m tests.studies.area_small_rates

There are 60 areas with binomial samples of 2 to 60, and rates around 0.2 that follow the model
under the arcsine. The estimates are kept within one standard error of the direct ones.
"""

import numpy as np
import pandas as pd

import saemodels as sae

SIZES = np.repeat([2, 4, 7, 15, 30, 60], 10)
REQUESTS = {
    (steps, bootstrap): {
        "steps": [sae.LimitedTranslation()] if steps == "limited" else [],
        "bootstrap": bootstrap,
    }
    for steps in ("none", "limited")
    for bootstrap in ("parametric", "binomial")
}


def simulate(samples, reps):
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"x": rng.normal(size=60), "n": SIZES})
    scores = {key: np.zeros((3, 60)) for key in REQUESTS}
    for _ in range(samples):
        truth = np.sin(0.46 + 0.08 * areas.x.to_numpy() + rng.normal(0, 0.07, 60)) ** 2
        areas["rate"] = rng.binomial(SIZES, truth) / SIZES
        results = sae.FayHerriot("rate ~ x", areas, effective_n="n", transform="arcsine").fit(
            "ampl"
        )
        for key, request in REQUESTS.items():
            table = results.get_prediction(
                mspe="bootstrap", interval="bootstrap", reps=reps, rng=rng, **request
            ).summary_frame()
            covered = (table.lower <= truth) & (truth <= table.upper)
            scores[key] += [table.mspe, (table.estimate - truth) ** 2, covered]
    rows = {}
    for key, (mspe, squared_error, covered) in scores.items():
        for name, chosen in (("under 10", SIZES < 10), ("over 10", SIZES > 10)):
            ratio = mspe[chosen].sum() / squared_error[chosen].sum()
            rows[*key, name] = {
                "MSPE ratio": ratio,
                "coverage": 100 * covered[chosen].mean() / samples,
            }
    return pd.DataFrame.from_dict(rows, "index")


if __name__ == "__main__":
    print("| Steps | Bootstrap | Sample size | MSPE ratio | Coverage |\n|---|---|---|---|---|")
    for key, (ratio, coverage) in simulate(samples=500, reps=199).iterrows():
        print(f"| {' | '.join(key)} | {ratio:.2f} | {coverage:.1f} |")
