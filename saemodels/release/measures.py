"""What the two files keep of the survey, and what an intruder learns from having both."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial import distance

from saemodels.release.kernels.masking import group_means
from saemodels.release.records import Microdata, RareRecords, row_keys
from saemodels.tools.arrays import Floats, Ints

_MOST_ATTACKED = 3_000
_BLOCK = 200


def _variables(records: Microdata, table: Floats) -> Iterator[tuple[tuple[str, str], Floats]]:
    """Each number, and an indicator of each category and of each column's gaps."""
    for answer, real, values in zip(records.answers, records.table.T, table.T, strict=True):
        if answer.regional:
            continue
        missing = np.isnan(values)
        if answer.levels is None:
            yield (answer.name, ""), values
        else:
            for code, level in list(enumerate(answer.levels))[len(answer.levels) == 2 :]:
                yield (answer.name, str(level)), np.where(missing, np.nan, values == code)
        if np.isnan(real).any():
            yield (answer.name, "(missing)"), missing.astype(float)


def _mean(values: Floats, weights: Floats) -> float:
    seen = ~np.isnan(values)
    return float(np.average(values[seen], weights=weights[seen])) if seen.any() else np.nan


def _differences(values: Floats, records: Microdata) -> Floats:
    """How far each area's weighted mean is from that of its regions."""
    seen, places = ~np.isnan(values), records.places
    weights, values = records.weights * seen, np.nan_to_num(values)
    regional = group_means(values, places.region.codes, weights)[places.region.codes]
    return group_means(values - regional, places.area.codes, weights)


def _largest_gap(first: Floats, second: Floats) -> float:
    """The Kolmogorov distance between two samples."""
    first, second = (np.sort(values[~np.isnan(values)]) for values in (first, second))
    if not len(second):
        return np.nan
    at = np.r_[first, second]
    below = [np.searchsorted(values, at, "right") / len(values) for values in (first, second)]
    return float(np.abs(below[0] - below[1]).max())


def _features(records: Microdata, *tables: Floats) -> list[Floats]:
    """The tables' variables as standardised ranks on one scale, with 0 where missing."""
    stacked = np.column_stack([values for _, values in _variables(records, np.vstack(tables))])
    ranks = stats.rankdata(stacked, axis=0, nan_policy="omit")
    scores = special.ndtri(ranks / (1 + (~np.isnan(ranks)).sum(axis=0)))
    scores = (scores - np.nanmean(scores, axis=0)) / np.maximum(np.nanstd(scores, axis=0), 1e-9)
    return np.split(np.nan_to_num(scores), len(tables))


def utility(records: Microdata, real: Microdata, synthetic: Microdata) -> pd.DataFrame:
    """The table of `SurveyFiles.utility`."""
    files = (records, real, synthetic)
    correlations = []
    for features in _features(records, records.table, synthetic.table):
        centred = features - features.mean(axis=0)
        centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-9)
        correlations.append(centred.T @ centred)
    gaps, rows = np.abs(correlations[0] - correlations[1]).max(axis=0), {}
    variables = zip(*(_variables(records, one.table) for one in files), gaps, strict=True)
    for (label, own), (_, masked), (_, drawn), gap in variables:
        before, after = _differences(own, records), _differences(drawn, synthetic)
        square, other, product = before @ before, after @ after, before @ after
        differs = square > 1e-20 * np.nanmean(own**2)
        rows[label] = {
            "survey": _mean(own, records.weights),
            "real": _mean(masked, real.weights),
            "synthetic": _mean(drawn, synthetic.weights),
            "margin_gap": _largest_gap(own, drawn),
            "corr_gap": gap,
            "area_kept": product / square if differs else np.nan,
            "area_corr": product / square**0.5 / other**0.5 if differs and other else np.nan,
        }
    index = pd.MultiIndex.from_tuples(rows, names=["column", "category"])
    return pd.DataFrame(list(rows.values()), index)


class _Intruder:
    """Guesses the place of real records, at one level, from the synthetic file.

    It is granted the places that each weight class has records from, and how many.
    """

    def __init__(self, features: Floats, groups: Ints, classes: Ints) -> None:
        self.features, self.groups, self.classes = features, groups, classes
        sizes = np.bincount(groups)[:, None]
        means = np.column_stack([group_means(values, groups) for values in features.T])
        residuals, centre = features - means[groups], features.mean(axis=0)
        within = residuals.T @ residuals / (len(groups) - len(sizes))
        within += 1e-3 * np.eye(len(within))
        noise = np.diag(within) / sizes
        between = np.maximum(means.var(axis=0) - noise.mean(axis=0), 0.01)
        self.whiten = np.linalg.cholesky(np.linalg.inv(within))
        self.means = [centre + (means - centre) * between / (between + noise), means]

    def guess(self, targets: Floats, klass: int) -> tuple[Ints, Floats]:
        """Guesses by size, by two discriminants and by the nearest record, and how sure it is."""
        places, sizes = np.unique(self.groups[self.classes == klass], return_counts=True)
        guesses, chances = [np.full(len(targets), places[sizes.argmax()])], []
        for means in self.means:
            far = distance.cdist(targets @ self.whiten, means[places] @ self.whiten, "sqeuclidean")
            chances.append(special.softmax(np.log(sizes) - far / 2, axis=1))
            guesses.append(places[chances[-1].argmax(axis=1)])
        rows = np.flatnonzero(np.isin(self.groups, places))
        near = self.features[rows]
        nearest = ((near**2).sum(axis=1) - 2 * targets @ near.T).argmin(axis=1)
        return np.column_stack([*guesses, self.groups[rows[nearest]]]), chances[0].max(axis=1)


def attack(
    records: Microdata, real: Floats, synthetic: Floats, rng: np.random.Generator
) -> pd.Series:
    """How often the best of several guesses finds a real record's area, and its cluster."""
    targets, features = _features(records, real, synthetic)
    chosen, classes, found = rng.permutation(len(real))[:_MOST_ATTACKED], records.classes, {}
    for name, level in {"area": records.places.area, "cluster": records.places.cluster}.items():
        intruder = _Intruder(features, level.codes, classes)
        hits, sure = np.empty((len(chosen), 4), dtype=bool), np.empty(len(chosen))
        for klass in np.unique(classes[chosen]):
            members = np.flatnonzero(classes[chosen] == klass)
            for at in np.array_split(members, 1 + len(members) // _BLOCK):
                guesses, sure[at] = intruder.guess(targets[chosen[at]], klass)
                hits[at] = guesses == level.codes[chosen[at], None]
        surest = np.argsort(-sure, kind="stable")[: max(len(sure) // 10, 1)]
        found[f"{name}_found_blind"] = hits[:, 0].mean()
        found[f"{name}_found"] = hits.mean(axis=0).max()
        found[f"{name}_found_surest"] = hits[surest].mean(axis=0).max()
    return pd.Series(found)


def risk(
    records: Microdata,
    real: Microdata,
    synthetic: Microdata,
    rare: RareRecords,
    rng: np.random.Generator,
) -> pd.Series:
    """The figures of `SurveyFiles.risk`."""
    regions = records.places.region.codes
    own, drawn = (row_keys(np.column_stack([one.table, regions])) for one in (real, synthetic))
    copied = rare.copied(synthetic.table, np.arange(len(regions)))
    shares = {
        "unique": (
            ~row_keys(np.column_stack([real.table, records.classes])).duplicated(False)
        ).mean(),
        "copied": copied.mean(),
        "common_matches": (drawn.isin(own) & ~copied).mean(),
    }
    found = attack(records, real.table, synthetic.table, rng)
    return pd.concat([pd.Series(shares), found]).rename("share")
