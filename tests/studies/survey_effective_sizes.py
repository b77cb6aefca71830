"""Do the effective sample sizes give an area-level model honest intervals?

Each sample goes through `direct`, `area_table` and an arcsine `FayHerriot`.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import saemodels as sae
from tests.studies.survey_common import markdown

#: The fewest and most clusters in an area, and the correlations within clusters that areas have.
DESIGNS = {
    "1 to 4 clusters": (1, 4, [0.0]),
    "2 to 8 clusters, correlated": (2, 8, [0.1]),
    "10 to 40 clusters, unlike": (10, 40, [0.0, 0.4]),
    "40 to 80 clusters, unlike": (40, 80, [0.0, 0.4]),
}


def draw(rng, fewest, most, correlations, areas=80):
    """A survey, and the areas with their true rates."""
    x = rng.normal(size=areas)
    rate = expit(0.5 * x - 1 + rng.normal(0, 0.35, areas))
    correlation = np.resize(correlations, areas)
    home = np.repeat(np.arange(areas), rng.integers(fewest, most + 1, areas))
    size = 1 / np.maximum(correlation[home], 1e-9) - 1
    local = rng.beta(rate[home] * size, (1 - rate[home]) * size)
    cluster = np.repeat(np.arange(len(home)), rng.integers(8, 20, len(home)))
    rows = pd.DataFrame({"area": home[cluster], "cluster": cluster, "h": home[cluster] // 10})
    rows["w"] = rng.uniform(0.5, 2, len(home))[cluster]
    rows["y"] = rng.random(len(rows)) < local[cluster]
    table = {"area": range(areas), "x": x, "rate": rate, "high": correlation == max(correlations)}
    return rows, pd.DataFrame(table)


def coverage(design, deff, samples, first=1000):
    found = []
    for number in range(first, first + samples):
        rows, areas = draw(np.random.default_rng(number), *DESIGNS[design])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sae.SAEWarning)
            options = {"weights": "w", "strata": "h", "clusters": "cluster", "deff": deff}
            table = sae.survey.area_table(
                sae.survey.direct(rows, "y", area="area", **options), areas
            )
            model = sae.FayHerriot(
                "direct ~ x", table, effective_n="effective_n", transform="arcsine", area="area"
            )
            frame = model.fit("amrl").get_prediction().summary_frame()
        table["covered"] = table["rate"].between(frame["lower"], frame["upper"])
        found.append(table.assign(square=(frame["estimate"] - table["rate"]) ** 2))
    found = pd.concat(found)
    return {
        "coverage %": 100 * found["covered"].mean(),
        "where most clustered %": 100 * found["covered"][found["high"]].mean(),
        "RMSE, points": 100 * found["square"].mean() ** 0.5,
        "largest effective_n / n": (found["effective_n"] / found["n"]).max(),
    }


def main(samples=100):
    methods = ["moderated", "pooled", "area"]
    rows = {(name, deff): coverage(name, deff, samples) for name in DESIGNS for deff in methods}
    markdown("Effective sample sizes", pd.DataFrame(rows).T.rename_axis(["design", "deff"]))


if __name__ == "__main__":
    main()
