"""The stratified two-stage survey of a generated country."""

import numpy as np
import pandas as pd

from saemodels.tools.arrays import Bools, Ints

_PER_CLUSTER = 5


def _pick(group: Ints, wanted: Ints, rng: np.random.Generator) -> Bools:
    """A simple random sample of ``wanted[g]`` members from each group. ``group`` is sorted."""
    order = np.argsort(group + rng.random(len(group)))
    picked = np.empty(len(group), dtype=bool)
    picked[order] = np.arange(len(group)) - np.searchsorted(group, group) < wanted[group]
    return picked


def draw_sample(
    population: pd.DataFrame, sampled: Bools, size: int, rng: np.random.Generator
) -> pd.DataFrame:
    """About ``size`` households from the sampled areas, with the columns of the design."""
    cluster = population["cluster"].to_numpy() - 1
    households = np.bincount(cluster)
    heads = population[["area", "zone"]].take(np.cumsum(households) - 1)
    stratum = 2 * (heads["area"].to_numpy() - 1) + (heads["zone"] == "rural").to_numpy()
    clusters, covered = np.bincount(stratum), np.repeat(sampled, 2)
    # Small strata get more than their share, as in surveys that publish by area.
    share = np.bincount(stratum, households) ** 0.8 * covered
    wanted = np.round(size / _PER_CLUSTER * share / share.sum()).astype(int)
    wanted = np.clip(wanted, 2, clusters) * covered
    take = max(_PER_CLUSTER, round(size / wanted.sum()))
    rows = np.flatnonzero(_pick(stratum, wanted, rng)[cluster])
    taken = np.minimum(households, take)
    rows = rows[_pick(cluster[rows], taken, rng)]
    cluster = cluster[rows]
    stratum = stratum[cluster]
    survey = population.take(rows).reset_index(drop=True)
    survey["stratum"] = stratum + 1
    survey["stratum_clusters"] = clusters[stratum]
    survey["cluster_households"] = households[cluster]
    survey["weight"] = clusters[stratum] / wanted[stratum] * households[cluster] / taken[cluster]
    survey["person_weight"] = survey["weight"] * survey["members"]
    return survey
