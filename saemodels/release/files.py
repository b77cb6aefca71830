"""The two files of a release, and their report."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saemodels.intake.columns import as_frame
from saemodels.intake.kinds import Frame
from saemodels.release import measures
from saemodels.release.answers import CROWD
from saemodels.release.places import merge_small, read_places
from saemodels.release.records import RareRecords, Rule, broken, masked, read_records, synthetic
from saemodels.reporting.summary import Summary, Table, facts_table, frame_table
from saemodels.tools.arrays import Seed
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import check_count, check_limit, choose

_CAVEAT = "This is no formal guarantee of privacy."
_RISKS = {
    "unique": "Real records with a combination of answers of their own",
    "copied": "Synthetic records that copy a rare real one",
    "common_matches": f"Synthetic records with answers that {CROWD} or more real ones share",
    "area_found_blind": "Area found from region and weight alone",
    "area_found": "Area found with the synthetic answers too",
    "area_found_surest": "Area found, in the intruder's surest tenth",
    "cluster_found_blind": "Cluster found from region and weight alone",
    "cluster_found": "Cluster found with the synthetic answers too",
    "cluster_found_surest": "Cluster found, in the intruder's surest tenth",
}


@dataclass(frozen=True, repr=False, eq=False)
class SurveyFiles:
    """No formal guarantee of privacy: the two files that `prepare` makes, and their measures.

    Publish ``real`` and ``synthetic``. The rest is for whoever decides on the release.

    Attributes
    ----------
    real : DataFrame
        The real records, with no geography below the region.
    synthetic : DataFrame
        As many drawn records, with their regions, areas and clusters.
    utility : DataFrame
        By column and category: the weighted mean in the ``survey`` and in the ``real`` and
        ``synthetic`` files; the synthetic file's largest error in a cumulative share,
        ``margin_gap``, and in a correlation with another column, ``corr_gap``; and the slope
        ``area_kept`` and correlation ``area_corr`` of its area means on the survey's, both taken
        as differences from the region.
    risk : Series
        Shares of records. ``unique`` are real ones like no other in their file. ``copied`` are
        synthetic ones equal to a rare real one, and ``common_matches`` those equal to a common
        one. ``area_found`` and ``cluster_found`` are real ones that an intruder with both files
        places rightly: with ``_blind`` from region and weight alone, and with ``_surest`` among
        the tenth that the intruder is surest of.
    merged : Series
        For each cluster that was merged away, the one under whose label its records stand.
    notes : list of str
        What was changed, and what to beware of.
    """

    real: pd.DataFrame
    synthetic: pd.DataFrame
    utility: pd.DataFrame
    risk: pd.Series
    merged: pd.Series
    notes: list[str]

    def summary(self) -> Summary:
        """The report of risk and utility, which holds no record.

        Returns
        -------
        Summary
            Print it, or export it with ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        lines = [
            "The figures measure a few attacks, on average. Other data or a better attack",
            "may reveal more, and the real file holds real answers.",
        ]
        facts = {"Records": len(self.real), "Clusters merged away": len(self.merged)}
        tables = [
            Table([[line] for line in lines], _CAVEAT),
            facts_table(facts, "Release"),
            frame_table(self.risk.rename(_RISKS).to_frame(), "Risk", rounded=["share"]),
            frame_table(self.utility.iloc[:, :3], "Utility: weighted means"),
            frame_table(
                self.utility.iloc[:, 3:], "Utility: the synthetic file", list(self.utility)
            ),
        ]
        return Summary(tables, self.notes)

    def __repr__(self) -> str:
        return f"<{_CAVEAT} Release of {count(len(self.real), 'record')}: see summary()>"


def prepare(
    survey: Frame,
    *,
    columns: str | Sequence[str],
    area: str | Sequence[str],
    clusters: str | Sequence[str] | None = None,
    region: str | Sequence[str] | None = None,
    weights: str | None = None,
    categorical: str | Sequence[str] | None = None,
    valid: Rule | None = None,
    min_cluster: int = 5,
    small_clusters: str = "raise",
    top_code: float = 0.005,
    keep: float = 0.95,
    rng: Seed = None,
) -> SurveyFiles:
    """No formal guarantee of privacy: make a real and a synthetic file of survey records.

    The real file has the answers and no geography below the region. The synthetic file has the
    true areas and clusters, and answers drawn from a Gaussian copula with area and cluster
    effects. It copies no combination of answers that fewer than three real records share. Read
    `SurveyFiles.summary` before you publish either.

    Parameters
    ----------
    survey : DataFrame
        One row for each household, or other unit that answers for itself.
    columns : str or list of str
        The answers to publish; all other columns are left out. Missing values are kept. Columns
        that look like identifiers, dates, places or weights are refused.
    area : str or list of str
        The small areas, which only the synthetic file shows.
    clusters : str or list of str, optional
        The clusters within areas, which only the synthetic file shows. By default each area is one.
    region : str or list of str, optional
        The coarse geography that both files show, such as region and urban or rural. Each needs
        two sampled areas or more. By default the real file has no geography.
    weights : str, optional
        The survey weights. The real file has the means of up to four classes in each region, and
        the synthetic file keeps each cluster's total.
    categorical : str or list of str, optional
        Those of ``columns`` whose numbers are codes. Text, and any column with two values, is
        categorical anyway.
    valid : str or callable, optional
        What every record must meet, as an expression or as a function from a frame to True or
        False by row. Synthetic records that fail are drawn again.
    min_cluster : int, default 5
        The fewest records that a cluster may have; at least 3.
    small_clusters : {"raise", "merge"}, default "raise"
        Refuse smaller clusters, or join each to the smallest other one of its area and region.
    top_code : float, default 0.005
        The share of each number's largest values, and of its smallest, that are replaced by their
        mean. The five most extreme are always pooled.
    keep : float, default 0.95
        How much of each area's difference from its region to aim for, from 0 to 1. Noise takes
        the place of the rest; at 1 the file reveals the areas' sample means.
    rng : int or Generator, optional
        Whoever knows it can take the noise out again. Leave it out, or keep a large one secret.

    Returns
    -------
    SurveyFiles
    """
    survey = as_frame(survey, "survey")
    given = {"columns": columns, "area": area, "clusters": clusters, "region": region}
    given |= {"weights": weights, "categorical": categorical}
    names = {option: _names(option, value) for option, value in given.items()}
    _check_roles(names)
    least = check_count("min_cluster", min_cluster, CROWD)
    merge = choose("small_clusters", small_clusters, ("raise", "merge")) == "merge"
    top_code, keep = _share("top_code", top_code, 0.25), _share("keep", keep, 1)
    if not (valid is None or isinstance(valid, str) or callable(valid)):
        raise TypeError('valid must be an expression such as "age >= schooling", or a function.')
    if isinstance(rng, numbers.Number):
        check_count("rng", rng, least=0)
    if not len(survey):
        raise ValueError("The survey has no rows. Pass its records.")
    weights = next(iter(names["weights"]), None)

    places = read_places(survey, names["region"], names["area"], names["clusters"])
    places, merged = merge_small(places, least, merge)
    records = read_records(survey, names["columns"], names["categorical"], places, weights)
    width = sum(1 if one.levels is None else len(one.levels) - 1 for one in records.answers)
    check_limit("design_columns", width, f"The columns take {width:,} variables", "Publish fewer")
    labels = records.places.by_record()
    if valid is not None and (wrong := broken(valid, records.frame(labels, records.table))).any():
        raise ValueError(
            f"valid is False for {count(int(wrong.sum()), 'real record')}. Correct them or the "
            "rule, which must also allow for missing values."
        )

    generator = np.random.default_rng(rng)
    real = masked(records, top_code)
    rare = RareRecords([records.table, real.table], records.places.region.codes)
    drawn = synthetic(records, real, rare, valid, keep, least, generator)
    utility = measures.utility(records, real, drawn)
    risk = measures.risk(records, real, drawn, rare, generator)

    changed = (real.table != records.table) & ~np.isnan(real.table)
    pooled = zip(names["columns"], changed.sum(axis=0), strict=True)
    notes = []
    if listed := ", ".join(f"{number:,} of {name}" for name, number in pooled if number):
        notes.append(f"Extreme values were pooled: {listed}.")
    if valid is not None and (wrong := broken(valid, records.frame(labels, real.table))).any():
        notes.append(f"After that, {count(int(wrong.sum()), 'real record')} no longer meet valid.")
    if weights is not None:
        classes = count(records.classes.max() + 1, "value")
        notes.append(f"The real file's weights are class means, and take at most {classes}.")
    if len(merged):
        notes.append(f"Merged into others for having under {least} records: {few(merged.index)}.")
    notes += _cautions(utility, risk, keep)
    files = real.published(False, weights), drawn.published(True, weights)
    return SurveyFiles(*files, utility, risk, merged, notes)


def _cautions(utility: pd.DataFrame, risk: pd.Series, keep: float) -> list[str]:
    notes = [
        "Standard errors from the synthetic file ignore the synthesis, and those from the real "
        "file ignore the clusters."
    ]
    if risk["common_matches"] > 0:
        notes.append(
            "With few possible combinations of answers, synthetic records equal real ones by "
            f"chance. Only combinations that {CROWD} or more real records share are let through."
        )
    if len(lost := utility.index[utility["area_kept"] < keep - 0.15].unique("column")):
        notes.append(f"The synthetic file loses much of the areas' differences in {few(lost)}.")
    if risk["area_found"] > 0.5:
        notes.append(
            f"An intruder finds the area of {risk['area_found']:.0%} of the real records. Use a "
            "coarser region= or fewer columns, or publish only one of the files."
        )
        warn(notes[-1], DataWarning)
    return notes


def _names(option: str, value: object) -> list[str]:
    listed = [] if value is None else [value] if isinstance(value, str) else value
    if not isinstance(listed, list | tuple | pd.Index) or not all(
        isinstance(n, str) for n in listed
    ):
        raise TypeError(
            f"{option} must name columns of the survey, as text, because the files keep those "
            "names. Add the values to the survey as a column."
        )
    if len(set(listed)) < len(listed):
        raise ValueError(f"{option} names a column twice. Name each once.")
    return list(listed)


def _check_roles(names: dict[str, list[str]]) -> None:
    for option in ("columns", "area"):
        if not names[option]:
            raise ValueError(f"{option} is empty. Name at least one column.")
    if len(names["weights"]) > 1:
        raise ValueError("weights names several columns. Name one.")
    for option in ("area", "clusters", "region", "weights"):
        if both := [name for name in names[option] if name in names["columns"]]:
            raise ValueError(
                f"{few(both)} is in both columns and {option}. Take it out of columns: the files "
                "that may show it get it anyway."
            )
    if others := [name for name in names["categorical"] if name not in names["columns"]]:
        raise ValueError(f"categorical names {few(others)}, which columns lacks. Add it there.")


def _share(name: str, value: object, most: float) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 <= float(value) <= most
    ):
        raise ValueError(f"{name}={value!r} must be a share from 0 to {most:g}.")
    return float(value)
