"""LogitEBP on clustered and weighted surveys: python -m tests.studies.logit_clusters"""

import numpy as np
import pandas as pd
from scipy import special

import saemodels as sae
from tests.studies.logit import measure, print_table

AREAS, SAMPLED, CLUSTERS, UNITS = 40, 30, 10, 30
SCENARIOS = {
    "Clusters ignored": {"clusters": None},
    "Linked": {"link_clusters": True},
    "Not linked": {},
    "Census without clusters": {"named": False, "cluster_size": UNITS},
    "Informative, no weights": {"informative": True},
    "Informative, weights": {"informative": True, "weights": "weight"},
}


def scenario(named=True, informative=False, **options):
    """Two to five clusters of an area give about eight units each. The sds are 0.5 and 0.7."""
    rng = np.random.default_rng(0)
    cluster = np.arange(AREAS * CLUSTERS).repeat(UNITS)
    area = cluster // CLUSTERS
    x = rng.normal(size=len(area)) + 0.5 * rng.normal(size=AREAS)[area]
    census = pd.DataFrame({"area": area, "cluster": cluster % CLUSTERS, "x": x})
    visited = (area < SAMPLED) & (census["cluster"] < 2 + area % 4)
    population = census if named else census.drop(columns="cluster")

    def draw(rng):
        u, v = 0.5 * rng.normal(size=AREAS), 0.7 * rng.normal(size=AREAS * CLUSTERS)
        y = rng.binomial(1, special.expit(-1 + 0.7 * x + u[area] + v[cluster]))
        chance = 0.22 + 0.18 * y if informative else np.full(len(y), 8 / UNITS)
        survey = census.assign(y=y, weight=1 / chance)[visited & (rng.random(len(y)) < chance)]
        model = sae.LogitEBP(
            "y ~ x", survey, area="area", population=population, **{"clusters": "cluster"} | options
        )
        return model, np.bincount(area, y) / np.bincount(area)

    return draw


def main():
    print_table((name, measure(scenario(**own), 60, 20)) for name, own in SCENARIOS.items())


if __name__ == "__main__":
    main()
