"""MultidimensionalEBP under its model, under dependence, and against direct estimates.

python -m tests.studies.logit_multidimensional
"""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import saemodels as sae
from tests.studies.logit import AREAS, frame, measure, print_table

MEASURES = ["incidence", "intensity", "index"]
LEVELS = {"a": -0.8, "b": -1.2, "c": -1.0, "d": -1.0}
REMEDY = {"formula": "a + b ~ x + c + d", "chained": True}
# The options, the populations, and those of them with a bootstrap.
SCENARIOS = {
    "Independent": ({}, 120, 35),
    "Area effects correlate by 0.8": ({"correlation": 0.8}, 40, 12),
    "Shared unit factor": ({"factor": 1.5}, 30, 8),
    "Shared unit factor, chained": ({"factor": 1.5, **REMEDY}, 60, 20),
}
COUNTRY = {
    "housing": ["no_water", "no_sanitation", "overcrowded"],
    "health": ["no_insurance"],
    "food": ["food_insecure"],
}


def count(table, weights, cutoff, people=None):
    """The three measures by area."""
    score = table[list(weights)].to_numpy() @ list(weights.values())
    poor, people = score >= cutoff - 1e-9, 1.0 if people is None else table[people]
    terms = {"all": people, "poor": people * poor, "score": people * poor * score}
    sums = pd.DataFrame(terms, table.index).groupby(table["area"]).sum()
    ratios = sums["poor"] / sums["all"], sums["score"] / sums["poor"], sums["score"] / sums["all"]
    return pd.concat(ratios, axis=1, keys=MEASURES)


def scenario(correlation=0.0, factor=0.0, formula="a + b ~ x", chained=False):
    """Four deprivations of equal weight, of which the census has two. Any two make a unit poor."""
    units, weights = frame(np.random.default_rng(0)), dict.fromkeys(LEVELS, 0.25)

    def draw(rng):
        census, shared = units.copy(), rng.normal(size=AREAS)
        linear = 0.7 * units["x"] + factor * rng.normal(size=len(units))
        for name, level in LEVELS.items():
            scores = correlation**0.5 * shared + (1 - correlation) ** 0.5 * rng.normal(size=AREAS)
            chance = special.expit(level + linear + 0.7 * scores[units["area"]])
            census[name] = rng.binomial(1, chance)
        model = sae.MultidimensionalEBP(
            formula,
            census[census["sampled"]],
            area="area",
            population=census.drop(columns=["a", "b"]),
            unit_id="unit",
            deprivations=weights,
            cutoff=0.5,
            chained=chained,
        )
        return model, count(census, weights, 0.5)

    return draw


def against_direct(surveys, **size):
    """Root mean squared errors over repeated surveys of one country, over people."""
    country, errors = sae.datasets.make_country(rng=1, **size), []
    for number in range(surveys):
        survey = country.draw_survey(rng=number)
        model = sae.MultidimensionalEBP(
            "no_insurance + food_insecure ~ schooling + zone + members",
            survey,
            area="area",
            population=country.census,
            deprivations=COUNTRY,
            cutoff=0.4,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sae.SAEWarning)
            estimate = model.fit().predict(population_weights="members", progress=False)
        truth = count(country.population, model.deprivations, 0.4, "members")
        direct = count(survey, model.deprivations, 0.4, "person_weight").reindex(truth.index)
        found = {
            "Direct": direct,
            "Model, same areas": estimate.where(direct.notna()),
            "Model, unsampled areas": estimate[~estimate.index.isin(survey["area"])],
        }
        errors.append(pd.concat({name: (x - truth) ** 2 for name, x in found.items()}))
    return np.sqrt(pd.concat(errors).groupby(level=0).mean()[MEASURES])


def main():
    print("| RMSE | Incidence | Intensity | Index |\n|---|---|---|---|")
    for name, row in against_direct(20).iterrows():
        print(f"| {name} | " + " | ".join(f"{x:.4f}" for x in row) + " |", flush=True)
    print()
    print_table((name, measure(scenario(**own), *size)) for name, (own, *size) in SCENARIOS.items())


if __name__ == "__main__":
    main()
