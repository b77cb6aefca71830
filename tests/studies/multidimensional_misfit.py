"""The multidimensional model on real populations.

python -m tests.studies.multidimensional_misfit

There are three deprivations, of which any two make a unit poor. The outcome under its poverty line
is predicted. The census has the other two, which are low values of two covariates.
"""

import functools

import pandas as pd

import saemodels as sae
from saemodels.tools.messages import silenced
from tests.studies import real_populations as real
from tests.studies.unit_misfit_options import NAMES, print_table

KNOWN = ["first", "second"]
#: A call is whether the model has the clusters, where there are any, and its ``misfit``.
CALLS = {
    "Textbook": (False, "ignore"),
    "Default": (False, "auto"),
    "Clusters and correction": (True, "correct"),
}


@functools.cache
def deprived(name):
    records = real.census(name).records
    columns = records[list(real.POPULATIONS[name].context)].set_axis(KNOWN, axis=1)
    return records.join(1.0 * (columns <= columns.quantile(0.3)))


def truth(name):
    census = deprived(name)
    share = census[["poor", *KNOWN]].mean(axis=1)
    units = pd.DataFrame({"incidence": share > 0.5, "index": share * (share > 0.5)})
    return units.groupby(census.area).mean().stack()


def estimate(name, seed, clustered, misfit):
    population, census = real.POPULATIONS[name], deprived(name)
    options = {"area": "area", "population": census, "deprivations": ["poor", *KNOWN]}
    if clustered and population.cluster:
        options |= {"clusters": "cluster", "link_clusters": True}
    survey = census.loc[real.draw(name, seed).index]
    model = sae.MultidimensionalEBP("poor ~ " + population.formula, survey, cutoff=0.5, **options)
    request = {"misfit": misfit, "rng": seed, "reps": 100, "progress": False}
    return model.fit().get_prediction(**request).summary_frame()


def simulate(name, seeds):
    """Scores by indicator, sampled or not, and call."""
    rows, known = [], truth(name)
    for seed in seeds:
        for label, call in CALLS.items():
            with silenced(sae.SAEWarning):
                table = estimate(name, seed, *call).loc[known.index]
            table = table.assign(truth=known, method=label, seed=seed, sampled=table.in_sample)
            rows.append(table.rename_axis(["area", "indicator"]).reset_index())
    return real.score(pd.concat(rows, ignore_index=True))


if __name__ == "__main__":
    scores = pd.concat({name: simulate(name, range(30)) for name in NAMES})
    print_table(scores, CALLS, ["incidence", "index"])
