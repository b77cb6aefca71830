"""Ranks of a truth from the prior, and agreement with the EBP.

python -m tests.studies.bayes_multidimensional
"""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import saemodels as sae
from saemodels.unit.multidimensional.bayes import BayesMultidimensional

AREAS, SAMPLED, UNITS, CLUSTER = 16, 12, 200, 20
DRAWS, BINS = 39, 5
SCENARIOS = {
    "12 predicted, cells with counts": {"count": 12, "cells": True},
    "3 chained, linked units": {"count": 3, "chained": True, "unit_id": "unit"},
    "2 predicted, linked clusters": {"count": 2, "clusters": "cluster", "link_clusters": True},
}


def from_prior(rng, count, cells=False, sample=15, units=UNITS, prior=True, **options):
    """A model's arguments and the true indicators. Without ``prior``, parameters are fixed."""
    area, place = np.divmod(np.arange(AREAS * units), units)
    sampled = (area < SAMPLED) & (place % CLUSTER < sample // 3) & (place < 3 * CLUSTER)
    sampled = sampled if prior else (area < SAMPLED) & (place < sample)
    census = pd.DataFrame({"area": area, "x": rng.integers(3, size=len(area)) * 1.0})
    census["known"] = rng.binomial(1, 0.3, len(area))
    names, values, cluster = [f"d{k}" for k in range(count)], {}, np.arange(len(area)) // CLUSTER
    for name in names:
        columns = np.column_stack([census["x"], *(values.values() if "chained" in options else ())])
        # A column that is constant in the survey has no prior of its own. It gets no effect.
        sd = np.where(columns[sampled].std(axis=0) > 0, columns[sampled].std(axis=0), np.inf)
        level, *slopes = rng.normal(size=1 + len(sd)) if prior else (-0.7, 0.5)
        sigmas = np.abs(rng.normal(size=2)) if prior else (0.6, 0)
        linear = level + (columns - columns[sampled].mean(axis=0)) / sd @ slopes
        linear += sigmas[0] * rng.normal(size=AREAS)[area]
        if "clusters" in options:
            linear += sigmas[1] * rng.normal(size=cluster[-1] + 1)[cluster]
        values[name] = rng.binomial(1, special.expit(linear))
    score = (sum(values.values()) + census["known"]) / (count + 1)
    poor = score >= 0.45
    truth = pd.DataFrame({"incidence": poor, "index": poor * score}).groupby(area).mean()
    truth.insert(1, "intensity", (truth["index"] / truth["incidence"]).fillna(0.45))
    census = census.assign(unit=census.index, cluster=cluster)
    survey = census.assign(**values)[sampled]
    if cells:
        census = census.groupby(["area", "x", "known"]).size().reset_index(name="n")
        options["counts"] = "n"
    options |= {"area": "area", "population": census, "cutoff": 0.45}
    return (
        (" + ".join(names) + " ~ x", survey),
        options | {"deprivations": [*names, "known"]},
        truth,
    )


def ranks(populations, seed=0, **scenario):
    """The truth's place among the draws, from 0 to 1, for each population, indicator and area."""
    found = []
    for number in range(populations):
        rng = np.random.default_rng([seed, number])
        data, options, truth = from_prior(rng, **scenario)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sae.SAEWarning)
            results = BayesMultidimensional(*data, coef_scale=1, **options).fit()
        draws = results.posterior_draws(reps=DRAWS, rng=rng, progress=False)
        differences = (draws.to_numpy() - truth.to_numpy().T.ravel()).round(9)
        below, ties = (differences < 0).sum(axis=0), (differences == 0).sum(axis=0)
        found.append((below + (ties + 1) * rng.random(len(ties))) / (DRAWS + 1))
    return np.reshape(found, (populations, 3, AREAS))


def uniformity(places):
    """Shares in the fifths and inside the central 95%, and the largest z score among them.

    Areas of one population are dependent, so standard errors are between populations.
    """
    flags = [np.floor(places * BINS) == k for k in range(BINS)] + [np.abs(places - 0.5) < 0.475]
    shares = np.array([flag.reshape(len(places), -1).mean(axis=1) for flag in flags])
    error = shares.std(axis=1, ddof=1) / np.sqrt(len(places))
    scores = (shares.mean(axis=1) - [*[1 / BINS] * BINS, 0.95]) / error
    return shares.mean(axis=1), np.abs(scores).max()


def against_ebp(sample, reps=300, count=4):
    """By indicator: the largest difference in root MSPEs, and the ratio of the mean MSPEs."""
    rng = np.random.default_rng(sample)
    data, options, _ = from_prior(rng, count, True, sample, 2000, prior=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SAEWarning)
        bayes, ebp = (
            model(*data, **options)
            .fit()
            .get_prediction(reps=reps, rng=0, progress=False, misfit="ignore")
            for model in (BayesMultidimensional, sae.MultidimensionalEBP)
        )
    difference = (bayes.estimate - ebp.estimate).abs()
    return pd.DataFrame(
        {
            "difference": difference.max(),
            "in_errors": (difference / np.sqrt(ebp.mspe)).max(),
            "ratio": bayes.mspe[:SAMPLED].mean() / ebp.mspe[:SAMPLED].mean(),
            "ratio_unsampled": bayes.mspe[SAMPLED:].mean() / ebp.mspe[SAMPLED:].mean(),
        }
    )


def main():
    print("| Scenario | Indicator | Shares in the fifths, % | Inside 95% | Largest z |")
    print("|---" * 5 + "|")
    for name, scenario in SCENARIOS.items():
        places = ranks(50, **scenario)
        for position, indicator in enumerate(["incidence", "intensity", "index"]):
            shares, score = uniformity(places[:, position])
            fifths = ", ".join(f"{100 * share:.1f}" for share in shares[:BINS])
            print(
                f"| {name} | {indicator} | {fifths} | {shares[-1]:.1%} | {score:.1f} |", flush=True
            )
    tables = {sample: against_ebp(sample) for sample in (20, 500)}
    print(pd.concat(tables, names=["sample"]).round(4))


if __name__ == "__main__":
    main()
