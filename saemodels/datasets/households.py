"""The model that generates a country's households, and moves them on in time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from saemodels.tools.arrays import Floats, Ints

SIGMA_U, SIGMA_E = 0.15, 0.55
LEAST_PER_AREA = 20
_LINES = {"urban": 300.0, "rural": 220.0}
_EXTREME_SHARE_OF_LINE = 0.6
_EMPLOYMENT = {"employed": 0.0, "inactive": -0.2, "self-employed": -0.1, "unemployed": -0.5}
_DWELLING = {"flat": 0.0, "house": 0.1, "makeshift": -0.3}
# Logit coefficients: intercept, years of schooling over 9, rural, members over 3.
_DEPRIVATIONS = {
    "no_water": (-2.4, -0.12, 1.5, 0.0),
    "no_sanitation": (-1.8, -0.15, 1.1, 0.05),
    "overcrowded": (-1.9, -0.08, 0.2, 0.6),
    "no_insurance": (-0.9, -0.18, 0.5, 0.05),
    "food_insecure": (-1.5, -0.2, 0.3, 0.25),
}
_SIGMA_LOGIT = 0.4
DEPRIVATIONS = tuple(_DEPRIVATIONS)
SURVEY_ONLY = ("income", "status", "no_insurance", "food_insecure")
STATUSES = ("extreme_poor", "poor", "not_poor")


@dataclass(frozen=True)
class Geography:
    """What is fixed about each area. ``growth`` and ``drift`` are yearly, in logarithms."""

    region: pd.Categorical
    households: Ints
    development: Floats
    effect: Floats
    growth: Floats
    drift: Floats
    sampled: np.ndarray
    registers: dict[str, Floats]


@dataclass(frozen=True)
class Departures:
    """How log income departs from the plain nested error model. See `make_country`."""

    cluster_sd: float = 0.0
    error_df: float | None = None
    variance_slope: float = 0.0
    area_variance_sd: float = 0.0

    def draw(self, table: pd.DataFrame, seed: int) -> tuple[Floats, Floats]:
        """For each household of the census, its cluster's effect and its error's scale.

        Each part has a random stream of its own, so that it changes nothing else in the country.
        """
        streams = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
        of_clusters, of_areas, of_tails = streams
        cluster, area = (table[name].to_numpy() - 1 for name in ("cluster", "area"))
        effects = self.cluster_sd * of_clusters.normal(size=cluster[-1] + 1)
        spread = self.area_variance_sd
        logs = (spread * of_areas.normal(size=area[-1] + 1) - spread**2 / 2)[area]
        variance = np.exp(logs + self.variance_slope * table["assets"].to_numpy())
        if self.error_df is not None:
            variance *= (self.error_df - 2) / of_tails.chisquare(self.error_df, len(area))
        return effects[cluster], SIGMA_E * np.sqrt(variance)


def draw_geography(households: int, areas: int, rng: np.random.Generator) -> Geography:
    """Areas of unequal size and development, in regions."""
    regions = max(1, min(15, round(areas**0.5 / 1.5)))
    region = np.arange(areas) * regions // areas
    names = [f"R{number:0{len(str(regions))}}" for number in range(1, regions + 1)]
    development = 0.5 * rng.normal(size=regions)[region] + 0.85 * rng.normal(size=areas)
    share = np.exp(0.25 * development + 0.6 * rng.normal(size=areas))
    sizes = LEAST_PER_AREA + rng.multinomial(
        households - LEAST_PER_AREA * areas, share / share.sum()
    )
    effect = SIGMA_U * rng.normal(size=areas)
    wealth = 0.2 * development + effect
    registers = {
        "night_lights": np.round(np.exp(2 + 2 * wealth + 0.25 * rng.normal(size=areas)), 3),
        "benefit_rate": np.round(expit(-1.5 - 2 * wealth + 0.25 * rng.normal(size=areas)), 4),
        "rainfall": np.round(rng.gamma(8, 100, areas)),
    }
    # The survey leaves out a tenth of the areas, from the smaller half, and no whole region.
    first_of_region = np.diff(region, prepend=-1) > 0
    smaller = np.argsort(np.where(first_of_region, households, sizes), kind="stable")[: areas // 2]
    sampled = np.ones(areas, dtype=bool)
    sampled[rng.choice(smaller, max(1, areas // 10), replace=False)] = False
    return Geography(
        pd.Categorical.from_codes(region, names),
        sizes,
        development,
        effect,
        0.01 + 0.01 * development + 0.02 * rng.normal(size=areas),
        0.025 + 0.004 * development + 0.005 * rng.normal(size=areas),
        sampled,
        registers,
    )


def _draw_clusters(geography: Geography, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Each household's stratum (urban, then rural, in each area) and cluster, in order."""
    sizes = geography.households
    urban_share = expit(0.6 + 0.7 * geography.development + 0.5 * rng.normal(size=len(sizes)))
    urban = np.clip(np.round(sizes * urban_share).astype(int), 6, sizes - 6)
    strata = np.column_stack([urban, sizes - urban]).ravel()
    typical = np.clip(sizes.mean() / 25, 8, 100)
    clusters = np.maximum(2, (strata / typical).astype(int))
    stratum = np.repeat(np.arange(len(strata)), clusters)
    share = rng.gamma(5, size=len(stratum))
    # Three households each, and the rest in uneven shares.
    ends = np.cumsum(
        share / np.bincount(stratum, share)[stratum] * (strata - 3 * clusters)[stratum]
    )
    counts = 3 + np.diff(np.round(ends).astype(int), prepend=0)
    return np.repeat(stratum, counts), np.repeat(np.arange(len(counts)), counts)


def _levels(
    names: dict[str, float], cuts: list[Floats], rng: np.random.Generator
) -> pd.Categorical:
    """Draw levels, given the cumulative probabilities of all but the last."""
    chance = rng.random(len(cuts[0]))
    return pd.Categorical.from_codes(sum((chance > c).astype(np.int8) for c in cuts), list(names))


def draw_households(
    geography: Geography, departures: Departures, seed: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Every household in the year of the census."""
    stratum, cluster = _draw_clusters(geography, rng)
    area, rural = np.divmod(stratum, 2)
    n = len(area)
    # Neighbours are alike in their covariates, which gives the survey its design effect.
    standing = 0.6 * geography.development[area] - 0.5 * rural
    standing += 0.7 * rng.normal(size=cluster[-1] + 1)[cluster]
    schooling = np.round(np.clip(9.5 + 2 * standing + 2.8 * rng.normal(size=n), 0, 20), 1)
    members = 1 + rng.poisson(2.2 * np.exp(-0.1 * standing))
    employed, makeshift = expit(0.1 + 0.3 * standing), expit(-2.4 - 0.8 * standing)
    shares = [employed + part * (1 - employed) for part in (0, 0.35, 0.85)]
    flats = np.where(rural, 0.05, 0.4) * (1 - makeshift)
    table = pd.DataFrame(
        {
            "household": np.arange(1, n + 1),
            "region": geography.region.take(area),
            "area": area + 1,
            "zone": pd.Categorical.from_codes(1 - rural, ["rural", "urban"]),
            "cluster": cluster + 1,
            "members": members,
            "age": np.round(18 + 72 * rng.beta(2.5, 3.2, n), 1),
            "schooling": schooling,
            "assets": np.round(0.5 * standing + 0.85 * rng.normal(size=n), 3),
            "employment": _levels(_EMPLOYMENT, shares, rng),
            "dwelling": _levels(_DWELLING, [flats, 1 - makeshift], rng),
            "poverty_line": np.where(rural, _LINES["rural"], _LINES["urban"]),
        },
        copy=False,
    )
    table["extreme_line"] = _EXTREME_SHARE_OF_LINE * table["poverty_line"]
    for name, (intercept, per_year, if_rural, per_member) in _DEPRIVATIONS.items():
        logit = intercept + per_year * (schooling - 9) + if_rural * rural
        logit += per_member * (members - 3)
        logit += _SIGMA_LOGIT * rng.normal(size=len(geography.effect))[area]
        table[name] = (rng.random(n) < expit(logit)).astype(np.int64)
    cluster_effect, scale = departures.draw(table, seed)
    error = cluster_effect + scale * rng.normal(size=n)
    return _with_income(table, _regression(table) + geography.effect[area] + error)


def _regression(table: pd.DataFrame) -> Floats:
    """The fixed part of log income per person."""
    fixed = 5.75 + 0.005 * table["age"] + 0.06 * table["schooling"] + 0.2 * table["assets"]
    fixed += 0.15 * (table["zone"] == "urban") - 0.08 * table["members"]
    for name, effects in (("employment", _EMPLOYMENT), ("dwelling", _DWELLING)):
        fixed += np.array(list(effects.values()))[table[name].cat.codes]
    return fixed.to_numpy()


def _with_income(table: pd.DataFrame, log_income: Floats) -> pd.DataFrame:
    table["income"] = income = np.exp(log_income)
    above = [(income >= table[line]).to_numpy(np.int8) for line in ("extreme_line", "poverty_line")]
    table["status"] = pd.Categorical.from_codes(sum(above), STATUSES)
    return table


def move_on(
    table: pd.DataFrame,
    geography: Geography,
    departures: Departures,
    seed: int,
    years: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The census year's households some years on: areas grow or shrink, and incomes drift."""
    area = table["area"].to_numpy() - 1
    copies = (np.exp(years * geography.growth)[area] + rng.random(len(area))).astype(int)
    # No cluster empties, so the survey's frame stays valid.
    copies[(np.diff(table["cluster"], prepend=0) > 0) & (copies == 0)] = 1
    rows = np.repeat(np.arange(len(area)), copies)
    later, area = table.take(rows).reset_index(drop=True), area[rows]
    later["household"] = np.arange(1, len(rows) + 1)
    cluster_effect, scale = (part[rows] for part in departures.draw(table, seed))
    mean = _regression(later) + geography.effect[area] + cluster_effect
    kept = 0.98**years
    error = kept * (np.log(later["income"].to_numpy()) - mean)
    error += scale * np.sqrt(1 - kept**2) * rng.normal(size=len(rows))
    return _with_income(later, mean + years * geography.drift[area] + error)
